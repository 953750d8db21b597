"""Wolfe's minimum-norm-point method for one point, on inner products.

It solves the paper's equation 2 in the form: minimise `w @ gram @ w - 2 * target @ w` over weights
that are not negative and sum to 1.

The support sits in the first `size` slots. The first `settled` of those are optimal among
themselves, and the rest are pending. The rows of `factor` are changes of the settled weights that
sum to zero and are orthonormal under the Gram matrix. With them, one line search makes a pending
vertex optimal together with the settled ones, so no step factorises a matrix.

Inner products square the condition number, so `_first_stage` says when to believe the answer.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._runtime import resize
from asx_jax.projection._code import Status
from asx_jax.projection._hull import BARRED, Gram
from asx_jax.projection._ops import Index, Ops, Support

Start = tuple[jax.Array, jax.Array] | None  # indices and weights


class InnerProducts(NamedTuple):
    """One point's inner products, for a hull inside the unit ball."""

    gram: Gram  # the vertices with each other
    target: jax.Array  # (p,): the vertices with the point, plus `BARRED` if they may not be used
    sq_lengths: jax.Array  # (p,): the diagonal of `gram`


# What each step reads: the problem, the score that a vertex must beat, and the most steps to take.
_Constants = tuple[InnerProducts, jax.Array, jax.Array]


class Limits(NamedTuple):
    """Static bounds on a solve."""

    num_vertices: int  # how many are not padding
    width: int  # the dimension of the points
    rank: int  # the most vertices that an answer can have
    capacity: int  # the most that the support may hold on the way
    max_steps: int  # the most Frank-Wolfe steps


class Solution(NamedTuple):
    """A feasible point: `indices` and `weights` (slots,), of which the first `size` are in use."""

    indices: jax.Array
    weights: jax.Array
    size: jax.Array
    gap: jax.Array
    steps: jax.Array
    status: jax.Array

    @property
    def support(self) -> Support:
        return self.indices, self.weights, self.size


class Evidence(NamedTuple):
    """What the last step saw."""

    scores: jax.Array  # (p,): each vertex's inner product with the residual, less the support's
    own: jax.Array  # (slots,): those of the support
    factor: jax.Array  # (slots, slots): orthonormal directions within the support


class _ActiveSet(NamedTuple):
    indices: jax.Array
    weights: jax.Array
    size: jax.Array
    steps: jax.Array
    settled: jax.Array
    factor: jax.Array
    scores: jax.Array
    goal: jax.Array  # where the last move was going
    blocked: jax.Array  # whether a weight would have reached zero on the way
    newest: jax.Array  # the vertex that was last chosen to enter
    running: jax.Array


def make_limits(
    num_vertices: int, width: int, max_support: int | None = None, max_steps: int | None = None
) -> Limits:
    """The bounds on a solve over `num_vertices` vertices in `width` dimensions."""
    rank = min(num_vertices, width + 1)
    # One slot beyond the rank lets a vertex enter a full support, and push another out.
    capacity = min(num_vertices, rank + 1)
    if max_support is not None and max_support < rank:
        rank = capacity = max_support
    steps = 200 + 30 * rank if max_steps is None else max_steps
    return Limits(num_vertices, width, rank, capacity, steps)


def at_vertex(vertex: jax.Array, slots: int, dtype: jnp.dtype) -> Solution:
    """All the weight on one vertex."""
    gap, zero = jnp.zeros_like(vertex, dtype), jnp.zeros_like(vertex)
    weights = gap + (lax.iota(jnp.int32, slots) == 0).astype(dtype)
    return Solution(jnp.full(slots, vertex), weights, zero + 1, gap, zero, zero)


