"""What the motion readers return, and how they report the frames that they leave out."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from asx_jax._runtime import checks
from asx_jax.pose import Skeleton


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Motion:
    """The joint positions of one recording, in NumPy arrays.

    Attributes:
        poses: (n, J, 3) float32, in world coordinates.
        frames: (n,) int32, each pose's frame number: an AMC file's own, otherwise counted from 0.
        dropped_frames: (m,) int32, the numbers of the untracked frames that were left out.
        skeleton: The names and parents of the J joints.
        frame_rate: Frames a second, or None if the file does not say.

    Example:
        >>> leg = Skeleton(("hip", "knee"), (None, 0))
        >>> motion = Motion(np.zeros((2, 2, 3)), np.array([0, 2]), np.array([1]), leg, 50.0)
        >>> (motion.frames / motion.frame_rate).tolist()  # each pose's time
        [0.0, 0.04]
    """

    poses: np.ndarray
    frames: np.ndarray
    dropped_frames: np.ndarray
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})
    frame_rate: float | None = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trial(Motion):
    """A `Motion` from a data set that says who did what.

    Attributes:
        name: Unique in the data set, such as "a01_s03_e02" or "S1/Directions 1".
        action: The action's name, spelled the same for every subject.
        subject: The subject's number.

    Example:
        >>> leg, frames = Skeleton(("hip", "knee"), (None, 0)), np.arange(2)
        >>> trial = Trial(np.zeros((2, 2, 3)), frames, frames[:0], leg, None, "S1/Walk", "Walk", 1)
        >>> trial.action, isinstance(trial, Motion)
        ('Walk', True)
    """

    name: str = dataclasses.field(metadata={"static": True})
    action: str = dataclasses.field(metadata={"static": True})
    subject: int = dataclasses.field(metadata={"static": True})


def split_frames(
    poses: np.ndarray, tracked: np.ndarray, frames: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A `Motion`'s three arrays, from poses (n, J, 3), a mask (n,) and frame numbers (n,)."""
    frames = (np.arange(len(poses)) if frames is None else frames).astype(np.int32)
    return poses[tracked].astype(np.float32), frames[tracked], frames[~tracked]


def report_dropped(motions: Mapping[str, Motion]) -> None:
    """Warn a reader's caller, once for all the named recordings, of frames that were left out."""
    counts = {name: n for name, motion in motions.items() if (n := len(motion.dropped_frames))}
    if counts:
        where = ", ".join(f"{name} ({count})" for name, count in counts.items())
        checks.warn(
            f"left out {sum(counts.values())} untracked frames, listed in dropped_frames: {where}"
        )
