"""`asx-jax fit-prior`: a pose prior from 3D recordings, cut down to the same joints and turned."""

import math
import time
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import asx_jax as asx
from asx_jax import datasets, pose
from asx_jax._archive import as_refusal, load_arrays, main_array
from asx_jax._runtime.checks import listed
from asx_jax.cli._describe import describe
from asx_jax.cli._messages import counted, note, print_facts
from asx_jax.cli._output import check_output
from asx_jax.cli._pose._placing import upright_rotation
from asx_jax.pose import H36M, Skeleton, canonical_names

_MOST_BASES = 100
_TREE_POSES = 100  # the most in which the joints' distances are measured
_LEG, _LEGS = 850.0, (400, 1300)  # thigh and shin, in millimetres: a usual one, and anyone's
_SUFFIXES = (".bvh", ".amc", ".trc", ".c3d", ".npy", ".npz")
_STATED_UNIT = (".trc", ".c3d")
_AXES = dict(zip(("x", "y", "z", "-x", "-y", "-z"), [*np.eye(3), *-np.eye(3)], strict=True))

_POSES = ("poses", "points3d", "pose")
_LIMBS = [name for name in H36M.names if name.startswith(("left_", "right_"))]
# Rigs and marker sets each divide the trunk in their own way, so these are placed alike in all.
_BETWEEN = {"pelvis": ("left_hip", "right_hip"), "thorax": ("left_shoulder", "right_shoulder")}
# A joint's parent is the first of these that the skeleton has: H36M's, or else a stand-in.
_PARENTS = {H36M.names[child]: H36M.names[parent] for parent, child in H36M.bones} | {
    "right_hip": "pelvis left_hip",
    "spine": "pelvis left_hip",
    "thorax": "spine pelvis left_hip",
    "neck": "thorax spine pelvis left_hip",
    "head": "neck thorax",
    "left_shoulder": "thorax neck spine pelvis left_hip",
    "right_shoulder": "thorax neck left_shoulder",
}


class Recording(NamedTuple):
    """Poses (n, J, 3), which are NaN where a joint was not seen, and their joints."""

    poses: np.ndarray
    names: tuple[str, ...]
    parents: tuple[int | None, ...] | None = None

    def joints(self, *names: str) -> np.ndarray:
        """The positions (n, len(names), 3) of joints by their canonical names."""
        return self.poses[:, [*map(canonical_names(self.names).index, names)]]


def run(args: Namespace) -> None:
    started = time.monotonic()
    files = list(dict.fromkeys(_find_recordings(args.files)))
    check_output(args.output, *files)
    recordings = {}
    for path in tqdm(files, "reading", unit=" files", leave=False, disable=None):
        recording = _chosen_joints(_read(path, args.encoding), args.joints, path)
        recordings[path] = _standing(_complete(recording, path), path, args.up)
    poses, skeleton = _together(_in_millimetres(recordings))
    if len(poses) < 2:
        raise ValueError(f"{files[0]} has one pose, and a prior needs many")
    poses = _facing_forward(poses, skeleton, args.hips)

    num_bases = args.bases or min(_MOST_BASES, math.isqrt(len(poses)) + 1)
    options = {"max_steps": args.max_steps} if args.max_steps else {}
    key, limit = jax.random.key(args.seed), args.max_simplices
    prior = pose.fit_prior(key, poses, num_bases, skeleton=skeleton, max_simplices=limit, **options)
    asx.save(args.output, prior)
    facts = {"poses": f"{len(poses):,}, from {counted(len(files), 'file')}"} | describe(prior)
    facts["joints"] = f"{len(skeleton.names)} ({listed(skeleton.names, 20)})"
    print_facts(facts | {"time": f"{time.monotonic() - started:.1f} s, with compilation"})
    print(f"Next: asx-jax lift KEYPOINTS --prior {args.output} -o motion.bvh")


def _complete(recording: Recording, path: Path) -> Recording:
    """Without the poses that lack a joint."""
    is_seen = np.isfinite(recording.poses).all(axis=2)
    is_whole = is_seen.all(axis=1) & recording.poses.any(axis=(1, 2))
    if not len(is_seen):
        raise ValueError(f"{path} has no frames")
    if not is_whole.all():
        rarest = f"{recording.names[is_seen.sum(axis=0).argmin()]!r} is missing most often"
        if not is_whole.any():
            raise ValueError(f"{path}: no frame has every joint ({rarest}); choose with --joints")
        note(f"{path}: left out {counted((~is_whole).sum(), 'incomplete frame')}; {rarest}")
    return recording._replace(poses=recording.poses[is_whole].astype(float))


