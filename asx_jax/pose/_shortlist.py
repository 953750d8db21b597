"""Choosing the few components that are worth conditioning on an image.

They are ranked under a coarse model, in which all have one covariance, and that treats x, y and z
alike: a matrix normal distribution's, with J x J entries. So one small factorisation serves all
the components, and it does not depend on where the camera stands.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import dot, einsum
from asx_jax.density import log_student_t, whitening
from asx_jax.pose._mixture import Mixture
from asx_jax.pose._observation import View

SHORTLIST = 12  # within 1% of the error of all 256, on validation trials of CMU's motion capture

_TAPER = 0.5  # the lead in log evidence over which a component gains its full weight


class Coarse(NamedTuple):
    """The coarse model of a mixture of T components."""

    log_probability: jax.Array  # (T,)
    mean: jax.Array  # (J, 3, T). The components come last, where the vector lanes are
    covariance: jax.Array  # (J, J): between the joints, along any one direction

    def whiten(self, view: View, points: jax.Array) -> "Whitened":
        """The model and points (J, 2) under a whitening view, of whose camera the scale counts."""
        centering, sq_scale = view.centering, jnp.sum(view.camera**2) / 2
        covariance = sq_scale * dot(dot(centering, self.covariance), centering.T)
        covariance += jnp.eye(len(points), dtype=points.dtype)
        whitener = whitening(covariance[None])[0][0]
        mean = einsum("jk,kat->jat", dot(whitener, centering), self.mean)
        image = dot(whitener, view.of_points(points))
        return Whitened(self.log_probability, mean, image, whitener, view.num_observed)


def as_coarse(mixture: Mixture) -> Coarse:
    """The mixture with the mean of its covariances, averaged over all rotations."""
    count, joints = len(mixture.mean), len(mixture.origin) // 3
    pooled = dot(jax.nn.softmax(mixture.log_probability), mixture.covariance.reshape(count, -1))
    covariance = jnp.trace(pooled.reshape(joints, 3, joints, 3), axis1=1, axis2=3) / 3
    return Coarse(mixture.log_probability, mixture.mean.T.reshape(joints, 3, count), covariance)


class Whitened(NamedTuple):
    """An image and the coarse model's means, in coordinates that make its covariance standard."""

    log_probability: jax.Array  # (T,)
    mean: jax.Array  # (J, 3, T)
    image: jax.Array  # (J, 2)
    whitener: jax.Array  # (J, J): takes `View.of_points` to these coordinates
    num_observed: jax.Array  # shape ()

    def shown(self, cameras: jax.Array) -> jax.Array:
        """Each component's image (J, 2, T), for cameras (2, 3, T) or (2, 3, 1)."""
        return sum(cameras[None, :, axis] * self.mean[:, None, axis] for axis in range(3))  # type: ignore[return-value]

    def innovation(self, cameras: jax.Array) -> jax.Array:
        """Shape (J, 2, T): the image less each component's."""
        return self.image[:, :, None] - self.shown(cameras)

    def log_evidence(self, innovation: jax.Array) -> jax.Array:
        """Shape (T,), up to a constant."""
        sq_distance = jnp.sum(lax.collapse(innovation, 0, 2) ** 2, axis=0)
        return self.log_probability + log_student_t(sq_distance, self.num_observed)


def best_few(score: jax.Array, count: int | None) -> tuple[jax.Array, jax.Array]:
    """The indices of the `count` best scores (T,), and the log of a weight for each.

    A weight falls to 0 as its score falls to the best of those left out. So a weighted sum stays
    continuous while the list changes.
    """
    if count is None or count >= len(score):
        return lax.iota(jnp.int32, len(score)), jnp.zeros_like(score)
    limits = jnp.finfo(score.dtype)
    # Without the barrier XLA:CPU no longer recognises a top-k that is sliced, and sorts.
    best, index = lax.optimization_barrier(lax.top_k(jnp.maximum(score, limits.min), count + 1))
    lead = best[:-1] - best[-1:]
    log_weight = jnp.log(jnp.tanh(lead / _TAPER) + limits.eps**2)
    return index[:-1], log_weight - log_weight[0]


def choose(
    coarse: Coarse, view: View, points: jax.Array, count: int | None
) -> tuple[jax.Array, jax.Array]:
    """`best_few` of the components, for points (J, 2) under a whitening view."""
    whitened = coarse.whiten(view, points)
    # With the square expanded, many images under one view share a matrix product.
    shown = lax.collapse(whitened.shown(view.camera[:, :, None]), 0, 2)
    usual = lax.stop_gradient(shown[:, 0])
    shown, image = shown - usual[:, None], whitened.image.ravel() - usual
    sq_distance = jnp.sum(image**2) - 2 * dot(image, shown) + jnp.sum(shown**2, axis=0)
    log_likelihood = log_student_t(jnp.maximum(sq_distance, 0), whitened.num_observed)
    return best_few(whitened.log_probability + log_likelihood, count)
