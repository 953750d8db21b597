"""The paper's rule: the point of any simplex whose image is nearest to the 2D joints.

The sphere map divided out each pose's distance from the centre. To leave that distance free, every
simplex is moved out to the largest in the training data and joined to the centre. What results is
again a complex, now of poses, and its image under a camera is one too. So the rule is `nearest`.
"""

import dataclasses

import jax
import jax.numpy as jnp

from asx_jax._linalg import dot, einsum
from asx_jax.complex import SimplexComplex, index_complex, search
from asx_jax.pose._observation import Observation, View
from asx_jax.pose._prior import Prior
from asx_jax.pose._result import Lift, common_fields
from asx_jax.projection import Schedule


def as_cones(prior: Prior) -> SimplexComplex:
    """The poses that a prior allows, less the sphere's centre, which is vertex 0."""
    complex = prior.model.complex
    return SimplexComplex(
        bases=jnp.pad(prior.scale * prior.reach * complex.bases, ((1, 0), (0, 0))),
        vertices=jnp.pad(complex.vertices + 1, ((0, 0), (1, 0))),
        mask=jnp.hstack([complex.mask.any(axis=1, keepdims=True), complex.mask]),
        probability=complex.probability,
        concentration=jnp.pad(complex.concentration, ((0, 0), (1, 0)), constant_values=1),
    )


def lift_simplex(
    cones: SimplexComplex, origin: jax.Array, observed: Observation, schedule: Schedule
) -> Lift:
    """The paper's equation 7, for n observations that differ only in their points.

    The cones stand at the pose `origin` (3 J,).
    """
    view = View(observed.camera[0], observed.confidence[0])
    matrix = view.matrix
    images = jax.lax.collapse(jax.vmap(view.of_points)(observed.points), 1)
    shown = dataclasses.replace(cones, bases=dot(cones.bases, matrix.T))
    hit = search(index_complex(shown), images - dot(matrix, origin)[None], schedule=schedule)
    corners = cones.bases[cones.vertices[hit.simplex]]
    poses = origin[None] + einsum("nk,nkd->nd", hit.weights[:, : corners.shape[1]], corners)
    observed = observed._replace(status=jnp.maximum(observed.status, hit.status))
    rows = observed, poses.reshape(len(poses), -1, 3), hit.sq_distance, hit.simplex
    return Lift(**jax.vmap(common_fields, (None, 0, 0, 0, 0))(view, *rows))
