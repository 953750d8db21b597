"""The arguments of `lift_sequence`, checked."""

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, checks
from asx_jax.pose._observation import check_values
from asx_jax.pose._sequence._body import Anatomy
from asx_jax.pose._sequence._pinhole import Cameras, PinholeCamera, as_cameras


def as_views(
    points2d: ArrayLike, confidence: ArrayLike | None, num_frames: ArrayLike | None
) -> tuple[jax.Array, jax.Array, jax.Array, bool]:
    """Points (F, V, J, 2), confidences (F, V, J), the frames in use, and if there was an axis V."""
    points = checks.as_float(points2d, "points2d")
    if points.ndim not in (3, 4) or points.shape[-1] != 2:
        raise ValueError(
            "points2d must have shape (frames, joints, 2) or (cameras, frames, joints, 2), "
            f"not {points.shape}; map over several clips with vmap"
        )
    if 0 in points.shape:
        raise ValueError(f"points2d is empty: its shape is {points.shape}")
    shape = points.shape[:-1]
    weight = checks.as_float(1.0 if confidence is None else confidence, "confidence")
    if weight.ndim > len(shape) or any(
        n not in (1, m) for n, m in zip(weight.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"confidence must have shape {shape}, as points2d has, not {weight.shape}")
    weight = weight.__array_namespace__().broadcast_to(weight.astype(points.dtype), shape)
    used = checks.as_real(shape[-2] if num_frames is None else num_frames, "num_frames")
    if used.ndim or used.dtype.kind not in "iu":
        raise ValueError(f"num_frames must be one integer, not {num_frames!r:.60}")
    checks.require(_check_views, points, weight, used)
    if points.ndim == 3:
        return points[:, None], weight[:, None], used.astype(np.int32), False
    return points.swapaxes(0, 1), weight.swapaxes(0, 1), used.astype(np.int32), True


def _check_views(points: np.ndarray, weight: np.ndarray, used: np.ndarray) -> None:
    if not 1 <= used <= weight.shape[-2]:
        raise ValueError(f"num_frames must be from 1 to {weight.shape[-2]}, not {used}")
    axes = ("camera", "frame", "joint")[-weight.ndim :]
    check_values("points2d", points[..., :used, :, :], axes, 1)
    check_values("confidence", weight[..., :used, :], axes)


def cameras_for(
    camera: PinholeCamera | None, image_size: ArrayLike | None, count: int, dtype: np.dtype
) -> Cameras:
    """`count` stacked cameras: those given, or one guessed from the size of its image."""
    if camera is None:
        if count > 1:
            raise ValueError(
                f"points2d holds the views of {count} cameras, so camera must calibrate them; "
                "map over several clips with vmap"
            )
        if image_size is None:
            raise ValueError(
                "pass camera=PinholeCamera(intrinsics), or image_size=(width, height) to guess it"
            )
        camera = PinholeCamera.from_image_size(image_size)
    cameras, _ = as_cameras(camera, dtype)
    if len(cameras.intrinsics) != count:
        raise ValueError(
            f"camera holds {len(cameras.intrinsics)} cameras, but points2d the views of {count}"
        )
    if count > 1 and camera.translation is None:
        raise ValueError("several cameras need their rotation and translation in one world")
    checks.require(_check_cameras, cameras)
    return cameras


def _check_cameras(cameras: Cameras) -> None:
    for name, array in cameras._asdict().items():
        if not np.isfinite(array).all():
            raise ValueError(f"camera.{name} has NaN or infinity")
    intrinsics, rotation = cameras.intrinsics, cameras.rotation
    if (intrinsics[:, (0, 1), (0, 1)] <= 0).any() or not np.allclose(intrinsics[:, 2], (0, 0, 1)):
        raise ValueError(
            "camera.intrinsics must be [[fx, skew, cx], [0, fy, cy], [0, 0, 1]] with fx and fy "
            "positive; MATLAB's is the transpose of that"
        )
    if (
        np.abs(rotation @ rotation.mT - np.eye(3)).max() > 1e-2
        or (np.linalg.det(rotation) < 0).any()
    ):
        raise ValueError("camera.rotation must be a rotation: orthonormal, with determinant 1")


def as_height(
    height: ArrayLike | None, anatomy: Anatomy, num_cameras: int, dtype: np.dtype
) -> jax.Array:
    """The height to scale the figure to, or 0 for none."""
    if height is not None and not anatomy.chain:
        raise ValueError(
            "height needs a prior whose skeleton names both ankles, knees, hips and shoulders"
        )
    if height is not None and num_cameras > 1:
        checks.warn("ignoring height, since several cameras measure the scale")
    return as_optional(height if num_cameras == 1 else None, "height", dtype)


def as_optional(value: ArrayLike | None, name: str, dtype: np.dtype) -> jax.Array:
    """A positive number, or 0 for None."""
    return checks.as_scalar(0.0 if value is None else value, name, dtype, allow_zero=value is None)


def as_up(up: ArrayLike | None, dtype: np.dtype) -> jax.Array:
    """A direction (3,), or zeros for None."""
    vector = checks.as_float(np.zeros(3) if up is None else up, "up").astype(dtype)
    if vector.shape != (3,):
        raise ValueError(f"up must have shape (3,), not {vector.shape}")
    if up is not None:
        checks.require(_check_up, vector)
    return vector


def _check_up(up: np.ndarray) -> None:
    if not (np.isfinite(up).all() and up.any()):
        raise ValueError(f"up must be finite and not zero, not {up.tolist()}")
