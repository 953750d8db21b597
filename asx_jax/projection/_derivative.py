"""Implicit differentiation of a projection, from the optimality conditions on its support.

With edges `E` between the vertices of the support, the residual `r` satisfies `E @ r = 0`.
Differentiating that gives a least-squares system for the weights' tangent. The squared distance
needs no solve, since the weights are optimal.

Like the projection, that system has two stages. The normal equations cost k d for a support of k,
and are refined in the points' own space. Where they are too ill-conditioned for that to converge at
once, the edges are orthogonalised there instead, which costs k^2 d.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import dot, with_tangents
from asx_jax._runtime import in_blocks, resize
from asx_jax.projection._code import Code, Status
from asx_jax.projection._first_stage import find_residual, score_error
from asx_jax.projection._hull import Hull, make_hull, whole_lanes
from asx_jax.projection._ops import BATCHED, SEQUENTIAL, Ops
from asx_jax.projection._schedule import Attempt, Schedule, by_schedule, for_each_row
from asx_jax.projection._second_stage import orthogonalise

_CACHED_FLOATS, _LEAST_BLOCK = 2**18, 64

Pair = tuple[jax.Array, jax.Array]

_ROUNDINGS = 64  # a bound on the error that the normal equations may leave; it is seldom near
_UNREFINED = 1024  # the same for one turn, which is then as accurate as the weights themselves
_FEW, _MANY = 16, 64  # slots, for a first and a second try


class Decomposed(NamedTuple):
    """A vector as a move within a support, and what is left."""

    remainder: jax.Array  # (d,)
    changes: jax.Array  # (k,): of the weights, which make the move


class SupportFactor(NamedTuple):
    """The inverse Cholesky factor of the edges' inner products, in s slots."""

    rows: jax.Array  # (s, s): changes of weights whose moves are orthonormal
    used: jax.Array  # how many slots the support reaches over; 0 if that is more than s
    origin: jax.Array  # the index of the heaviest vertex
    rate: jax.Array  # the fraction of a solution's error that a turn of refinement leaves


class System(NamedTuple):
    """Take a move along the edges from `vector`, until each one's product with it is `-scores`."""

    indices: jax.Array  # (k,)
    weights: jax.Array  # (k,). The edges lead from the heaviest vertex to the others with weight
    factor: SupportFactor
    unit: jax.Array  # the length that edges are measured in
    vector: jax.Array  # (d,)
    scores: jax.Array  # (k,): 0 in a slot that has no edge


def with_implicit_derivative(
    code: Code, vertices: jax.Array, points: jax.Array, schedule: Schedule
) -> Code:
    """An optimal `code`, whose weights sum to 1, with derivatives of every order.

    Give it the vertices (p, d) and the points (n, d) as they are: centring would lose small ones.
    """
    found, inputs = (code.weights, code.sq_distance), (vertices, points, lax.stop_gradient(code))
    weights, sq_distance = with_tangents(functools.partial(_tangents, schedule), found, inputs)
    return dataclasses.replace(code, weights=weights, sq_distance=sq_distance)


def to_dense(
    indices: jax.Array, values: jax.Array, size: int, schedule: Schedule = "auto"
) -> jax.Array:
    """Values (n, k) at indices (n, k), as rows (n, size). An accelerator gets no scatter."""

    def scatter(indices: jax.Array, values: jax.Array) -> jax.Array:
        empty = jnp.zeros_like(values, shape=size)
        return empty.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    compare = functools.partial(BATCHED.spread, size=size)
    return by_schedule(schedule, jax.vmap(scatter), jax.vmap(compare), indices, values)


def _from_dense(indices: jax.Array, rows: jax.Array, schedule: Schedule) -> jax.Array:
    return by_schedule(schedule, jax.vmap(SEQUENTIAL.take), jax.vmap(BATCHED.take), rows, indices)