def _standing(recording: Recording, path: Path, axis: str | None) -> Recording:
    """Turned so that y is up. A human's vertical is the axis nearest to the body's."""
    if axis is None and is_human(recording.names):
        top, bottom = (recording.joints(f"left_{x}", f"right_{x}") for x in ("shoulder", "ankle"))
        body = (top - bottom).mean(axis=(0, 1))
        index = np.abs(body).argmax()
        axis = ("-" if body[index] < 0 else "") + "xyz"[index]
        if axis != "y":
            note(f"{path}: taking {axis} as up; see --up")
    return recording._replace(poses=recording.poses @ upright_rotation(_AXES[axis or "y"]).T)


def _in_millimetres(recordings: Mapping[Path, Recording]) -> dict[Path, Recording]:
    """Humans in files that state no unit are scaled to a usual size, unless they have one."""
    scaled = {}
    for path, recording in recordings.items():
        if is_human(recording.names) and path.suffix.lower() not in _STATED_UNIT:
            leg = recording.joints("left_hip", "left_knee", "left_ankle")
            length = np.median(np.linalg.norm(np.diff(leg, axis=1), axis=2).sum(axis=1))
            if length > 0 and not _LEGS[0] < length < _LEGS[1]:
                scaled[path] = recording._replace(poses=recording.poses * _LEG / length)
    if scaled:
        note(f"no unit is stated, so legs are scaled to {_LEG:g} mm in {listed(list(scaled), 3)}")
    return {**recordings, **scaled}


def _together(recordings: Mapping[Path, Recording]) -> tuple[np.ndarray, Skeleton]:
    """All the poses (n, J, 3). Humans are cut down to the joints that they all have."""
    (first_path, first), every = next(iter(recordings.items())), recordings.values()
    is_forest = (first.parents or ()).count(None) > 1
    is_plain = not is_forest and all({"pelvis"} <= {*x.names} <= {*H36M.names} for x in every)
    names = first.names
    if is_plain:
        names = tuple(name for name in H36M.names if all(name in x.names for x in every))
    for path, recording in recordings.items():
        if not is_plain and (different := sorted({*recording.names} ^ {*names})):
            raise ValueError(
                f"{path} and {first_path} differ in the joints {listed(different)}; choose "
                "those that all have with --joints"
            )
    poses = np.concatenate([x.poses[:, [*map(x.names.index, names)]] for x in every])
    if is_plain or (is_human(names) and not first.parents):
        return poses, Skeleton(names, _human_tree(poses, names))
    return poses, Skeleton(names, first.parents or datasets.rigid_tree(poses))


def _facing_forward(
    poses: np.ndarray, skeleton: Skeleton, hips: tuple[str, ...] | None
) -> np.ndarray:
    poses = poses - poses.mean(axis=1, keepdims=True)  # before rounding to float32
    if hips == ():
        return np.asarray(pose.center(poses, skeleton))
    left, right = hips or ("left_hip", "right_hip")
    known = {*skeleton.names, *canonical_names(skeleton.names)}
    if unknown := [name for name in (left, right) if name not in known]:
        raise ValueError(
            f"there is no joint {unknown[0]!r} to show which way a pose faces; pass --hips "
            f"LEFT,RIGHT from {listed(skeleton.names, 80)}; or --hips none if all face one way"
        )
    return np.asarray(pose.face_forward(poses, skeleton, hips=(left, right)))


def is_human(names: Sequence[str]) -> bool:
    """Whether joints include a human's shoulders, elbows, wrists, hips, knees and ankles."""
    return {*_LIMBS} <= {*canonical_names(names)}


def numbered_joints(count: int) -> tuple[str, ...]:
    """What stands in for the names of joints that have none."""
    return tuple(f"joint_{index}" for index in range(count))


