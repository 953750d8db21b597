"""What the motion readers share: their result, forward kinematics, and frames left out."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from asx_jax._runtime import checks
from asx_jax.pose import Skeleton

_PLANES = {"rx": (1, 2), "ry": (2, 0), "rz": (0, 1)}  # the coordinates that a rotation mixes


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
    """

    name: str = dataclasses.field(metadata={"static": True})
    action: str = dataclasses.field(metadata={"static": True})
    subject: int = dataclasses.field(metadata={"static": True})


def keep_frames(
    poses: np.ndarray, tracked: np.ndarray, frames: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A `Motion`'s three arrays, from poses (n, J, 3), a mask (n,) and frame numbers (n,)."""
    frames = (np.arange(len(poses)) if frames is None else frames).astype(np.int32)
    return poses[tracked].astype(np.float32), frames[tracked], frames[~tracked]


def warn_dropped(motions: Mapping[str, Motion]) -> None:
    """Warn a reader's caller, once for all the named recordings, of frames that were left out."""
    counts = {name: n for name, motion in motions.items() if (n := len(motion.dropped_frames))}
    if counts:
        where = ", ".join(f"{name} ({count})" for name, count in counts.items())
        checks.warn(
            f"left out {sum(counts.values())} untracked frames, listed in dropped_frames: {where}"
        )


def rotation(channels: Sequence[str], radians: np.ndarray) -> np.ndarray:
    """Matrices (..., 3, 3) that turn by `radians` (..., len(channels)) about fixed axes, in order.

    For "rx", "ry", "rz" that is Rz Ry Rx. A translation, such as "tx", is passed over. SciPy's
    `from_euler` refuses no axes and repeated ones, and composing its rotations is ten times slower.
    """
    rows = np.zeros((3, 3, *radians.shape[:-1]))
    rows[range(3), range(3)] = 1
    for channel, angle in zip(channels, np.moveaxis(radians, -1, 0), strict=True):
        if channel in _PLANES:
            (i, j), cos, sin = _PLANES[channel], np.cos(angle), np.sin(angle)
            rows[i], rows[j] = cos * rows[i] - sin * rows[j], sin * rows[i] + cos * rows[j]
    return np.moveaxis(rows, (0, 1), (-2, -1))


def forward_kinematics(
    skeleton: Skeleton, offsets: Sequence[np.ndarray], rotations: Sequence[np.ndarray]
) -> np.ndarray:
    """World positions (n, J, 3) of a tree whose joints each come after their parent.

    Joint j lies at `offsets[j]`, (n, 3) or (3,), in its parent's frame, and turns its own frame by
    `rotations[j]` (n, 3, 3).
    """
    positions, frames = [np.broadcast_to(offsets[0], (len(rotations[0]), 3))], [rotations[0]]
    for (parent, _), offset, local in zip(skeleton.bones, offsets[1:], rotations[1:], strict=True):
        positions.append(positions[parent] + np.einsum("...ij,...j->...i", frames[parent], offset))
        frames.append(frames[parent] @ local)
    return np.stack(positions, axis=1)
