"""Implicit differentiation of a projection, from the optimality conditions on its support.

With edges `E` between the vertices of the support, the residual `r` satisfies `E @ r = 0`.
Differentiating that gives a least-squares system for the weights' tangent, which `_support`
solves. The squared distance needs no solve, since the weights are optimal.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import dot, with_tangents
from asx_jax._runtime import in_blocks
from asx_jax.projection._code import Code, Status
from asx_jax.projection._frame import find_residual
from asx_jax.projection._hull import Hull, make_hull
from asx_jax.projection._ops import Batched, Ops, Sequential
from asx_jax.projection._schedule import Schedule, by_schedule, for_each_row
from asx_jax.projection._support import (
    System,
    count_slots,
    factor_supports,
    heaviest_slot,
    solve_systems,
)

_CACHED_FLOATS, _LEAST_BLOCK = 2**18, 64

Solver = Callable[[jax.Array, jax.Array, Any], tuple[Code, Any]]
Pair = tuple[jax.Array, jax.Array]


def with_implicit_derivative(solver: Solver, schedule: Schedule) -> Solver:
    """Give derivatives of every order to `solver(vertices (p, d), points (n, d), options)`.

    The solver returns a `Code` whose weights sum to 1, and anything else that has no derivative.
    Give it the vertices and the points as they are: centring them would lose the small ones.
    """

    def differentiable(vertices: jax.Array, points: jax.Array, options: Any) -> tuple[Code, Any]:
        code, extra = solver(*lax.stop_gradient((vertices, points, options)))
        weights, sq_distance = with_tangents(
            functools.partial(_tangents, schedule),
            (code.weights, code.sq_distance),
            (vertices, points, code),
        )
        return dataclasses.replace(code, weights=weights, sq_distance=sq_distance), extra

    return differentiable


def to_dense(
    indices: jax.Array, values: jax.Array, size: int, schedule: Schedule = "auto"
) -> jax.Array:
    """Values (n, k) at indices (n, k), as rows (n, size). An accelerator gets no scatter."""

    def scatter(indices: jax.Array, values: jax.Array) -> jax.Array:
        empty = jnp.zeros_like(values, shape=size)
        return empty.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    def compare(indices: jax.Array, values: jax.Array) -> jax.Array:
        return Batched.spread(indices, values, size)

    return by_schedule(schedule, jax.vmap(scatter), jax.vmap(compare), indices, values)


def _from_dense(indices: jax.Array, rows: jax.Array, schedule: Schedule) -> jax.Array:
    return by_schedule(schedule, jax.vmap(Sequential.take), jax.vmap(Batched.take), rows, indices)


def _tangents(schedule: Schedule, values: Pair, primals: Any, tangents: Any) -> Pair:
    """The tangents of the weights (n, k) and of the squared distances (n,)."""
    (vertices, points, code), (d_vertices, d_points, _) = primals, tangents
    vertices = jnp.where(jnp.isfinite(vertices), vertices, 0)
    hull = make_hull(lax.stop_gradient(vertices))
    rows = points, d_points, dataclasses.replace(code, weights=values[0])
    block = functools.partial(_block_tangents, schedule, hull, vertices, d_vertices)
    size = max(_LEAST_BLOCK, _CACHED_FLOATS // (sum(vertices.shape) + code.weights.shape[1]))
    if len(points) <= 4 * size:
        return block(rows)
    # On a CPU, fresh memory costs more than the arithmetic. So the rows go through in blocks that
    # fit its cache, and if possible need no padding, and reverse mode stores nothing.
    size = next((each for each in range(size, size // 2, -1) if len(points) % each == 0), size)
    cached = functools.partial(in_blocks, jax.checkpoint(block, prevent_cse=False), size=size)
    return by_schedule(schedule, cached, block, rows)


def _block_tangents(
    schedule: Schedule, hull: Hull, vertices: jax.Array, d_vertices: jax.Array, rows: Any
) -> Pair:
    points, d_points, code = rows
    valid = (code.status != Status.INVALID.value)[:, None]
    dense = to_dense(code.indices, code.weights, len(vertices), schedule)
    points = jnp.where(valid, points, 0)
    residual = _residuals(schedule, vertices, points, code.indices, code.weights)
    residual = jnp.where(valid, residual, 0)
    d_residual = jnp.where(valid, d_points - dot(dense, d_vertices), 0)  # with the weights fixed

    # Each row works in a unit of its own, since the system holds squares of lengths.
    unit = lax.stop_gradient(dot(dense, jnp.abs(vertices).max(axis=1, keepdims=True)))
    unit = jnp.where(unit > 0, unit, 1)
    factor = factor_supports(hull, code.indices, code.weights, schedule)
    # What rounding left of the residual along the support would swamp the small columns.
    system = System(
        code.indices, code.weights, factor, unit[:, 0], residual / unit, 0 * code.weights
    )
    normal = solve_systems(hull, system, schedule, solved=True)[0]
    normal = with_tangents(lambda _, __, tangent: tangent, normal, system.vector)
    d_scores = _from_dense(code.indices, dot(normal, d_vertices.T), schedule) / unit
    _, d_weights = _solve_on_support(
        schedule, hull, vertices, system, (d_residual / unit, d_scores)
    )
    return d_weights, 2 * jnp.sum(residual * d_residual, axis=1)


def _residuals(
    schedule: Schedule,
    vertices: jax.Array,
    points: jax.Array,
    indices: jax.Array,
    weights: jax.Array,
) -> jax.Array:
    """`points - weights @ vertices[indices]`, which a matmul would lose far from the origin."""

    def one(ops: Ops, vertices: jax.Array, row: tuple[jax.Array, ...]) -> jax.Array:
        return find_residual(ops, vertices, row[0], row[1], row[2], count_slots(ops, row[2]))[0]

    rows = points, indices, weights
    found = for_each_row(one, vertices, rows, schedule=schedule, footprint=4 * sum(vertices.shape))
    return with_tangents(functools.partial(_residuals_tangent, schedule), found, (vertices, *rows))


def _residuals_tangent(schedule: Schedule, _: jax.Array, primals: Any, tangents: Any) -> jax.Array:
    (vertices, _, indices, weights), (d_vertices, d_points, _, d_weights) = primals, tangents
    dense = functools.partial(to_dense, indices, size=len(vertices), schedule=schedule)
    moved = dot(dense(weights), d_vertices) + dot(dense(d_weights), vertices)
    return d_points - moved


def _solve_on_support(
    schedule: Schedule, hull: Hull, vertices: jax.Array, system: System, given: Pair
) -> Pair:
    """Split vectors (n, d) into a move within each support and a remainder.

    The remainder's inner products with the support, plus the given scores (n, k), are level.

    Returns:
        The remainders (n, d), and the changes of weights (n, k) that make the moves.
    """
    system, width = lax.stop_gradient(system), vertices.shape[1]
    indices, weights, unit = system.indices, system.weights, system.unit[:, None]
    heaviest = jax.vmap(functools.partial(heaviest_slot, Sequential))(weights)
    anchor = lax.broadcasted_iota(jnp.int32, weights.shape, 1) == heaviest[:, None]
    free = (weights > 0) & ~anchor

    def balanced(changes: jax.Array) -> jax.Array:
        changes = jnp.where(free, changes, 0)
        return jnp.where(anchor, -changes.sum(axis=1, keepdims=True), changes)

    def along_edges(scores: jax.Array) -> jax.Array:
        return jnp.where(free, scores - jnp.where(anchor, scores, 0).sum(axis=1, keepdims=True), 0)

    # The augmented system of least squares, with the identity on the slots that cannot change.
    def multiply(x: jax.Array) -> jax.Array:
        remainder, changes = x[:, :width], x[:, width:]
        moved = dot(to_dense(indices, balanced(changes), len(vertices), schedule), vertices)
        scores = along_edges(_from_dense(indices, dot(remainder, vertices.T), schedule) / unit)
        return jnp.hstack([remainder + moved / unit, jnp.where(free, scores, changes)])

    def solve(_: Any, b: jax.Array) -> jax.Array:
        scores = jnp.where(free, -b[:, width:], 0)
        x = solve_systems(hull, system._replace(vector=b[:, :width], scores=scores), schedule)
        return jnp.hstack([x[0], jnp.where(free, x[1], b[:, width:])])

    b = jnp.hstack([given[0], -along_edges(given[1])])
    x = lax.custom_linear_solve(multiply, b, solve, symmetric=True)
    return x[:, :width], balanced(x[:, width:])