def _tangents(schedule: Schedule, values: Pair, primals: Any, tangents: Any) -> Pair:
    """The tangents of the weights (n, k) and of the squared distances (n,)."""
    (weights, _), (vertices, points, code), (d_vertices, d_points, _) = values, primals, tangents
    vertices = jnp.where(jnp.isfinite(vertices), vertices, 0)
    hull = make_hull(lax.stop_gradient(vertices))
    rows = points, d_points, dataclasses.replace(code, weights=weights)
    block = functools.partial(_block_tangents, schedule, hull, vertices, d_vertices)
    size = max(_LEAST_BLOCK, _CACHED_FLOATS // (sum(vertices.shape) + code.weights.shape[1]))
    if len(points) <= 4 * size:
        return block(rows)
    # On a CPU, fresh memory costs more than the arithmetic. So the rows go through in blocks that
    # fit its cache, and if possible need no padding, and reverse mode stores nothing. This second
    # route about doubles the speed of the gradient's first workload in docs/results/projection.md.
    size = next((each for each in range(size, size // 2, -1) if len(points) % each == 0), size)
    cached = functools.partial(in_blocks, jax.checkpoint(block, prevent_cse=False), size=size)
    return by_schedule(schedule, cached, block, rows)


def _block_tangents(
    schedule: Schedule, hull: Hull, vertices: jax.Array, d_vertices: jax.Array, rows: Any
) -> Pair:
    points, d_points, code = rows
    indices, weights = code.indices, code.weights
    valid = (code.status != Status.INVALID.value)[:, None]
    dense = to_dense(indices, weights, len(vertices), schedule)
    residual = _residuals(schedule, vertices, (jnp.where(valid, points, 0), indices, weights))
    residual = jnp.where(valid, residual, 0)
    d_residual = jnp.where(valid, d_points - dot(dense, d_vertices), 0)  # with the weights fixed

    # Each row works in a unit of its own, since the system holds squares of lengths.
    unit = lax.stop_gradient(dot(dense, jnp.abs(vertices).max(axis=1, keepdims=True)))
    unit = jnp.where(unit > 0, unit, 1)
    factor = _factor_supports(hull, indices, weights, schedule)
    # What rounding left of the residual along the support would swamp the small columns.
    system = System(indices, weights, factor, unit[:, 0], residual / unit, 0 * weights)
    normal = _solve_systems(hull, system, schedule, solved=True).remainder
    normal = with_tangents(lambda _, __, tangent: tangent, normal, system.vector)
    d_scores = _from_dense(indices, dot(normal, d_vertices.T), schedule) / unit
    d_weights = _weight_changes(schedule, hull, vertices, system, (d_residual / unit, d_scores))
    return d_weights, 2 * jnp.sum(residual * d_residual, axis=1)


def _residuals(schedule: Schedule, vertices: jax.Array, rows: tuple[jax.Array, ...]) -> jax.Array:
    """`points - weights @ vertices[indices]`, which a matmul would lose far from the origin."""

    def one(ops: Ops, vertices: jax.Array, row: tuple[jax.Array, ...]) -> jax.Array:
        point, indices, weights = row
        support = indices, weights, ops.count_slots(weights > 0)
        residual, _ = find_residual(ops, vertices, point, support)
        return residual

    found = for_each_row(one, vertices, rows, schedule=schedule, footprint=4 * sum(vertices.shape))
    return with_tangents(functools.partial(_residuals_tangent, schedule), found, (vertices, *rows))


def _residuals_tangent(schedule: Schedule, _: jax.Array, primals: Any, tangents: Any) -> jax.Array:
    (vertices, _, indices, weights), (d_vertices, d_points, _, d_weights) = primals, tangents
    dense = functools.partial(to_dense, indices, size=len(vertices), schedule=schedule)
    moved = dot(dense(weights), d_vertices) + dot(dense(d_weights), vertices)
    return d_points - moved


def _weight_changes(
    schedule: Schedule, hull: Hull, vertices: jax.Array, system: System, right_side: Pair
) -> jax.Array:
    """The changes of weights (n, k) that make the part of `vectors` (n, d) within each support.

    The remainder's inner products with the support, plus the `scores` (n, k), are level.
    """
    vectors, scores = right_side
    system, width = lax.stop_gradient(system), vertices.shape[1]
    indices, weights, unit = system.indices, system.weights, system.unit[:, None]
    heaviest = jax.vmap(functools.partial(_heaviest_slot, SEQUENTIAL))(weights)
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
        x = _solve_systems(hull, system._replace(vector=b[:, :width], scores=scores), schedule)
        return jnp.hstack([x.remainder, jnp.where(free, x.changes, b[:, width:])])

    b = jnp.hstack([vectors, -along_edges(scores)])
    x = lax.custom_linear_solve(multiply, b, solve, symmetric=True)
    return balanced(x[:, width:])


def _factor_supports(
    hull: Hull, indices: jax.Array, weights: jax.Array, schedule: Schedule
) -> SupportFactor:
    """The factors of supports (n, k), which all the systems on those supports share."""
    size = min(whole_lanes(indices.shape[1]), _FEW)
    one, footprint = functools.partial(_factor, size=size), 2 * size**2 + len(hull.vertices)
    return for_each_row(one, hull, (indices, weights), schedule=schedule, footprint=footprint)


def _solve_systems(
    hull: Hull, systems: System, schedule: Schedule, *, solved: bool = False
) -> Decomposed:
    """Solve `systems`, which have a leading axis. If they are `solved` but for rounding, refine."""
    k, (p, width) = systems.indices.shape[1], hull.vertices.shape
    first = functools.partial(_by_normal_equations, solved=solved)

    def again(ops: Ops, hull: Hull, system: System, _: Decomposed) -> Attempt:
        factor = _factor(ops, hull, (system.indices, system.weights), size=ops.lanes(min(k, _MANY)))
        return first(ops, hull, system._replace(factor=factor))

    return for_each_row(
        first,
        hull,
        systems,
        schedule=schedule,
        footprint=2 * _FEW * (_FEW + width) + p,
        resume=(again, _by_orthogonalising) if k > _FEW else (_by_orthogonalising,),
        resume_footprint=2 * k * (k + width),
    )


def _factor(ops: Ops, hull: Hull, support: tuple[jax.Array, ...], *, size: int) -> SupportFactor:
    (indices, weights), slots = support, lax.iota(jnp.int32, size)
    needed = ops.count_slots(weights > 0)
    indices, weights = resize(indices, slots.shape), resize(weights, slots.shape)
    count, heaviest = jnp.where(needed > size, 0, needed), _heaviest_slot(ops, weights)
    origin = ops.at(indices, heaviest)

    def extend(slot: jax.Array, factor: jax.Array) -> jax.Array:
        """Add a change of weights that is orthonormal to the earlier ones, as in `_wolfe`."""
        products = hull.gram.edge(ops, indices, origin, ops.at(indices, slot), count)
        change = (slots == slot).astype(weights.dtype) - (slots == heaviest).astype(weights.dtype)
        change -= ops.sandwich(factor, products, slot)
        used = (ops.at(weights, slot) > 0) & (slot != heaviest)
        row = jnp.where(used, change * lax.rsqrt(ops.sum(change * products)), 0)
        return ops.put(factor, slot, row)

    rows = lax.fori_loop(0, count, extend, jnp.zeros_like(weights, shape=(size, size)))
    inverse_trace = ops.sum(ops.sum_rows(jnp.square, count, rows))
    rate = score_error(hull.vertices.shape[1], jnp.ones_like(hull.scale)) * inverse_trace
    return SupportFactor(rows, count, origin, jnp.where(count == needed, rate, jnp.inf))


def _by_normal_equations(ops: Ops, hull: Hull, system: System, *, solved: bool) -> Attempt:
    """Solve with the hull's inner products, and say whether that fell short."""
    factor, count, origin, rate = system.factor
    slots, anchor = lax.iota(jnp.int32, len(factor)), ops.at(hull.vertices, origin)
    indices, scores = resize(system.indices, slots.shape), resize(system.scores, slots.shape)
    ratio, reciprocal = system.unit / hull.scale, 1 / system.unit

    def edge(index: jax.Array) -> jax.Array:
        return (ops.at(hull.vertices, index) - anchor) * reciprocal

    def refine(_: jax.Array, split: Decomposed) -> Decomposed:
        def product(index: jax.Array, slot: jax.Array) -> jax.Array:
            return jnp.where(slots == slot, ops.sum(edge(index) * split.remainder), 0)

        excess = scores + ops.sum_rows(product, count, indices, slots)
        changes = ops.sandwich(factor, excess * ratio, count) * ratio
        move = ops.sum_rows(lambda index, change: change * edge(index), count, indices, changes)
        return Decomposed(split.remainder - move, split.changes + changes)

    eps = jnp.finfo(rate.dtype).eps
    turns = jnp.where(rate < _UNREFINED * eps, 1 - solved, 2)
    start = Decomposed(system.vector, jnp.zeros_like(scores))
    remainder, changes = lax.fori_loop(0, turns, refine, start)
    converged = rate * rate < _ROUNDINGS * eps
    converged &= jnp.isfinite(ops.max(jnp.abs(changes))) & (reciprocal > 2.0**-100)
    return Attempt(Decomposed(remainder, resize(changes, system.weights.shape)), ~converged)


def _by_orthogonalising(ops: Ops, hull: Hull, system: System, _: Decomposed) -> Attempt:
    """Solve in the points' own space, at any scale."""
    indices, weights, unit, vector = system.indices, system.weights, system.unit, system.vector
    width, slots, count = len(vector), len(weights), ops.count_slots(weights > 0)
    anchor = ops.at(hull.vertices, ops.at(indices, _heaviest_slot(ops, weights)))

    def extend(slot: jax.Array, frame: jax.Array) -> jax.Array:
        edge = (ops.at(hull.vertices, ops.at(indices, slot)) - anchor) / unit
        new = jnp.concatenate([edge, (lax.iota(jnp.int32, slots) == slot).astype(edge.dtype)])
        new = orthogonalise(ops, frame, slot, new, width, 2)
        height = ops.length(new[:width])
        used = (ops.at(weights, slot) > 0) & (height > 0)
        return ops.put(frame, slot, jnp.where(used, new / jnp.where(used, height, 1), 0))

    frame = lax.fori_loop(0, count, extend, jnp.zeros_like(weights, shape=(slots, width + slots)))
    row = resize(vector, (width + slots,))
    row = orthogonalise(ops, frame, count, row, width, 3, system.scores)
    return Attempt(Decomposed(row[:width], -row[width:]), jnp.zeros_like(count, bool))


def _heaviest_slot(ops: Ops, weights: jax.Array) -> jax.Array:
    """The first of the largest weights (k,), which `jnp.argmax` finds slowly on a CPU."""
    slots = lax.iota(jnp.int32, len(weights))
    return len(weights) - ops.max(jnp.where(weights == ops.max(weights), len(weights) - slots, 1))
