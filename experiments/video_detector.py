"""A simulated detector of strangers: other skeletons' joints, a child's body, and slow errors.

Motions are (F, 17, 3), in the joints of `pose.H36M`, in millimetres, with y up.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from asx_jax import pose

HIPS, KNEES, ANKLES = [4, 1], [5, 2], [6, 3]  # the left one first
SHOULDERS, ELBOWS, WRISTS = [11, 14], [12, 15], [13, 16]


class Build(NamedTuple):
    """Distances between a skeleton's limb joints, in millimetres."""

    hips: float
    shoulders: float
    trunk: float  # from between the hips to between the shoulders
    thigh: float
    shin: float
    upper_arm: float
    forearm: float


# CMU's own medians are 174, 367, 511, 411, 433, 291 and 190.
CONVENTIONS = {
    # The skeleton of the data set's joint angles, with the shoulders 50 mm below the neck's base.
    "Human3.6M": Build(266, 285, 440, 443, 454, 279, 252),
    "SMPL": Build(119, 391, 564, 388, 425, 259, 268),  # the template at rest
    "OpenSim": Build(190, 384, 521, 394, 414, 297, 244),  # the truth of OpenCap's squat
}

# A two-year-old's bones over an adult's, roughly, once the child is enlarged twofold so that errors
# compare with an adult's. Each bone is named by its far end, and any other is part of the trunk.
TODDLER = {"knee": 0.86, "ankle": 0.86, "elbow": 0.94, "wrist": 0.94, "head": 1.5}
TODDLER_TRUNK = 1.12

# Measured on Human3.6M's Stacked Hourglass detections: each coordinate has an offset for the clip,
# and a drift whose correlation is 0.68 at 0.12 s, 0.38 at 0.5 s and 0.18 at 1 s. That is about
# 0.8 exp(-t / 0.67 s). 3% of the joints are over 150 mm off; how long and how far is a guess.
OFFSET, DRIFT, MISS = 25.0, 30.0, (150.0, 400.0)  # millimetres
SLOW_SHARE, DRIFT_SECONDS = 0.8, 0.67
MISS_SHARE, MISS_SECONDS = 0.03, 0.2


def build_of(motion: np.ndarray) -> Build:
    """The medians over the frames, and over both sides."""
    hips, shoulders = motion[:, HIPS], motion[:, SHOULDERS]
    limbs = (HIPS, KNEES), (KNEES, ANKLES), (SHOULDERS, ELBOWS), (ELBOWS, WRISTS)
    spans = [np.diff(hips, axis=1), np.diff(shoulders, axis=1), (shoulders - hips).mean(axis=1)]
    spans += [motion[:, far] - motion[:, near] for near, far in limbs]
    return Build(*(float(np.median(np.linalg.norm(span, axis=-1))) for span in spans))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def in_convention(motion: np.ndarray, convention: Build) -> np.ndarray:
    """The same person's motion, with the limb joints where another skeleton puts them.

    The shoulders keep their height. The hips slide along the trunk, both pairs get their new
    widths, and each bone of a limb then points at the old place of its far end.
    """
    own, moved = build_of(motion), motion.copy()
    size = (own.trunk + own.thigh + own.shin) / (
        convention.trunk + convention.thigh + convention.shin
    )
    new = Build(*size * np.array(convention))
    hips, shoulders = (motion[:, pair].mean(axis=1, keepdims=True) for pair in (HIPS, SHOULDERS))
    raised = hips + (own.trunk - new.trunk) * _unit(shoulders - hips)
    moved[:, HIPS] = raised + (motion[:, HIPS] - hips) * new.hips / own.hips
    moved[:, SHOULDERS] = (
        shoulders + (motion[:, SHOULDERS] - shoulders) * new.shoulders / own.shoulders
    )
    bones = (
        (HIPS, KNEES, new.thigh),
        (KNEES, ANKLES, new.shin),
        (SHOULDERS, ELBOWS, new.upper_arm),
        (ELBOWS, WRISTS, new.forearm),
    )
    for near, far, length in bones:
        moved[:, far] = moved[:, near] + length * _unit(motion[:, far] - moved[:, near])
    return moved


def with_bones_scaled(motion: np.ndarray, factors: list) -> np.ndarray:
    """The same root and angles, with a factor, a number or (F, 1), for each of `H36M.bones`."""
    moved = motion.copy()
    for (parent, joint), factor in zip(pose.H36M.bones, factors, strict=True):
        moved[:, joint] = moved[:, parent] + factor * (motion[:, joint] - motion[:, parent])
    return moved


def as_toddler(motion: np.ndarray) -> np.ndarray:
    """The same joint angles with a toddler's proportions."""
    ends = (pose.H36M.names[joint].rpartition("_")[2] for _, joint in pose.H36M.bones)
    child = with_bones_scaled(motion, [TODDLER.get(end, TODDLER_TRUNK) for end in ends])
    # The hips travel in proportion to the legs, which keeps planted feet in place.
    hips, now = (x[:, HIPS].mean(axis=1, keepdims=True) for x in (motion, child))
    return child + TODDLER["knee"] * hips - now


def slow_errors(
    rng: np.random.Generator, frames: int, joints: int, frame_rate: float
) -> np.ndarray:
    """A detector's errors (frames, joints, 2), in millimetres across the view."""
    kept = np.exp(-1 / (DRIFT_SECONDS * frame_rate))
    steps, jitter = rng.standard_normal((2, frames, joints, 2))
    steps[1:] *= np.sqrt(1 - kept**2)
    slow = lfilter([1], [1, -kept], steps, axis=0)
    drift = np.sqrt(SLOW_SHARE) * slow + np.sqrt(1 - SLOW_SHARE) * jitter

    # Each joint's frames fall into spells of random length, and it is missed in some of them.
    spell = np.cumsum(rng.random((frames, joints)) < 1 / (MISS_SECONDS * frame_rate), axis=0)
    shape = (frames + 1, joints, 1)
    distance = rng.uniform(*MISS, shape) * (rng.random(shape) < MISS_SHARE)
    misses = distance * _unit(rng.standard_normal((frames + 1, joints, 2)))
    offset = rng.normal(0, OFFSET, (joints, 2))
    return offset + DRIFT * drift + misses[spell, np.arange(joints)]
