"""What lifting takes and gives: 2D joints, how reliable they are and the camera; and the pose."""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import divide, dot, norm
from asx_jax._runtime import ArrayLike, checks
from asx_jax.density import Measurement, safe_sqrt
from asx_jax.pose._batch import Arrays, Batched, as_shaped
from asx_jax.pose._match import JointMatch
from asx_jax.pose._mixture import DEFAULT_NOISE, LEAST_NOISE
from asx_jax.pose._prior import Prior, check_prior
from asx_jax.projection import Status, register_result

_FLATTEST_CAMERA = 1e-4  # the ratio of its singular values
_JOINTS_FOR_A_CAMERA = 4
_MAY_BE_NAN, _NOT_NEGATIVE = ("points2d", "confidence"), ("confidence", "noise")

_Values = TypeVar("_Values", np.ndarray, jax.Array)


class WeightedCamera(NamedTuple):
    """A linear map from poses to weighted image points, from which translation has dropped out."""

    camera: jax.Array  # (2, 3)
    weight: jax.Array  # (J,): what each joint's squared error is multiplied by

    def centroid(self, points: jax.Array) -> jax.Array:
        """The weighted mean (..., m) of points (..., J, m): the best translation of a residual."""
        return dot(divide(self.weight, self.weight.sum()), points)

    def of_points(self, points: jax.Array) -> jax.Array:
        """Image points (J, 2), centred and weighted."""
        return safe_sqrt(self.weight)[:, None] * (points - self.centroid(points)[None])

    @property
    def centering(self) -> jax.Array:
        """Shape (J, J): `of_points` as a matrix."""
        return self.of_points(jnp.eye(len(self.weight), dtype=self.weight.dtype))

    @property
    def measurement(self) -> Measurement:
        """Takes a flattened pose to `of_points` of its image, flattened, with standard noise."""
        matrix = jnp.kron(self.centering, self.camera)
        return Measurement(matrix, jnp.ones_like(matrix[:, 0]))

    @property
    def num_observed(self) -> jax.Array:
        """How many numbers the image holds, once translation has dropped out, as a float."""
        return 2 * jnp.maximum((self.weight > 0).sum() - 1, 0).astype(self.weight.dtype)


class Detection(NamedTuple):
    """One pose as detected, in the prior's joints, with every value finite."""

    points: jax.Array  # (J, 2): zero where missing
    camera: jax.Array  # (2, 3): zero while unknown
    confidence: jax.Array  # (J,): zero where missing
    noise: jax.Array | None  # shape (): the standard deviation at confidence 1; None for default
    allowance: jax.Array  # (J,): see `JointMatch`
    status: jax.Array  # shape (), int32

    def whitening_view(self, size: jax.Array) -> WeightedCamera:
        """The view under which the noise is standard, for a figure of that radius in the image."""
        size = jnp.where(size > 0, size, 1)
        noise = DEFAULT_NOISE * size if self.noise is None else self.noise
        floor = jnp.where(self.confidence > 0, self.confidence, 1) * (LEAST_NOISE * size) ** 2
        variance = noise**2 + (self.allowance * size) ** 2 + floor
        return WeightedCamera(self.camera, self.confidence / variance)

    def as_lift(
        self, view: WeightedCamera, pose: jax.Array, objective: jax.Array, simplex: jax.Array
    ) -> "Lift":
        """The result for this detection, given the pose (J, 3) that was found under `view`."""
        status = jnp.where(jnp.isfinite(objective), self.status, Status.INVALID.value)
        translation = view.centroid(self.points) - dot(view.camera, view.centroid(pose))
        objective = jnp.where(status == Status.INVALID.value, jnp.inf, objective)
        simplex = simplex.astype(jnp.int32)
        return Lift(pose, self.camera, translation, objective, simplex, self.confidence, status)


def as_arguments(
    prior: Prior,
    points2d: ArrayLike,
    camera: ArrayLike | None,
    confidence: ArrayLike | None,
    noise: ArrayLike | None,
) -> Batched:
    """The arguments that were given, checked and in one dtype."""
    check_prior(prior)
    points = as_shaped(points2d, "points2d", ("J", 2))
    arguments = {"points2d": (points, 2)}
    if camera is not None:
        arguments["camera"] = as_shaped(camera, "camera", (2, 3)), 2
    dtype = np.result_type(prior.bases.dtype, *(array.dtype for array, _ in arguments.values()))
    if confidence is not None:
        arguments["confidence"] = as_shaped(confidence, "confidence", (points.shape[-2],)), 1
    if noise is not None:
        arguments["noise"] = as_shaped(noise, "noise", ()), 0
    for name, (array, ndim) in arguments.items():
        arguments[name] = array if array.dtype == dtype else array.astype(dtype), ndim
        check_values(name, arguments[name][0], ("row",), ndim)
    return arguments


