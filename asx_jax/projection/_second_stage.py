"""The second stage: Wolfe's method for one point in the points' own space.

Each step drops one perpendicular: from a pending vertex, to extend the frame, or from the point.
Every quantity is compared with its own rounding error, column by column, so neither a far vertex
nor a large column hides a small one. Slot 0 holds the anchor, a heavy vertex where edges start.

No inner product of two vertices is formed. Edges are orthogonalised by Gram-Schmidt with
reorthogonalisation, which keeps each column's rounding error relative to that column. A row of the
`frame` is a unit vector (d,), followed by the change of weights (slots,) that moves along it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._runtime import resize
from asx_jax.projection._code import Code, Status
from asx_jax.projection._first_stage import (
    POINT_TOLERANCE,
    WEIGHT_TOLERANCE,
    Iterate,
    Query,
    as_code,
    by_slot,
    find_residual,
    measure,
)
from asx_jax.projection._hull import Hull
from asx_jax.projection._ops import Index, Ops
from asx_jax.projection._schedule import Attempt
from asx_jax.projection._wolfe import Limits, Solution, at_vertex, first_to_vanish, make_limits

_FLAT = 8  # a vertex's height within this many rounding errors is none
_REACHED = 2  # and so is the point's, within this many
_FAR = 16  # a vertex this many times as far out as the others keeps all the digits of its weight
_MARGIN = 1.6  # errors of up to 1.25 times their estimate have been seen
_TWIN = 64  # vertices within this many rounding errors of each other are copies of one
_THIN = 5e-3  # beside a relative height below this, the rank of the vertices is not clear
_MOST_TURNS, _SETTLED = 5, 0.01  # a perpendicular is refined until no weight moves by more


class _Posed(NamedTuple):
    """A point to project onto the hull of some vertices."""

    vertices: jax.Array  # (p, d)
    mask: jax.Array  # (p,): those that may be used
    point: jax.Array  # (d,)
    limits: Limits


class _Foot(NamedTuple):
    """The perpendicular from a target to the affine hull of some slots."""

    weights: jax.Array  # (slots,): of its foot
    normal: jax.Array  # (d,): its direction, from the foot
    height: jax.Array
    error: jax.Array  # (d,): how far rounding may move each coordinate of the perpendicular
    height_error: jax.Array
    extent: jax.Array  # (d,): the size of the terms that add up to the foot


class Answer(NamedTuple):
    """The second stage's answer for one simplex."""

    weights: jax.Array  # (k,): of each slot
    sq_distance: jax.Array  # of those weights, which are rounded
    status: jax.Array
    distance: jax.Array  # before that rounding, and not squared, to rank simplices at any scale
    error: jax.Array  # a bound on what rounding adds to `distance`


class _Pricing(NamedTuple):
    """What the choice of an entering vertex reads and writes."""

    solution: Solution
    hurdles: jax.Array  # (p,): the cosine with the residual that each vertex must exceed to enter
    distance: jax.Array  # the least so far
    running: jax.Array


class _Framed(NamedTuple):
    search: _Pricing
    settled: jax.Array  # how many slots the frame spans
    frame: jax.Array
    foot: _Foot


def second_stage(ops: Ops, hull: Hull, query: Query, last: Iterate, *, limits: Limits) -> Attempt:
    """Continue in the points' own space."""
    (code, steps), slots = last, ops.lanes(limits.capacity)
    indices, weights = resize(code.indices, (slots,)), resize(code.weights, (slots,))
    size = ops.count_slots(weights > 0, least=1)
    start = Solution(indices, weights, size, code.gap, steps, code.status)
    few = limits.num_vertices <= limits.width + 1
    code, _ = _solve(ops, _Posed(hull.vertices, hull.bar == 0, query.point, limits), start, few)
    return Attempt(Iterate(code, steps), jnp.zeros_like(size, bool))


def solve_simplex(ops: Ops, vertices: jax.Array, mask: jax.Array, point: jax.Array) -> Answer:
    """The second stage for one simplex, inside `for_each_row`.

    The vertices (k, d) are finite, and in the units of the point (d,). The mask (k,) marks the
    slots that are not spare. With none, the status is `INVALID`.
    """
    k, limits = len(mask), make_limits(*vertices.shape)
    nearest = ops.argmax(jnp.where(mask, -ops.max(jnp.abs(vertices - point[None])), -jnp.inf))
    posed = _Posed(vertices, mask, jnp.where(ops.any(mask), point, jnp.nan), limits)
    few = ops.sum(mask.astype(jnp.int32)) <= limits.width + 1
    code, foot = _solve(ops, posed, at_vertex(nearest, k, point.dtype), few)
    weights = by_slot(ops, code.indices, code.weights, k)
    return Answer(weights, code.sq_distance, code.status, foot.height, foot.height_error)


