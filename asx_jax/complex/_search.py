"""One point's best-first search of a complex: on inner products, and then in its own space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax.complex._bounds import Factors, rounding
from asx_jax.projection import (
    WEIGHT_TOLERANCE,
    Code,
    Hull,
    Ops,
    Status,
    estimate_simplex,
    measure,
    solve_simplex,
)

Row = tuple[jax.Array, ...]  # a point (d,), its length, its inner products (p,), its bounds (T,)
Found = tuple[Code, jax.Array]  # an answer, and its simplex


class Tables(NamedTuple):
    """What every point reads. The rows are floats, so that a matmul can look them up."""

    bases: jax.Array  # (p, d)
    scale: jax.Array
    vertices: jax.Array  # (T, k)
    mask: jax.Array  # (T, k)
    gram: jax.Array  # (T, k * k)
    rank: jax.Array  # (T,): a tie goes to the lowest


def make_tables(hull: Hull, factors: Factors) -> Tables:
    count = len(factors.mask)
    rank = factors.mask.sum(axis=1, dtype=jnp.int32) * count + jnp.arange(count, dtype=jnp.int32)
    rows = (factors.vertices, factors.mask, factors.gram)
    floats = (leaf.reshape(count, -1).astype(hull.scale.dtype) for leaf in rows)
    return Tables(hull.vertices, hull.scale, *floats, rank)  # type: ignore[call-arg]


class _Visit(NamedTuple):
    """What solving one simplex gave."""

    value: jax.Array  # what is minimised
    error: jax.Array  # values within this of each other tie
    ceiling: jax.Array  # a simplex whose bound is above this is further away
    weights: jax.Array  # (k,)
    sq_distance: jax.Array
    status: jax.Array


def _best_first(
    ops: Ops,
    tables: Tables,
    bounds: jax.Array,
    solve: Callable[[jax.Array, jax.Array, jax.Array], _Visit],
    needed: jax.Array,
) -> tuple[jax.Array, _Visit, jax.Array]:
    """The nearest simplex, its `solve(vertices, mask, gram)`, and the value of the runner-up."""
    k = tables.mask.shape[1]

    def solve_at(t: jax.Array) -> _Visit:
        vertices, mask = ops.at(tables.vertices, t).astype(jnp.int32), ops.at(tables.mask, t) > 0
        return solve(vertices, mask, ops.at(tables.gram, t).reshape(k, k))

    def lowest(bounds: jax.Array, ceiling: jax.Array) -> jax.Array:
        return ops.argmax(jnp.where(bounds < ceiling, -bounds, -jnp.inf))

    def visit(state: Any) -> Any:
        bounds, t, (simplex, best, second) = state
        new = solve_at(t)
        tie = jnp.maximum(new.error, best.error)
        preferred = ops.at(tables.rank, t) < ops.at(tables.rank, simplex)
        better = new.value < best.value + jnp.where(preferred, tie, -tie)
        better |= (new.value == best.value) & preferred
        second = jnp.minimum(second, jnp.where(better, best.value, new.value))
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), new, best)
        bounds = ops.put(bounds, t, infinity)
        return bounds, lowest(bounds, best.ceiling), (jnp.where(better, t, simplex), best, second)

    def unfinished(state: Any) -> jax.Array:
        bounds, t, (_, best, _) = state
        return needed & (ops.at(bounds, t) < best.ceiling)

    infinity = jnp.full_like(bounds[0], jnp.inf)
    first = lowest(bounds, infinity)
    zero, invalid = jnp.zeros_like(infinity), jnp.full_like(first, Status.INVALID.value)
    nothing = _Visit(infinity, zero, infinity, jnp.full(k, zero), infinity, invalid)
    return lax.while_loop(unfinished, visit, (bounds, first, (first, nothing, infinity)))[2]


def first_search(ops: Ops, tables: Tables, row: Row) -> tuple[Found, jax.Array, None]:
    """Search on inner products, and say whether the answer is in doubt."""
    point, length, target, bounds = row
    largest, k = ops.max(jnp.abs(target)), tables.mask.shape[1]
    tie, margin = 4 * jnp.finfo(target.dtype).eps * (1 + largest), rounding(largest)

    def solve(vertices: jax.Array, mask: jax.Array, gram: jax.Array) -> _Visit:
        local = ops.take(target, vertices)
        found = estimate_simplex(ops, gram, local, len(point), mask=mask, length=length)
        status = jnp.where(found.certain, found.status, Status.STALLED.value).astype(jnp.int32)
        return _Visit(found.excess, tie, found.excess + margin, found.weights, 0 * tie, status)

    valid = jnp.isfinite(largest)
    simplex, best, second = _best_first(ops, tables, bounds, solve, valid)
    vertices, mask = ops.at(tables.vertices, simplex), ops.at(tables.mask, simplex)
    indices = vertices.astype(jnp.int32)
    weights, sq_distance, reached = measure(ops, tables.bases, point, indices, best.weights, k)

    # Of more vertices than can be independent, any weights that reach the point will do.
    exact = (best.status == Status.OPTIMAL.value) | (reached & (ops.sum(mask) > len(point) + 1))
    allowed = WEIGHT_TOLERANCE[point.dtype] * (sq_distance / tables.scale / tables.scale)
    chosen = (second > best.value + 2 * margin) | (margin < allowed)
    status = jnp.where(exact & chosen, Status.OPTIMAL.value, Status.STALLED.value)
    best = best._replace(weights=weights, sq_distance=sq_distance, status=status)
    return _found(ops, tables, simplex, best), valid & ~(exact & chosen), None


def second_search(ops: Ops, tables: Tables, resumed: tuple[Row, None]) -> Found:
    """Search again, with each simplex solved and compared in the points' own space."""
    (point, length, target, bounds), _ = resumed
    largest = ops.max(jnp.abs(target))

    def solve(vertices: jax.Array, mask: jax.Array, _: jax.Array) -> _Visit:
        corners = jax.vmap(lambda vertex: ops.at(tables.bases, vertex))(vertices)
        found = solve_simplex(ops, corners, mask, point)
        reach = (found.distance + found.error) / tables.scale
        ceiling = (reach - length) * (reach + length) + rounding(largest + length * length)
        ceiling = jnp.where(jnp.isnan(ceiling), jnp.inf, ceiling)
        error = found.error + 4 * jnp.finfo(point.dtype).eps * found.distance
        return _Visit(found.distance, error, ceiling, *found[:3])

    simplex, best, _ = _best_first(ops, tables, bounds, solve, jnp.isfinite(largest))
    return _found(ops, tables, simplex, best)


def _found(ops: Ops, tables: Tables, simplex: jax.Array, best: _Visit) -> Found:
    valid = jnp.isfinite(best.value) & jnp.isfinite(best.sq_distance)
    simplex = jnp.where(valid, simplex, 0)
    first = (lax.iota(jnp.int32, len(best.weights)) == 0).astype(best.weights.dtype)
    code = Code(
        indices=ops.at(tables.vertices, simplex).astype(jnp.int32),
        weights=jnp.where(valid, best.weights, first),
        sq_distance=jnp.where(valid, best.sq_distance, jnp.inf),
        gap=jnp.zeros_like(best.value),
        status=jnp.where(valid, best.status, Status.INVALID.value).astype(jnp.int32),
    )
    return code, simplex
