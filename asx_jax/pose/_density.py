"""The prior by itself, as a density over 3D poses."""

import jax
import jax.numpy as jnp

from asx_jax._linalg import dot
from asx_jax._runtime import ArrayLike, Rows, call, checks, in_blocks
from asx_jax.density import log_student_t, whitening
from asx_jax.pose._batch import as_shaped
from asx_jax.pose._mixture import DEFAULT_NOISE, LEAST_NOISE, as_mixture
from asx_jax.pose._prior import Prior, check_prior

_BLOCK = 128  # poses whose distance to every component is held at once


def log_density(prior: Prior, poses: ArrayLike, *, noise: ArrayLike | None = None) -> jax.Array:
    """The log probability density of 3D poses, as a term for an objective of your own.

    The prior is a mixture, with a Student-t of 4 degrees of freedom for each simplex. The density
    integrates to 1, so the temperature plays no part. It is smooth in all its arguments.

    Args:
        prior: From `fit_prior` or `default_prior`.
        poses: Shape (..., J, 3), in the prior's unit and frame: pass others through `face_forward`.
        noise: Shape (): a standard deviation that widens every coordinate, in the prior's unit. By
            default 2% of the figure's radius, about 10 mm of a person. A tenth of that is always
            added in quadrature, since a root that never moves would have no density.

    Returns:
        Log densities of shape (...,).

    Example:
        >>> from asx_jax.pose import default_prior
        >>> prior = default_prior()
        >>> usual = prior.model.sphere.center.reshape(17, 3)
        >>> upright, upside_down = log_density(prior, [usual, -usual])
        >>> bool(upright > upside_down)
        True
    """
    check_prior(prior)
    poses = as_shaped(poses, "poses", (prior.num_joints, 3))
    checks.check_finite(poses, "poses")
    if noise is not None:
        noise = checks.as_scalar(noise, "noise", poses.dtype, allow_zero=True)
    return call(_log_density, prior, noise, Rows(poses, poses.ndim - 2))


def _log_density(prior: Prior, noise: jax.Array | None, poses: jax.Array) -> jax.Array:
    mixture = as_mixture(prior, jnp.result_type(prior.bases, poses))
    radius, size = mixture.radius, len(mixture.origin)
    noise = DEFAULT_NOISE * radius if noise is None else noise
    blur = (noise**2 + (LEAST_NOISE * radius) ** 2) * jnp.eye(size, dtype=radius.dtype)
    whitener, log_volume = whitening(mixture.covariance + blur[None])

    @jax.checkpoint
    def block(poses: jax.Array) -> jax.Array:
        offsets = poses.reshape(1, len(poses), size).astype(radius.dtype) - mixture.mean[:, None]
        sq_distance = jnp.sum(dot(offsets, whitener.mT) ** 2, axis=2)
        log_weight = (mixture.log_probability - log_volume)[:, None]
        return jax.nn.logsumexp(log_weight + log_student_t(sq_distance, size), axis=0)

    return in_blocks(block, poses, _BLOCK)
