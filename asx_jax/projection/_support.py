"""The least-squares system on each point's support, which a derivative solves.

Like the projection it has two stages. The normal equations cost k d for a support of k, and are
refined in the points' own space. Where they are too ill-conditioned for that to converge at once,
the edges are orthogonalised there instead, which costs k^2 d.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._runtime import resize
from asx_jax.projection._certificate import score_error
from asx_jax.projection._frame import length, orthogonalise
from asx_jax.projection._hull import Hull, whole_lanes
from asx_jax.projection._ops import Ops
from asx_jax.projection._schedule import Schedule, for_each_row

_ROUNDINGS = 64  # a bound on the error that the normal equations may leave; it is seldom near
_UNREFINED = 1024  # the same for one turn, which is then as accurate as the weights themselves
_FEW, _MANY = 16, 64  # slots, for a first and a second try

Split = tuple[jax.Array, jax.Array]  # a remainder (d,), and the changes of weights (k,)


class Factor(NamedTuple):
    """The inverse Cholesky factor of the edges' inner products, in s slots."""

    rows: jax.Array  # (s, s): changes of weights whose moves are orthonormal
    used: jax.Array  # how many slots the support reaches over; 0 if that is more than s
    origin: jax.Array  # the index of the heaviest vertex
    rate: jax.Array  # the fraction of a solution's error that a turn of refinement leaves


class System(NamedTuple):
    """Take a move along the edges from `vector`, until each edge's product with it is `-scores`.

    Attributes:
        indices: Shape (k,).
        weights: Shape (k,). The edges lead from the heaviest vertex to the others with weight.
        factor: From `factor_supports`.
        unit: The length that edges are measured in.
        vector: Shape (d,).
        scores: Shape (k,): 0 in a slot that has no edge.
    """

    indices: jax.Array
    weights: jax.Array
    factor: Factor
    unit: jax.Array
    vector: jax.Array
    scores: jax.Array


def factor_supports(
    hull: Hull, indices: jax.Array, weights: jax.Array, schedule: Schedule
) -> Factor:
    """The factors of supports (n, k), which all the systems on those supports share."""
    size = min(whole_lanes(indices.shape[1]), _FEW)
    one, footprint = functools.partial(_factor, size=size), 2 * size**2 + len(hull.vertices)
    return for_each_row(one, hull, (indices, weights), schedule=schedule, footprint=footprint)


def solve_systems(
    hull: Hull, systems: System, schedule: Schedule, *, solved: bool = False
) -> Split:
    """Solve `systems`, which have a leading axis. If they are `solved` but for rounding, refine."""
    k, (p, width) = systems.indices.shape[1], hull.vertices.shape
    first = functools.partial(_by_normal_equations, solved=solved)

    def again(ops: Ops, hull: Hull, resumed: tuple[System, None]) -> tuple[Split, jax.Array, None]:
        factor = _factor(ops, hull, resumed[0][:2], size=ops.lanes(min(k, _MANY)))
        return first(ops, hull, resumed[0]._replace(factor=factor))

    return for_each_row(
        first,
        hull,
        systems,
        schedule=schedule,
        footprint=2 * _FEW * (_FEW + width) + p,
        resume=(again, _by_orthogonalising) if k > _FEW else _by_orthogonalising,
        resume_footprint=2 * k * (k + width),
    )


def count_slots(ops: Ops, weights: jax.Array) -> jax.Array:
    """How many slots the weights (k,) reach over."""
    return ops.max(jnp.where(weights > 0, lax.iota(jnp.int32, len(weights)) + 1, 0))