def _solve(ops: Ops, posed: _Posed, start: Solution, few: jax.Array | bool) -> tuple[Code, _Foot]:
    """Continue from any feasible `start`.

    Unless the vertices are `few`, at most d + 1, the weights need not be unique and go unchecked.

    Returns:
        The answer, and the point's perpendicular to its support, infinite if the point is bad.
    """
    _, mask, point, _ = posed
    needed = jnp.isfinite(ops.max(jnp.abs(point)))
    zero, slots, eps = jnp.zeros_like(start.gap), len(start.weights), jnp.finfo(point.dtype).eps
    frame = jnp.zeros_like(zero, shape=(slots + 1, len(point) + slots))
    nothing = jnp.zeros_like(zero, shape=point.shape)
    hurdles = jnp.where(mask, zero + 4 * eps, jnp.inf)
    search = _Pricing(start, hurdles, zero + jnp.inf, (zero == 0) & needed)
    foot = _Foot(start.weights, nothing, zero, nothing, zero, nothing)
    state = _Framed(search, jnp.ones_like(start.size), frame, foot)
    end = lax.while_loop(lambda s: s.search.running, functools.partial(_step, ops, posed), state)
    solution = end.search.solution
    if few is not False:
        promised = (solution.status == Status.OPTIMAL.value) & few & needed
        sure = _weights_are_determined(ops, posed._replace(mask=mask & promised), end)
        status = jnp.where(promised & ~sure, Status.STALLED.value, solution.status)
        solution = solution._replace(status=status)
    code = _measured(ops, posed, solution, end.foot)
    return code, end.foot._replace(height=jnp.where(needed, end.foot.height, jnp.inf))


def _measured(ops: Ops, posed: _Posed, solution: Solution, foot: _Foot) -> Code:
    """The code of a solution, whose rounded weights must come as near as its perpendicular did."""
    vertices, _, point, limits = posed
    reach = ops.take(ops.max(jnp.abs(vertices)), solution.indices)
    far, eps = reach > _FAR * ops.sum(solution.weights * reach), jnp.finfo(point.dtype).eps
    weights, sq_distance, _ = measure(ops, vertices, point, solution.support, far)
    rounding = 8 * eps * len(point) * ops.max(jnp.where(far | (solution.weights == 0), 0, reach))
    slack = rounding + ops.sum(foot.error) / eps * POINT_TOLERANCE[point.dtype]
    missed = jnp.sqrt(sq_distance) > foot.height + slack
    missed &= solution.status == Status.OPTIMAL.value
    status = jnp.where(missed, Status.STALLED.value, solution.status)
    return as_code(solution._replace(weights=weights, status=status), sq_distance, limits)


def _step(ops: Ops, posed: _Posed, state: _Framed) -> _Framed:
    """Drop a perpendicular from the first pending vertex, or else from the point, and act on it."""
    indices, weights, size = state.search.solution.support
    slot, slots = state.settled, lax.iota(jnp.int32, len(indices))
    pending = slot < size
    target = jnp.where(pending, ops.at(posed.vertices, ops.at(indices, slot)), posed.point)
    foot = _perpendicular(ops, posed.vertices, indices, state.frame, slot, target)
    flat = ~(foot.height > jnp.where(pending, _FLAT, _REACHED) * foot.height_error)
    flat |= slot > posed.limits.width

    # A vertex that adds no dimension takes weight from the others until one has none.
    goal = jnp.where(pending, weights + jnp.where(flat, 2 * _toward(slot, foot), 0), foot.weights)
    blocking = (goal < 0) & (slots < size)
    blocked = ops.any(blocking)
    leaving, stopped = first_to_vanish(ops, weights, goal, blocking)
    weights = jnp.where(blocked, jnp.where(slots == leaving, 0, stopped), goal)

    # One exchange of slots moves the vertex that leaves to the end, or a heavier one to the anchor.
    heaviest = ops.argmax(weights)
    light = ~pending & (8 * weights[0] < ops.at(weights, heaviest))
    one = jnp.where(blocked, leaving, 0)
    other = jnp.where(blocked, size - 1, jnp.where(light, heaviest, 0))
    order = jnp.where(slots == one, other, jnp.where(slots == other, one, slots))
    solution = state.search.solution._replace(
        indices=ops.take(indices, order),
        weights=ops.take(weights, order),
        size=size - blocked.astype(jnp.int32),
    )
    search = state.search._replace(solution=solution)
    enter = functools.partial(_enter, ops, posed, foot, flat)
    search = ops.either(pending | blocked | light, lambda search: search, enter, search)
    settled = jnp.where(blocked | light, jnp.maximum(one, 1), slot + pending.astype(jnp.int32))
    return _Framed(search, settled, _extended(ops, state.frame, slot, foot), foot)


