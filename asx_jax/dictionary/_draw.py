"""Choosing rows, which the mesh axes `axes` may divide: samples and k-means++ seeds."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import dot, relative
from asx_jax._runtime import Axes, pmax
from asx_jax.dictionary._block_coordinate import into_ball

WeightedPoints = tuple[jax.Array, jax.Array]
"""Points (n, d) and their weights (n,)."""


class Pool(NamedTuple):
    """This device's rows, ready to draw from."""

    points: jax.Array  # (n, d), all finite
    weight: jax.Array  # (n,): at most 1, and 0 for padding and for bad rows
    cumulative: jax.Array  # (n,): the running sum of `weight`
    extent: jax.Array  # on every device, the rows from this one on have no weight
    invalid: jax.Array  # whether any device had a bad row


def without_bad_rows(
    points: jax.Array, weight: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Points (n, d) and weights (n,) with bad rows set to zero, and whether there were any."""
    good = jnp.isfinite(points).all(axis=1) & jnp.isfinite(weight) & (weight >= 0)
    invalid = (~good & (weight != 0)).any()
    return jnp.where(good[:, None], points, 0), jnp.where(good, weight, 0), invalid


def make_pool(points: jax.Array, weight: jax.Array, axes: Axes) -> Pool:
    """Prepare points (n, d) with weights (n,)."""
    points, weight, invalid = without_bad_rows(points, weight)
    largest = pmax(lax.stop_gradient(weight.max()), axes)
    weight = relative(weight, largest)
    invalid = (pmax(invalid.astype(jnp.int32), axes) > 0) | (largest == 0)
    extent = jnp.where(weight > 0, jnp.arange(len(weight), dtype=jnp.int32) + 1, 0).max()
    return Pool(points, weight, jnp.cumsum(weight), pmax(extent, axes), invalid)


def rows_per_device(pool: Pool, size: int, axes: Axes) -> int:
    """How many of a sample of `size` rows each device holds."""
    return min(len(pool.points), -(-size // lax.psum(1, axes)))


def draw_rows(key: jax.Array, pool: Pool, size: int, axes: Axes) -> tuple[jax.Array, jax.Array]:
    """This device's part of a sample: row numbers (m,) and weights (m,). All rows, if they fit.

    One row comes from each of `size` equal slices of the total weight, so a sample of rows that
    are sorted by class holds every class in its proportion. Padding repeats a row that has weight.
    """
    count = rows_per_device(pool, size, axes)
    places, weight = jnp.arange(count, dtype=jnp.int32), pool.weight[:count]
    every = jnp.where(weight > 0, places, lax.argmax(pool.weight, 0, jnp.int32)), weight
    if count == len(pool.points):
        return every
    shape, total = (lax.psum(1, axes), count), pool.cumulative[-1]
    jitter = jax.random.uniform(key, shape, total.dtype)[_device_index(axes)]
    rows = _rows_at(pool, (places.astype(total.dtype) + jitter) / count * total)
    drawn = rows, jnp.where(pool.weight[rows] > 0, total / count, 0)
    return jax.tree.map(functools.partial(jnp.where, pool.extent <= count), every, drawn)


def seed_bases(key: jax.Array, pool: Pool, num_bases: int, axes: Axes) -> jax.Array:
    """k-means++ on a sample: each basis is a row, drawn by its squared distance from the others."""
    size = max(1024, 8 * num_bases)
    uniform = jax.random.uniform(key, (size + num_bases,), pool.weight.dtype)
    points, mine = _sample_in_place(uniform[:size], pool, axes)
    sq_lengths, places = jnp.sum(points**2, axis=1), jnp.arange(size, dtype=jnp.int32)
    tiny = jnp.finfo(points.dtype).eps ** 2  # once every distinct row is a basis, draw evenly

    def pick(sq_distance: jax.Array, uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
        cumulative = jnp.cumsum(jnp.where(mine, jnp.maximum(sq_distance, tiny), 0))
        before, total = _across_devices(cumulative[-1], axes)
        # The first row to reach the draw; or, if rounding lets none, the last.
        merit = jnp.where(before + cumulative >= uniform * total, 2 * size - places, places)
        basis, _ = best_row(points, jnp.where(mine, merit, -1), axes)
        to_basis = sq_lengths - 2 * dot(points, basis) + dot(basis, basis)
        return jnp.minimum(sq_distance, to_basis), basis

    longest = pmax(lax.stop_gradient(jnp.where(mine, sq_lengths, 0).max()), axes)
    farthest = jnp.zeros_like(sq_lengths) + 4 * longest
    return into_ball(lax.scan(pick, farthest, uniform[size:])[1])


def _sample_in_place(jitter: jax.Array, pool: Pool, axes: Axes) -> tuple[jax.Array, jax.Array]:
    """A sample (m, d) of all devices' rows, however divided, and which (m,) this device holds."""
    own = pool.cumulative[-1]
    before, total = _across_devices(own, axes)
    positions = (jnp.arange(len(jitter), dtype=own.dtype) + jitter) / len(jitter) * total - before
    rows = _rows_at(pool, positions)
    return pool.points[rows], (positions >= 0) & (positions < own) & (pool.weight[rows] > 0)


def _across_devices(own: jax.Array, axes: Axes) -> tuple[jax.Array, jax.Array]:
    """The sums of a number over the devices before this one, and over them all."""
    devices = jnp.arange(lax.psum(1, axes))
    each = lax.psum(jnp.where(devices == _device_index(axes), own, 0), axes)
    return jnp.where(devices < _device_index(axes), each, 0).sum(), each.sum()


def _rows_at(pool: Pool, positions: jax.Array) -> jax.Array:
    rows = jnp.searchsorted(pool.cumulative, positions, side="right")
    return jnp.minimum(rows, len(pool.points) - 1)


def best_row(points: jax.Array, merit: jax.Array, axes: Axes) -> tuple[jax.Array, jax.Array]:
    """The row of `points` (n, d) with the highest `merit` (n,) on any device, and that merit."""
    row = jnp.argmax(merit)
    mine = lax.stop_gradient(merit[row])
    best = pmax(mine, axes)
    winner = pmax(jnp.where(mine == best, _device_index(axes), 0), axes)
    return lax.psum(jnp.where(_device_index(axes) == winner, points[row], 0), axes), best


def _device_index(axes: Axes) -> jax.Array | int:
    return lax.axis_index(axes) if axes else 0
