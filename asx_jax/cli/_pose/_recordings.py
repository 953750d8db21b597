"""What `asx-jax fit-prior` reads: 3D recordings, cut down to the joints that a prior will have."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asx_jax import datasets
from asx_jax._archive import as_refusal
from asx_jax.cli._messages import listed
from asx_jax.pose import H36M, LAYOUTS, Skeleton, canonical_names, load_arrays

_POSES = ("poses", "points3d", "pose")
_LIMBS = [name for name in H36M.names if name.startswith(("left_", "right_"))]
# Rigs and marker sets each divide the trunk in their own way, so these are placed alike in all.
_BETWEEN = {"pelvis": ("left_hip", "right_hip"), "thorax": ("left_shoulder", "right_shoulder")}
_PARENTS = {  # a joint's parent is the first of these that the skeleton has
    "left_hip": "pelvis",
    "right_hip": "pelvis left_hip",
    "spine": "pelvis left_hip",
    "thorax": "spine pelvis left_hip",
    "neck": "thorax spine pelvis left_hip",
    "head": "neck thorax",
    "left_shoulder": "thorax neck spine pelvis left_hip",
    "right_shoulder": "thorax neck left_shoulder",
} | {
    f"{side}_{joint}": f"{side}_{parent}"
    for side in ("left", "right")
    for limb in (("hip", "knee", "ankle"), ("shoulder", "elbow", "wrist"))
    for parent, joint in itertools.pairwise(limb)
}


def is_human(names: Sequence[str]) -> bool:
    """Whether joints include a human's shoulders, elbows, wrists, hips, knees and ankles."""
    return {*_LIMBS} <= {*canonical_names(names)}


class Recording(NamedTuple):
    """Poses (n, J, 3), which are NaN where a joint was not seen, and their joints."""

    poses: np.ndarray
    names: tuple[str, ...]
    parents: tuple[int | None, ...] | None = None

    @property
    def is_human(self) -> bool:
        return is_human(self.names)

    def joints(self, *names: str) -> np.ndarray:
        """The positions (n, len(names), 3) of joints by their canonical names."""
        return self.poses[:, [*map(canonical_names(self.names).index, names)]]


def _read_arrays(path: Path) -> Recording:
    arrays = load_arrays(path)
    keys = [key for key in _POSES if key in arrays] or list(arrays) * (len(arrays) == 1)
    poses = arrays[keys[0]] if keys else np.zeros(0)
    if poses.dtype.kind not in "iuf" or poses.ndim != 3 or poses.shape[2] != 3:
        held = listed([f"{key} {array.shape}".strip() for key, array in arrays.items()])
        raise ValueError(f"{path} holds {held}; expected poses of shape (frames, joints, 3)")
    count = poses.shape[1]
    unnamed = LAYOUTS["h36m"] if _is_h36m(poses) else [f"joint_{index}" for index in range(count)]
    names = tuple(np.ravel(arrays.get("joint_names", unnamed)).astype(str).tolist())
    if not len(names) == len({*names}) == count:
        raise ValueError(f"{path}: joint_names must name each of the {count} joints once")
    if "parents" not in arrays:
        return Recording(poses, names, H36M.parents if names == H36M.names else None)
    with as_refusal(str(path), TypeError, ValueError):
        tree = Skeleton(names, tuple(None if up < 0 else up for up in arrays["parents"].tolist()))
    return Recording(poses, names, tree.parents)


def _is_h36m(poses: np.ndarray) -> bool:
    """Whether poses (n, J, 3) have 17 joints, of which the first lies between the two hips."""
    if poses.shape[1] != len(H36M.names):
        return False
    pelvis, right, left = np.moveaxis(poses[:, [0, 1, 4]].astype(float), 1, 0)
    one, other = (np.nansum(np.linalg.norm(hip - pelvis, axis=1)) for hip in (right, left))
    return bool(np.isclose(one, other, rtol=0.1))


_READERS: dict[str, Callable[[Path], datasets.Motion | Recording]] = {
    ".bvh": datasets.read_bvh,
    ".amc": datasets.read_amc,
    ".trc": datasets.read_trc,
    ".c3d": datasets.read_c3d,
    ".npy": _read_arrays,
    ".npz": _read_arrays,
}


