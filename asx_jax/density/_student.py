"""Conditioning a mixture of Student-t distributions on a linear measurement.

A Student-t is a Gaussian whose covariance, noise included, is scaled by an unknown factor. It has
the Gaussian's conditional mean. But for a row unlike any in training, the evidence spreads over
many components, where a Gaussian's would settle on the least wrong one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

from asx_jax._linalg import cholesky_and_inverse, dot, einsum

DEGREES_OF_FREEDOM = 4
EMPTY = -1e9  # the log weight of a component that has none; infinity would spoil derivatives
LARGEST_BATCHED = 128  # a larger matrix by itself goes to LAPACK, which has nothing to compile
_TILE = 32  # observations that go through one Gaussian in one matrix product


def safe_sqrt(values: jax.Array) -> jax.Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


def rounding(matrix: jax.Array) -> jax.Array:
    """The variances (d,) that keep a covariance (d, d) positive definite in spite of rounding."""
    eps = float(jnp.finfo(matrix.dtype).eps)
    return 8 * len(matrix) ** 0.5 * eps * jnp.diagonal(matrix) + eps**2


def whitening(covariance: jax.Array, *, alone: bool = False) -> tuple[jax.Array, jax.Array]:
    """The inverse Cholesky factors of covariances (..., m, m), and half their log determinants.

    Only one that is `alone`, in no batch and under no `vmap`, may go to LAPACK, since batched
    calls of that can deadlock.
    """
    size = covariance.shape[-1]
    if alone and size > LARGEST_BATCHED:
        lower = lax.linalg.cholesky(covariance.reshape(size, size))
        whitener = solve_triangular(lower, jnp.eye(size, dtype=lower.dtype), lower=True)
    else:
        _, whitener = cholesky_and_inverse(covariance.reshape(-1, size, size))
    whitener = whitener.reshape(covariance.shape)
    return whitener, -jnp.log(jnp.diagonal(whitener, axis1=-2, axis2=-1)).sum(axis=-1)


class Measurement(NamedTuple):
    """A row x of d numbers is seen as the m numbers `gain * (matrix @ x) + noise`."""

    matrix: jax.Array | None  # (m, d), or None for the identity
    variance: jax.Array  # (m,): the noise's
    # Shape (m,), or None for ones. A gain of 0 with a variance of 1 leaves an entry out.
    gain: jax.Array | None = None

    def image(self, rows: jax.Array) -> jax.Array:
        """Shape (..., m): rows (..., d) as they are seen, without noise."""
        shown = rows if self.matrix is None else dot(rows, self.matrix.T)
        return shown if self.gain is None else shown * lax.broadcast_to_rank(self.gain, rows.ndim)


class Conditional(NamedTuple):
    """T Gaussians over d numbers, ready for any m numbers that one measurement may give.

    An *innovation* is how far an observation lies from a Gaussian's image, whitened.
    """

    mean: jax.Array  # (T, d)
    image: jax.Array  # (T, m): the mean's
    whitener: jax.Array  # (T, m, m): the inverse Cholesky factor of the observation's covariance
    log_volume: jax.Array  # (T,): half the log determinant of that covariance
    # Shape (T, m, d): takes an innovation to the change of the mean. The covariance falls by
    # `gain.T @ gain`, whatever is observed.
    gain: jax.Array

    def update(self, observed: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The innovations (T, m) of an observation (m,), and the means (T, d) given it."""
        innovation = einsum("tmn,tn->tm", self.whitener, observed[None] - self.image)
        return innovation, self.mean + einsum("tm,tmd->td", innovation, self.gain)

    def update_listed(self, observed: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`update` for observations (n, m), each with the k Gaussians in its row of `index` (n, k).

        The observations are sorted into tiles of one Gaussian each, which makes the work and its
        gradient matrix products. Gathering k matrices for each is bound by memory, and makes `lift`
        under one camera six times as slow. A list of all the Gaussians must be in order, and n k T
        must be below 2^31.
        """
        if index.shape[1] == len(self.mean):
            return jax.vmap(self.update)(observed)
        slot, owner = _into_tiles(index.ravel(), len(self.mean))
        row = jnp.zeros(len(owner) * _TILE, slot.dtype)
        row = row.at[slot].set(lax.iota(slot.dtype, len(slot)) // index.shape[1])
        miss = observed[row].reshape(len(owner), _TILE, -1) - self.image[owner, None]
        innovation = dot(miss, self.whitener[owner].mT)
        mean = self.mean[owner, None] + dot(innovation, self.gain[owner])
        place = slot.reshape(index.shape)
        return lax.collapse(innovation, 0, 2)[place], lax.collapse(mean, 0, 2)[place]

    def draw(
        self, key: jax.Array, t: jax.Array | int, root: jax.Array, measurement: Measurement
    ) -> jax.Array:
        """A deviation (d,) from the conditional mean of Gaussian t, whose root is (k, d).

        It is a draw from the prior, less what its own noisy image would reveal (Matheron's rule).
        """
        normal = jax.random.normal(key, (len(root) + len(measurement.variance),), root.dtype)
        free = dot(normal[: len(root)], root)
        noisy = measurement.image(free) + safe_sqrt(measurement.variance) * normal[len(root) :]
        return free - dot(dot(self.whitener[t], noisy), self.gain[t])


def _into_tiles(group: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """A slot (n,) for each item, in tiles of one of `count` groups each; and the tiles' groups."""
    size = jnp.zeros(count, group.dtype).at[group].add(1)
    tiles = -(-size // _TILE)
    spare = tiles * _TILE - size
    item = lax.iota(group.dtype, len(group))
    order = lax.sort(group * len(group) + item, is_stable=False) % len(group)  # beats `argsort`
    position = jnp.zeros_like(group).at[order].set(item)
    most = len(group) // _TILE + count
    owner = jnp.repeat(lax.iota(group.dtype, count), tiles, total_repeat_length=most)
    return position + (jnp.cumsum(spare, dtype=group.dtype) - spare)[group], owner


def condition_gaussians(
    mean: jax.Array, covariance: jax.Array, measurement: Measurement, *, alone: bool = False
) -> Conditional:
    """The work that does not depend on what is observed, for means (T, d) and covariances."""
    cross, noise = measurement.image(covariance).mT, jnp.diag(measurement.variance)
    # An H100's compiler would fuse the transposition into the next product, and fail to tile that.
    stacked = lax.optimization_barrier(lax.collapse(cross, 0, 2))
    observed = measurement.image(stacked).reshape(-1, *noise.shape) + noise[None]
    whitener, log_volume = whitening(observed, alone=alone)
    return Conditional(mean, measurement.image(mean), whitener, log_volume, dot(whitener, cross))


def log_student_t(sq_distance: jax.Array, size: jax.Array | int) -> jax.Array:
    """The log density of a standard Student-t in `size` dimensions, at that squared distance."""
    nu, half = DEGREES_OF_FREEDOM, jnp.asarray(size, sq_distance.dtype) / 2
    log_peak = gammaln(nu / 2 + half) - math.lgamma(nu / 2) - half * math.log(nu * math.pi)
    return log_peak - (nu / 2 + half) * jnp.log(1 + sq_distance / nu)


class ComponentPosterior(NamedTuple):
    """What one observation says of T components."""

    log_likelihood: jax.Array  # (T,): the observation's under each
    responsibility: jax.Array  # (T,), summing to 1
    log_total: jax.Array  # shape (): the log of the sum that the responsibilities were divided by
    precision: jax.Array  # (T,): the mean of the inverse of the factor that scales each covariance
    inflated: jax.Array  # (T,): the responsibility times the mean of that factor


def weigh(
    log_weight: jax.Array,
    log_volume: jax.Array,
    sq_distance: jax.Array,
    size: jax.Array,
    temperature: jax.Array | float,
) -> ComponentPosterior:
    """Bayes' rule: a responsibility is proportional to `weight * likelihood ** (1 / temperature)`.

    Each component has a `log_weight` (T,), half the log determinant `log_volume` (T,) of the
    observation's covariance, and the squared Mahalanobis distance (T,) of its `size` () numbers.
    """
    log_likelihood = log_student_t(sq_distance, size) - log_volume
    tempered = log_weight + log_likelihood / temperature
    responsibility, freedom = jax.nn.softmax(tempered), DEGREES_OF_FREEDOM + size
    return ComponentPosterior(
        log_likelihood=log_likelihood,
        responsibility=responsibility,
        log_total=jax.nn.logsumexp(tempered),
        precision=freedom / (DEGREES_OF_FREEDOM + sq_distance),
        inflated=responsibility * (DEGREES_OF_FREEDOM + sq_distance) / (freedom - 2),
    )


def draw_component(
    key: jax.Array, components: ComponentPosterior, size: jax.Array, largest_size: int
) -> tuple[jax.Array, jax.Array]:
    """A component, and the factor that takes a draw from its Gaussian to one from its Student-t."""
    choice_key, normal_key = jax.random.split(key)
    t = jax.random.categorical(choice_key, jnp.log(lax.stop_gradient(components.responsibility)))
    freedom, count = DEGREES_OF_FREEDOM + size, DEGREES_OF_FREEDOM + largest_size
    normal = jax.random.normal(normal_key, (count,), size.dtype)
    chi_squared = jnp.sum(jnp.where(lax.iota(size.dtype, count) < freedom, normal**2, 0))
    return t, jnp.sqrt(freedom / components.precision[t] / chi_squared)
