"""The first stage for one point, onto a whole hull or onto one simplex, and its certificate.

It runs Wolfe's method on inner products, and then says whether rounding can have changed the
answer. docs/exactness.md states what that promises.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._runtime import resize
from asx_jax.projection import _wolfe
from asx_jax.projection._code import Code, Status
from asx_jax.projection._hull import BARRED, Gram, Hull
from asx_jax.projection._ops import Index, Ops, Support
from asx_jax.projection._schedule import Attempt
from asx_jax.projection._wolfe import Evidence, InnerProducts, Limits, Solution, Start

WEIGHT_TOLERANCE = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-8}
POINT_TOLERANCE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-11}


class Query(NamedTuple):
    """One point to project."""

    point: jax.Array  # (d,)
    target: jax.Array  # (p,): its inner products with the vertices
    start: Start


class Iterate(NamedTuple):
    """An answer so far, and the Frank-Wolfe steps that it took."""

    code: Code
    steps: jax.Array


def first_stage(
    ops: Ops, hull: Hull, query: Query, *, limits: Limits, slots: int = 0, steps: Index = 0
) -> Attempt:
    """Solve on inner products with at most `slots` vertices, and say whether more is needed."""
    point, target, warm = query
    few = limits._replace(capacity=min(limits.capacity, slots or ops.first_slots))
    problem = InnerProducts(hull.gram, target + hull.bar, hull.sq_lengths)
    solution, evidence = _wolfe.solve(ops, problem, few, ops.lanes(few.capacity), warm, steps)
    weights, sq_distance, reached = measure(ops, hull.vertices, point, solution.support)

    length = jnp.sqrt(1 + jnp.square(jnp.sqrt(sq_distance) / hull.scale))  # from the centre, about
    certain = _is_certain(ops, solution, evidence, limits.width, length)
    certain &= hull.scale > jnp.finfo(point.dtype).tiny ** 0.4  # or `length` may have underflowed
    if limits.num_vertices > limits.width + 1:  # the weights need not be unique, so any will do
        certain |= reached
    else:
        on_vertex = ~ops.any(point != ops.at(hull.vertices, solution.indices[0]))
        certain |= on_vertex & (solution.size == 1)

    # A limit of the caller's ends the solve, and then the gap must be a bound.
    limited = solution.status == Status.STEP_LIMIT.value
    if few.capacity == limits.rank < min(limits.num_vertices, limits.width + 1):
        limited |= solution.status == Status.SUPPORT_LIMIT.value
    gap = solution.gap + jnp.where(limited, 4 * score_error(limits.width, length), 0)
    measured = solution._replace(weights=weights, gap=gap * hull.scale * hull.scale)
    code = as_code(measured, sq_distance, limits)
    done = (certain & (code.status == Status.OPTIMAL.value)) | limited | jnp.isnan(gap)
    return Attempt(Iterate(code, solution.steps - 1), ~done)  # the last step only looked


def with_all_slots(ops: Ops, hull: Hull, query: Query, last: Iterate, *, limits: Limits) -> Attempt:
    """Continue the first stage, for a support that may have outgrown the slots of the first try."""
    if limits.capacity <= ops.first_slots:
        return Attempt(last, jnp.ones_like(last.steps, bool))
    query = query._replace(start=(last.code.indices, last.code.weights))
    return first_stage(ops, hull, query, limits=limits, slots=limits.capacity, steps=last.steps)


class Estimate(NamedTuple):
    """The first stage's answer for one simplex, in the units of its inner products."""

    weights: jax.Array  # (k,): of each slot
    excess: jax.Array  # the squared distance, less the point's squared length
    status: jax.Array  # here `OPTIMAL` only says that the gap is lost in rounding
    certain: jax.Array  # whether the weights are certified


def estimate_simplex(
    ops: Ops,
    gram: jax.Array,
    target: jax.Array,
    width: int,
    *,
    mask: jax.Array | bool = True,
    length: jax.Array | float = 1.0,
) -> Estimate:
    """The first stage for one simplex, inside `for_each_row`. What is not read is not computed.

    Args:
        ops: The schedule's operations.
        gram: Shape (k, k): the inner products of vertices inside the unit ball.
        target: Shape (k,): theirs with the point.
        width: The dimension of the points.
        mask: Shape (k,): the slots that are not spare.
        length: The length of the point, which only `certain` depends on.
    """
    k = len(target)
    sq_lengths = ops.sum(jnp.where(jnp.eye(k, dtype=bool), gram, 0))
    barriers = jnp.where(mask, jnp.zeros_like(target), BARRED)
    problem = InnerProducts(Gram(gram), target + barriers, sq_lengths)
    limits = _wolfe.make_limits(k, width)
    solution, evidence = _wolfe.solve(ops, problem, limits, k, warm=None, steps=0)
    weights = by_slot(ops, solution.indices, solution.weights, k)
    excess = ops.sum(weights * (ops.matmul(weights, gram) - 2 * target))
    certain = _is_certain(ops, solution, evidence, width, jnp.asarray(length, gram.dtype))
    return Estimate(weights, excess, solution.status, certain)


