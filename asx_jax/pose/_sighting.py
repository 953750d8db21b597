"""What is known of one pose: its 2D joints, how far to trust them, and the camera."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import divide, dot, norm
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.pose._batch import Batched, as_shaped
from asx_jax.pose._prior import Prior, check_prior
from asx_jax.projection import Status

# Both are shares of the figure's size in the image: of a person, about 10 mm and 1 mm.
_DEFAULT_NOISE = 0.02
_LEAST_NOISE = 0.002  # any less would be lost to rounding in float32

_FLATTEST_CAMERA = 1e-4  # the ratio of its singular values
_JOINTS_FOR_A_CAMERA = 4


class Sighting(NamedTuple):
    """One pose as seen, with every value finite.

    Attributes:
        points: Shape (J, 2): zero where missing.
        camera: Shape (2, 3): zero while unknown.
        confidence: Shape (J,): zero where missing.
        noise: Shape (): the standard deviation at confidence 1, or None for the default.
        status: Shape (), int32.
    """

    points: jax.Array
    camera: jax.Array
    confidence: jax.Array
    noise: jax.Array | None
    status: jax.Array


class View(NamedTuple):
    """A linear map from poses to weighted image points, from which translation has dropped out.

    Attributes:
        camera: Shape (2, 3).
        weight: Shape (J,): what each joint's squared error is multiplied by.
    """

    camera: jax.Array
    weight: jax.Array

    def centroid(self, points: jax.Array) -> jax.Array:
        """The weighted mean (..., m) of points (..., J, m): the best translation of a residual."""
        return dot(divide(self.weight, self.weight.sum()), points)

    def of_points(self, points: jax.Array) -> jax.Array:
        """Image points (..., J, 2), centred, weighted and flattened to (..., 2 J)."""
        centred = points - self.centroid(points)[..., None, :]
        flat = jax.lax.collapse(centred, -2)
        return flat * jnp.broadcast_to(jnp.repeat(_root(self.weight), 2), flat.shape)

    @property
    def matrix(self) -> jax.Array:
        """Shape (2 J, 3 J): takes a flattened pose to `of_points` of its image."""
        identity = jnp.eye(len(self.weight), dtype=self.weight.dtype)
        centring = _root(self.weight)[:, None] * (identity - self.centroid(identity)[None])
        return jnp.kron(centring, self.camera)


def _root(values: jax.Array) -> jax.Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


def whitening_view(sighting: Sighting, size: jax.Array) -> View:
    """The view under which the noise is standard, for a figure of that `size` in the image."""
    size = jnp.where(size > 0, size, 1)
    noise = _DEFAULT_NOISE * size if sighting.noise is None else sighting.noise
    confidence = sighting.confidence
    variance = noise**2 + jnp.where(confidence > 0, confidence, 1) * (_LEAST_NOISE * size) ** 2
    return View(sighting.camera, confidence / variance)


def as_arguments(
    prior: Prior,
    points2d: ArrayLike,
    camera: ArrayLike | None,
    confidence: ArrayLike | None,
    noise: ArrayLike | None,
) -> Batched:
    """The arguments that were given, checked and in one dtype."""
    check_prior(prior)
    joints = prior.num_joints
    arguments = {"points2d": (as_shaped(points2d, "points2d", (joints, 2)), 2)}
    if camera is not None:
        arguments["camera"] = as_shaped(camera, "camera", (2, 3)), 2
    dtype = np.result_type(prior.bases.dtype, *(array.dtype for array, _ in arguments.values()))
    if confidence is not None:
        arguments["confidence"] = as_shaped(confidence, "confidence", (joints,)), 1
    if noise is not None:
        arguments["noise"] = as_shaped(noise, "noise", ()), 0
    for name, (array, ndim) in arguments.items():
        arguments[name] = array if array.dtype == dtype else array.astype(dtype), ndim
        if checks.is_readable(array):
            _check_values(name, np.asarray(arguments[name][0]), ndim)
    return arguments


def _is_bad(name: str, values: Any) -> Any:
    """Which of an argument's values are wrong. NaN in a joint's values means that it is missing."""
    xp = jnp if isinstance(values, jax.Array) else np
    bad = xp.isinf(values) if name in ("points2d", "confidence") else ~xp.isfinite(values)
    return bad | (values < 0) if name in ("confidence", "noise") else bad


def _check_values(name: str, values: np.ndarray, ndim: int) -> None:
    bad = _is_bad(name, values)
    if bad.any():
        where = np.argwhere(bad)[0].tolist()
        row = tuple(where[: values.ndim - ndim])
        place = f" in row {row[0] if len(row) == 1 else row}" if row else ""
        hint = "; mark a missing joint with NaN" if name == "points2d" else ""
        rule = "finite and not negative" if name in ("confidence", "noise") else "finite"
        raise ValueError(f"{name} must be {rule}, but holds {values[tuple(where)]}{place}{hint}")


def make_sighting(given: dict[str, jax.Array]) -> Sighting:
    """One row of `as_arguments`, made safe to compute with, and judged."""
    bad = {name: _is_bad(name, value) for name, value in given.items()}
    given = {name: jnp.where(bad[name], 0, value) for name, value in given.items()}
    points = given["points2d"]
    confidence = given.get("confidence", jnp.ones_like(points[:, 0]))
    seen = ~jnp.isnan(points).any(axis=1) & (confidence > 0)
    points, confidence = jnp.where(seen[:, None], points, 0), jnp.where(seen, confidence, 0)
    if "camera" in given:
        degenerate = _is_flat(given["camera"]) | (seen.sum() < 2)
    else:
        apart = (points != points[jnp.argmax(seen), None]) & seen[:, None]
        degenerate = ~apart.any() | (seen.sum() < _JOINTS_FOR_A_CAMERA)
    invalid = jnp.stack([values.any() for values in bad.values()]).any()
    status = jnp.where(degenerate, Status.DEGENERATE.value, Status.OPTIMAL.value)
    status = jnp.where(invalid, Status.INVALID.value, status).astype(jnp.int32)
    camera = given.get("camera", jnp.zeros_like(points, shape=(2, 3)))
    return Sighting(points, camera, confidence, given.get("noise"), status)


def _is_flat(camera: jax.Array) -> jax.Array:
    """Whether a camera has rank below 2, and so shows the world on a line."""
    unit = divide(camera, norm(camera.ravel()))
    return norm(jnp.cross(unit[0], unit[1])) < _FLATTEST_CAMERA