def _read(path: Path, encoding: str | None) -> Recording:
    if (suffix := path.suffix.lower()) in (".npy", ".npz"):
        return _read_arrays(path)
    read = getattr(datasets, f"read_{suffix[1:]}")
    motion = read(path) if suffix == ".c3d" else read(path, encoding=encoding)
    return Recording(motion.poses, motion.skeleton.names, motion.skeleton.parents)


def _read_arrays(path: Path) -> Recording:
    arrays = load_arrays(path)
    poses = np.zeros(0) if (name := main_array(arrays, _POSES)) is None else arrays[name]
    if poses.dtype.kind not in "iuf" or poses.ndim != 3 or poses.shape[2] != 3:
        held = listed([f"{key} {array.shape}".strip() for key, array in arrays.items()])
        raise ValueError(f"{path} holds {held}; expected poses of shape (frames, joints, 3)")
    count = poses.shape[1]
    unnamed = H36M.names if pose.clear_layout(poses) == "h36m" else numbered_joints(count)
    names = tuple(np.ravel(arrays.get("joint_names", unnamed)).astype(str).tolist())
    if not len(names) == len({*names}) == count:
        raise ValueError(f"{path}: joint_names must name each of the {count} joints once")
    if "parents" not in arrays:
        return Recording(poses, names)
    with as_refusal(str(path), TypeError, ValueError):
        tree = Skeleton(names, tuple(None if up < 0 else up for up in arrays["parents"].tolist()))
    return Recording(poses, names, tree.parents)


def _find_recordings(paths: Sequence[Path]) -> Iterator[Path]:
    """Each file, and those at any depth under each folder."""
    for path in paths:
        inside = sorted(path.rglob("[!.]*")) if path.is_dir() else [path]
        if not (files := [file for file in inside if file.suffix.lower() in _SUFFIXES]):
            verb = "has no file whose name ends" if path.is_dir() else "must have a name that ends"
            raise ValueError(f"{path} {verb} in {', '.join(_SUFFIXES)}")
        yield from files


def _chosen_joints(recording: Recording, joints: Sequence[str] | None, path: Path) -> Recording:
    """A file's poses, on the joints that `--joints` asks for."""
    if joints == ["all"]:
        return recording
    if joints:
        recording = _select(recording, joints, path)
    is_plain = not joints or {*canonical_names(recording.names)} == {*_LIMBS}
    return _main_joints(recording) if is_human(recording.names) and is_plain else recording


def _select(recording: Recording, joints: Sequence[str], path: Path) -> Recording:
    old, new = [x.partition("=")[0] for x in joints], tuple(x.rpartition("=")[2] for x in joints)
    index = {name: i for i, name in enumerate(canonical_names(recording.names))}
    index |= {name: i for i, name in enumerate(recording.names)}
    if unknown := [name for name in old if name not in index]:
        raise ValueError(f"{path} has no joint {unknown[0]!r}, only {listed(recording.names, 80)}")
    if len({*new}) < len(new):
        raise ValueError(f"--joints repeats {max(new, key=new.count)!r}")
    return Recording(recording.poses[:, [index[name] for name in old]], new)


def _main_joints(recording: Recording) -> Recording:
    """A human's limbs, trunk and head, under the names of `H36M`."""
    known = canonical_names(recording.names)
    if {*known} == {*H36M.names}:
        return Recording(recording.joints(*H36M.names), H36M.names)
    joints = {name: recording.joints(name)[:, 0] for name in (*_LIMBS, "head") if name in known}
    joints |= {name: recording.joints(*pair).mean(axis=1) for name, pair in _BETWEEN.items()}
    if "head" in joints and np.isnan(joints["head"]).all():
        del joints["head"]
    return Recording(np.stack([*joints.values()], axis=1), tuple(joints))


def _human_tree(poses: np.ndarray, joint_names: Sequence[str]) -> tuple[int | None, ...]:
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
    sample = poses[:: len(poses) // _TREE_POSES + 1]
    apart = np.linalg.norm(sample[:, None] - sample[:, :, None], axis=-1).mean(axis=0)
    while outside := [joint for joint in range(len(apart)) if joint not in parents]:
        row, column = divmod(int(apart[np.ix_([*parents], outside)].argmin()), len(outside))
        parents[outside[column]] = [*parents][row]
    return tuple(parents[joint] for joint in range(len(apart)))
