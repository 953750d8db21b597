"""Which of a detector's joints stands for each of a prior's, and how closely."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from asx_jax._runtime.checks import listed, warn
from asx_jax.pose._layouts import LAYOUTS
from asx_jax.pose._names import canonical_names
from asx_jax.pose._prior import Prior
from asx_jax.pose._skeleton import H36M, Skeleton

# How far apart two conventions put a joint, as a standard deviation of each coordinate, in units
# of the figure's radius (about 500 mm of a person). They agree on a hinge, which shows in the
# skin, less on a ball joint, and little on the trunk, which has no landmark.
_ALLOWANCE = {"hip": 0.06, "shoulder": 0.05, "knee": 0.03, "elbow": 0.03}
_ALLOWANCE |= {"pelvis": 0.2, "mid_hip": 0.2, "thorax": 0.15, "neck": 0.12, "head": 0.12}
_OTHER_ALLOWANCE = 0.03

_ALIKE = (("pelvis", "mid_hip"), ("neck", "upper_neck"), ("head", "head_top"))
_STAND_IN = dict(_ALIKE) | {second: first for first, second in _ALIKE}
_DETECTED = {name for key, names in LAYOUTS.items() if key != "h36m" for name in names}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class JointMatch:
    """A detector's joints, matched to the J of a prior.

    Attributes:
        source: For each of the J, the index of the detector's joint, or None if it has none.
        allowance: For each of the J, the standard deviation of each coordinate of the offset at
            which the detector places it, in units of the figure's radius.
        ignored: The names of the detector's joints that the prior lacks.
    """

    source: tuple[int | None, ...]
    allowance: tuple[float, ...]
    ignored: tuple[str, ...] = ()

    def select(self, array: jax.Array, axis: int, fill: float) -> jax.Array:
        """`array` with the prior's joints along `axis`, and `fill` for those not detected."""
        if self.source == tuple(range(array.shape[axis])):
            return array
        shape = [-1 if i == axis % array.ndim else 1 for i in range(array.ndim)]
        detected = np.reshape([index is not None for index in self.source], shape)
        taken = array.take(np.array([index or 0 for index in self.source], np.int32), axis=axis)
        return array.__array_namespace__().where(detected, taken, fill)

    def restore(self, array: jax.Array, count: int) -> jax.Array:
        """Values (..., J) for the prior's joints, as (..., count) for the detector's; else 0."""
        home = (self.source.index(k) if k in self.source else None for k in range(count))
        return JointMatch(tuple(home), ()).select(array, -1, 0)


def skeleton_of(prior: Prior) -> Skeleton | None:
    """A prior's skeleton. One of 17 joints that has none is taken to be `H36M`."""
    return prior.skeleton or (H36M if prior.num_joints == len(H36M.names) else None)


def match_joints(prior: Prior, names: str | Sequence[str] | None, num_observed: int) -> JointMatch:
    """Match `num_observed` joints to a prior's: by name, or by position if `names` is None.

    The allowances are 0 where the names show that the joints are the prior's own: they include all
    of those, or one that no detector gives. Joints that the prior lacks are named in a warning.
    """
    count = prior.num_joints
    if names is None:
        if num_observed != count:
            raise ValueError(
                f"points2d must have shape (..., {count}, 2) to match the prior by position, but "
                f"has {num_observed} joints; pass names=, such as one of {', '.join(LAYOUTS)}"
            )
        return JointMatch(tuple(range(count)), (0.0,) * count)
    given, own = _as_names(names, num_observed), _names_of(prior)
    joints, detected = canonical_names(own), canonical_names(given)
    matched = {j: given.index(name) for j, name in enumerate(own) if name in given}
    if len(matched) < len(given):  # two spellings may give one word different meanings
        matched = {j: detected.index(name) for j, name in enumerate(joints) if name in detected}
    is_own = len(matched) == count or any(joints[j] not in _DETECTED for j in matched)
    for j, name in enumerate(joints):
        stand_in = _STAND_IN.get(name)
        if j not in matched and stand_in in detected and stand_in not in joints:
            matched[j] = detected.index(stand_in)
    if not matched:
        raise ValueError(f"none of names ({listed(given)}) is among the prior's ({listed(own)})")
    ignored = tuple(name for index, name in enumerate(given) if index not in matched.values())
    if ignored:
        warn(f"ignoring joints that the prior lacks: {listed(ignored)}")
    allowance = tuple(0.0 if is_own else _allowance(name) for name in joints)
    return JointMatch(tuple(map(matched.get, range(count))), allowance, ignored)


def _allowance(joint: str) -> float:
    return _ALLOWANCE.get(joint.removeprefix("left_").removeprefix("right_"), _OTHER_ALLOWANCE)


def _as_names(names: str | Sequence[str], count: int) -> tuple[str, ...]:
    if isinstance(names, str):
        if names not in LAYOUTS:
            raise ValueError(f"names must be a list or one of {', '.join(LAYOUTS)}, not {names!r}")
        names = LAYOUTS[names]
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"names must be a sequence of strings, not {names!r:.60}")
    given = tuple(map(str, names))
    if len(given) != count:
        raise ValueError(f"names has {len(given)} entries, but points2d has {count} joints")
    if len(set(given)) != len(given):
        raise ValueError(f"names repeats {max(given, key=given.count)!r}")
    return given


def _names_of(prior: Prior) -> tuple[str, ...]:
    skeleton, remedy = skeleton_of(prior), "name them by prior.replace(skeleton=...)"
    if skeleton is None:
        raise ValueError(f"names cannot be matched, since the prior's joints have none: {remedy}")
    if prior.skeleton is None:
        warn(f"taking the prior's 17 joints to be H36M's; {remedy}")
    return skeleton.names
