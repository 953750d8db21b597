"""The usual 2D detectors' joints: which stands for each of a prior's, and how closely."""

import dataclasses
import types
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from asx_jax._runtime.checks import listed, warn
from asx_jax.pose._prior import Prior
from asx_jax.pose._skeleton import H36M, Skeleton, canonical_names


def _sided(parts: str, *sides: str) -> tuple[str, ...]:
    """Each part on each of the `sides` in turn: by default the left and then the right."""
    return tuple(f"{side}_{part}" for part in parts.split() for side in sides or ("left", "right"))


def _hand(side: str) -> tuple[str, ...]:
    fingers = ("thumb", "forefinger", "middle_finger", "ring_finger", "pinky_finger")
    knuckles = (f"{side}_{finger}{number}" for finger in fingers for number in range(1, 5))
    return (f"{side}_hand_root", *knuckles)


_ARM, _LEG, _FOOT = "shoulder elbow wrist", "hip knee ankle", "big_toe small_toe heel"
_COCO = ("nose", *_sided(f"eye ear {_ARM} {_LEG}"))
_FEET = (*_sided(_FOOT, "left"), *_sided(_FOOT, "right"))
_OPENPOSE_TOP = ("nose", "neck", *_sided(_ARM, "right"), *_sided(_ARM, "left"))
_OPENPOSE_REST = (
    *_sided(_LEG, "right"),
    *_sided(_LEG, "left"),
    *_sided("eye ear", "right", "left"),
)

LAYOUTS: Mapping[str, tuple[str, ...]] = types.MappingProxyType(
    {
        "coco17": _COCO,
        "coco18": (*_OPENPOSE_TOP, *_OPENPOSE_REST),
        "body25": (*_OPENPOSE_TOP, "mid_hip", *_OPENPOSE_REST, *_FEET),
        "body25b": (*_COCO, "upper_neck", "head_top", *_FEET),
        "halpe26": (*_COCO, "head_top", "neck", "mid_hip", *_sided(_FOOT)),
        "coco_wholebody": (
            *_COCO,
            *_FEET,
            *(f"face_{number}" for number in range(68)),
            *_hand("left"),
            *_hand("right"),
        ),
        "mpii": (
            *_sided(_LEG, "right")[::-1],
            *_sided(_LEG, "left"),
            *("pelvis", "thorax", "upper_neck", "head_top"),
            *_sided(_ARM, "right")[::-1],
            *_sided(_ARM, "left"),
        ),
        "mediapipe": (
            "nose",
            *_sided("eye_inner eye eye_outer", "left"),
            *_sided("eye_inner eye eye_outer", "right"),
            *_sided("ear"),
            *("mouth_left", "mouth_right"),
            *_sided(f"{_ARM} pinky index thumb {_LEG} heel foot_index"),
        ),
        "h36m": H36M.names,
    }
)
"""The names of each detector's joints, in its order. Left and right are the person's own.

The keys are "coco17" (also YOLO's), OpenPose's "coco18", "body25" and "body25b", "halpe26",
"coco_wholebody", "mpii", "mediapipe" and "h36m". A key may be passed wherever `names` are taken.
"""

# How far apart two conventions put a joint, as a standard deviation of each coordinate, in units
# of the figure's radius (about 500 mm of a person). They agree on a hinge, which shows in the
# skin, less on a ball joint, and little on the trunk, which has no landmark.
_ALLOWANCE = {"hip": 0.06, "shoulder": 0.05, "knee": 0.03, "elbow": 0.03}
_ALLOWANCE |= {"pelvis": 0.2, "mid_hip": 0.2, "thorax": 0.15, "neck": 0.12, "head": 0.12}
_OTHER_ALLOWANCE = 0.03

_ALIKE = (("pelvis", "mid_hip"), ("neck", "upper_neck"), ("head", "head_top"))
_STAND_IN = dict(_ALIKE) | {second: first for first, second in _ALIKE}
_DETECTED = {name for key, names in LAYOUTS.items() if key != "h36m" for name in names}
_DETECTED |= _STAND_IN.keys()  # Sports2D, for one, calls the head's top "Head"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class JointMatch:
    """A detector's joints, matched to the J of a prior."""

    source: tuple[int | None, ...]  # for each of the J, the index of the detector's, if it has one
    # For each, the standard deviation of each coordinate of the detector's offset, in figure radii.
    allowance: tuple[float, ...]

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
    ignored = [name for index, name in enumerate(given) if index not in matched.values()]
    if ignored:
        warn(f"ignoring joints that the prior lacks: {listed(ignored)}")
    allowance = tuple(0.0 if is_own else _allowance(name) for name in joints)
    return JointMatch(tuple(map(matched.get, range(count))), allowance)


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
