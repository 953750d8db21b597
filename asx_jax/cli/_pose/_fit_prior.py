"""`asx-jax fit-prior`: a pose prior from 3D recordings, which it centres and turns."""

import math
import time
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import asx_jax as asx
from asx_jax import pose
from asx_jax.cli._describe import describe, print_facts
from asx_jax.cli._messages import counted, listed, note
from asx_jax.cli._output import check_output
from asx_jax.cli._pose._placing import upright_rotation
from asx_jax.cli._pose._recordings import (
    Recording,
    find_recordings,
    human,
    human_tree,
    read_recording,
)

_MOST_BASES = 100
_LEG, _LEGS = 850.0, (400, 1300)  # thigh and shin, in millimetres: a usual one, and anyone's
_STATED_UNIT = (".trc", ".c3d")


def run(args: Namespace) -> None:
    started = time.monotonic()
    files = list(dict.fromkeys(find_recordings(args.files)))
    check_output(args.output, *files)
    recordings = {
        path: _standing(_complete(read_recording(path, args.joints), path), path, args.up)
        for path in tqdm(files, "reading", unit=" files", leave=False, disable=None)
    }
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
    up = np.eye(3)[1]
    if axis:
        up = np.eye(3)["xyz".index(axis[-1])] * (-1 if axis[0] == "-" else 1)
    elif recording.is_human:
        top, bottom = (recording.joints(f"left_{x}", f"right_{x}") for x in ("shoulder", "ankle"))
        body = (top - bottom).mean(axis=(0, 1))
        index = np.abs(body).argmax()
        if index != 1 or body[1] < 0:
            up = np.eye(3)[index] * np.sign(body[index])
            note(f"{path}: taking {'-' * int(body[index] < 0)}{'xyz'[index]} as up; see --up")
    return recording._replace(poses=recording.poses @ upright_rotation(up).T)


def _in_millimetres(recordings: Mapping[Path, Recording]) -> dict[Path, Recording]:
    """Humans in files that state no unit are scaled to a usual size, unless they have one."""
    scaled = {}
    for path, recording in recordings.items():
        if recording.is_human and path.suffix.lower() not in _STATED_UNIT:
            leg = recording.joints("left_hip", "left_knee", "left_ankle")
            length = np.median(np.linalg.norm(np.diff(leg, axis=1), axis=2).sum(axis=1))
            if length > 0 and not _LEGS[0] < length < _LEGS[1]:
                scaled[path] = recording._replace(poses=recording.poses * _LEG / length)
    if scaled:
        note(f"no unit is stated, so legs are scaled to {_LEG:g} mm in {listed(list(scaled), 3)}")
    return {**recordings, **scaled}


def _together(recordings: Mapping[Path, Recording]) -> tuple[np.ndarray, pose.Skeleton]:
    """All the poses (n, J, 3). Humans are cut down to the joints that they all have."""
    (first_path, first), every = next(iter(recordings.items())), recordings.values()
    if all({"pelvis"} <= {*each.names} <= {*pose.H36M.names} for each in every):
        shared = [name for name in first.names if all(name in each.names for each in every)]
        first = human({x: np.concatenate([each.joints(x)[:, 0] for each in every]) for x in shared})
        poses = first.poses
    else:
        for path, recording in recordings.items():
            if different := sorted({*recording.names} ^ {*first.names}):
                raise ValueError(
                    f"{path} and {first_path} differ in the joints {listed(different)}; choose "
                    "those that all have with --joints"
                )
        poses = np.concatenate([x.poses[:, [*map(x.names.index, first.names)]] for x in every])
    parents = first.parents or (
        human_tree(poses, first.names) if first.is_human else asx.datasets.rigid_tree(poses)
    )
    return poses, pose.Skeleton(first.names, parents)


def _facing_forward(
    poses: np.ndarray, skeleton: pose.Skeleton, hips: tuple[str, ...] | None
) -> np.ndarray:
    poses = poses - poses.mean(axis=1, keepdims=True)  # before rounding to float32
    if hips == ():
        return np.asarray(pose.center(poses, skeleton))
    left, right = hips or ("left_hip", "right_hip")
    known = {*skeleton.names, *pose.canonical_names(skeleton.names)}
    if unknown := [name for name in (left, right) if name not in known]:
        raise ValueError(
            f"there is no joint {unknown[0]!r} to show which way a pose faces; pass --hips "
            f"LEFT,RIGHT from {listed(skeleton.names, 80)}; or --hips none if all face one way"
        )
    return np.asarray(pose.face_forward(poses, skeleton, hips=(left, right)))
