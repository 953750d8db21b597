"""Weighing the components of a mixture of Student-t distributions by their evidence.

A Student-t is a Gaussian whose covariance, noise included, is scaled by an unknown factor. It has
the Gaussian's conditional mean. But for a row unlike any in training, the evidence spreads over
many components, where a Gaussian's would settle on the least wrong one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln

DEGREES_OF_FREEDOM = 4
EMPTY = -1e9  # the log weight of a component that has none; infinity would spoil derivatives


def log_student_t(sq_distance: jax.Array, size: jax.Array | int) -> jax.Array:
    """The log density of a standard Student-t in `size` dimensions, at that squared distance."""
    nu, half = DEGREES_OF_FREEDOM, jnp.asarray(size, sq_distance.dtype) / 2
    log_peak = gammaln(nu / 2 + half) - math.lgamma(nu / 2) - half * math.log(nu * math.pi)
    return log_peak - (nu / 2 + half) * jnp.log(1 + sq_distance / nu)


class Evidence(NamedTuple):
    """What one observation says of T components."""

    log_likelihood: jax.Array  # (T,): the observation's under each
    responsibility: jax.Array  # (T,), summing to 1
    log_total: jax.Array  # shape (): the log of the sum that the responsibilities were divided by
    precision: jax.Array  # (T,): the mean of the inverse of the factor that scales each covariance
    inflation: jax.Array  # (T,): the mean of that factor


def weigh(
    log_weight: jax.Array,
    log_volume: jax.Array,
    sq_distance: jax.Array,
    size: jax.Array,
    temperature: jax.Array | float,
) -> Evidence:
    """Bayes' rule: a responsibility is proportional to `weight * likelihood ** (1 / temperature)`.

    Args:
        log_weight: Shape (T,).
        log_volume: Shape (T,): half the log determinant of the observation's covariance.
        sq_distance: Shape (T,): the observation's squared Mahalanobis distance.
        size: Shape (): how many numbers were observed.
        temperature: Shape ().
    """
    log_likelihood = log_student_t(sq_distance, size) - log_volume
    tempered = log_weight + log_likelihood / temperature
    log_total, freedom = jax.nn.logsumexp(tempered), DEGREES_OF_FREEDOM + size
    return Evidence(
        log_likelihood=log_likelihood,
        responsibility=jax.nn.softmax(tempered),
        log_total=log_total,
        precision=freedom / (DEGREES_OF_FREEDOM + sq_distance),
        inflation=(DEGREES_OF_FREEDOM + sq_distance) / (freedom - 2),
    )


def draw_component(
    key: jax.Array, evidence: Evidence, size: jax.Array, largest_size: int
) -> tuple[jax.Array, jax.Array]:
    """A component, and the factor that takes a draw from its Gaussian to one from its Student-t."""
    choice_key, normal_key = jax.random.split(key)
    t = jax.random.categorical(choice_key, jnp.log(lax.stop_gradient(evidence.responsibility)))
    freedom, count = DEGREES_OF_FREEDOM + size, DEGREES_OF_FREEDOM + largest_size
    normal = jax.random.normal(normal_key, (count,), size.dtype)
    chi_squared = jnp.sum(jnp.where(lax.iota(size.dtype, count) < freedom, normal**2, 0))
    return t, jnp.sqrt(freedom / evidence.precision[t] / chi_squared)
