"""`asx-jax lift`: from a detector's files to a 3D motion."""

import contextlib
import dataclasses
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import asx_jax as asx
from asx_jax import pose
from asx_jax.cli._describe import print_facts
from asx_jax.cli._input import loaded
from asx_jax.cli._messages import listed, note
from asx_jax.cli._output import check_output
from asx_jax.cli._pose._animate import animate, check_gif
from asx_jax.cli._pose._cameras import check_cameras
from asx_jax.cli._pose._clip import Clip, guess_scale, read_clip
from asx_jax.cli._pose._cuts import find_cuts
from asx_jax.cli._pose._notes import judge, note_gaps, note_sliding, note_vertical
from asx_jax.cli._pose._placing import Placed, place_in_world, place_shots
from asx_jax.cli._pose._recordings import is_human
from asx_jax.datasets import rigid_tree

_SCENE_FORMATS = (".trc", ".bvh")  # whose programs expect y up, and which hold no covariance
_AT_ORIGIN = 0.1  # of the farthest camera's distance from it


def run(args: Namespace) -> None:
    _check_flags(args)
    started = time.monotonic()
    clip, facts = read_clip(args)
    source = loaded(args.prior) if args.prior else contextlib.nullcontext(pose.default_prior())
    with source as prior:
        if not isinstance(prior, pose.Prior):
            raise ValueError(f"{args.prior} is not a pose prior; make one with asx-jax fit-prior")
        mean_pose = np.asarray(prior.model.sphere.center, float).reshape(-1, 3)
        skeleton = pose.skeleton_of(prior)
        if skeleton is None:  # so its joints match by position
            names = tuple(f"joint_{index}" for index in range(len(mean_pose)))
            skeleton = pose.Skeleton(names, rigid_tree(mean_pose[None]))
            clip = clip._replace(names=None)
        _check_joints(clip, skeleton, args.keypoints[0])
        if clip.is_calibrated:
            check_cameras(clip, clip.shared_joints(skeleton)[0])
            scale = args.calibration_scale or guess_scale(clip, mean_pose, skeleton)
            moved = scale * np.asarray(clip.camera.translation)
            clip = clip._replace(camera=dataclasses.replace(clip.camera, translation=moved))
            facts["camera"] += f", whose lengths are multiplied by {scale:g}"
        options = {"height": args.height, "smoothing": args.smoothing, "floor": args.floor}
        fits = [lift_clip(prior, shot, up=args.up, **options) for shot in _shots(clip, skeleton)]
    poses, covariance, seen = (
        np.concatenate([getattr(fit, name) for fit in fits])
        for name in ("pose", "covariance", "seen")
    )
    facts["fit"] = judge(clip, poses, skeleton)
    in_long_gap = note_gaps(clip, seen)
    upright, turns = _place(clip, fits, skeleton, is_up_given=args.up is not None)

    for path in args.output:
        is_scene = path.suffix.lower() in _SCENE_FORMATS
        is_upright = args.axes == "upright" if args.axes else is_scene
        axes = turns[:, None] if is_upright else np.eye(3)
        pose.write_motion(
            path,
            upright if is_upright else poses,
            skeleton,
            frame_rate=clip.frame_rate,
            first_frame=clip.first_frame,
            covariance=None if is_scene else axes @ covariance @ axes.mT,
            rest_pose=None if is_human(skeleton.names) else mean_pose,
            seen=~in_long_gap if is_scene else seen,
        )
        own = "the calibration's axes" if clip.is_calibrated else "x right, y down, z forward"
        facts[str(path)] = f"{len(skeleton.names)} joints, with {'y up' if is_upright else own}"
    if args.animate:
        shown = np.where(in_long_gap[:, None, None], np.nan, upright)
        facts[str(args.animate)] = animate(args.animate, clip, shown, skeleton, turns[0])
    print_facts(facts | {"time": f"{time.monotonic() - started:.1f} s, with compilation"})


def _shots(clip: Clip, skeleton: pose.Skeleton) -> list[Clip]:
    if cuts := find_cuts(clip, clip.shared_joints(skeleton)[0]):
        note(
            f"the keypoints jump at frame {listed([clip.first_frame + cut for cut in cuts])}, as "
            "at a cut or to another person; each shot is lifted by itself"
        )
    parts = zip(*(np.split(x, cuts, axis=1) for x in (clip.points, clip.confidence)), strict=True)
    return [clip._replace(points=points, confidence=confidence) for points, confidence in parts]


def _place(
    clip: Clip, fits: list[pose.SequenceLift], skeleton: pose.Skeleton, is_up_given: bool
) -> Placed:
    """The motion with y up, and the notes on what that rests on."""
    if clip.is_calibrated:
        # A world whose origin is a camera has that camera's axes, which nobody has levelled.
        distances = np.linalg.norm(clip.centres, axis=1)
        is_a_cameras = distances.min() <= _AT_ORIGIN * distances.max()
        placed = place_in_world(fits[0], may_be_level=not (is_up_given or is_a_cameras))
    else:
        placed = place_shots(fits, skeleton)
        if not is_up_given:
            note_vertical(max(fits, key=lambda fit: len(fit.pose)), skeleton)
    if len(clip.points) == 1:
        note_sliding(clip, placed.poses, skeleton)
    return placed


def lift_clip(prior: pose.Prior, clip: Clip, **options: Any) -> pose.SequenceLift:
    """The fit in NumPy arrays, with a progress bar if someone is watching.

    The figure stands still before it is first seen, and after it is last seen.
    """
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
            progress=lambda done, total: bar.update(frames * done // total - bar.n),
            **options,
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
    first, last = np.flatnonzero(fit.seen)[[0, -1]]
    return dataclasses.replace(fit, pose=fit.pose[np.arange(frames).clip(first, last)])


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
