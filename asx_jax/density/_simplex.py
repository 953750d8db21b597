"""The paper's rule: the point of any simplex whose image is nearest to what was observed.

The image of a complex under a linear map is a complex too. So the rule is `nearest`.
"""

import dataclasses

import jax
import jax.numpy as jnp

from asx_jax._linalg import einsum
from asx_jax.complex import SimplexComplex, index_complex, search
from asx_jax.density._gaussian import Measurement
from asx_jax.projection import Schedule, register_result


@register_result
@dataclasses.dataclass(frozen=True)
class Recovery:
    """The rows of a complex that best explain a measurement of each.

    Attributes:
        mean: Shape (..., d), in the data's units. It is NaN where the status is `INVALID`.
        sq_distance: Shape (...,): from its image to what was observed, weighted.
        simplex: Shape (...,), int32: the row of `density.model.complex` that it lies on.
        status: Shape (...,), int32: a `Status`.
    """

    mean: jax.Array
    sq_distance: jax.Array
    simplex: jax.Array
    status: jax.Array


def as_cones(complex: SimplexComplex, reach: jax.Array) -> SimplexComplex:
    """Every simplex moved out to the length `reach`, and joined to the origin as vertex 0.

    That leaves free each row's length, which the sphere map divided out.
    """
    return SimplexComplex(
        bases=jnp.pad(reach * complex.bases, ((1, 0), (0, 0))),
        vertices=jnp.pad(complex.vertices + 1, ((0, 0), (1, 0))),
        mask=jnp.hstack([complex.mask.any(axis=1, keepdims=True), complex.mask]),
        probability=complex.probability,
        concentration=jnp.pad(complex.concentration, ((0, 0), (1, 0)), constant_values=1),
    )


def nearest_image(
    complex: SimplexComplex, measurement: Measurement, observed: jax.Array, schedule: Schedule
) -> Recovery:
    """The paper's equation 7, for observations (n, m) by one measurement."""
    shown = dataclasses.replace(complex, bases=measurement.image(complex.bases))
    hit = search(index_complex(shown), observed, schedule=schedule)
    corners = complex.bases[complex.vertices[hit.simplex]]
    points = einsum("nk,nkd->nd", hit.weights[:, : corners.shape[1]], corners)
    return Recovery(points, hit.sq_distance, hit.simplex, hit.status)
