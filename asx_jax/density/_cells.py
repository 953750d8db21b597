"""The moments of the rows that belong to each simplex, and of those around it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import divide, dot
from asx_jax.density._gaussian import rounding, whitening

_NEIGHBOURHOOD, _FEWEST_NEIGHBOURS = 0.04, 16  # of all the rows
_NEIGHBOURS_SHARE, _GLOBAL_SHARE = 0.3, 0.04
_MOST_OWN, _MOST_SEARCHED = 256, 4096  # rows that a simplex's directions are estimated from
_POWER_STEPS = 3


def deviations(rows: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weighted mean (d,) of rows (n, d), and a root (n, d) of their covariance."""
    share = divide(weight, weight.sum())
    mean = dot(share, rows)
    return mean, jnp.sqrt(share)[:, None] * (rows - mean[None])


def moments(rows: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weighted mean (d,) and covariance (d, d) of rows (n, d). Without weight, both are 0."""
    mean, root = deviations(rows, weight)
    return mean, dot(root.T, root)


def neighbours(
    middle: jax.Array, rows: jax.Array, weight: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The indices and weights of the 4% of the rows (n, d) that are nearest to `middle` (d,)."""
    sq_distance = jnp.where(weight > 0, jnp.sum((rows - middle[None]) ** 2, axis=1), jnp.inf)
    most = min(len(rows), max(_FEWEST_NEIGHBOURS, round(_NEIGHBOURHOOD * len(rows))))
    count = jnp.maximum(_FEWEST_NEIGHBOURS, jnp.round(_NEIGHBOURHOOD * jnp.sum(weight > 0)))
    index = lax.top_k(-sq_distance, most)[1]
    return index, jnp.where(lax.iota(count.dtype, most) < count, weight[index], 0)


class Training(NamedTuple):
    """Rows without gaps, in random order with those of no weight last, and their simplices."""

    rows: jax.Array  # (n, d)
    residual: jax.Array  # (n, d): each less its point of the complex
    simplex: jax.Array  # (n,)
    weight: jax.Array  # (n,)
    uncertainty: jax.Array  # (d, d): the mean covariance of what was filled in


class Cells(NamedTuple):
    """What T components are made of."""

    mass: jax.Array  # (T,): the weight of each simplex's rows
    mean: jax.Array  # (T, d): their mean
    # Shape (T, r, d): a root, of rank r, of their covariance plus 0.3 of the neighbours'.
    factor: jax.Array
    residual: jax.Array  # (d, d): the covariance of all the residuals
    overall: jax.Array  # (d, d): that of all the rows


def summarise(key: jax.Array, training: Training, ridge: jax.Array, count: int, rank: int) -> Cells:
    """The statistics of `count` simplices. No simplex's full covariance is ever formed."""
    rows, residual, simplex, weight, uncertainty = training
    total = jax.ops.segment_sum(weight, simplex, count)
    mean = divide(jax.ops.segment_sum(weight[:, None] * rows, simplex, count), total[:, None])
    residual, overall = (moments(x, weight)[1] + uncertainty for x in (residual, rows))
    # The directions worth keeping are those that stand out from what all the simplices share.
    usual = residual + _GLOBAL_SHARE * overall
    white = dot(rows, whitening((usual + jnp.diag(ridge + rounding(usual)))[None])[0][0].T)
    start = jax.random.normal(key, (rows.shape[1], rank), rows.dtype)

    def factor(t: jax.Array) -> jax.Array:
        own_weight = jnp.where(simplex == t, weight, 0)
        own = lax.top_k((own_weight > 0).astype(rows.dtype), min(len(rows), _MOST_OWN))[1]
        near, near_weight = neighbours(mean[t], rows[:_MOST_SEARCHED], weight[:_MOST_SEARCHED])

        def root(x: jax.Array) -> jax.Array:
            around = _NEIGHBOURS_SHARE**0.5 * deviations(x[near], near_weight)[1]
            return jnp.concatenate([deviations(x[own], own_weight[own])[1], around])

        return dot(_leading(root(white), start).T, root(rows))

    factors = lax.map(factor, jnp.arange(count, dtype=simplex.dtype))
    return Cells(total, mean, factors, residual, overall)


def _leading(matrix: jax.Array, start: jax.Array) -> jax.Array:
    """About the first left singular vectors (n, r) of a matrix (n, d), by subspace iteration."""

    def step(product: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        basis = jnp.linalg.qr(product)[0]
        return dot(matrix, dot(matrix.T, basis)), basis

    return lax.scan(step, dot(matrix, start), length=_POWER_STEPS)[1][-1]
