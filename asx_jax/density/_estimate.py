"""The stages of `fit_density`, as plain JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import divide, dot, relative
from asx_jax.density._cells import Cells, Training, summarise
from asx_jax.density._fill import fill
from asx_jax.density._gaussian import LARGEST_BATCHED
from asx_jax.density._posterior import Observation, Posterior
from asx_jax.density._smoothing import NUM_FOLDS, choose, folds, hold_out, smooth
from asx_jax.projection import Schedule
from asx_jax.sphere import from_moments, weighted_moments

_HELD_OUT_ROWS, _HELD_OUT_CELLS = 512, 2**14  # the most of either

Table = tuple[jax.Array, jax.Array, jax.Array]  # the rows (n, d), their noise, their weights (n,)


class Columns(NamedTuple):
    """The columns' `center` and `scale` (d,), and the last two results of `fill`."""

    center: jax.Array
    scale: jax.Array
    uncertainty: jax.Array
    ridge: jax.Array


class Placed(NamedTuple):
    """The filled rows (n, d), their points (n, d) of the complex, and simplices and lengths."""

    rows: jax.Array
    points: jax.Array
    simplex: jax.Array
    length: jax.Array


def _usable(table: Table) -> tuple[jax.Array, jax.Array]:
    """Which cells (n, d) to learn from, and the rows' weights (n,): 0 for an empty or bad row."""
    rows, noise, weight = table
    seen = ~jnp.isnan(rows)
    is_sound = jnp.isfinite(rows) & jnp.isfinite(noise) & (noise >= 0)
    is_used = (is_sound | ~seen).all(axis=1) & seen.any(axis=1) & jnp.isfinite(weight)
    weight = jnp.where(is_used & (weight > 0), weight, 0)
    return seen & (weight > 0)[:, None], relative(weight, weight.max())


def _observe(table: Table, seen: jax.Array, center: jax.Array, scale: jax.Array) -> Observation:
    values, noise = (
        jnp.where(seen, x, 0) / scale[None] for x in (table[0] - center[None], table[1])
    )
    return Observation(values, seen.astype(values.dtype), noise**2)


def _shuffled(key: jax.Array, weight: jax.Array) -> jax.Array:
    """A random order (n,) of the rows, with those of no weight last."""
    return jnp.argsort(jax.random.uniform(key, weight.shape, weight.dtype) - (weight > 0) * 1.0)


def first_fill(key: jax.Array, table: Table, *, standardize: bool) -> tuple[Any, ...]:
    """The `Columns`, the filled rows (n, d), and the weights (n,) of those that are of use."""
    table = lax.stop_gradient(table)
    (seen, weight), dtype = _usable(table), table[0].dtype
    by_column = jax.vmap(lambda x, share: weighted_moments(x[:, None], share), 1)
    moments = by_column(jnp.where(seen, table[0], 0), jnp.where(seen, weight[:, None], 0))
    moments = jax.tree.map(jnp.ravel, moments)
    # That map's scale is the root of the total variance, after any standardising.
    sphere, width = from_moments("stereographic", standardize, moments, dtype), seen.shape[1]
    common = jnp.full(width, sphere.scale * width**-0.5)
    center, scale = sphere.center, common if sphere.column_scale is None else sphere.column_scale

    order_key, fill_key = jax.random.split(jax.random.fold_in(key, 1))
    observed, order = _observe(table, seen, center, scale), _shuffled(order_key, weight)
    filled, *found = fill(fill_key, *jax.tree.map(lambda leaf: leaf[order], (observed, weight)))
    filled = center[None] + scale[None] * jnp.zeros_like(filled).at[order].set(filled)
    return Columns(center, scale, *found), jnp.where(observed.is_exact, table[0], filled), weight


def refill(
    columns: Columns, rows: tuple[jax.Array, jax.Array, Posterior]
) -> tuple[Columns, jax.Array]:
    """The rows (n, d) as a density has filled them, and their uncertainty rescaled to its own."""
    before, weight, found = lax.stop_gradient(rows)
    is_used = (weight > 0)[:, None] & jnp.isfinite(found.variance)
    variance = dot(weight / weight.sum(), jnp.where(is_used, found.variance, 0)) / columns.scale**2
    ratio = jnp.sqrt(divide(variance, jnp.diagonal(columns.uncertainty))).astype(before.dtype)
    uncertainty = jnp.outer(ratio, ratio) * columns.uncertainty
    return columns._replace(uncertainty=uncertainty), jnp.where(is_used, found.mean, before)


def estimate(
    key: jax.Array,
    columns: Columns,
    given: tuple[jax.Array, jax.Array],
    searches: jax.Array,
    rows: tuple[Table, Placed],
    *,
    count: int,
    rank: int,
    tunes: bool,
    schedule: Schedule,
) -> tuple[Any, ...]:
    """A density's fields from `logits` on, for `count` simplices.

    Settings that are not `given` need `tunes`, and stay at their start unless it `searches`.
    """
    (table, placed), settings = lax.stop_gradient((rows, jnp.append(*given)))
    (seen, weight), (center, scale, uncertainty, ridge) = _usable(table), columns
    order_key, start_key, hide_key = jax.random.split(jax.random.fold_in(key, 2), 3)
    observed, order = _observe(table, seen, center, scale), _shuffled(order_key, weight)
    shuffled = jax.tree.map(lambda x: x[order], (observed, placed, weight, folds(weight)))
    observed, placed, weight, fold = shuffled
    filled, residual = (
        jnp.where(weight[:, None] > 0, (placed.rows - x) / scale[None], 0).astype(weight.dtype)
        for x in (center[None], placed.points)
    )

    def without(left_out: jax.Array) -> Cells:
        kept = jnp.where(fold == left_out, 0, weight)
        training = Training(filled, residual, placed.simplex, kept, uncertainty)
        return summarise(start_key, training, ridge, count, rank)

    # One fold of a wide table holds cells enough. Fold -1 is empty, and gives the final statistics.
    num_folds = 0 if not tunes else NUM_FOLDS if len(center) <= LARGEST_BATCHED else 1
    numbers = jnp.arange(-1, num_folds, dtype=fold.dtype)
    cells = lax.map(without, numbers)
    if tunes:
        size = min(_HELD_OUT_ROWS, _HELD_OUT_CELLS // len(center), len(weight)) // num_folds
        held_out = jax.vmap(
            lambda k: hold_out(
                jax.random.fold_in(hide_key, k), observed, weight * (fold == k), size
            )
        )(numbers[1:])
        of_folds = jax.tree.map(lambda leaf: leaf[1:], cells)
        settings = choose(of_folds, held_out, ridge, settings, searches, schedule)
    mixture = smooth(jax.tree.map(lambda leaf: leaf[0], cells), settings)
    shared = lax.linalg.cholesky(mixture.covariance).T
    reach = jnp.where(weight > 0, placed.length, 0).max().astype(weight.dtype)
    return *mixture[:3], shared, settings[4], settings[:4], reach