def is_bad(name: str, values: _Values) -> _Values:
    """Which of an argument's values are wrong. NaN in a joint's values means that it is missing."""
    bad = abs(values) == np.inf if name in _MAY_BE_NAN else ~(abs(values) < np.inf)
    return bad | (values < 0) if name in _NOT_NEGATIVE else bad


def check_values(name: str, array: ArrayLike, axes: tuple[str, ...], ndim: int = 0) -> None:
    """Refuse what `is_bad`, by its place along the named `axes`. The last `ndim` are not named.

    The first of `axes` stands for any number of batch axes.
    """

    def check(values: np.ndarray) -> None:
        if not (bad := is_bad(name, values)).any():
            return
        where = np.argwhere(bad)[0].tolist()
        named = where[: values.ndim - ndim]
        if len(named) > len(axes):
            cut = len(named) - len(axes) + 1
            named = [tuple(named[:cut]), *named[cut:]]
        place = ", ".join(f"{axis} {index}" for axis, index in zip(axes, named, strict=False))
        hint = "; mark a missing joint with NaN" if name == "points2d" else ""
        rule = "finite and not negative" if name in _NOT_NEGATIVE else "finite"
        found = f"{values[tuple(where)]}" + (f" in {place}" if place else "")
        raise ValueError(f"{name} must be {rule}, but holds {found}{hint}")

    checks.require(check, array)


def detected(points: jax.Array, confidence: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Points (..., 2) and confidences (...,), with zeros in both for a missing or bad joint."""
    present = jnp.isfinite(points).all(axis=-1) & (confidence > 0) & (confidence < np.inf)
    return jnp.where(present[..., None], points, 0), jnp.where(present, confidence, 0)


def observe(given: Arrays, match: JointMatch) -> Detection:
    """One row of `as_arguments`, in the prior's joints, made safe to compute with, and judged."""
    bad = {name: is_bad(name, value) for name, value in given.items()}
    given = {name: jnp.where(bad[name], 0, value) for name, value in given.items()}
    confidence = given.get("confidence", jnp.ones_like(given["points2d"][:, 0]))
    points, confidence = detected(*(match.select(x, 0, 0) for x in (given["points2d"], confidence)))
    present = confidence > 0
    if "camera" in given:
        degenerate = _is_flat(given["camera"]) | (present.sum() < 2)
    else:
        apart = (points != points[jnp.argmax(present), None]) & present[:, None]
        degenerate = ~apart.any() | (present.sum() < _JOINTS_FOR_A_CAMERA)
    invalid = jnp.stack([values.any() for values in bad.values()]).any()
    status = jnp.where(degenerate, Status.DEGENERATE.value, Status.OPTIMAL.value)
    status = jnp.where(invalid, Status.INVALID.value, status).astype(jnp.int32)
    camera = given.get("camera", jnp.zeros_like(points, shape=(2, 3)))
    allowance = jnp.asarray(np.array(match.allowance, points.dtype))
    return Detection(points, camera, confidence, given.get("noise"), allowance, status)


def _is_flat(camera: jax.Array) -> jax.Array:
    """Whether a camera has rank below 2, and so shows the world on a line."""
    unit = divide(camera, norm(camera.ravel()))
    return norm(jnp.cross(unit[0], unit[1])) < _FLATTEST_CAMERA


@register_result
@dataclasses.dataclass(frozen=True)
class Lift:
    """3D poses that explain 2D points: `to_image(pose, camera, translation)` is close to them.

    Attributes:
        pose: Shape (..., J, 3), in the units and the frame of the prior's poses.
        camera: Shape (..., 2, 3): as given, or as estimated.
        translation: Shape (..., 2), in image units.
        objective: Shape (...,): see `objective`. It is infinite where the status is `INVALID`.
        simplex: Shape (...,), int32: the best row of `prior.model.complex`.
        confidence: Shape (..., K): as used, for the K joints of `points2d`. It is 0 for one that
            is missing or ignored, and `robust` lowers it.
        status: Shape (...,), int32: a `Status`. It is `DEGENERATE` for a camera of rank below 2,
            for fewer than 2 joints, or for too few to estimate a camera (4, not all at one
            place). The pose is then finite, but comes mostly from the prior.
    """

    pose: jax.Array
    camera: jax.Array
    translation: jax.Array
    objective: jax.Array
    simplex: jax.Array
    confidence: jax.Array
    status: jax.Array


@register_result
@dataclasses.dataclass(frozen=True)
class PosteriorLift(Lift):
    """A `Lift` whose pose is the posterior mean.

    Attributes:
        covariance: Shape (..., J, 3, 3): each joint's posterior covariance, given the camera.
    """

    covariance: jax.Array
