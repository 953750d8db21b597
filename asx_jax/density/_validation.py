"""Cross-validation: it chooses how much to smooth, and then how wide each column's intervals are.

Rows that are alike must not be on both sides of a fold, or the fit would seem better than it is. So
adjacent rows are held out together, and so are copies.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm

from asx_jax._linalg import divide, dot
from asx_jax.density._covariance import ColumnStatistics, FilledTable, SimplexMoments, first_used
from asx_jax.density._density import FactorConditional, Measured, first_row, map_in_blocks, map_rows
from asx_jax.projection import Schedule

_NUM_FOLDS, _NUM_RUNS = 5, 40
_ORIGINALS, _PAIRED = 2048, 128  # rows: searched for each row's original, and for chance agreements
_SAME = 0.01  # in standard units: cells that are this close agree

_SEARCHED_ROWS, _SEARCHED_CELLS = 64, 2**14  # the most of a fold that the search predicts
_CALIBRATED = 3  # times as many rows set the spreads
_HIDDEN = 0.2  # of a held-out row's cells, where there are no gaps to imitate
_LEAST_NEED = 0.05  # a column counts for its share of gaps, plus this
_LIKELIHOOD_SHARE = 0.1  # of the loss; more would take over, as discrete columns give it no bound
_GROWTH, _REVERSAL = 1.3, -0.7  # a step grows if it helped, and else turns back
_SWEPT, _SWEEPS = 160 * 64, (3, 7)  # a table of few columns times simplices can afford more sweeps

# The four shares of `fit_density` and the temperature: the search's starts, first step and limits.
# The starts suit most tables, rows that lie close to a curved surface, and one linear model.
_STARTS = np.array(
    [[0.35, 0.3, 0.015, 0.03, 3], [0.8, 0.02, 0.001, 0.003, 1], [0.02, 0.02, 1, 0.03, 3]]
)
_STEP = np.log([1.6, 0.5, 4.0, 0.2, 0.65])
_LEAST, _MOST = np.array([1e-3, 1e-2, 1e-5, 1e-7, 1.0]), np.array([8.0, 8.0, 1.0, 2.0, 64.0])

# The held-out rows helped to fill the others and to choose the settings, so they must reach 96%.
_COVERAGE, _DEVIATIONS, _SPREADS = 0.96, 1.96, (0.5, 8.0)
# A fitted row has a smaller variance than a new one, but no smaller error. One spread serves both,
# so it grows by this power of the ratio of their variances. 0.5 would suit the fitted rows.
_COMPROMISE, _MOST_WIDENING = 0.3, 1.25

_Tree = TypeVar("_Tree")


def originals(observed: Measured, schedule: Schedule) -> jax.Array:
    """For shuffled rows (n, d), the first row (n,) of which each is a copy, or else itself.

    Copies agree wherever both are seen, in so many cells that chance will not account for it. In a
    table of a few yes-or-no answers, equal rows are no copies.
    """
    values, seen = observed.values[:_PAIRED], observed.seen[:_PAIRED]
    both = seen[:, None] * seen[None] * jnp.tri(len(seen), k=-1, dtype=seen.dtype)[..., None]
    agree = both * (abs(values[:, None] - values[None]) < _SAME)
    surprise = jnp.log((1 + both.sum(axis=(0, 1))) / (1 + agree.sum(axis=(0, 1))))
    values, seen = observed.values[:_ORIGINALS], observed.seen[:_ORIGINALS]
    terms = jnp.hstack([values**2, -2 * values, seen])
    # With this much surprise, less than one row agrees by chance.
    needed = jnp.log(1 + seen.any(axis=1).sum(dtype=seen.dtype))

    def first(row: tuple[Measured, jax.Array]) -> jax.Array:
        own, number = row
        sq_distance = dot(terms, jnp.concatenate([own.seen, own.values, own.values**2]))
        is_copy = sq_distance < _SAME**2 * own.seen.sum()
        is_copy &= dot(seen, own.seen * surprise) > needed
        return jnp.where(is_copy, lax.iota(number.dtype, len(seen)), number).min()

    numbers = lax.iota(np.int32, len(observed.seen))
    found = map_in_blocks(first, (observed, numbers), 2 * len(seen), schedule)
    return found[found]  # two copies with no cell in common may each match a third


def folds(weight: jax.Array) -> jax.Array:
    """The fold (n,) of each row, in the table's order. Rows with weight are dealt in runs."""
    rank = jnp.cumsum(weight > 0, dtype=jnp.int32)
    return (rank - 1) // jnp.maximum(rank[-1] // _NUM_RUNS, 1) % _NUM_FOLDS