def measure(
    ops: Ops, vertices: jax.Array, point: jax.Array, support: Support, far: jax.Array | bool = False
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Round the weights (k,) of a support, and measure them in the points' own space.

    They are rounded to a grid on which they add without error, and made to sum to exactly 1: a sum
    that is off by 1e-7 would move the projection by 1e-4 for bases 1e3 from the origin. The grid
    would move it as much for a vertex that is `far` (k,), so such a weight is left as it is.

    Returns:
        The weights, the squared distance, and whether in every column the residual is negligible
        beside the point's distances to those vertices.
    """
    indices, weights, count = support
    grid = 2 / jnp.finfo(weights.dtype).eps
    rounded = lax.round(weights * grid, lax.RoundingMethod.TO_NEAREST_EVEN)
    counts = jnp.where(far, weights * grid, jnp.where(rounded > 4, rounded, 0))  # the rest is noise
    others = lax.iota(jnp.int32, len(weights)) != ops.argmax(weights)
    weights = jnp.where(others, counts, grid - ops.sum(jnp.where(others, counts, 0))) / grid
    residual, spread = find_residual(ops, vertices, point, (indices, weights, count))
    negligible = jnp.abs(residual) <= POINT_TOLERANCE[residual.dtype] * spread
    return weights, ops.sq_length(residual), ~ops.any(~negligible)


def find_residual(
    ops: Ops, vertices: jax.Array, point: jax.Array, support: Support
) -> tuple[jax.Array, jax.Array]:
    """`point - weights @ vertices[indices]`, at any origin, and the sum of its terms' sizes."""

    def term(vertex: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
        part = weight * (point - vertex)
        return part, jnp.abs(part)

    return ops.sum_chosen(term, vertices, support)


def as_code(solution: Solution, sq_distance: jax.Array, limits: Limits) -> Code:
    """The code of a measured solution, which is `INVALID` if anything was NaN or overflowed."""
    valid = jnp.isfinite(sq_distance) & ~jnp.isnan(solution.gap)
    first = (lax.iota(jnp.int32, len(solution.weights)) == 0).astype(sq_distance.dtype)
    return Code(
        indices=resize(solution.indices, (limits.rank,)),
        weights=resize(jnp.where(valid, solution.weights, first), (limits.rank,)),
        sq_distance=jnp.where(valid, sq_distance, jnp.inf),
        gap=jnp.where(valid, jnp.maximum(solution.gap, 0), jnp.inf),
        status=jnp.where(valid, solution.status, Status.INVALID.value),
    )


def by_slot(ops: Ops, indices: jax.Array, weights: jax.Array, size: int) -> jax.Array:
    """`zeros(size).at[indices].add(weights)`."""
    return ops.sum(jnp.where(lax.iota(jnp.int32, size)[:, None] == indices[None], weights[None], 0))


def score_error(width: int, length: jax.Array) -> jax.Array:
    """How far rounding moves a score, for a point at `length` from the centre, in hull units."""
    return jnp.finfo(length.dtype).eps * (0.5 + math.sqrt(width) / 16) * (1 + length)


def _is_certain(
    ops: Ops, solution: Solution, evidence: Evidence, width: int, length: jax.Array
) -> jax.Array:
    """Whether errors in the scores can neither have changed the support nor moved a weight far.

    The scores of the support would be level, and the weights sum to 1, so what they are off by is
    measured, and added to the rounding of the inner products. The inverse Gram matrix of the
    support carries that to the weights. Every other vertex must lie clearly below the level.
    """
    used = lax.iota(jnp.int32, len(solution.indices)) < solution.size
    uneven = ops.max(jnp.where(used, jnp.abs(evidence.own), 0))
    uneven += jnp.abs(1 - ops.sum(solution.weights))
    error = uneven + score_error(width, length)
    inverse = ops.sum_rows(jnp.square, solution.size - 1, evidence.factor)  # its diagonal
    largest = ops.max(inverse)
    steady = error * jnp.sqrt(largest * ops.sum(inverse)) <= WEIGHT_TOLERANCE[error.dtype]
    rivals = ops.sum((evidence.scores >= -error * (2 + jnp.sqrt(largest) / 2)).astype(jnp.int32))
    level = uneven <= 20 * jnp.finfo(error.dtype).eps * (1 + length)
    return level & steady & (rivals == solution.size)
