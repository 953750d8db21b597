"""`asx-jax lift`: from a detector's files to a 3D motion, with notes on what may be wrong."""

import contextlib
import dataclasses
import itertools
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import asx_jax as asx
from asx_jax import pose
from asx_jax._archive import check_suffix
from asx_jax._runtime.checks import listed, muted
from asx_jax.cli._input import loaded
from asx_jax.cli._messages import note, print_facts
from asx_jax.cli._output import check_output
from asx_jax.cli._pose._animate import animate, check_gif
from asx_jax.cli._pose._cameras import check_cameras, guess_scale
from asx_jax.cli._pose._clip import METRE, Footage, find_cuts, read_clip
from asx_jax.cli._pose._fit_prior import is_human, numbered_joints
from asx_jax.cli._pose._placing import UprightMotion, place_in_world, place_shots, radius_of
from asx_jax.datasets import rigid_tree

_SCENE_FORMATS = (".trc", ".bvh")  # whose programs expect y up, and which hold no covariance
_AT_ORIGIN = 0.1  # of the farthest camera's distance from it
# The camera, if the vertical is nearest to the negative or the positive of its x, y or z.
_STANCES = ("on its side",) * 2, ("upright", "upside down"), ("overhead", "underneath")

_LONG_GAP = 0.5  # seconds: a shorter gap is bridged well by the frames around it

_POOR_FIT = 0.06  # of the body's size in the picture
_SLIDING = 0.5  # body radii a second, which is about 250 mm of a person
_RUNNING = 0.7  # of the body's speed: a runner's lower foot is often in the air, but moves less
_OFTEN = 0.4  # the share of the clip in which the feet must slide
_SURE = 0.3  # the least confidence of an ankle that counts


def run(args: Namespace) -> None:
    _check_flags(args)
    started = time.monotonic()
    clip, facts = read_clip(args)
    source = loaded(args.prior) if args.prior else contextlib.nullcontext(pose.default_prior())
    with source as prior:
        if not isinstance(prior, pose.Prior):
            raise ValueError(f"{args.prior} is not a pose prior; make one with asx-jax fit-prior")
        mean_pose = np.asarray(prior.model.sphere.center, float).reshape(-1, 3)
        numbered = numbered_joints(len(mean_pose))
        skeleton = pose.skeleton_of(prior) or pose.Skeleton(numbered, rigid_tree(mean_pose[None]))
        if skeleton.names == numbered and not {*numbered} & {*(clip.names or ())}:
            clip = clip._replace(names=None)  # so the joints match by position
        _check_joints(clip, skeleton, args.keypoints[0])
        if clip.is_calibrated:
            check_cameras(clip, clip.shared_joints(skeleton)[0])
            with_path = clip.path and (args.camera_path_scale or METRE)  # the rig is in its unit
            scale = args.calibration_scale or with_path or guess_scale(clip, mean_pose, skeleton)
            moved = scale * np.asarray(clip.camera.translation)
            clip = clip._replace(camera=dataclasses.replace(clip.camera, translation=moved))
            facts["camera"] += f", whose lengths are multiplied by {scale:g}"
        options = {"height": args.height, "smoothing": args.smoothing, "floor": args.floor}
        fits = [lift_clip(prior, shot, up=args.up, **options) for shot in _shots(clip, skeleton)]
    shots = [(fit.pose, fit.covariance, fit.seen) for fit in fits]
    poses, covariance, seen = map(np.concatenate, zip(*shots, strict=True))
    facts["fit"] = _judge(clip, poses, skeleton)
    in_long_gap = _note_gaps(clip, seen)
    upright, turns = _place(clip, fits, skeleton, is_up_given=args.up is not None)

    own = "the calibration's axes" if clip.is_calibrated else "x right, y down, z forward"
    own = "the camera path's axes" if clip.path else own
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
        facts[str(path)] = f"{len(skeleton.names)} joints, with {'y up' if is_upright else own}"
    if args.animate:
        shown = np.where(in_long_gap[:, None, None], np.nan, upright)
        facts[str(args.animate)] = animate(args.animate, clip, shown, skeleton, turns[0])
    print_facts(facts | {"time": f"{time.monotonic() - started:.1f} s, with compilation"})


