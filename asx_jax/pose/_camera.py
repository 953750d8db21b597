"""Weak-perspective cameras: a matrix (2, 3) that takes a joint to its place in the image."""

import jax
import jax.numpy as jnp

from asx_jax._linalg import einsum
from asx_jax._runtime import ArrayLike, checks
from asx_jax.pose._batch import as_poses, as_shaped, map_batch


def weak_perspective(
    azimuth: ArrayLike, elevation: ArrayLike = 0.0, roll: ArrayLike = 0.0, scale: ArrayLike = 1.0
) -> jax.Array:
    """A camera that looks at the origin from afar, for poses with y up.

    With all angles 0 it stands on the +z axis, in front of a pose from `face_forward`, and its
    image has x to the right and y up. For pixels whose y runs down, negate the second row.

    Args:
        azimuth: Shape (...,), in radians: moves the camera about the vertical, from +z towards +x.
        elevation: Shape (...,), in radians: raises it.
        roll: Shape (...,), in radians: turns the image anticlockwise.
        scale: Shape (...,): image units for each unit of the pose.

    Returns:
        Cameras of shape (..., 2, 3), whose rows are orthogonal and of length `scale`.

    Example:
        >>> (weak_perspective(0.0, scale=2.0) + 0).tolist()
        [[2.0, 0.0, 0.0], [0.0, 2.0, 0.0]]
    """
    given = {"azimuth": azimuth, "elevation": elevation, "roll": roll, "scale": scale}
    arrays = _as_floats(given)
    for name, array in arrays.items():
        checks.check_finite(array[..., None], name)
    return map_batch(from_angles, {name: (array, 0) for name, array in arrays.items()})


def from_angles(
    azimuth: jax.Array, elevation: jax.Array, roll: jax.Array, scale: jax.Array
) -> jax.Array:
    """`weak_perspective` for arrays (n,)."""
    sin, cos, tilt = jnp.sin(azimuth), jnp.cos(azimuth), jnp.sin(elevation)
    right = jnp.stack([cos, jnp.zeros_like(cos), -sin], axis=1)
    up = jnp.stack([-tilt * sin, jnp.cos(elevation), -tilt * cos], axis=1)
    along, across = (scale * jnp.cos(roll))[:, None], (scale * jnp.sin(roll))[:, None]
    return jnp.stack([along * right - across * up, across * right + along * up], axis=1)


def to_image(
    poses: ArrayLike, camera: ArrayLike, translation: ArrayLike | None = None
) -> jax.Array:
    """Where a camera shows each joint: `camera @ joint + translation`.

    Args:
        poses: Shape (..., J, 3).
        camera: Shape (..., 2, 3).
        translation: Shape (..., 2), in image units; by default zero.

    Returns:
        Points of shape (..., J, 2). The leading axes of the arguments broadcast.

    Example:
        >>> to_image([[1, 2, 3]], [[2, 0, 0], [0, 2, 0]], [10, 10]).tolist()
        [[12.0, 14.0]]
    """
    poses, camera = as_poses(poses, "poses"), as_shaped(camera, "camera", (2, 3))
    checks.check_finite(camera, "camera")
    poses, camera = checks.same_dtype(poses, camera)
    translation = checks.as_points((0, 0) if translation is None else translation, "translation", 2)
    translation = translation.astype(poses.dtype)
    arguments = {"poses": (poses, 2), "camera": (camera, 2), "translation": (translation, 1)}
    return map_batch(_to_image, arguments)


def _to_image(poses: jax.Array, camera: jax.Array, translation: jax.Array) -> jax.Array:
    return einsum("nja,nia->nji", poses, camera) + translation[:, None]


def _as_floats(values: dict[str, ArrayLike]) -> dict[str, jax.Array]:
    """The values in one dtype. A Python number follows the arrays, if there are any."""
    arrays = {name: checks.as_float(value, name) for name, value in values.items()}
    typed = [arrays[name] for name, value in values.items() if type(value) not in (int, float)]
    dtype = checks.same_dtype(*(typed or arrays.values()))[0].dtype
    return {name: array.astype(dtype) for name, array in arrays.items()}