def _factor(ops: Ops, hull: Hull, support: tuple[jax.Array, ...], *, size: int) -> Factor:
    slots, needed = lax.iota(jnp.int32, size), count_slots(ops, support[1])
    indices, weights = (resize(leaf, slots.shape) for leaf in support)
    count, heaviest = jnp.where(needed > size, 0, needed), heaviest_slot(ops, weights)
    origin = ops.at(indices, heaviest)

    def extend(slot: jax.Array, factor: jax.Array) -> jax.Array:
        """Add a change of weights that is orthonormal to the earlier ones, as in `_wolfe`."""
        products = hull.gram.edge(ops, indices, (origin, ops.at(indices, slot)), count)
        change = (slots == slot).astype(weights.dtype) - (slots == heaviest).astype(weights.dtype)
        change -= ops.sandwich(factor, products, slot)
        used = (ops.at(weights, slot) > 0) & (slot != heaviest)
        row = jnp.where(used, change * lax.rsqrt(ops.sum(change * products)), 0)
        return ops.put(factor, slot, row)

    rows = lax.fori_loop(0, count, extend, jnp.zeros_like(weights, shape=(size, size)))
    inverse_trace = ops.sum(ops.sum_rows(jnp.square, count, rows))
    rate = score_error(hull.vertices.shape[1], jnp.ones_like(hull.scale)) * inverse_trace
    return Factor(rows, count, origin, jnp.where(count == needed, rate, jnp.inf))


def _by_normal_equations(
    ops: Ops, hull: Hull, system: System, *, solved: bool
) -> tuple[Split, jax.Array, None]:
    """Solve with the hull's inner products, and say whether that fell short."""
    factor, count, origin, rate = system.factor
    slots, anchor = lax.iota(jnp.int32, len(factor)), ops.at(hull.vertices, origin)
    indices, scores = resize(system.indices, slots.shape), resize(system.scores, slots.shape)
    ratio, reciprocal = system.unit / hull.scale, 1 / system.unit

    def edge(index: jax.Array) -> jax.Array:
        return (ops.at(hull.vertices, index) - anchor) * reciprocal

    def refine(_: jax.Array, split: Split) -> Split:
        def product(index: jax.Array, slot: jax.Array) -> jax.Array:
            return jnp.where(slots == slot, ops.sum(edge(index) * split[0]), 0)

        excess = scores + ops.sum_rows(product, count, indices, slots)
        changes = ops.sandwich(factor, excess * ratio, count) * ratio
        move = ops.sum_rows(lambda index, change: change * edge(index), count, indices, changes)
        return split[0] - move, split[1] + changes

    eps = jnp.finfo(rate.dtype).eps
    turns = jnp.where(rate < _UNREFINED * eps, 1 - solved, 2)
    remainder, changes = lax.fori_loop(0, turns, refine, (system.vector, jnp.zeros_like(scores)))
    converged = rate * rate < _ROUNDINGS * eps
    converged &= jnp.isfinite(ops.max(jnp.abs(changes))) & (reciprocal > 2.0**-100)
    return (remainder, resize(changes, system.weights.shape)), ~converged, None


def _by_orthogonalising(ops: Ops, hull: Hull, resumed: tuple[System, None]) -> Split:
    """Solve in the points' own space, at any scale."""
    indices, weights, _, unit, vector, scores = resumed[0]
    width, slots, count = len(vector), len(weights), count_slots(ops, weights)
    anchor = ops.at(hull.vertices, ops.at(indices, heaviest_slot(ops, weights)))

    def extend(slot: jax.Array, frame: jax.Array) -> jax.Array:
        edge = (ops.at(hull.vertices, ops.at(indices, slot)) - anchor) / unit
        new = jnp.concatenate([edge, (lax.iota(jnp.int32, slots) == slot).astype(edge.dtype)])
        new = orthogonalise(ops, frame, slot, new, width, 2)
        height = length(ops, new[:width])
        used = (ops.at(weights, slot) > 0) & (height > 0)
        return ops.put(frame, slot, jnp.where(used, new / jnp.where(used, height, 1), 0))

    frame = lax.fori_loop(0, count, extend, jnp.zeros_like(weights, shape=(slots, width + slots)))
    solved = orthogonalise(ops, frame, count, resize(vector, (width + slots,)), width, 3, scores)
    return solved[:width], -solved[width:]


def heaviest_slot(ops: Ops, weights: jax.Array) -> jax.Array:
    """The first of the largest weights (k,), which `jnp.argmax` finds slowly on a CPU."""
    slots = lax.iota(jnp.int32, len(weights))
    return len(weights) - ops.max(jnp.where(weights == ops.max(weights), len(weights) - slots, 1))