def _shots(clip: Footage, skeleton: pose.Skeleton) -> list[Footage]:
    if cuts := find_cuts(clip, clip.shared_joints(skeleton)[0]):
        note(
            f"the keypoints jump at frame {listed([clip.first_frame + cut for cut in cuts])}, as "
            "at a cut or to another person; each shot is lifted by itself"
        )
    return [clip.shot(*ends) for ends in itertools.pairwise([0, *cuts, clip.points.shape[1]])]


def _place(
    clip: Footage, fits: list[pose.SequenceLift], skeleton: pose.Skeleton, is_up_given: bool
) -> UprightMotion:
    """The motion with y up, and the notes on what that rests on."""
    if clip.is_calibrated and not clip.path:
        # A world whose origin is a camera has that camera's axes, which nobody has levelled.
        distances = np.linalg.norm(clip.centres, axis=1)
        is_a_cameras = distances.min() <= _AT_ORIGIN * distances.max()
        placed = place_in_world(fits[0], may_be_level=not (is_up_given or is_a_cameras))
    else:
        placed = place_shots(fits, skeleton)
    if not is_up_given and _both_sides(skeleton, "shoulder", "hip", "knee", "ankle"):
        note_vertical(fits, is_cameras_frame=not (clip.is_calibrated or clip.path))
    if len(clip.points) == 1:
        note_sliding(clip, placed.poses, skeleton)
    return placed


