"""A prior as a mixture over poses, and each of its components conditioned on a view.

A component is a Student-t: a Gaussian whose covariance, noise included, is scaled by an unknown
factor. It has the Gaussian's conditional mean. But for a pose unlike any in training, the evidence
spreads over many components, where a Gaussian's would settle on the least wrong one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.typing import DTypeLike

from asx_jax._linalg import dot, einsum, norm
from asx_jax.pose._cholesky import cholesky_and_inverse
from asx_jax.pose._prior import Prior
from asx_jax.pose._sighting import View

DEGREES_OF_FREEDOM = 4

# Both are fractions of the figure's radius: of a person, about 10 mm and 1 mm.
DEFAULT_NOISE = 0.02
LEAST_NOISE = 0.002  # any less would be lost to rounding in float32


class Mixture(NamedTuple):
    """T components over flattened poses, of D = 3 J numbers.

    Attributes:
        log_probability: Shape (T,).
        mean: Shape (T, D).
        covariance: Shape (T, D, D).
        temperature: Shape ().
        origin: Shape (D,): the sphere's centre.
        radius: Shape (): about how far a typical joint lies from the middle of the figure.
    """

    log_probability: jax.Array
    mean: jax.Array
    covariance: jax.Array
    temperature: jax.Array
    origin: jax.Array
    radius: jax.Array

    def take(self, rows: jax.Array) -> "Mixture":
        """Only some of the components."""
        return self._replace(
            log_probability=self.log_probability[rows],
            mean=self.mean[rows],
            covariance=self.covariance[rows],
        )

    def merged(self) -> "Mixture":
        """One component, with the mean and covariance of them all."""
        share = jax.nn.softmax(self.log_probability)
        mean = dot(share, self.mean)[None]
        between = dot((self.mean - mean).T, share[:, None] * (self.mean - mean))
        covariance = einsum("t,tde->de", share, self.covariance) + between
        certain = jnp.zeros_like(share[:1])
        return self._replace(log_probability=certain, mean=mean, covariance=covariance[None])

    def size_in_image(self, camera: jax.Array) -> jax.Array:
        """The radius, in the image units of a camera (2, 3)."""
        return self.radius * norm(camera.ravel()) * 2**-0.5


def as_displacements(prior: Prior, values: jax.Array) -> jax.Array:
    """Coefficients and residuals (T, m, k + D), as displacements of a pose (T, m, D)."""
    complex, k = prior.model.complex, prior.model.complex.mask.shape[1]
    corners = jnp.where(complex.mask[:, :, None], complex.bases[complex.vertices], 0)
    return prior.scale * (dot(values[:, :, :k], corners) + values[:, :, k:])


def staged(prior: Prior, dtype: DTypeLike) -> Prior:
    """The prior in that dtype, and hidden from XLA's constant folding.

    Where a caller's `jit` closes over the prior, folding its products would take seconds.
    """
    prior = jax.lax.optimization_barrier(prior)
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, prior)


def as_mixture(prior: Prior, dtype: DTypeLike | None = None) -> Mixture:
    """The distribution of poses that a prior stands for, `staged` if a dtype is given."""
    prior = prior if dtype is None else staged(prior, dtype)
    origin, probability = prior.model.sphere.center, prior.model.complex.probability
    root, joints = as_displacements(prior, prior.factor), origin.reshape(-1, 3)
    spread = jnp.append(joints - joints.mean(axis=0, keepdims=True), prior.scale)
    return Mixture(
        log_probability=jnp.where(probability > 0, _log(probability), -jnp.inf),
        mean=origin[None] + as_displacements(prior, prior.mean[:, None])[:, 0],
        covariance=einsum("tid,tie->tde", root, root),
        temperature=prior.temperature,
        origin=origin,
        radius=norm(spread) * len(joints) ** -0.5,
    )


def log_student_t(sq_distance: jax.Array, size: jax.Array | int) -> jax.Array:
    """The log density of a standard Student-t in `size` dimensions, at that squared distance."""
    nu, half = DEGREES_OF_FREEDOM, jnp.asarray(size, sq_distance.dtype) / 2
    log_peak = gammaln(nu / 2 + half) - math.lgamma(nu / 2) - half * math.log(nu * math.pi)
    return log_peak - (nu / 2 + half) * jnp.log(1 + sq_distance / nu)


def _log(values: jax.Array) -> jax.Array:
    """The logarithm, or 0 at 0."""
    return jnp.log(jnp.where(values > 0, values, 1))


class Projected(NamedTuple):
    """A mixture as a whitening view shows it, in M = 2 J numbers.

    Attributes:
        mean: Shape (T, M).
        lower: Shape (T, M, M): the Cholesky factor of the covariance, noise included.
        whitener: Shape (T, M, M): its inverse.
        cross: Shape (T, M, D): the covariance of the image with the pose.
        log_peak: Shape (T,): the log of the probability times the density at the mean.
        observed: Shape (): how many numbers are observed, once translation has dropped out.
    """

    mean: jax.Array
    lower: jax.Array
    whitener: jax.Array
    cross: jax.Array
    log_peak: jax.Array
    observed: jax.Array

    def innovation(self, image: jax.Array) -> jax.Array:
        """How far an image (M,) lies from each component (T, M), in its standard deviations."""
        return jnp.sum(self.whitener * (image[None] - self.mean)[:, None], axis=2)

    def log_evidence(self, sq_distance: jax.Array) -> jax.Array:
        """Each component's joint log density (..., T), from its squared innovation (..., T)."""
        tail = (
            (DEGREES_OF_FREEDOM + self.observed) / 2 * jnp.log(1 + sq_distance / DEGREES_OF_FREEDOM)
        )
        return jnp.broadcast_to(self.log_peak, tail.shape) - tail

    def inflation(self, sq_distance: jax.Array) -> jax.Array:
        """The posterior mean (..., T) of the factor that scales each covariance."""
        return (DEGREES_OF_FREEDOM + sq_distance) / (DEGREES_OF_FREEDOM + self.observed - 2)


def project_mixture(mixture: Mixture, view: View) -> Projected:
    """The distribution of `view.of_points`, under a view that makes the noise standard."""
    matrix, nu = view.matrix, DEGREES_OF_FREEDOM
    cross = dot(mixture.covariance, matrix.T).swapaxes(1, 2)
    covariance = dot(cross, matrix.T) + jnp.eye(len(matrix), dtype=matrix.dtype)[None]
    lower, whitener = cholesky_and_inverse(covariance)
    count = 2 * jnp.maximum((view.weight > 0).sum() - 1, 0).astype(matrix.dtype)
    # The weights' terms take the density back to image units, with the translation integrated out.
    constant = _log(view.weight).sum() - _log(view.weight.sum())
    constant += gammaln((nu + count) / 2) - math.lgamma(nu / 2) - count / 2 * math.log(nu * math.pi)
    log_volume = -jnp.log(jnp.diagonal(whitener, axis1=1, axis2=2)).sum(axis=1)
    log_peak = mixture.log_probability + constant - log_volume
    return Projected(dot(mixture.mean, matrix.T), lower, whitener, cross, log_peak, count)


def weigh(log_evidence: jax.Array, temperature: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The components' posterior shares (..., T), and the objective (...,) that they lower."""
    best = jax.lax.stop_gradient(log_evidence.max(axis=-1))
    mass = jnp.exp((log_evidence - best[..., None]) / temperature)
    total = mass.sum(axis=-1)
    return mass / total[..., None], -best - temperature * jnp.log(total)