def _enter(ops: Ops, posed: _Posed, foot: _Foot, reached: jax.Array, search: _Pricing) -> _Pricing:
    """The vertex whose edge has the largest cosine with the residual joins, or the solve ends.

    This cosine is a score over the sum of its terms' sizes, so it also says how far the score is
    above its own rounding error.
    """
    vertices, _, _, limits = posed
    (indices, weights, size), steps = search.solution.support, search.solution.steps
    terms = (vertices - ops.at(vertices, indices[0])[None]) * foot.normal[None]
    scores, sizes = ops.sum(terms), ops.sum(jnp.abs(terms))
    cosines = scores / (sizes + ops.sum(jnp.abs(foot.normal) * foot.extent))
    rising = (cosines > search.hurdles) & ~reached
    best = ops.argmax(jnp.where(rising, cosines, 0))
    hurdle, has_steps = ops.at(search.hurdles, best), steps < limits.max_steps
    improvable = (ops.at(cosines, best) > hurdle) & ~reached & (size < limits.num_vertices)
    enters = improvable & has_steps & (size < limits.capacity)
    limit = jnp.where(has_steps, Status.SUPPORT_LIMIT.value, Status.STEP_LIMIT.value)
    solution = Solution(
        jnp.where(enters & (lax.iota(jnp.int32, len(indices)) == size), best, indices),
        weights,
        size + enters.astype(jnp.int32),
        2 * foot.height * ops.max(jnp.where(rising, scores, 0)),
        steps + 1,
        jnp.where(improvable, limit, Status.OPTIMAL.value).astype(jnp.int32),
    )
    # While the distance does not fall, raising the hurdles ends any cycle that rounding starts.
    nearer = foot.height < search.distance - _REACHED * foot.height_error
    hurdles = ops.put(search.hurdles, best, hurdle * jnp.where(nearer, 1, 8))
    return _Pricing(solution, hurdles, jnp.minimum(foot.height, search.distance), enters)


class _Audit(NamedTuple):
    indices: jax.Array
    frame: jax.Array
    slot: jax.Array
    waiting: jax.Array  # (p,): 2 for the support, 1 for its rivals, and 0 once looked at
    residual: jax.Array  # (d,): the part of the point's that the frame does not span
    variance: jax.Array  # (slots,): of the weights
    dependent: jax.Array
    thin: jax.Array


def _weights_are_determined(ops: Ops, posed: _Posed, end: _Framed) -> jax.Array:
    """Whether rounding leaves each weight within the tolerance, given the point's perpendicular.

    The frame is built again, over the support and over each rival that rounding may have kept out,
    and the error of each row's score is carried to the weights. A vertex that depends on the others
    makes the weights a matter of choice. It is passed over, provided that the rank is clear.
    """
    vertices, (indices, weights, size) = posed.vertices, end.search.solution.support
    eps, slots = jnp.finfo(weights.dtype).eps, lax.iota(jnp.int32, len(indices))
    residual, error = end.foot.height * end.foot.normal, end.foot.error
    edges = vertices - ops.at(vertices, indices[0])[None]
    bounds = 8 * len(error) * ops.max(jnp.abs(edges))
    rivals = ops.sum(edges * (residual / ops.max(error))[None]) >= -bounds
    everyone = lax.iota(jnp.int32, len(vertices))
    in_support = ops.any((everyone[:, None] == indices[None]) & (weights > 0)[None])

    def look(audit: _Audit) -> _Audit:
        index = ops.argmax(audit.waiting)
        vertex = ops.at(vertices, index)
        foot = _perpendicular(ops, vertices, audit.indices, audit.frame, audit.slot, vertex)
        given = eps * ops.sum(jnp.abs(foot.normal * vertex))  # the rounding of its coordinates
        twin = foot.height_error <= eps * _TWIN * given
        least_height = 4 * foot.height_error + given * ops.sum(jnp.abs(foot.weights))
        flat = twin | ~(foot.height > least_height)

        # The weight that the vertex would gain, and the standard error of that.
        height = jnp.where(flat, 1, foot.height)
        score = ops.sum(audit.residual * foot.normal)
        gain, rest = score / height, audit.residual - score * foot.normal
        noise = error * jnp.abs(foot.normal) + jnp.abs(rest) * (foot.error / height)
        spread = jnp.sqrt(ops.sq_length(noise / height))
        kept = ~flat & ~(gain < -4 * spread)
        shift = jnp.where(kept, (jnp.maximum(gain, 0) + spread) * _toward(audit.slot, foot), 0)
        return _Audit(
            indices=jnp.where(slots == audit.slot, index, audit.indices),
            frame=_extended(ops, audit.frame, audit.slot, foot),
            slot=audit.slot + kept.astype(jnp.int32),
            waiting=jnp.where(everyone == index, 0, audit.waiting),
            residual=jnp.where(kept, rest, audit.residual),
            variance=audit.variance + shift * shift,
            dependent=audit.dependent | (flat & ~twin),
            thin=audit.thin | (~flat & (eps * foot.height < _THIN * foot.height_error)),
        )

    waiting = posed.mask & (everyone != indices[0]) & (rivals | in_support)
    priority = jnp.where(waiting, 1 + in_support.astype(weights.dtype), 0)
    no, one = size < 0, jnp.ones_like(size)
    audit = _Audit(indices, end.frame, one, priority, residual, jnp.zeros_like(weights), no, no)
    audit = lax.while_loop(lambda audit: ops.max(audit.waiting) > 0, look, audit)
    steady = _MARGIN**2 * ops.max(jnp.abs(audit.variance)) <= WEIGHT_TOLERANCE[weights.dtype] ** 2
    return steady & ~(audit.dependent & audit.thin)