def solve(
    ops: Ops, problem: InnerProducts, limits: Limits, slots: int, warm: Start, steps: Index
) -> tuple[Solution, Evidence]:
    """Solve until the gap is lost in rounding, or to a limit, with `steps` spent already."""
    closeness = 2 * problem.target - problem.sq_lengths
    nearest = jnp.minimum(ops.argmax(closeness), limits.num_vertices - 1)
    start = at_vertex(nearest, slots, closeness.dtype)
    if warm is not None:
        start = _warmed(ops, start, *warm, limits)
    size, steps = start.size, start.steps + steps

    # A lower bound on the largest squared distance to a vertex. Rounding errors grow with it.
    extent = ops.max(jnp.where(problem.target > BARRED, jnp.abs(closeness), 0))
    tolerance = jnp.maximum(extent, 0.25) * (5e-7 if extent.dtype == jnp.float32 else 5e-13)
    # More steps than this only chase noise.
    patience = jnp.minimum(steps + 32 + 8 * limits.capacity, limits.max_steps)

    # Each field is made like an input, so that in a caller's `shard_map` it varies as they do.
    state = _ActiveSet(
        *start.support,
        steps=steps,
        settled=jnp.ones_like(size),
        factor=jnp.zeros_like(start.weights, shape=(slots, slots)),
        scores=jnp.zeros_like(problem.target),
        goal=start.weights,
        blocked=jnp.zeros_like(size, bool),
        newest=jnp.full_like(size, limits.num_vertices),  # which is no vertex
        running=jnp.ones_like(size, bool),
    )
    end = ops.repeat(functools.partial(_step, ops, limits), (problem, tolerance, patience), state)

    own = ops.take(end.scores, end.indices)
    level = ops.sum(end.weights * own)
    gap = 2 * (ops.max(jnp.maximum(end.scores, 0)) - level)
    full = (end.size == limits.capacity) & (limits.capacity < limits.num_vertices)
    status = jnp.where(full, Status.SUPPORT_LIMIT.value, Status.STALLED.value)
    status = jnp.where(end.steps > limits.max_steps, Status.STEP_LIMIT.value, status)
    status = jnp.where(gap <= 20 * tolerance, Status.OPTIMAL.value, status).astype(jnp.int32)
    solution = Solution(end.indices, end.weights, end.size, gap, end.steps, status)
    return solution, Evidence(end.scores - level, own - level, end.factor)


def _warmed(
    ops: Ops, cold: Solution, indices: jax.Array, weights: jax.Array, limits: Limits
) -> Solution:
    """As much of a warm start as fits, made feasible; or `cold`, if none of it is usable."""
    slots = lax.iota(jnp.int32, len(cold.indices))
    indices = jnp.clip(resize(indices, slots.shape), 0, limits.num_vertices - 1)
    weights = resize(weights, slots.shape)
    weights = jnp.where((weights > 0) & (slots < min(limits.rank, limits.capacity)), weights, 0)
    total = ops.sum(weights)
    usable = (total > 0) & jnp.isfinite(total)
    return cold._replace(
        indices=jnp.where(usable, indices, cold.indices),
        weights=jnp.where(usable, weights / jnp.where(usable, total, 1), cold.weights),
        size=ops.count_slots(usable & (weights > 0), least=1),
    )


def _step(ops: Ops, limits: Limits, constants: _Constants, state: _ActiveSet) -> _ActiveSet:
    """Settle what is pending, dropping the vertices that block the way, and let another enter."""
    problem, _, _ = constants

    def move(state: _ActiveSet) -> _ActiveSet:
        state = _move(ops, problem, limits, state)
        return ops.advance(lambda s: s.blocked, functools.partial(_drop, ops), state)

    state = ops.advance(lambda s: s.settled < s.size, move, state)
    enter = functools.partial(_enter, ops, limits, constants)
    return ops.once_advanced(state.settled == state.size, enter, state)


def _enter(ops: Ops, limits: Limits, constants: _Constants, state: _ActiveSet) -> _ActiveSet:
    """The Frank-Wolfe step: the vertex most aligned with the residual joins, or the solve ends."""
    problem, tolerance, patience = constants
    scores = problem.target - problem.gram.mix(ops, (state.indices, state.weights, state.size))
    scores -= ops.at(scores, state.indices[0])
    best = jnp.minimum(ops.argmax(scores), limits.num_vertices - 1)
    # Only rounding can favour the last vertex again: it has just entered, or entered and left.
    allowed = (state.steps < patience) & (state.size < limits.capacity) & (best != state.newest)
    enters = (ops.at(scores, best) > tolerance) & allowed
    entrant = jnp.where(enters, best, ops.at(state.indices, state.size))
    return state._replace(
        indices=ops.put(state.indices, state.size, entrant),
        size=state.size + enters.astype(jnp.int32),
        steps=state.steps + 1,
        scores=scores,
        newest=best,
        running=enters,
    )


