"""The second stage: Wolfe's method for one point in the points' own space.

No inner product of two vertices is formed. Edges run from the anchor, a heavy vertex in slot 0, and
are orthogonalised by Gram-Schmidt with reorthogonalisation. Each quantity is compared with its own
rounding error, column by column, so neither a far vertex nor a large column hides a small one.

A row of the `frame` is a unit vector (d,), followed by the change of weights that moves along it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax.projection._code import WEIGHT_TOLERANCE, Status
from asx_jax.projection._ops import Index, Ops
from asx_jax.projection._wolfe import Limits, Solution, first_to_vanish

_FLAT = 2  # a height within this many rounding errors is none
_TWIN = 64  # vertices within this many rounding errors of each other are copies of one
_THIN = 2e-3  # beside a relative height below this, the rank of the vertices is not clear
_FAR = 16  # a vertex this many times as far out as the others keeps all the digits of its weight


class Foot(NamedTuple):
    """The perpendicular from a target to the affine hull of some slots."""

    weights: jax.Array  # (slots,): of its foot
    normal: jax.Array  # (d,): its direction, from the foot
    height: jax.Array
    error: jax.Array  # (d,): how far rounding may move each coordinate of the perpendicular
    height_error: jax.Array
    extent: jax.Array  # (d,): the size of the terms that add up to the foot


class _Search(NamedTuple):
    solution: Solution
    hurdles: jax.Array  # (p,): the cosine with the residual that each vertex must exceed to enter
    distance: jax.Array  # the least so far
    running: jax.Array


class _State(NamedTuple):
    search: _Search
    settled: jax.Array  # how many slots the frame spans
    frame: jax.Array
    foot: Foot


class _Audit(NamedTuple):
    indices: jax.Array
    frame: jax.Array
    slot: jax.Array
    waiting: jax.Array  # (p,): 2 for the support, 1 for its rivals, and 0 once looked at
    variance: jax.Array  # (slots,): of the weights
    dependent: jax.Array
    thin: jax.Array


def solve(
    ops: Ops,
    vertices: jax.Array,
    mask: jax.Array,
    point: jax.Array,
    limits: Limits,
    start: Solution,
    needed: jax.Array | bool = True,
) -> tuple[Solution, Foot]:
    """Continue from any feasible `start` over the `vertices` (p, d) that `mask` (p,) allows.

    Returns:
        The solution, and the perpendicular from the point to its support.
    """
    zero, slots = jnp.zeros_like(start.gap), len(start.weights)
    frame = jnp.zeros_like(zero, shape=(slots + 1, len(point) + slots))
    nothing = jnp.zeros_like(zero, shape=point.shape)
    hurdles = jnp.where(mask, zero + 4 * jnp.finfo(point.dtype).eps, jnp.inf)
    search = _Search(start, hurdles, zero + jnp.inf, (zero == 0) & needed)
    foot = Foot(start.weights, nothing, zero, nothing, zero, nothing)
    end = lax.while_loop(
        lambda state: state.search.running,
        functools.partial(_step, ops, vertices, point, limits),
        _State(search, jnp.ones_like(start.size), frame, foot),
    )
    solution = end.search.solution
    if slots < limits.num_vertices > limits.width + 1:
        return solution, end.foot
    # Of more vertices than this the weights need not be unique, and nothing is promised of them.
    few = ops.sum(mask.astype(jnp.int32)) <= limits.width + 1
    promised = (solution.status == Status.OPTIMAL.value) & few & needed
    unsure = promised & ~_weights_are_determined(ops, vertices, mask & promised, end)
    status = jnp.where(unsure, Status.STALLED.value, solution.status)
    return solution._replace(status=status), end.foot


def is_far(ops: Ops, vertices: jax.Array, solution: Solution) -> jax.Array:
    """The slots whose vertices lie so far out that the last digits of their weights matter."""
    reach = ops.take(ops.max(jnp.abs(vertices)), solution.indices)
    return reach > _FAR * ops.sum(solution.weights * reach)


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


def find_residual(
    ops: Ops,
    vertices: jax.Array,
    point: jax.Array,
    indices: jax.Array,
    weights: jax.Array,
    count: Index,
) -> tuple[jax.Array, jax.Array]:
    """`point - weights @ vertices[indices]`, at any origin, and the sum of its terms' sizes."""

    def term(vertex: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
        part = weight * (point - vertex)
        return part, jnp.abs(part)

    return ops.sum_chosen(term, vertices, indices, weights, count)


def length(ops: Ops, vector: jax.Array) -> jax.Array:
    """The length of `vector`, at any scale."""
    largest = ops.max(jnp.abs(vector))
    return largest * jnp.sqrt(ops.sq_length(vector / jnp.where(largest > 0, largest, 1)))


def _perpendicular(
    ops: Ops,
    vertices: jax.Array,
    indices: jax.Array,
    frame: jax.Array,
    count: jax.Array,
    target: jax.Array,
) -> Foot:
    """From `target` to the first `count` slots. The second turn is iterative refinement."""
    width, info = len(target), jnp.finfo(target.dtype)

    def refine(turn: jax.Array, last: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        weights = -last[0][width:]
        origin = ops.at(vertices, ops.at(indices, ops.argmax(jnp.abs(weights))))
        back, size = find_residual(ops, vertices, origin, indices, weights, count)
        row = jnp.concatenate([target - origin + back, -weights])
        return orthogonalise(ops, frame, count, row, width, 1 + 2 * turn), size, origin

    at_anchor = frame[0] - (lax.iota(jnp.int32, frame.shape[1]) == width).astype(target.dtype)
    unknown = at_anchor[:width]
    row, size, origin = lax.fori_loop(0, 2, refine, (at_anchor, unknown, unknown))
    height = length(ops, row[:width])
    normal = row[:width] / jnp.where(height > 0, height, 1)
    error = info.eps * (size + jnp.abs(target - origin)) + info.tiny
    return Foot(-row[width:], normal, height, error, ops.sum(jnp.abs(normal) * error), size)


def _extended(ops: Ops, frame: jax.Array, slot: jax.Array, foot: Foot) -> jax.Array:
    """`frame` with the row that takes it to the vertex in `slot`, whose perpendicular is `foot`."""
    change = _toward(slot, foot) / jnp.where(foot.height > 0, foot.height, 1)
    return ops.put(frame, slot, jnp.concatenate([foot.normal, change]))


def _toward(slot: jax.Array, foot: Foot) -> jax.Array:
    """The change of weights from the foot of a perpendicular to its vertex, in `slot`."""
    return (lax.iota(jnp.int32, len(foot.weights)) == slot).astype(foot.height.dtype) - foot.weights


def _step(ops: Ops, vertices: jax.Array, point: jax.Array, limits: Limits, state: _State) -> _State:
    """Drop a perpendicular from the first pending vertex, or else from the point, and act on it."""
    indices, weights, size = state.search.solution[:3]
    slot, slots = state.settled, lax.iota(jnp.int32, len(indices))
    pending = slot < size
    target = jnp.where(pending, ops.at(vertices, ops.at(indices, slot)), point)
    foot = _perpendicular(ops, vertices, indices, state.frame, slot, target)
    flat = ~(foot.height > _FLAT * foot.height_error) | (slot > limits.width)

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
    search = ops.either(
        pending | blocked | light,
        lambda search: search,
        functools.partial(_enter, ops, vertices, limits, foot, flat),
        state.search._replace(solution=solution),
    )
    settled = jnp.where(blocked | light, jnp.maximum(one, 1), slot + pending.astype(jnp.int32))
    return _State(search, settled, _extended(ops, state.frame, slot, foot), foot)


def _enter(
    ops: Ops, vertices: jax.Array, limits: Limits, foot: Foot, reached: jax.Array, search: _Search
) -> _Search:
    """The vertex whose edge has the largest cosine with the residual joins, or the solve ends.

    The cosine is that of rounding: a score over the sum of its terms' sizes.
    """
    indices, weights, size, _, steps, _ = search.solution
    terms = (vertices - ops.at(vertices, indices[0])[None]) * foot.normal[None]
    scores, sizes = ops.sum(terms), ops.sum(jnp.abs(terms))
    cosines = scores / (sizes + ops.sum(jnp.abs(foot.normal) * foot.extent))
    rising = (cosines > search.hurdles) & ~reached
    best = ops.argmax(jnp.where(rising, cosines, 0))
    improvable, has_steps = (
        ops.at(cosines, best) > ops.at(search.hurdles, best),
        steps < limits.max_steps,
    )
    improvable &= ~reached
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
    nearer = foot.height < search.distance - _FLAT * foot.height_error
    hurdles = ops.put(search.hurdles, best, ops.at(search.hurdles, best) * jnp.where(nearer, 1, 8))
    return _Search(solution, hurdles, jnp.minimum(foot.height, search.distance), enters)


def _weights_are_determined(
    ops: Ops, vertices: jax.Array, mask: jax.Array, end: _State
) -> jax.Array:
    """Whether rounding leaves each weight within the tolerance.

    The frame is built again, over the support and over each rival that rounding may have kept out,
    and the error of each row's score is carried to the weights. A vertex that depends on the others
    makes the weights a matter of choice. It is passed over, provided that the rank is clear.
    """
    indices, weights, *_ = end.search.solution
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
        flat = twin | ~(
            foot.height > 4 * foot.height_error + given * ops.sum(jnp.abs(foot.weights))
        )

        # The weight that the vertex would gain, and the standard error of that.
        height = jnp.where(flat, 1, foot.height)
        gain = ops.sum(residual * foot.normal) / height
        noise = error * jnp.abs(foot.normal) + jnp.abs(residual) * (foot.error / height)
        spread = jnp.sqrt(ops.sq_length(noise / height))
        kept = ~flat & ~(gain < -4 * spread)
        shift = jnp.where(kept, (jnp.maximum(gain, 0) + spread) * _toward(audit.slot, foot), 0)
        return _Audit(
            indices=jnp.where(slots == audit.slot, index, audit.indices),
            frame=_extended(ops, audit.frame, audit.slot, foot),
            slot=audit.slot + kept.astype(jnp.int32),
            waiting=jnp.where(everyone == index, 0, audit.waiting),
            variance=audit.variance + shift * shift,
            dependent=audit.dependent | (flat & ~twin),
            thin=audit.thin | (kept & (eps * foot.height < _THIN * foot.height_error)),
        )

    waiting = mask & (everyone != indices[0]) & (rivals | in_support)
    priority = jnp.where(waiting, 1 + in_support.astype(weights.dtype), 0)
    no, one = jnp.zeros_like(end.search.running), jnp.ones_like(end.settled)
    audit = _Audit(indices, end.frame, one, priority, jnp.zeros_like(weights), no, no)
    audit = lax.while_loop(lambda audit: ops.max(audit.waiting) > 0, look, audit)
    steady = ops.max(audit.variance) <= WEIGHT_TOLERANCE[weights.dtype] ** 2
    return steady & ~(audit.dependent & audit.thin)
