"""Standing a motion upright, as animation programs want it."""

import numpy as np

_SAME_AXIS = np.cos(np.radians(25))


def upright_rotation(up: np.ndarray, snap: bool = False) -> np.ndarray:
    """The rotation (3, 3) that takes the unit vector `up` (3,) to +y.

    With `snap`, an axis that is nearly `up` is taken for it: someone levelled that world.
    """
    axis = np.abs(up).argmax()
    if snap and abs(up[axis]) > _SAME_AXIS:
        up = np.sign(up[axis]) * np.eye(3)[axis]
    forward = np.cross(np.eye(3)[axis - 1], up)
    forward /= np.linalg.norm(forward)
    return np.stack([np.cross(up, forward), up, forward])


def on_the_floor(poses: np.ndarray) -> np.ndarray:
    """Upright poses (F, J, 3), moved to start over the origin with their lowest joints at y = 0."""
    origin = poses[0].mean(axis=0)
    origin[1] = np.quantile(poses[..., 1].min(axis=1), 0.25)
    return poses - origin