def _move(ops: Ops, problem: InnerProducts, limits: Limits, state: _ActiveSet) -> _ActiveSet:
    """The active-set step: settle the first pending vertex, unless a weight reaches zero first."""
    slot, slots = state.settled, lax.iota(jnp.int32, len(state.indices))
    anchor, pending = state.indices[0], ops.at(state.indices, slot)
    products = problem.gram.edge(ops, state.indices, anchor, pending, state.size)
    eps = jnp.finfo(products.dtype).eps
    # The way to give `slot` weight that keeps the earlier slots optimal among themselves.
    edge = (slots == slot).astype(products.dtype) - (slots == 0).astype(products.dtype)
    direction = edge - ops.sandwich(state.factor, products, slot - 1)
    curvature = ops.sum(direction * products)
    flat = (curvature <= eps * ops.sum(direction * direction)) | (slot >= limits.rank)
    curvature = jnp.where(flat, 1, curvature)
    slope = ops.at(problem.target, pending)
    slope -= ops.at(problem.target, anchor) + ops.sum(products * state.weights)
    # Along a flat direction, go downhill until blocked: a step of 2 always leaves the simplex.
    length = jnp.where(flat, jnp.where(slope > 0, 2, -2), jnp.clip(slope / curvature, -2, 2))
    goal = state.weights + length * direction
    blocked = ops.any((goal <= eps) & (slots <= slot))
    return state._replace(
        weights=jnp.where(blocked, state.weights, goal),
        factor=ops.put(state.factor, slot - 1, direction * lax.rsqrt(curvature)),
        settled=jnp.where(blocked, slot, slot + 1),
        goal=goal,
        blocked=blocked,
    )


def _drop(ops: Ops, state: _ActiveSet) -> _ActiveSet:
    """The ratio test: move towards the goal until a weight is zero, and drop that vertex."""
    slots = lax.iota(jnp.int32, len(state.indices))
    blocking = (state.goal <= jnp.finfo(state.goal.dtype).eps) & (slots <= state.settled)
    leaving, weights = first_to_vanish(ops, state.weights, state.goal, blocking)

    def close_up(vector: jax.Array) -> jax.Array:
        shifted = lax.pad(vector, jnp.zeros((), vector.dtype), [(-1, 1, 0)])
        return jnp.where(slots < leaving, vector, shifted)

    # Reflect the factor's rows until only the last touches the slot that leaves, and forget it.
    rows = state.settled - 1
    last = jnp.maximum(rows - (leaving < state.settled).astype(jnp.int32), 0)
    column = jnp.where(slots < rows, ops.column(state.factor, leaving), 0)
    pivot, length = ops.at(column, last), jnp.sqrt(ops.sum(column * column))
    mirror = column + jnp.where(slots == last, jnp.where(pivot < 0, -length, length), 0)
    size = length * (length + jnp.abs(pivot))
    overlap = ops.sum_rows(lax.mul, rows, state.factor, mirror) / jnp.where(size > 0, size, 1)
    factor = ops.map_rows(lambda row, m: close_up(row - m * overlap), last, state.factor, mirror)
    return state._replace(
        indices=close_up(state.indices),
        weights=close_up(weights),
        size=state.size - 1,
        settled=last + 1,
        factor=factor,
        blocked=jnp.zeros_like(state.blocked),
    )


def first_to_vanish(
    ops: Ops, weights: jax.Array, goal: jax.Array, blocking: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Which of the `blocking` weights first reaches zero on the way to `goal`, and all then."""
    fall = weights - goal
    reach = jnp.where(fall > weights, weights / jnp.where(fall > 0, fall, 1), 1)
    reach = jnp.where(blocking, reach, 2)
    leaving = ops.argmax((reach == ops.min(reach)).astype(reach.dtype))
    return leaving, jnp.maximum(weights - ops.at(reach, leaving) * fall, 0)
