"""A prior as a mixture over poses, with a Student-t for each simplex."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from asx_jax._linalg import dot, einsum, norm
from asx_jax.density import EMPTY
from asx_jax.pose._prior import Prior, probabilities

COMPONENT_FLOATS = 8192  # about what conditioning one component holds, for 17 joints

# Both are fractions of the figure's radius: of a person, about 10 mm and 1 mm.
DEFAULT_NOISE = 0.02
LEAST_NOISE = 0.002  # any less would be lost to rounding in float32


class Mixture(NamedTuple):
    """T components over flattened poses, of D = 3 J numbers."""

    log_probability: jax.Array  # (T,)
    mean: jax.Array  # (T, D)
    covariance: jax.Array  # (T, D, D)
    temperature: jax.Array  # shape ()
    origin: jax.Array  # (D,): the sphere's centre
    radius: jax.Array  # shape (): about how far a typical joint lies from the middle of the figure

    def take(self, rows: jax.Array) -> "Mixture":
        """Only some of the components."""
        return self._replace(
            log_probability=self.log_probability[rows],
            mean=self.mean[rows],
            covariance=self.covariance[rows],
        )

    def merged(self) -> "Mixture":
        """One component, with the mean and covariance of them all."""
        weight = jax.nn.softmax(self.log_probability)
        mean = dot(weight, self.mean)[None]
        between = dot((self.mean - mean).T, weight[:, None] * (self.mean - mean))
        covariance = einsum("t,tde->de", weight, self.covariance) + between
        certain = jnp.zeros_like(weight[:1])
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
    origin, probability = prior.model.sphere.center, probabilities(prior)
    root, joints = as_displacements(prior, prior.factor), origin.reshape(-1, 3)
    spread = jnp.append(joints - joints.mean(axis=0, keepdims=True), prior.scale)
    return Mixture(
        log_probability=jnp.where(probability > 0, safe_log(probability), EMPTY),
        mean=origin[None] + as_displacements(prior, prior.mean[:, None])[:, 0],
        covariance=einsum("tid,tie->tde", root, root),
        temperature=prior.temperature,
        origin=origin,
        radius=norm(spread) * len(joints) ** -0.5,
    )


def safe_log(values: jax.Array) -> jax.Array:
    """The logarithm, or 0 at 0."""
    return jnp.log(jnp.where(values > 0, values, 1))
