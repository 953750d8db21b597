"""A covariance for each simplex, smoothed by others.

A simplex has too few rows for a covariance of its own. So it borrows shares of three others: that
of the rows around it, that of all the residuals, and that of all the rows. `Training` estimates
these for a density, which keeps a few directions of each simplex, and for a pose prior, which keeps
them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide, dot
from asx_jax.density._density import FactorMixture, Measured
from asx_jax.density._student import EMPTY, rounding, whitening

_NEIGHBOURHOOD, _FEWEST_NEIGHBOURS = 0.04, 16  # of the rows that are searched
_NEIGHBOURS_SHARE, GLOBAL_SHARE = 0.3, 0.04
_SEARCHED_PER_OWN = 16  # rows searched for neighbours, for each of a simplex's own that may count
_MOST_OWN, _POWER_STEPS = 256, 3  # for a simplex's few directions
_FEWEST_OWN = 3


def _deviations(rows: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weighted mean (d,) of rows (n, d), and a root (n, d) of their covariance."""
    share = divide(weight, weight.sum())
    mean = dot(share, rows)
    return mean, jnp.sqrt(share)[:, None] * (rows - mean[None])


def moments(rows: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weighted mean (d,) and covariance (d, d) of rows (n, d). Without weight, both are 0."""
    mean, root = _deviations(rows, weight)
    return mean, dot(root.T, root)


def shuffled(key: jax.Array, weight: jax.Array) -> jax.Array:
    """A random order (n,) of the rows, with those of no weight last."""
    return jnp.argsort(jax.random.uniform(key, weight.shape, weight.dtype) - (weight > 0) * 1.0)


def first_used(weight: jax.Array, count: int) -> jax.Array:
    """The indices of the first `count` rows that have weight (n,), made up with others."""
    return lax.top_k((weight > 0).astype(weight.dtype), min(count, len(weight)))[1]


class Training(NamedTuple):
    """Rows without gaps, `shuffled`, and their simplices."""

    rows: jax.Array  # (n, d)
    residual: jax.Array  # (n, d): each less its point of the complex
    simplex: jax.Array  # (n,)
    weight: jax.Array  # (n,)

    def means(self, values: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        """The weight (T,) of each simplex's rows, and the mean (T, c) of their `values` (n, c)."""
        mass = jax.ops.segment_sum(self.weight, self.simplex, count)
        total = jax.ops.segment_sum(self.weight[:, None] * values, self.simplex, count)
        return mass, divide(total, mass[:, None])

    def pooled(self) -> tuple[jax.Array, jax.Array]:
        """The covariance (d, d) of all the residuals, and that of all the rows."""
        return moments(self.residual, self.weight)[1], moments(self.rows, self.weight)[1]

    def local_root(
        self, t: jax.Array, middle: jax.Array, own: jax.Array, around: jax.Array, most_own: int
    ) -> jax.Array:
        """A root (m, c) of the local covariance of simplex t, for two sets of values (n, c).

        That is the covariance of `own` over up to `most_own` of its rows, plus 0.3 of that of
        `around` over the 4% of rows that are nearest to `middle` (d,).
        """
        weight = jnp.where(self.simplex == t, self.weight, 0)
        index = first_used(weight, most_own)
        searched = slice(_SEARCHED_PER_OWN * most_own)
        near, near_weight = _neighbours(middle, self.rows[searched], self.weight[searched])
        nearby = _NEIGHBOURS_SHARE**0.5 * _deviations(around[near], near_weight)[1]
        return jnp.concatenate([_deviations(own[index], weight[index])[1], nearby])


def _neighbours(
    middle: jax.Array, rows: jax.Array, weight: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The indices and weights of the 4% of the rows (n, d) that are nearest to `middle` (d,)."""
    sq_distance = jnp.where(weight > 0, jnp.sum((rows - middle[None]) ** 2, axis=1), jnp.inf)
    most = min(len(rows), max(_FEWEST_NEIGHBOURS, round(_NEIGHBOURHOOD * len(rows))))
    count = jnp.maximum(_FEWEST_NEIGHBOURS, jnp.round(_NEIGHBOURHOOD * jnp.sum(weight > 0)))
    index = lax.top_k(-sq_distance, most)[1]
    return index, jnp.where(lax.iota(count.dtype, most) < count, weight[index], 0)


class FilledTable(NamedTuple):
    """A table's rows, as the first fill leaves them."""

    observed: Measured  # (n, d), in standard units
    filled: jax.Array  # (n, d), in the data's
    weight: jax.Array  # (n,)
    fold: jax.Array  # (n,)
    novelty: jax.Array  # (n,): 1 / k for each of k copies, so that its sum counts distinct rows

    def shuffled(self, key: jax.Array) -> "FilledTable":
        order = shuffled(key, self.weight)
        return jax.tree.map(lambda leaf: leaf[order], self)


class ColumnStatistics(NamedTuple):
    """What filling a table has found of its columns."""

    center: jax.Array  # (d,)
    scale: jax.Array  # (d,)
    errors: jax.Array  # (d, d): the mean covariance of what was filled in
    ridge: jax.Array  # shape (): that of the one Gaussian which filled the table first
    # Shape (d,): the variance that comes of having seen a column in few rows. Cross-validation
    # misses it, since the held-out cells have helped to fill the others.
    optimism: jax.Array


class SimplexMoments(NamedTuple):
    """The statistics of T simplices, of which a density's components are made."""

    mass: jax.Array  # (T,): the weight of each simplex's rows
    mean: jax.Array  # (T, d): their mean
    # Shape (T, r, d): a root, of rank r, of their covariance plus 0.3 of the neighbours'.
    factor: jax.Array
    residual: jax.Array  # (d, d): the covariance of all the residuals
    overall: jax.Array  # (d, d): that of all the rows

    def smoothed(self, settings: jax.Array) -> FactorMixture:
        """The mixture for settings (5,): the four shares of `fit_density`, and a temperature."""
        local, residual, overall, ridge, temperature = settings
        covariance = residual * self.residual + overall * self.overall
        is_used = self.mass > 0
        logits = jnp.where(is_used, jnp.log(jnp.where(is_used, self.mass, 1)), EMPTY)
        middle = dot(jax.nn.softmax(logits), self.mean)[None]
        return FactorMixture(
            log_probability=jax.nn.log_softmax(logits),
            # The means close up as the share of all rows grows, until at 1 they are one.
            mean=middle + jnp.sqrt(jnp.maximum(1 - overall, 0)) * (self.mean - middle),
            factor=jnp.sqrt(local) * self.factor,
            covariance=covariance + jnp.diag(ridge + rounding(covariance)),
            temperature=temperature,
        )


def summarise(
    key: jax.Array,
    columns: ColumnStatistics,
    left_out: jax.Array,
    rows: tuple[FilledTable, jax.Array, jax.Array],
    *,
    count: int,
    rank: int,
) -> SimplexMoments:
    """The statistics of `count` simplices, without one fold. None gets a full covariance.

    The `rows` are a table, with each row's simplex (n,) and its point (n, d) on that.
    """
    table, simplex, decoded = lax.stop_gradient(rows)
    weight = jnp.where(table.fold == left_out, 0, table.weight)
    standard, residual = (
        jnp.where(weight[:, None] > 0, (table.filled - x) / columns.scale[None], 0)
        for x in (columns.center[None], decoded.astype(weight.dtype))
    )
    residual = jnp.where(standard.any(axis=0)[None], residual, 0)  # a constant stays one
    order = shuffled(key, table.weight)
    training = Training(*(x[order] for x in (standard, residual, simplex, weight)))
    mass, mean = training.means(training.rows, count)
    # A simplex of one or two rows would only make those rows likely, however odd they are.
    size = jax.ops.segment_sum((weight > 0).astype(np.int32), simplex, count)
    mass = jnp.where(size >= jnp.minimum(_FEWEST_OWN, size.max()), mass, 0)

    residual, overall = (covariance + columns.errors for covariance in training.pooled())
    # The directions worth keeping are those that stand out from what all the simplices share.
    usual = residual + GLOBAL_SHARE * overall
    whitener, _ = whitening(usual + jnp.diag(columns.ridge + rounding(usual)), alone=True)
    both = jnp.hstack([dot(training.rows, whitener.T), training.rows])
    start = jax.random.normal(jax.random.fold_in(key, 1), (len(usual), rank), usual.dtype)

    def factor(t: jax.Array) -> jax.Array:
        white, root = jnp.hsplit(training.local_root(t, mean[t], both, both, _MOST_OWN), 2)
        return dot(_leading(white, start).T, root)

    factors = lax.map(factor, jnp.arange(count, dtype=simplex.dtype))
    return SimplexMoments(mass, mean, factors, residual, overall)


def _leading(matrix: jax.Array, start: jax.Array) -> jax.Array:
    """About the first left singular vectors (n, r) of a matrix (n, d), by subspace iteration."""

    def step(product: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        basis = jnp.linalg.qr(product)[0]
        return dot(matrix, dot(matrix.T, basis)), basis

    return lax.scan(step, dot(matrix, start), length=_POWER_STEPS)[1][-1]
