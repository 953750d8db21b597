"""What lifting returns."""

import dataclasses

import jax
import jax.numpy as jnp

from asx_jax._linalg import dot
from asx_jax.pose._observation import Observation, View
from asx_jax.projection import Status, register_result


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


def common_fields(
    view: View, observed: Observation, pose: jax.Array, objective: jax.Array, simplex: jax.Array
) -> dict[str, jax.Array]:
    """The fields of a `Lift`, for one observation and its pose (J, 3)."""
    status = jnp.where(jnp.isfinite(objective), observed.status, Status.INVALID.value)
    return {
        "pose": pose,
        "camera": observed.camera,
        "translation": view.centroid(observed.points) - dot(view.camera, view.centroid(pose)),
        "objective": jnp.where(status == Status.INVALID.value, jnp.inf, objective),
        "simplex": simplex.astype(jnp.int32),
        "confidence": observed.confidence,
        "status": status,
    }