def find_recordings(paths: Sequence[Path]) -> Iterator[Path]:
    """Each file, and those at any depth under each folder."""
    for path in paths:
        inside = sorted(path.rglob("[!.]*")) if path.is_dir() else [path]
        if not (files := [file for file in inside if file.suffix.lower() in _READERS]):
            verb = "has no file whose name ends" if path.is_dir() else "must have a name that ends"
            raise ValueError(f"{path} {verb} in {', '.join(_READERS)}")
        yield from files


def read_recording(path: Path, joints: Sequence[str] | None) -> Recording:
    """A file's poses, on the joints that `--joints` asks for."""
    recording = _READERS[path.suffix.lower()](path)
    if isinstance(recording, datasets.Motion):
        recording = Recording(recording.poses, recording.skeleton.names, recording.skeleton.parents)
    if joints == ["all"]:
        return recording
    if joints:
        recording = _select(recording, joints, path)
    is_plain = not joints or {*canonical_names(recording.names)} == {*_LIMBS}
    return _main_joints(recording) if recording.is_human and is_plain else recording


def _select(recording: Recording, joints: Sequence[str], path: Path) -> Recording:
    old, new = zip(
        *((name.partition("=")[0], name.rpartition("=")[2]) for name in joints), strict=True
    )
    index = {name: i for i, name in enumerate(canonical_names(recording.names))}
    index |= {name: i for i, name in enumerate(recording.names)}
    if unknown := [name for name in old if name not in index]:
        raise ValueError(f"{path} has no joint {unknown[0]!r}, only {listed(recording.names, 80)}")
    if len({*new}) < len(new):
        raise ValueError(f"--joints repeats {max(new, key=new.count)!r}")
    return Recording(recording.poses[:, [index[name] for name in old]], new)


def _main_joints(recording: Recording) -> Recording:
    """A human's limbs, trunk and head, under the names and in the order of `H36M`."""
    known = canonical_names(recording.names)
    if {*known} == {*H36M.names}:
        return Recording(recording.joints(*H36M.names), H36M.names, H36M.parents)
    joints = {name: recording.joints(name)[:, 0] for name in (*_LIMBS, "head") if name in known}
    joints |= {name: recording.joints(*pair).mean(axis=1) for name, pair in _BETWEEN.items()}
    if "head" in joints and np.isnan(joints["head"]).all():
        del joints["head"]
    return human(joints)


def human(joints: dict[str, np.ndarray]) -> Recording:
    """Some of the joints of `H36M`, each (n, 3), in its order."""
    names = tuple(name for name in H36M.names if name in joints)
    poses = np.stack([joints[name] for name in names], axis=1)
    return Recording(poses, names, human_tree(poses, names))


def human_tree(poses: np.ndarray, joint_names: Sequence[str]) -> tuple[int | None, ...]:
    """Parents for a human's poses (n, J, 3): by name, and for other joints the nearest in the tree.

    Distances alone would link whatever keeps still, such as the ankles of someone who stands.
    """
    index = {name: joint for joint, name in enumerate(canonical_names(joint_names))}
    if "mid_hip" in index:
        index.setdefault("pelvis", index["mid_hip"])
    root = index["pelvis" if "pelvis" in index else "left_hip"]
    parents: dict[int, int | None] = {root: None}
    for name, choices in _PARENTS.items():
        linked = [index[up] for up in choices.split() if index.get(up) in parents]
        if name in index and linked:
            parents[index[name]] = linked[0]
    sample = poses[:: len(poses) // 100 + 1]
    apart = np.linalg.norm(sample[:, None] - sample[:, :, None], axis=-1).mean(axis=0)
    while outside := [joint for joint in range(len(apart)) if joint not in parents]:
        row, column = divmod(int(apart[np.ix_([*parents], outside)].argmin()), len(outside))
        parents[outside[column]] = [*parents][row]
    return tuple(parents[joint] for joint in range(len(apart)))
