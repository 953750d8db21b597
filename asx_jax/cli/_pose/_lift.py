"""`asx-jax lift`: from a detector's files to a 3D motion."""

import contextlib
import dataclasses
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import asx_jax as asx
from asx_jax import pose
from asx_jax.cli._describe import print_facts
from asx_jax.cli._input import loaded
from asx_jax.cli._messages import note
from asx_jax.cli._output import check_output
from asx_jax.cli._pose._animate import animate, check_gif
from asx_jax.cli._pose._clip import Clip, guess_scale, read_clip
from asx_jax.cli._pose._placing import on_the_floor, upright_rotation
from asx_jax.datasets import rigid_tree

_SCENE_FORMATS = (".trc", ".bvh")  # whose programs expect y up, and which hold no covariance
_POOR_FIT = 0.06  # of the body's size in the picture


def run(args: Namespace) -> None:
    _check_flags(args)
    started = time.monotonic()
    clip, facts = read_clip(args)
    with _prior(args.prior) as prior:
        mean_pose = np.asarray(prior.model.sphere.center, float).reshape(-1, 3)
        skeleton = pose.skeleton_of(prior)
        if skeleton is None:  # so its joints match by position
            names = tuple(f"joint_{index}" for index in range(len(mean_pose)))
            skeleton, clip = (
                pose.Skeleton(names, rigid_tree(mean_pose[None])),
                clip._replace(names=None),
            )
        _check_joints(clip, skeleton, args.keypoints[0])
        if clip.is_calibrated:
            scale = args.calibration_scale or guess_scale(clip, mean_pose, skeleton)
            moved = scale * np.asarray(clip.camera.translation)
            clip = clip._replace(camera=dataclasses.replace(clip.camera, translation=moved))
            facts["camera"] += f", whose lengths are multiplied by {scale:g}"
        fit = lift_clip(prior, clip, height=args.height, smoothing=args.smoothing)
        poses = np.asarray(fit.pose, float)
        facts["fit"] = _judge(clip, poses, skeleton)

    turn = upright_rotation(np.asarray(fit.up, float), snap=clip.is_calibrated)
    upright = poses @ turn.T if clip.is_calibrated else on_the_floor(poses @ turn.T)
    for path in args.output:
        is_scene = path.suffix.lower() in _SCENE_FORMATS
        is_upright = args.axes == "upright" if args.axes else is_scene
        axes = turn if is_upright else np.eye(3)
        pose.write_motion(
            path,
            upright if is_upright else poses,
            skeleton,
            frame_rate=clip.frame_rate,
            first_frame=clip.first_frame,
            covariance=None if is_scene else axes @ fit.covariance @ axes.T,
            rest_pose=mean_pose,
        )
        own = "the calibration's axes" if clip.is_calibrated else "x right, y down, z forward"
        facts[str(path)] = f"{len(skeleton.names)} joints, with {'y up' if is_upright else own}"
    if args.animate:
        facts[str(args.animate)] = animate(args.animate, clip, upright, skeleton, turn)
    print_facts(facts | {"time": f"{time.monotonic() - started:.1f} s, with compilation"})


def lift_clip(
    prior: pose.Prior, clip: Clip, *, height: float | None = None, smoothing: float = 1.0
) -> pose.SequenceLift:
    """The fit in NumPy arrays, with a progress bar if someone is watching."""
    views = slice(None) if clip.is_calibrated else 0
    frames = clip.points.shape[1]
    with tqdm(desc="lifting", total=frames, unit=" frames", leave=False, disable=None) as bar:
        fit = pose.lift_sequence(
            prior,
            clip.points[views],
            clip.camera,
            names=clip.names,
            confidence=clip.confidence[views],
            frame_rate=clip.frame_rate,
            height=height,
            smoothing=smoothing,
            progress=lambda done, total: bar.update(frames * done // total - bar.n),
        )
        fit = jax.device_get(fit)
    status = asx.Status(int(fit.status))
    if status == asx.Status.STEP_LIMIT:
        note("the fit stopped at its limit of steps, before it had quite converged")
    elif status != asx.Status.OPTIMAL:
        raise ValueError(
            f"the clip cannot be lifted ({status.name}): too few joints are seen, they all lie at "
            "one point, or the cameras cannot have seen them"
        )
    return fit


def _check_flags(args: Namespace) -> None:
    """Refuse, before any work, what would fail after it."""
    if not (args.output or args.animate):
        raise ValueError("say what to write: -o motion.bvh (or .npz, .csv, .trc), or --animate")
    if args.height and args.calibration and len(args.keypoints) > 1:
        raise ValueError("--height is for one camera; several measure the body themselves")
    for path in args.output:
        pose.motion_format(path)
    if args.animate:
        check_gif(args.animate)
    for path in [*args.output, args.animate]:
        check_output(path, *args.keypoints, args.prior, args.calibration)


@contextlib.contextmanager
def _prior(path: Path | None) -> Iterator[pose.Prior]:
    with contextlib.nullcontext(pose.default_prior()) if path is None else loaded(path) as prior:
        if not isinstance(prior, pose.Prior):
            raise ValueError(f"{path} is not a pose prior; make one with asx-jax fit-prior")
        yield prior


def _check_joints(clip: Clip, skeleton: pose.Skeleton, source: Path) -> None:
    count = clip.points.shape[2]
    if clip.names is None and count != len(skeleton.names):
        raise ValueError(
            f"{source} has {count} joints without names, and the prior has {len(skeleton.names)}; "
            f"name them with --joints, or give a layout: {', '.join(pose.LAYOUTS)}"
        )
    if not clip.shared_joints(skeleton)[0]:
        raise ValueError(
            f"{source} has none of the prior's joints; rename them with --joints, or for another "
            "kind of body pass --prior, from asx-jax fit-prior"
        )


def _judge(clip: Clip, poses: np.ndarray, skeleton: pose.Skeleton) -> str:
    """How near the keypoints the poses (F, J, 3) appear, with a note if that is far."""
    here, there = clip.shared_joints(skeleton)
    seen = np.ma.masked_invalid(clip.points[:, :, here])
    missed = np.ma.sqrt(((np.asarray(clip.camera.project(poses[:, there])) - seen) ** 2).sum(-1))
    errors = np.ma.median(missed.reshape(len(seen), -1), axis=1)
    sizes = np.ma.median(seen.ptp(axis=2).max(axis=-1), axis=1)
    if (errors > _POOR_FIT * sizes).any():
        several = ", the cameras' order and timing, and that all follow one person"
        note(f"the motion fits the keypoints poorly; check --joints{several * (len(seen) > 1)}")
    each = ", ".join(f"{error:.1f}" for error in errors.filled(np.nan))
    return f"a median of {each} pixels from the keypoints"