def orthogonalise(
    ops: Ops,
    frame: jax.Array,
    count: Index,
    row: jax.Array,
    width: int,
    sweeps: Index,
    offset: jax.Array | None = None,
) -> jax.Array:
    """Subtract rows of `frame[:count]` from `row` until `row[:width]` is orthogonal to theirs.

    With an `offset` (slots,), its inner product with an edge is left at minus the edge's offset.
    """

    def sweep(_: jax.Array, row: jax.Array) -> jax.Array:
        vector = row[:width] if offset is None else jnp.concatenate([row[:width], offset])
        return row - ops.sandwich(frame, vector, count)

    return lax.fori_loop(0, sweeps, sweep, row)


class _Refinement(NamedTuple):
    row: jax.Array  # the perpendicular (d,), followed by minus the weights of its foot
    size: jax.Array  # (d,): of the terms that add up to the foot
    origin: jax.Array  # (d,): the vertex that those start from
    turns: jax.Array
    change: jax.Array  # the most that the last turn moved a weight


def _perpendicular(
    ops: Ops,
    vertices: jax.Array,
    indices: jax.Array,
    frame: jax.Array,
    count: jax.Array,
    target: jax.Array,
) -> _Foot:
    """From `target` to the first `count` slots. The later turns are iterative refinement."""
    width, info = len(target), jnp.finfo(target.dtype)
    slots = lax.iota(jnp.int32, len(indices))

    def refine(last: _Refinement) -> _Refinement:
        weights = -last.row[width:]
        # The vertex with most weight is the origin, and takes up what the weights' sum is off by.
        main = ops.argmax(jnp.abs(weights))
        weights = jnp.where(slots == main, weights + (1 - ops.sum(weights)), weights)
        origin = ops.at(vertices, ops.at(indices, main))
        back, size = find_residual(ops, vertices, origin, (indices, weights, count))
        row = jnp.concatenate([target - origin + back, -weights])
        row = orthogonalise(ops, frame, count, row, width, 1 + 2 * jnp.minimum(last.turns, 1))
        change = ops.max(jnp.abs(row[width:] + weights))
        return _Refinement(row, size, origin, last.turns + 1, change)

    def unsettled(last: _Refinement) -> jax.Array:
        """Twins in the support can leave the weights far out after two turns."""
        return (last.turns < 2) | ((last.turns < _MOST_TURNS) & (last.change > _SETTLED))

    at_anchor = frame[0] - (lax.iota(jnp.int32, frame.shape[1]) == width).astype(target.dtype)
    unknown = at_anchor[:width]
    start = _Refinement(at_anchor, unknown, unknown, jnp.zeros_like(count), unknown[0])
    row, size, origin, _, _ = lax.while_loop(unsettled, refine, start)
    height = ops.length(row[:width])
    normal = row[:width] / jnp.where(height > 0, height, 1)
    error = info.eps * (size + jnp.abs(target - origin)) + info.tiny
    return _Foot(-row[width:], normal, height, error, ops.sum(jnp.abs(normal) * error), size)


def _extended(ops: Ops, frame: jax.Array, slot: jax.Array, foot: _Foot) -> jax.Array:
    """`frame` with the row that takes it to the vertex in `slot`, whose perpendicular is `foot`."""
    change = _toward(slot, foot) / jnp.where(foot.height > 0, foot.height, 1)
    return ops.put(frame, slot, jnp.concatenate([foot.normal, change]))


def _toward(slot: jax.Array, foot: _Foot) -> jax.Array:
    """The change of weights from the foot of a perpendicular to its vertex, in `slot`."""
    return (lax.iota(jnp.int32, len(foot.weights)) == slot).astype(foot.height.dtype) - foot.weights
