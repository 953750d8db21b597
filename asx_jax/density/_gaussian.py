"""Conditioning Gaussians on a linear measurement."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import cholesky_and_inverse, dot, einsum

_TILE = 32
LARGEST_BATCHED = 128  # a larger matrix by itself goes to LAPACK, which has nothing to compile


def safe_sqrt(values: jax.Array) -> jax.Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


def rounding(matrix: jax.Array) -> jax.Array:
    """The variances (d,) that keep a covariance (d, d) positive definite in spite of rounding."""
    eps = float(jnp.finfo(matrix.dtype).eps)
    return 8 * len(matrix) ** 0.5 * eps * jnp.diagonal(matrix) + eps**2


def whitening(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse Cholesky factors of covariances (T, m, m), and half their log determinants."""
    count, size, _ = covariance.shape
    if count == 1 and size > LARGEST_BATCHED:
        lower, identity = lax.linalg.cholesky(covariance[0]), jnp.eye(size, dtype=covariance.dtype)
        whitener = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)[None]
    else:
        whitener = cholesky_and_inverse(covariance)[1]
    return whitener, -jnp.log(jnp.diagonal(whitener, axis1=1, axis2=2)).sum(axis=1)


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

        The observations are sorted into tiles of one Gaussian each. That makes the work, and its
        gradient, matrix products, where gathering k matrices for each would be bound by memory.
        A list of all the Gaussians must be in order, and n k T must be below 2^31.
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
    mean: jax.Array, covariance: jax.Array, measurement: Measurement
) -> Conditional:
    """The work that does not depend on what is observed, for means (T, d) and covariances."""
    cross = measurement.image(covariance).mT
    whitener, log_volume = whitening(
        measurement.image(cross) + jnp.diag(measurement.variance)[None]
    )
    return Conditional(mean, measurement.image(mean), whitener, log_volume, dot(whitener, cross))
