"""Filling a table's gaps: first under one Gaussian, which stochastic EM learns.

The Gaussian's ridge falls from round to round, and the round that best predicts some hidden cells
is kept. Rows are solved for by conjugate gradients, since a factorisation for each would cost the
cube of the columns. A column that is seldom seen is then regressed on the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg

from asx_jax._linalg import divide, dot, relative
from asx_jax.density._covariance import ColumnStatistics, FilledTable, moments, shuffled
from asx_jax.density._density import FactorConditional, FactorMixture, Measured, Posterior, map_rows
from asx_jax.density._screen import remoteness
from asx_jax.density._student import rounding, whitening
from asx_jax.density._validation import folds, originals
from asx_jax.projection import Schedule
from asx_jax.sphere import from_moments, varies, weighted_moments

_MOST_ROWS, _SCORED_ROWS = 4096, 256  # that the Gaussian is learned from, and judged by
_HIDDEN = 0.1  # of the scored rows' cells
_FALL, _LEAST_RIDGE, _PATIENCE = 2.5, 1e-5, 3
_Effort = tuple[float, int]  # the tolerance and the most steps of a solve
_ROUGH, _FINE = (1e-2, 16), (1e-3, 48)
_LEAST_VARIANCE = 1e-8
_OVERSHOOT = 1.25  # lengthens a refill, since a density clings to the fill that it learned from
_RIDGES = np.logspace(3, -5, 25)  # that a sparse column's regression tries


class _Gaussian(NamedTuple):
    mean: jax.Array
    whitener: jax.Array
    ridge: jax.Array

    def solve(
        self, key: jax.Array, observed: Measured, start: jax.Array, num_means: int, effort: _Effort
    ) -> jax.Array:
        """Conditional means for the first of rows (n, d), and draws for the rest, from a `start`.

        Both minimise a sum of squares. For a draw, each term's target is perturbed by its noise.
        """
        tolerance, max_steps = effort
        free = 1 - observed.is_exact.astype(start.dtype)
        trust = divide(free * observed.seen, jnp.maximum(observed.variance, _LEAST_VARIANCE))
        precision = dot(self.whitener.T, self.whitener)
        normal = jax.random.normal(key, (2, len(start) - num_means, len(precision)), start.dtype)
        push = dot(normal[0], self.whitener) + jnp.sqrt(trust[num_means:]) * normal[1]
        downhill = jnp.pad(push, ((num_means, 0), (0, 0))) + dot(self.mean[None] - start, precision)
        downhill += trust * (observed.values - start)

        def step_of_row(downhill: jax.Array, free: jax.Array, trust: jax.Array) -> jax.Array:
            return cg(
                lambda step: free * (dot(step, precision) + trust * step),
                free * downhill,
                M=lambda residual: residual / (jnp.diagonal(precision) + trust),
                tol=tolerance,
                maxiter=max_steps,
            )[0]

        return start + jax.vmap(step_of_row)(downhill, free, trust)


class _Fill(NamedTuple):
    mean: jax.Array  # (n, d)
    error: jax.Array  # (n, d): a draw, less the mean
    ridge: jax.Array
    optimism: jax.Array  # (d,), as `ColumnStatistics` has it


class _Round(NamedTuple):
    number: jax.Array
    rows: jax.Array  # conditional means, and then draws
    ridge: jax.Array
    best: _Gaussian
    least_error: jax.Array


def first_fill(
    key: jax.Array,
    keep_outliers: jax.Array,
    table: tuple[jax.Array, jax.Array, jax.Array],
    *,
    standardize: bool,
    has_sparse: bool,
    schedule: Schedule,
) -> tuple[ColumnStatistics, tuple[FilledTable, jax.Array]]:
    """Fill a `table` of rows (n, d), their noise and their weights. A bad row gets no weight.

    Nor does one that has a `remoteness` (n,), which is the last result. Unless the table
    `has_sparse` columns, their regression is not compiled.
    """
    rows, noise, weight = lax.stop_gradient(table)
    seen, is_sound = ~jnp.isnan(rows), jnp.isfinite(rows) & jnp.isfinite(noise) & (noise >= 0)
    is_used = (is_sound | ~seen).all(axis=1) & seen.any(axis=1) & jnp.isfinite(weight)
    weight = jnp.where(is_used & (weight > 0), weight, 0)
    seen, weight = seen & (weight > 0)[:, None], relative(weight, weight.max())

    by_column = jax.vmap(lambda x, share: weighted_moments(x[:, None], share), 1)
    spread = by_column(jnp.where(seen, rows, 0), jnp.where(seen, weight[:, None], 0))
    spread, count = jax.tree.map(jnp.ravel, spread), jnp.maximum(seen.sum(0, rows.dtype), 1)
    # That map's scale is the root of the total variance, after any standardising.
    sphere = from_moments("stereographic", standardize, spread, rows.dtype)
    center, scale = sphere.center, jnp.full(rows.shape[1], sphere.scale * rows.shape[1] ** -0.5)
    is_constant = ~varies(spread.mean, spread.std, rows.dtype)
    if sphere.column_scale is not None:  # the longer a column has been constant, the surer that is
        scale = sphere.column_scale / jnp.where(is_constant, count, 1)
    values, noise = (jnp.where(seen, x, 0) / scale[None] for x in (rows - center[None], noise))
    observed = Measured(values, seen.astype(rows.dtype), noise**2)

    order = shuffled(key, weight)
    mixed, share = jax.tree.map(lambda x: x[order], (observed, weight))
    original = originals(mixed, schedule)
    novelty = 1 / jnp.zeros_like(weight).at[original].add(1)[original]
    # A constant's gaps are as good as seen. Draws in them would tie it to the other columns.
    exact_zero = 0, 1, 0  # a value, seen, with no noise
    pairs = zip(exact_zero, mixed, strict=True)
    known = Measured(*(jnp.where(is_constant[None], *pair) for pair in pairs))
    gaussian_key, last_key = jax.random.split(jax.random.fold_in(key, 2))
    gaussian = _learn(gaussian_key, *jax.tree.map(lambda x: x[:_MOST_ROWS], (known, share)))
    twice = jax.tree.map(lambda leaf: jnp.tile(leaf, (2, 1)), known)
    mean, draw = jnp.split(gaussian.solve(last_key, twice, twice.values, len(rows), _FINE), 2)
    fill = _Fill(mean, draw - mean, gaussian.ridge, is_constant / count**2)
    if has_sparse:
        fill = _regress_sparse(last_key, gaussian, known, share, novelty, fill)

    num_distinct = jnp.where(share > 0, novelty, 0).sum()
    remote = jnp.where(keep_outliers, 0, remoteness(fill.mean, share, num_distinct))
    share = jnp.where(remote > 0, 0, share)

    back = jnp.zeros_like(order).at[order].set(lax.iota(order.dtype, len(order)))
    is_given = observed.is_exact & ~is_constant[None]
    filled = jnp.where(is_given, rows, center[None] + scale[None] * fill.mean[back])
    errors, fold = moments(fill.error, share)[1], folds(weight)[order][original]
    columns = ColumnStatistics(center, scale, errors, fill.ridge, fill.optimism)
    filled_table = FilledTable(observed, filled, share[back], fold[back], novelty[back])
    return columns, (filled_table, remote[back])


def predict(mixture: FactorMixture, observed: Measured, *, schedule: Schedule) -> Posterior:
    """The posterior of rows (n, d), in standard units, under the components that are near each."""
    arguments = FactorConditional.summarise, mixture, None, (observed,), schedule
    return map_rows(*arguments, shortlist=True)


def refill(
    columns: ColumnStatistics, rows: tuple[FilledTable, Posterior]
) -> tuple[ColumnStatistics, jax.Array]:
    """The rows (n, d) as a density has filled them, and their errors rescaled to its variances."""
    table, found = rows
    is_used = (table.weight > 0)[:, None] & ~table.observed.is_exact & jnp.isfinite(found.variance)
    variance = dot(table.weight / table.weight.sum(), jnp.where(is_used, found.variance, 0))
    ratio = jnp.sqrt(divide(variance, jnp.diagonal(columns.errors)))
    mean = columns.center[None] + columns.scale[None] * found.mean
    mean = table.filled + _OVERSHOOT * (mean - table.filled)
    errors = jnp.outer(ratio, ratio) * columns.errors
    return columns._replace(errors=errors), jnp.where(is_used, mean, table.filled)


def _learn(key: jax.Array, observed: Measured, weight: jax.Array) -> _Gaussian:
    """The Gaussian of rows (n, d) that come in random order, with those of no weight (n,) last."""
    hide_key, round_key = jax.random.split(key)
    hidden = observed.seen * jax.random.bernoulli(hide_key, _HIDDEN, observed.seen.shape)
    hidden = hidden.at[_SCORED_ROWS:].set(0)
    shown = observed.without(hidden)
    # One solve gives the scored rows their conditional means, and after them all the rows a draw.
    scored = min(_SCORED_ROWS, len(weight))
    both = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:scored], leaf]), shown)

    def improve(last: _Round) -> _Round:
        number, rows, ridge, best, least_error = last
        mean, covariance = moments(rows[scored:], weight)
        whitener, _ = whitening(covariance + jnp.diag(ridge + rounding(covariance)), alone=True)
        gaussian = _Gaussian(mean, whitener, ridge)
        rows = gaussian.solve(jax.random.fold_in(round_key, number), both, rows, scored, _ROUGH)
        miss = hidden[:scored] * (rows[:scored] - observed.values[:scored])
        error = dot(weight[:scored], jnp.sum(miss**2, axis=1))
        best = jax.tree.map(lambda *pair: jnp.where(error < least_error, *pair), gaussian, best)
        return _Round(number + 1, rows, ridge / _FALL, best, jnp.fmin(error, least_error))

    def goes_on(last: _Round) -> jax.Array:
        return last.ridge > jnp.maximum(_LEAST_RIDGE, last.best.ridge / _FALL**_PATIENCE)

    one, width = jnp.ones((), weight.dtype), observed.values.shape[1]
    standard = _Gaussian(jnp.zeros(width, one.dtype), jnp.eye(width, dtype=one.dtype), one)
    first = _Round(jnp.int32(0), both.values, one, standard, jnp.inf * one)
    return lax.while_loop(goes_on, improve, first).best


def is_sparse(count: Any) -> Any:
    """Which columns (d,) are seen in a `count` (d,) of rows that is under half the median one's."""
    return 2 * count < count.__array_namespace__().sort(count)[len(count) // 2]


def _regress_sparse(
    key: jax.Array,
    gaussian: _Gaussian,
    observed: Measured,
    weight: jax.Array,
    novelty: jax.Array,
    fill: _Fill,
) -> _Fill:
    """Correct the fill of each sparse column, by a ridge regression on the rows that show it.

    A round of EM moves a column's coefficients only by the share of its cells that are seen, so
    for such a column it would take hundreds. The predictors are the columns that are not sparse.
    """
    seen = observed.seen * (weight > 0)[:, None]
    sparse = is_sparse(seen.sum(axis=0))
    rest = observed.without(observed.seen * sparse[None])
    guess = gaussian.solve(key, rest, rest.values, len(weight), _FINE)
    ridges, everyone = jnp.asarray(_RIDGES, weight.dtype), weight / weight.sum()
    predictors, their_errors = (jnp.where(sparse[None], 0, x) for x in (guess, fill.error))
    order = jnp.argsort(~sparse)

    def regress(turn: jax.Array, fill: _Fill) -> _Fill:
        j = order[turn]
        share, count = weight * seen[:, j] / dot(weight, seen[:, j]), dot(novelty, seen[:, j])
        middle, covariance = moments(predictors, share)
        strength, axes = jnp.linalg.eigh(covariance)
        strength, scores = jnp.maximum(strength, 0), dot(predictors - middle[None], axes)
        level, inverse = dot(share, observed.values[:, j]), 1 / (strength[None] + ridges[:, None])
        slopes = inverse * dot(share * (observed.values[:, j] - level), scores)[None]
        fitted = level + dot(slopes, scores.T)
        residual = dot((fitted - observed.values[None, :, j]) ** 2, share)
        # The variance of the Student-t that predicts a new cell, averaged over all the rows.
        freedom = count - 1 - dot(inverse, strength)
        leverage = (1 + dot(inverse, dot(everyone, scores**2))) / count
        variance = residual * count / jnp.maximum(freedom - 2, 1) * (1 + leverage)
        best = jnp.argmin(jnp.where(freedom > 3, variance, jnp.inf))  # or the largest ridge

        is_gap, own = 1 - observed.seen[:, j], fill.error[:, j]
        inherited = is_gap * dot(their_errors, dot(axes, slopes[best]))
        unexplained = residual[best] * dot(everyone, is_gap) - dot(everyone, inherited**2)
        own *= jnp.sqrt(divide(jnp.maximum(unexplained, 0), dot(everyone, own**2)))
        return _Fill(
            fill.mean.at[:, j].add(is_gap * (fitted[best] - guess[:, j])),
            fill.error.at[:, j].set(inherited + own),
            jnp.minimum(fill.ridge, ridges[best]),
            fill.optimism.at[j].add(jnp.maximum(variance[best] - residual[best], 0)),
        )

    return lax.fori_loop(np.int32(0), sparse.sum(dtype=np.int32), regress, fill)
