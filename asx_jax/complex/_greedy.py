"""Lazy greedy selection of simplices, with each distance solved only if it can matter.

Adding a simplex gains less the more simplices there are already, so a gain computed earlier, or
from lower bounds on the distances, is an upper bound. The simplex whose *exact* gain tops every
other's bound is the one that plain greedy selection would pick.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import dot
from asx_jax._runtime import resize
from asx_jax.complex._bounds import Factors, bound_table
from asx_jax.projection import Hull, Ops, Schedule, Sequential, estimate_simplex, for_each_row

_GROUP = 64  # the points that are searched at once for one that needs work


_Top = tuple[jax.Array, jax.Array, jax.Array]  # the gains, the highest, and the one before


class Selection(NamedTuple):
    """The simplices in the order chosen.

    Attributes:
        order: Shape (T,): the first `num_chosen` are chosen.
        loss: Shape (T,): the weighted mean squared distance after each choice.
        num_chosen: How many were chosen.
        num_kept: How many of those lowered the objective, up to the limit.
        owner: Shape (n,): each point's nearest among the kept, as a position in `order`.
    """

    order: jax.Array
    loss: jax.Array
    num_chosen: jax.Array
    num_kept: jax.Array
    owner: jax.Array


class _Candidates(NamedTuple):
    table: jax.Array  # (T, n): excesses where `solved` and they matter, else lower bounds
    solved: jax.Array  # (T,)
    gain: jax.Array  # (T,): bounds each gain less its penalty; -inf if chosen or padding
    top: jax.Array  # the best candidate, by that bound


def select(
    hull: Hull,
    factors: Factors,
    points: jax.Array,
    weight: jax.Array,
    penalty: jax.Array,
    limit: jax.Array,
    exhaust: jax.Array,
    *,
    schedule: Schedule,
) -> Selection:
    """Add the simplex that lowers the loss plus the penalties most, again and again.

    Args:
        hull: The bases.
        factors: The T candidates.
        points: Shape (n, d).
        weight: Shape (n,), summing to 1.
        penalty: Shape (T,): what each candidate costs.
        limit: The most to keep.
        exhaust: Whether to go on past the last one kept, until all are ordered.
        schedule: As for `project`.
    """
    n = len(points)
    points, weight = (resize(leaf, (n + -n % _GROUP,)) for leaf in (points, weight))
    targets, unit = hull.targets(points), hull.scale**2
    lengths = jnp.linalg.norm(hull.normalised(points), axis=1)
    penalty, real = penalty / unit, factors.mask.any(axis=1)
    each = functools.partial(for_each_row, schedule=schedule, footprint=_GROUP * targets.shape[1])

    def best_candidate(c: _Candidates, best: jax.Array) -> _Candidates:
        """Solve the candidate with the highest bound, until that is one already solved."""

        def solve_top(state: tuple[_Candidates, jax.Array]) -> tuple[_Candidates, jax.Array]:
            c, _ = state
            (gain,), (t,) = each(_refresh, (c.table, best, weight, penalty), c.gain[None])
            row, simplex = c.table[t], (factors.vertices[t], factors.gram[t], targets)
            needed = ~c.solved[t] & (row < best) & (weight > 0)
            rows = (jnp.arange(len(row), dtype=jnp.int32), row, needed)
            groups = jax.tree.map(lambda leaf: leaf.reshape(-1, _GROUP), rows)
            row = each(functools.partial(_solve_group, width=points.shape[1]), simplex, groups)
            table = lax.dynamic_update_index_in_dim(c.table, row.ravel(), t, 0)
            return _Candidates(table, c.solved.at[t].set(True), gain, t), ~c.solved[t]

        return lax.while_loop(lambda state: state[1], solve_top, (c, c.top >= 0))[0]

    def choose(state: Any) -> tuple[_Candidates, jax.Array, Selection]:
        c, best, s = state
        c = best_candidate(c, best)
        has_room = (s.num_kept == s.num_chosen) & (s.num_chosen < limit)
        kept = has_room & ((c.gain[c.top] > 0) | (s.num_chosen == 0))
        nearer, best = c.table[c.top] < best, jnp.minimum(c.table[c.top], best)
        loss = Sequential.sum(weight * jnp.maximum(best + lengths**2, 0))
        selection = Selection(
            s.order.at[s.num_chosen].set(c.top),
            s.loss.at[s.num_chosen].set(unit * loss),
            s.num_chosen + 1,
            s.num_kept + kept.astype(jnp.int32),
            jnp.where(kept & nearer, s.num_chosen, s.owner),
        )
        return c._replace(gain=c.gain.at[c.top].set(-jnp.inf)), best, selection

    def unfinished(state: Any) -> jax.Array:
        s = state[2]
        return (s.num_chosen < real.sum(dtype=jnp.int32)) & (exhaust | (s.num_kept == s.num_chosen))

    zero = jnp.zeros_like(weight[0], jnp.int32)
    zeros, unknown = jnp.full(len(real), zero), jnp.full_like(penalty, jnp.finfo(penalty.dtype).max)
    table = bound_table(factors, targets, lengths, schedule)
    candidates = _Candidates(table, ~real, jnp.where(real, unknown, -jnp.inf), zero)
    nothing = Selection(zeros, jnp.zeros_like(penalty), zero, zero, jnp.full(len(weight), zero))
    beyond_any = 2 + 2 * lengths  # no vertex is longer than 1
    selection = lax.while_loop(unfinished, choose, (candidates, beyond_any, nothing))[2]
    return selection._replace(owner=selection.owner[:n])


def _refresh(ops: Ops, shared: tuple[jax.Array, ...], gain: jax.Array) -> tuple[jax.Array, ...]:
    """Recompute the highest of the gains (T,) until it stays the highest, and say which it is."""
    table, best, weight, penalty = shared
    width = math.gcd(len(best), 512)

    def highest(gain: jax.Array) -> jax.Array:
        return ops.argmax(gain - ops.at(gain, ops.argmax(gain)))  # once is only approximate

    def step(state: _Top) -> _Top:
        gain, t, _ = state

        def add(block: jax.Array, total: jax.Array) -> jax.Array:
            start = (block * width).astype(t.dtype)
            cut = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=width)
            excess = lax.dynamic_slice(table, (t, start), (1, width))[0]
            return total + cut(weight) * jnp.where(excess < cut(best), cut(best) - excess, 0)

        total = lax.fori_loop(jnp.int32(0), len(best) // width, add, jnp.zeros_like(best[:width]))
        gain = ops.put(gain, t, dot(total, jnp.ones_like(total)) - ops.at(penalty, t))
        return gain, highest(gain), t

    top = highest(gain)
    return lax.while_loop(lambda state: state[1] != state[2], step, (gain, top, top + 1))[:2]


def _solve_group(
    ops: Ops, simplex: tuple[jax.Array, ...], group: tuple[jax.Array, ...], width: int
) -> jax.Array:
    """Some of a simplex's bounds, with the exact excess for each point where that is needed."""
    (vertices, gram, targets), (points, bounds, needed) = simplex, group

    def solve(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        bounds, needed = state
        at = ops.argmax(needed)
        target = ops.take(Sequential.at(targets, ops.at(points, at)), vertices)
        excess = estimate_simplex(ops, gram, target, width).excess
        return ops.put(bounds, at, excess), ops.put(needed, at, 0 * needed[0])

    state = (bounds, needed.astype(bounds.dtype))
    return lax.while_loop(lambda state: ops.any(state[1] > 0), solve, state)[0]
