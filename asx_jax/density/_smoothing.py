"""Smoothing the simplices' covariances, and choosing how much by cross-validation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm

from asx_jax._linalg import divide, dot
from asx_jax.density._cells import Cells
from asx_jax.density._gaussian import rounding
from asx_jax.density._posterior import FactorMixture, Observation, View, map_rows
from asx_jax.density._student import EMPTY
from asx_jax.projection import Schedule

NUM_FOLDS, _NUM_RUNS = 5, 40
_HIDDEN = 0.2  # of a held-out row's cells, where there are no gaps to imitate
_LIKELIHOOD_SHARE = 0.25
_SWEEPS = 6

# The four shares of `fit_density` and the temperature: the search's start, first step and limits.
_START = np.array([0.7, 0.3, 0.03, 0.3, 1.5])
_STEP = np.log([0.6, 2.0, 3.0, 0.3, 1.6])
_LEAST, _MOST = np.array([1e-3, 1e-4, 1e-5, 1e-7, 1.0]), np.array([8.0, 8.0, 1.0, 2.0, 64.0])


def smooth(cells: Cells, settings: jax.Array) -> FactorMixture:
    """The mixture for settings (5,): four shares, as `fit_density` has them, and a temperature."""
    local, residual, overall, ridge, temperature = settings
    covariance = residual * cells.residual + overall * cells.overall
    is_used = cells.mass > 0
    logits = jnp.where(is_used, jnp.log(jnp.where(is_used, cells.mass, 1)), EMPTY)
    return FactorMixture(
        log_probability=jax.nn.log_softmax(logits),
        # The means shrink as the share of all rows grows, so that at 1 they are one distribution.
        mean=jnp.sqrt(jnp.maximum(1 - overall, 0)) * cells.mean,
        factor=jnp.sqrt(local) * cells.factor,
        covariance=covariance + jnp.diag(ridge + rounding(covariance)),
        temperature=temperature,
    )


def folds(weight: jax.Array) -> jax.Array:
    """The fold (n,) of each row. Rows are dealt in runs, since adjacent ones are often alike."""
    rank = jnp.cumsum(weight > 0, dtype=jnp.int32)
    return (rank - 1) // jnp.maximum(rank[-1] // _NUM_RUNS, 1) % NUM_FOLDS


class HeldOut(NamedTuple):
    """Rows to predict some cells of."""

    observed: Observation  # (n, d), as in the table
    hidden: jax.Array  # (n, d): 1 for a cell to predict, else 0
    weight: jax.Array  # (n,)


def hold_out(key: jax.Array, observed: Observation, weight: jax.Array, size: int) -> HeldOut:
    """The first `size` rows that have weight. Each hides the next one's gaps, or random cells."""
    index = lax.top_k((weight > 0).astype(weight.dtype), min(size, len(weight)))[1]
    observed = jax.tree.map(lambda leaf: leaf[index], observed)
    gaps = observed.seen * (1 - jnp.roll(observed.seen, -1, axis=0))
    random = observed.seen * jax.random.bernoulli(key, _HIDDEN, gaps.shape)
    is_imitated = gaps.any(axis=1) & (gaps != observed.seen).any(axis=1)
    return HeldOut(observed, jnp.where(is_imitated[:, None], gaps, random), weight[index])


def choose(
    cells: Cells,
    held_out: HeldOut,
    ridge: jax.Array,
    given: jax.Array,
    searches: jax.Array,
    schedule: Schedule,
) -> jax.Array:
    """The best settings (5,), by coordinate search, from each fold's cells and held-out rows.

    Settings that are `given` (5,) stay; the others are NaN there. `ridge` is that of one Gaussian.
    Unless it `searches` (), it returns its start.
    """
    is_free = jnp.isnan(given)
    least, most = (np.log(limit).astype(given.dtype) for limit in (_LEAST, _MOST))

    def settings(logs: jax.Array) -> jax.Array:
        return jnp.where(is_free, jnp.exp(logs), given)

    def attempt(turn: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        best, least_loss, step = state
        is_moved = (jnp.arange(len(given)) == (turn - 1) % len(given)) & (turn > 0)
        trial = jnp.clip(best + jnp.where(is_moved, step, 0), least, most)
        loss = _loss(cells, held_out, settings(trial), schedule)
        is_better = loss < least_loss
        step = jnp.where(is_moved, jnp.where(is_better, 1.3 * step, -0.7 * step), step)
        return jnp.where(is_better, trial, best), jnp.fmin(loss, least_loss), step

    start = jnp.log(jnp.asarray(_START, given.dtype).at[3].multiply(ridge))
    state = (start, jnp.asarray(jnp.inf, given.dtype), jnp.asarray(_STEP, given.dtype))
    return settings(
        lax.fori_loop(np.int32(0), searches * np.int32(1 + _SWEEPS * len(given)), attempt, state)[0]
    )


def _loss(cells: Cells, held_out: HeldOut, settings: jax.Array, schedule: Schedule) -> jax.Array:
    """The log of the hidden cells' mean CRPS, less a part of the other cells' mean log density."""

    def of_row(view: View, shown: Observation, whole: Observation, hidden: jax.Array) -> jax.Array:
        mean, variance, log_evidence, _ = view.summarise(shown.values)
        score = _crps(whole.values - mean, variance + whole.variance)
        return jnp.stack([dot(hidden, score), hidden.sum(), log_evidence, view.size])

    def of_fold(fold: tuple[Cells, HeldOut]) -> jax.Array:
        cells, (whole, hidden, weight) = fold
        shown = whole._replace(values=whole.values * (1 - hidden), seen=whole.seen - hidden)
        rows = map_rows(of_row, smooth(cells, settings), None, (shown, whole, hidden), schedule)
        return dot(weight, rows)

    score, num_hidden, log_evidence, num_shown = lax.map(of_fold, (cells, held_out)).sum(axis=0)
    error = jnp.log(jnp.where(num_hidden > 0, divide(score, num_hidden), 1))
    return error - _LIKELIHOOD_SHARE * divide(log_evidence, num_shown)


def _crps(error: jax.Array, variance: jax.Array) -> jax.Array:
    """The continuous ranked probability score of a normal forecast, in the unit of its error."""
    deviation = jnp.sqrt(variance + jnp.finfo(error.dtype).eps ** 2)
    z = error / deviation
    return deviation * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