def lift_clip(prior: pose.Prior, clip: Footage, **options: Any) -> pose.SequenceLift:
    """The fit in NumPy arrays, with a progress bar if someone is watching.

    The figure stands still before it is first seen, and after it is last seen.
    """
    views = slice(None) if clip.is_calibrated else 0
    frames = clip.points.shape[1]
    bar = tqdm(desc="lifting", total=frames, unit=" frames", leave=False, disable=None)
    with bar, muted(pose.VerticalWarning):  # `note_vertical` says it, with the flags
        fit = pose.lift_sequence(
            prior,
            clip.points[views],
            clip.camera,
            names=clip.names,
            confidence=clip.confidence[views],
            frame_rate=clip.frame_rate,
            camera_path=clip.path,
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
    if args.camera_path_scale and not args.camera_path:
        raise ValueError("--camera-path-scale needs --camera-path")
    for path in args.output:
        check_suffix(path, pose.MOTION_SUFFIXES)
    if args.animate:
        check_gif(args.animate)
    for path in [*args.output, args.animate]:
        check_output(path, *args.keypoints, args.prior, args.calibration, args.camera_path)


def _check_joints(clip: Footage, skeleton: pose.Skeleton, source: Path) -> None:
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


def _judge(clip: Footage, poses: np.ndarray, skeleton: pose.Skeleton) -> str:
    """How near the keypoints the poses (F, J, 3) appear, with a note if that is far."""
    here, there = clip.shared_joints(skeleton)
    seen = np.ma.masked_invalid(clip.points[:, :, here])
    if clip.path:
        poses = poses @ clip.path.rotation.mT + clip.path.translation[:, None]
    missed = np.ma.sqrt(((np.asarray(clip.camera.project(poses[:, there])) - seen) ** 2).sum(-1))
    errors = np.ma.median(missed.reshape(len(seen), -1), axis=1)
    sizes = np.ma.median(seen.ptp(axis=2).max(axis=-1), axis=1)
    if (errors > _POOR_FIT * sizes).any():
        several = ", the cameras' order and timing, and that all follow one person"
        note(f"the motion fits the keypoints poorly; check --joints{several * (len(seen) > 1)}")
    each = ", ".join(f"{error:.1f}" for error in errors.filled(np.nan))
    return f"a median of {each} pixels from the keypoints"


def _note_gaps(clip: Footage, seen: np.ndarray) -> np.ndarray:
    """Say which frames are not `seen` (F,), and return a mask (F,) of those in long gaps."""
    gaps = np.flatnonzero(np.diff(seen, prepend=True, append=True)).reshape(-1, 2)
    is_long = np.zeros_like(seen)
    for start, end in gaps:
        is_long[start:end] = end - start > _LONG_GAP * clip.frame_rate
    if len(gaps):
        spans = [" to ".join(map(str, sorted({a, b - 1}))) for a, b in gaps + clip.first_frame]
        note(
            f"nobody is seen in frames {listed(spans, 4)}, so their poses are guesses; .npz and "
            f".csv mark them under 'seen', .trc has NaN in gaps of over {_LONG_GAP:g} s, and .bvh "
            "cannot mark them"
        )
    return is_long


def note_vertical(fits: list[pose.SequenceLift], is_cameras_frame: bool) -> None:
    """One picture cannot tell a turned camera from a turned body, so say which was taken."""
    fit = max(fits, key=lambda fit: float(fit.up_deviation))
    axis = int(np.abs(fit.up).argmax())
    stance = _STANCES[axis][int(fit.up[axis] > 0)] if is_cameras_frame else None
    if fit.up_deviation > pose.UNSURE_VERTICAL or stance not in (None, "upright"):
        taken = f"taking the camera to be {stance}, but " if stance else ""
        flags = "--up=-y (the top), --up y, --up x (the right), --up=-x, or from overhead --up=-z"
        note(
            f"{taken}the clip gives the vertical only to about {np.degrees(fit.up_deviation):.0f} "
            f"degrees; say which way is up with {flags if stance else '--up'}"
        )


def note_sliding(clip: Footage, upright: np.ndarray, skeleton: pose.Skeleton) -> None:
    """Say if the supporting foot of upright poses (F, J, 3) keeps sliding, as under a pan."""
    span, joints = max(1, round(clip.frame_rate)), _both_sides(skeleton, "ankle")
    here, there = clip.shared_joints(skeleton)
    if not joints or not {*joints} <= {*there} or len(upright) <= span:
        return
    ankles = upright[:, joints]
    is_seen = (clip.confidence[0][:, [here[there.index(j)] for j in joints]] > _SURE).all(axis=1)
    steps = np.arange(len(upright) - 1)
    supporting = np.diff(ankles, axis=0)[steps, (ankles[1:] + ankles[:-1])[..., 1].argmin(axis=1)]
    seconds = np.lib.stride_tricks.sliding_window_view(steps, span)[:: span // 4 + 1]
    slides = np.linalg.norm(np.median(supporting[seconds], axis=1)[:, ::2], axis=1) * span
    travel = np.linalg.norm(np.diff(upright[seconds[:, [0, -1]]].mean(2), axis=1)[:, 0], axis=1)
    is_sliding = slides > np.maximum(_SLIDING * radius_of(upright), _RUNNING * travel)
    if np.mean(is_sliding & is_seen[seconds].all(axis=1)) > _OFTEN:
        fault = "the camera seems to move (see --camera-path)"
        if clip.path:
            fault = "the camera path's unit, direction or axes (x right, y down) seem wrong"
        note(
            f"the feet slide over the floor, so {fault}, or else the ground moves, as on a "
            "treadmill; the poses hold, but their path is relative to the camera"
        )


def _both_sides(skeleton: pose.Skeleton, *parts: str) -> list[int]:
    """The indices of the left and the right joint of each part, if the skeleton has them all."""
    names = pose.canonical_names(skeleton.names)
    wanted = [f"{side}_{part}" for part in parts for side in ("left", "right")]
    return [*map(names.index, wanted)] if {*wanted} <= {*names} else []
