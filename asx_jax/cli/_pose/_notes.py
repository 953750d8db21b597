"""What `asx-jax lift` tells the user about a fit that may not be what they think."""

import numpy as np

from asx_jax import pose
from asx_jax.cli._messages import listed, note
from asx_jax.cli._pose._clip import Clip
from asx_jax.cli._pose._placing import radius_of

LONG_GAP = 0.5  # seconds: a shorter gap is bridged well by the frames around it

_POOR_FIT = 0.06  # of the body's size in the picture
_SLIDING = 0.5  # body radii a second, which is about 250 mm of a person


def judge(clip: Clip, poses: np.ndarray, skeleton: pose.Skeleton) -> str:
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


def note_gaps(clip: Clip, seen: np.ndarray) -> np.ndarray:
    """Say which frames are not `seen` (F,), and return a mask (F,) of those in long gaps."""
    gaps = np.flatnonzero(np.diff(seen, prepend=True, append=True)).reshape(-1, 2)
    is_long = np.zeros_like(seen)
    for start, end in gaps:
        is_long[start:end] = end - start > LONG_GAP * clip.frame_rate
    if len(gaps):
        spans = [" to ".join(map(str, sorted({a, b - 1}))) for a, b in gaps + clip.first_frame]
        note(
            f"nobody is seen in frames {listed(spans, 4)}, so their poses are guesses; .npz and "
            f".csv mark them under 'seen', .trc has NaN in gaps of over {LONG_GAP:g} s, and .bvh "
            "cannot mark them"
        )
    return is_long


def note_vertical(fit: pose.SequenceLift, skeleton: pose.Skeleton) -> None:
    """One picture cannot tell a turned camera from a turned body, so say which was taken."""
    up = np.asarray(fit.up)
    if -up[1] < abs(up[0]):
        turned = "upside down" if up[1] > abs(up[0]) else "on its side"
        note(
            f"taking the camera to be {turned}; if it was upright, and the body is lying or upside "
            "down, pass --up=-y"
        )
    elif joints := _pairs(skeleton, "shoulder", "hip"):
        shoulders, hips = np.asarray(fit.pose)[fit.seen][:, joints].mean(axis=2).swapaxes(0, 1)
        if ((shoulders - hips) @ up < np.linalg.norm(shoulders - hips, axis=1) / 2).all():
            note(
                "taking the person to be lying or upside down throughout; if the camera was turned "
                "instead, say which way is up in the picture: --up x (right), --up=-x or --up y"
            )


def note_sliding(clip: Clip, upright: np.ndarray, skeleton: pose.Skeleton) -> None:
    """Say if the supporting foot of upright poses (F, J, 3) keeps sliding, as under a pan."""
    span, joints = max(1, round(clip.frame_rate)), _pairs(skeleton, "ankle")
    here, there = clip.shared_joints(skeleton)
    if not joints or not {*joints[0]} <= {*there} or len(upright) <= span:
        return
    ankles = upright[:, joints[0]]
    is_seen = (clip.confidence[0][:, [here[there.index(j)] for j in joints[0]]] > 0.3).all(axis=1)
    steps = np.arange(len(upright) - 1)
    supporting = np.diff(ankles, axis=0)[steps, (ankles[1:] + ankles[:-1])[..., 1].argmin(axis=1)]
    seconds = np.lib.stride_tricks.sliding_window_view(steps, span)[:: span // 4 + 1]
    slides = np.linalg.norm(np.median(supporting[seconds], axis=1)[:, ::2], axis=1) * span
    travel = np.linalg.norm(np.diff(upright[seconds[:, [0, -1]]].mean(2), axis=1)[:, 0], axis=1)
    # A runner's lower foot is often in the air, but moves less than the body.
    is_sliding = slides > np.maximum(_SLIDING * radius_of(upright), 0.7 * travel)
    if np.mean(is_sliding & is_seen[seconds].all(axis=1)) > 0.4:
        note(
            "the feet slide over the floor, so the camera seems to move (or the ground does, as on "
            "a treadmill); the poses hold, but their path is relative to the camera"
        )


def _pairs(skeleton: pose.Skeleton, *parts: str) -> list[list[int]]:
    """The indices of the left and the right joint of each part, if the skeleton has them all."""
    names = pose.canonical_names(skeleton.names)
    pairs = [(f"left_{part}", f"right_{part}") for part in parts]
    has_all = all(name in names for pair in pairs for name in pair)
    return [[*map(names.index, pair)] for pair in pairs] if has_all else []
