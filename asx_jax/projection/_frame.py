"""Orthonormal frames of a support, and perpendiculars to it, in the points' own space.

No inner product of two vertices is formed. Edges are orthogonalised by Gram-Schmidt with
reorthogonalisation, which keeps each column's rounding error relative to that column. A row of a
`frame` is a unit vector (d,), followed by the change of weights (slots,) that moves along it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax.projection._ops import Index, Ops, Support

_MOST_TURNS, _SETTLED = 5, 0.01


class Foot(NamedTuple):
    """The perpendicular from a target to the affine hull of some slots."""

    weights: jax.Array  # (slots,): of its foot
    normal: jax.Array  # (d,): its direction, from the foot
    height: jax.Array
    error: jax.Array  # (d,): how far rounding may move each coordinate of the perpendicular
    height_error: jax.Array
    extent: jax.Array  # (d,): the size of the terms that add up to the foot


class _Refinement(NamedTuple):
    row: jax.Array  # the perpendicular (d,), followed by minus the weights of its foot
    size: jax.Array  # (d,): of the terms that add up to the foot
    origin: jax.Array  # (d,): the vertex that those start from
    turns: jax.Array
    change: jax.Array  # the most that the last turn moved a weight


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
    ops: Ops, vertices: jax.Array, point: jax.Array, support: Support
) -> tuple[jax.Array, jax.Array]:
    """`point - weights @ vertices[indices]`, at any origin, and the sum of its terms' sizes."""

    def term(vertex: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
        part = weight * (point - vertex)
        return part, jnp.abs(part)

    return ops.sum_chosen(term, vertices, support)


def length(ops: Ops, vector: jax.Array) -> jax.Array:
    """The length of `vector`, at any scale."""
    largest = ops.max(jnp.abs(vector))
    return largest * jnp.sqrt(ops.sq_length(vector / jnp.where(largest > 0, largest, 1)))


def perpendicular(
    ops: Ops,
    vertices: jax.Array,
    indices: jax.Array,
    frame: jax.Array,
    count: jax.Array,
    target: jax.Array,
) -> Foot:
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
    height = length(ops, row[:width])
    normal = row[:width] / jnp.where(height > 0, height, 1)
    error = info.eps * (size + jnp.abs(target - origin)) + info.tiny
    return Foot(-row[width:], normal, height, error, ops.sum(jnp.abs(normal) * error), size)


def extended(ops: Ops, frame: jax.Array, slot: jax.Array, foot: Foot) -> jax.Array:
    """`frame` with the row that takes it to the vertex in `slot`, whose perpendicular is `foot`."""
    change = toward(slot, foot) / jnp.where(foot.height > 0, foot.height, 1)
    return ops.put(frame, slot, jnp.concatenate([foot.normal, change]))


def toward(slot: jax.Array, foot: Foot) -> jax.Array:
    """The change of weights from the foot of a perpendicular to its vertex, in `slot`."""
    return (lax.iota(jnp.int32, len(foot.weights)) == slot).astype(foot.height.dtype) - foot.weights