def folds_needed(num_columns: int) -> int:
    """How many of the folds are held out. Fewer rows of a wide table hold cells enough."""
    return min(max(2 * _SEARCHED_CELLS // (_SEARCHED_ROWS * num_columns), 1), _NUM_FOLDS)


def starts(columns: ColumnStatistics, given: jax.Array) -> jax.Array:
    """The settings (3, 5) to start from. Those that are `given` (5,) stay; the others are NaN."""
    usual = jnp.asarray(_STARTS, given.dtype).at[:, 3].multiply(columns.ridge)
    # Few columns make a mild likelihood, which needs no tempering.
    usual = usual.at[:, 4].min(max(1, 0.43 * len(columns.center) ** 0.5))
    return jnp.where(jnp.isnan(given)[None], usual, given[None])


def validate(
    key: jax.Array,
    whole: SimplexMoments,
    outside_folds: list[SimplexMoments],
    table: FilledTable,
    columns: ColumnStatistics,
    given: jax.Array,
    schedule: Schedule,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The best settings (5,), the columns' spreads (d,) under them, and the tails' usual inflation.

    `whole` has the statistics of the `table`, and `outside_folds` those without each of K folds.
    """
    table, fitted = table.shuffled(key), jax.tree.map(lambda *x: jnp.stack(x), *outside_folds)
    searched = min(_SEARCHED_ROWS, _SEARCHED_CELLS // table.filled.shape[1])
    hide_key = jax.random.fold_in(key, 3)
    held_out = _hold_out(hide_key, table, len(outside_folds), _CALIBRATED * searched)
    few = jax.tree.map(lambda leaf: leaf[:, :searched], held_out)
    need = _LEAST_NEED + divide(dot(table.weight, 1 - table.observed.seen), table.weight.sum())

    def loss(settings: jax.Array) -> jax.Array:
        return _loss(_predict(fitted, few, settings, schedule, shortlist=True), few, need)

    sweeps = int(np.clip(_SWEPT // whole.mean.size, *_SWEEPS))
    settings = _search(loss, starts(columns, given), jnp.isnan(given), sweeps)
    # The first fold's rows are predicted twice more, as they are: when left out, and when fitted.
    plain = first_row(held_out._replace(hidden=0 * held_out.hidden))
    extended = _stacked(fitted, first_row(fitted), whole), _stacked(held_out, plain, plain)
    found = _predict(*extended, settings, schedule, shortlist=False)
    is_gap = (plain.observed.seen == 0) & (plain.weight > 0)[:, None]
    narrowing = jnp.nanmedian(jnp.where(is_gap, found.variance[-2] / found.variance[-1], jnp.nan))
    widening = jnp.clip(jnp.nan_to_num(narrowing) ** _COMPROMISE, 1, _MOST_WIDENING)
    found = jax.tree.map(lambda leaf: leaf[:-2], found)
    num_seen = dot(table.novelty * (table.weight > 0), table.observed.seen)
    inflation = jnp.nanmedian(jnp.where(held_out.weight > 0, found.inflation, jnp.nan))
    spread = widening * _spreads(found, held_out, num_seen)
    return settings, spread, jnp.nan_to_num(inflation, nan=1)


def _stacked(stack: _Tree, *more: _Tree) -> _Tree:
    return jax.tree.map(lambda old, *new: jnp.concatenate([old, jnp.stack(new)]), stack, *more)


class _HeldOut(NamedTuple):
    """Rows to predict some cells of: m from each of K folds."""

    observed: Measured  # (K, m, d), as in the table
    hidden: jax.Array  # (K, m, d): 1 for a cell to predict, else 0
    weight: jax.Array  # (K, m)


def _hold_out(key: jax.Array, table: FilledTable, num_folds: int, size: int) -> _HeldOut:
    """The first rows with weight of each fold, over again if it has too few.

    Each hides the gaps of a random row, or random cells if that would hide all or nothing.
    """

    def of_fold(fold: jax.Array) -> _HeldOut:
        gaps_key, random_key = jax.random.split(jax.random.fold_in(key, fold))
        weight = jnp.where(table.fold == fold, table.weight, 0)
        count = jnp.maximum(jnp.sum(weight > 0, dtype=np.int32), 1)
        index = first_used(weight, size)[lax.iota(np.int32, size) % count]
        few = jax.tree.map(lambda leaf: leaf[index], table.observed)
        imitated = jax.random.randint(gaps_key, (size,), 0, jnp.sum(table.weight > 0))
        gaps = few.seen * (1 - table.observed.seen[imitated])
        random = few.seen * jax.random.bernoulli(random_key, _HIDDEN, gaps.shape)
        is_useful = gaps.any(axis=1) & (gaps != few.seen).any(axis=1)
        return _HeldOut(few, jnp.where(is_useful[:, None], gaps, random), weight[index])

    return jax.vmap(of_fold)(lax.iota(table.fold.dtype, num_folds))


class _Predictions(NamedTuple):
    error: jax.Array  # (K, m, d)
    variance: jax.Array  # (K, m, d), with the cell's noise
    log_evidence: jax.Array  # (K, m): of the cells that are shown
    inflation: jax.Array  # (K, m): the factor by which the heavy tails have scaled the variances


def _predict(
    fitted: SimplexMoments, rows: _HeldOut, settings: jax.Array, schedule: Schedule, shortlist: bool
) -> _Predictions:
    """What each fold's mixture makes of the rows that it has not seen."""

    def of_row(conditional: FactorConditional, shown: Measured, whole: Measured) -> _Predictions:
        found, inflation = conditional.summarise(shown), conditional.infer(shown)[0].inflated.sum()
        error, variance = whole.values - found.mean, found.variance + whole.variance
        return _Predictions(error, variance, found.log_evidence, inflation)

    def of_fold(fold: tuple[SimplexMoments, _HeldOut]) -> _Predictions:
        simplices, (whole, hidden, _) = fold
        mixture, pairs = simplices.smoothed(settings), (whole.without(hidden), whole)
        return map_rows(of_row, mixture, None, pairs, schedule, shortlist=shortlist)

    return lax.map(of_fold, (fitted, rows))


def _search(
    loss: Callable[[jax.Array], jax.Array], first: jax.Array, is_free: jax.Array, sweeps: int
) -> jax.Array:
    """The best settings (5,), by coordinate search from the best of the `first` (3, 5)."""
    (num_starts, size), dtype = first.shape, first.dtype
    least, most = _LEAST.astype(dtype), _MOST.astype(dtype)

    def attempt(turn: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        best, least_loss, step = state
        is_moved = is_free & (jnp.arange(size) == (turn - num_starts) % size) & (turn >= num_starts)
        trial = jnp.where(is_moved, jnp.clip(best * jnp.exp(step), least, most), best)
        trial = jnp.where(turn < num_starts, first[turn % num_starts], trial)
        found = loss(trial)
        is_better = found < least_loss
        step = jnp.where(is_moved, jnp.where(is_better, _GROWTH * step, _REVERSAL * step), step)
        return jnp.where(is_better, trial, best), jnp.fmin(found, least_loss), step

    state = first[0], jnp.asarray(jnp.inf, dtype), jnp.asarray(_STEP, dtype)
    turns = is_free.any() * np.int32(num_starts + sweeps * size)
    return lax.fori_loop(np.int32(0), turns, attempt, state)[0]


def _loss(found: _Predictions, held_out: _HeldOut, need: jax.Array) -> jax.Array:
    """The log of the hidden cells' mean CRPS, less a part of the other cells' mean log density.

    A column counts by its `need` (d,), however few of its cells there were to hide.
    """
    whole, hidden, weight = held_out
    scored, shown = (weight[..., None] * cells for cells in (hidden, whole.seen - hidden))
    total = jnp.sum(scored * _crps(found.error, found.variance), axis=(0, 1))
    error = jnp.log(dot(need, divide(total, scored.sum(axis=(0, 1)))) + jnp.finfo(need.dtype).eps)
    return error - _LIKELIHOOD_SHARE * divide(jnp.sum(weight * found.log_evidence), shown.sum())


def _crps(error: jax.Array, variance: jax.Array) -> jax.Array:
    """The continuous ranked probability score of a normal forecast, in the unit of its error."""
    deviation = jnp.sqrt(variance + jnp.finfo(error.dtype).eps ** 2)
    z = error / deviation
    return deviation * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)


def _spreads(found: _Predictions, held_out: _HeldOut, num_seen: jax.Array) -> jax.Array:
    """The factors (d,) by which 1.96 deviations come to hold 95% of each column's cells.

    The logarithm of each has a variance of about 1 / m, from m distinct hidden cells, which are at
    most `num_seen` (d,). So it is shrunk to the columns' median, as James and Stein would.
    """
    is_scored = lax.collapse(held_out.hidden * held_out.weight[..., None] > 0, 0, 2)
    scores = lax.collapse(divide(abs(found.error), jnp.sqrt(found.variance)), 0, 2)
    bound = jnp.nanquantile(jnp.where(is_scored, scores, jnp.nan), _COVERAGE, axis=0) / _DEVIATIONS
    logs = jnp.log(jnp.clip(jnp.where(bound > 0, bound, jnp.nan), *_SPREADS))
    usual = jnp.nan_to_num(jnp.nanmedian(logs))
    excess, count = jnp.nan_to_num(logs - usual), is_scored.sum(axis=0, dtype=scores.dtype)
    return jnp.exp(usual + excess * (1 - 1 / (1 + jnp.minimum(count, num_seen) * excess**2)))
