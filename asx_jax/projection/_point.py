"""The first stage for one point, onto a whole hull or onto one simplex."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._runtime import resize
from asx_jax.projection import _wolfe
from asx_jax.projection._certificate import is_certain, reaches, score_error
from asx_jax.projection._code import Code, Status
from asx_jax.projection._frame import find_residual
from asx_jax.projection._hull import BARRED, Gram, Hull
from asx_jax.projection._ops import Index, Ops
from asx_jax.projection._wolfe import Limits, Solution

Start = tuple[jax.Array, jax.Array] | None  # indices and weights
Row = tuple[jax.Array, jax.Array, Start]  # a point, its inner products, and where to start
Progress = tuple[Code, jax.Array]  # an answer, and the steps that it took


def first_stage(
    ops: Ops, hull: Hull, row: Row, *, limits: Limits, slots: int = 0, steps: Index = 0
) -> tuple[Code, jax.Array, Progress]:
    """Solve on inner products with at most `slots` vertices, and say whether more is needed."""
    point, target, warm = row
    few = limits._replace(capacity=min(limits.capacity, slots or ops.first_slots))
    problem = _wolfe.make_problem(hull.gram, target, hull.sq_lengths, hull.bar)
    start = _wolfe.nearest_vertex(ops, problem, few, ops.lanes(few.capacity))
    if warm is not None:
        start = _warmed(ops, start, *warm, few)
    solution, evidence = _wolfe.solve(ops, problem, few, start._replace(steps=start.steps + steps))
    weights, sq_distance, reached = measure(ops, hull.vertices, point, *solution[:3])

    length = jnp.sqrt(1 + jnp.square(jnp.sqrt(sq_distance) / hull.scale))  # from the centre, about
    certain = is_certain(ops, solution, evidence, limits.width, length)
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
    return code, ~done, (code, solution.steps - 1)  # the last step only looked


def first_stage_again(
    ops: Ops, hull: Hull, resumed: tuple[Row, Progress], *, limits: Limits
) -> tuple[Code, jax.Array, Progress]:
    """Continue on inner products, with all the slots."""
    (point, target, _), (code, steps) = resumed
    if limits.capacity <= ops.first_slots:
        return code, jnp.ones_like(steps, bool), (code, steps)
    row = point, target, (code.indices, code.weights)
    return first_stage(ops, hull, row, limits=limits, slots=limits.capacity, steps=steps)


class Estimate(NamedTuple):
    """The first stage's answer for one simplex, in the units of its inner products.

    Attributes:
        weights: Shape (k,): of each slot.
        excess: The squared distance, less the point's squared length.
        gap: The Frank-Wolfe gap of `excess`.
        status: A `Status`, in which `OPTIMAL` only says that the gap is lost in rounding.
        certain: Whether the weights are certified.
    """

    weights: jax.Array
    excess: jax.Array
    gap: jax.Array
    status: jax.Array
    certain: jax.Array


def estimate_simplex(
    ops: Ops,
    gram: jax.Array,
    target: jax.Array,
    width: int,
    needed: jax.Array | bool = True,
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
        needed: If false, no step is taken.
        mask: Shape (k,): the slots that are not spare.
        length: The length of the point, which only `certain` depends on.
    """
    k = len(target)
    sq_lengths = ops.sum(jnp.where(jnp.eye(k, dtype=bool), gram, 0))
    barriers = jnp.where(mask, jnp.zeros_like(target), BARRED)
    problem = _wolfe.make_problem(Gram(gram), target, sq_lengths, barriers)
    limits = _wolfe.make_limits(k, width)
    start = _wolfe.nearest_vertex(ops, problem, limits, k)
    solution, evidence = _wolfe.solve(ops, problem, limits, start, needed)
    weights = by_slot(ops, solution.indices, solution.weights, k)
    excess = ops.sum(weights * (ops.matmul(weights, gram) - 2 * target))
    certain = is_certain(ops, solution, evidence, width, jnp.asarray(length, gram.dtype))
    return Estimate(weights, excess, solution.gap, solution.status, certain)


def measure(
    ops: Ops,
    vertices: jax.Array,
    point: jax.Array,
    indices: jax.Array,
    weights: jax.Array,
    count: Index,
    far: jax.Array | bool = False,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Round the `weights` (k,) of `vertices[indices]`, and measure them in the points' own space.

    They are rounded to a grid on which they add without error, and made to sum to exactly 1: a sum
    that is off by 1e-7 would move the projection by 1e-4 for bases 1e3 from the origin. The grid
    would move it as much for a vertex that is `far` (k,), so such a weight is left as it is.

    Returns:
        The weights, the squared distance, and whether in every column the residual is negligible
        beside the point's distances to those vertices.
    """
    grid = 2 / jnp.finfo(weights.dtype).eps
    rounded = lax.round(weights * grid, lax.RoundingMethod.TO_NEAREST_EVEN)
    counts = jnp.where(far, weights * grid, jnp.where(rounded > 4, rounded, 0))  # the rest is noise
    others = lax.iota(jnp.int32, len(weights)) != ops.argmax(weights)
    weights = jnp.where(others, counts, grid - ops.sum(jnp.where(others, counts, 0))) / grid
    residual, spread = find_residual(ops, vertices, point, indices, weights, count)
    return weights, ops.sq_length(residual), reaches(ops, residual, spread)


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
        size=ops.max(jnp.where(usable & (weights > 0), slots + 1, 1)),
    )
