"""Lazy greedy selection of simplices, with each distance solved only if it can matter.

Adding a simplex gains less the more simplices there are already, so a gain computed earlier, or
from lower bounds on the distances, is an upper bound. The simplex whose *exact* gain tops every
other's bound is the one that plain greedy selection would pick.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import dot
from asx_jax._runtime import ArrayLike, Rows, call, resize
from asx_jax.complex._bounds import as_columns, bound_table, factorise
from asx_jax.projection import Hull, Ops, Schedule, by_schedule, estimate_simplex, for_each_row

Pair = tuple[jax.Array, jax.Array]

_GROUP = 64  # the points that are searched at once for one that needs work
_CHUNK = 64  # the candidates that one thread bounds at a time
_SOLVED_AHEAD = 32  # the most candidates that an accelerator solves at once


class FacilityLocation(NamedTuple):
    """The problem of choosing among T candidates in k slots, for n points, in the hull's units."""

    hull: Hull
    vertices: jax.Array  # (T, k)
    mask: jax.Array  # (T, k)
    penalty: jax.Array  # (T,): what each candidate costs
    targets: jax.Array  # (n, p)
    lengths: jax.Array  # (n,)
    weight: jax.Array  # (n,), summing to 1
    columns: jax.Array  # the points again, for `bound_table`


class Rule(NamedTuple):
    """How to choose, and when to stop."""

    limit: ArrayLike  # the most to keep
    exhaust: ArrayLike  # whether to go on past the last one kept, until all are ordered
    slack: ArrayLike  # another candidate may gain this fraction more than the one chosen


class Selection(NamedTuple):
    """The simplices in the order chosen."""

    order: jax.Array  # (T,): the first `num_chosen` are chosen
    loss: jax.Array  # (T,): the weighted mean squared distance after each choice
    num_chosen: jax.Array  # how many were chosen
    num_kept: jax.Array  # how many of those lowered the objective, up to the limit
    owner: jax.Array  # (n,): each point's nearest among the kept, as a position in `order`


class _Bounded(NamedTuple):
    table: jax.Array  # (T, n): lower bounds on the excesses. Only read, so it is never copied
    vertices: jax.Array  # (T, k)
    gram: jax.Array  # (T, k, k)


class _Leader(NamedTuple):
    """The best of the candidates that have been solved since the last choice."""

    candidate: jax.Array
    gain: jax.Array
    excess: jax.Array  # (n,): exact where it is below the best so far


class _Solved(NamedTuple):
    """The candidates that were solved last. Later choices only lower the points' excesses."""

    candidates: jax.Array  # (K,), with T in a spare place
    excess: jax.Array  # (K, n): exact where it is below the best so far


class _Contest(NamedTuple):
    gain: jax.Array  # (T,): upper bounds
    leader: _Leader
    solved: _Solved
    is_open: jax.Array  # whether another candidate may yet lead


_Highest = tuple[jax.Array, jax.Array, _Solved]  # the gains, the candidate on top, and the solved


class _Top(NamedTuple):
    gain: jax.Array  # (T,)
    highest: jax.Array
    refreshed: jax.Array  # the candidate whose gain was last tightened


def make_problem(hull: Hull, simplices: Pair, penalty: jax.Array, rows: Pair) -> FacilityLocation:
    """From vertices and a mask (T, k), penalties (T,), and points (n, d) and weights (n,)."""
    points, weight = (resize(x, (len(x) + -len(x) % _GROUP,)) for x in rows)
    targets, lengths = hull.targets(points), jnp.linalg.norm(hull.normalised(points), axis=1)
    columns, penalty = as_columns(targets, lengths), penalty / hull.scale**2
    return FacilityLocation(hull, *simplices, penalty, targets, lengths, weight, columns)


def select(problem: FacilityLocation, rule: Rule, schedule: Schedule, light: bool) -> Selection:
    """Add the simplex that lowers the loss plus the penalties most, again and again."""
    simplices = Rows((problem.vertices, problem.mask), 1, (_CHUNK,), (len(problem.mask),))
    bounded = call(_bound, problem.hull, problem.columns, simplices, schedule=schedule, light=light)
    return call(_lazy_greedy, problem, bounded, rule, schedule=schedule, light=light)


def _bound(hull: Hull, columns: jax.Array, simplices: Pair, *, schedule: Schedule) -> _Bounded:
    factors = factorise(hull, *simplices)
    return _Bounded(bound_table(factors, columns, schedule), factors.vertices, factors.gram)


def _lazy_greedy(
    problem: FacilityLocation, bounded: _Bounded, rule: Rule, *, schedule: Schedule
) -> Selection:
    loops = functools.partial(_select_by, _top_alone), functools.partial(_select_by, _top_in_bulk)
    return by_schedule(schedule, *loops, problem, bounded, rule)


def _select_by(
    find_top: Callable[..., _Highest], problem: FacilityLocation, bounded: _Bounded, rule: Rule
) -> Selection:
    """The greedy loop. Both ways to `find_top` give the same choices.

    That takes the points' excesses so far (n,) and a `_Contest`. It returns tighter gains (T,) and
    the candidate with the highest, which is among the solved ones unless it is behind the leader.
    """
    limit, exhaust, slack = map(jnp.asarray, rule)
    hull, penalty, lengths, weight = problem.hull, problem.penalty, problem.lengths, problem.weight
    n, real = len(weight), problem.mask.any(axis=1)

    def solve_top(best: jax.Array, state: _Contest) -> _Contest:
        """Solve the candidate with the highest bound, and say whether another may yet lead."""
        gain, t, solved = find_top(problem, bounded, best, state)
        contends = gain[t] > state.leader.gain
        row = solved.excess[(solved.candidates == t).argmax()]
        exact = dot(weight, jnp.maximum(best - row, 0)) - penalty[t]
        exact = jnp.where(contends, jnp.minimum(exact, gain[t]), gain[t])
        leads = functools.partial(jnp.where, exact > state.leader.gain)
        gain = gain.at[t].set(exact)
        leader = jax.tree.map(leads, _Leader(t, exact, row), state.leader)
        has_rival = (gain > leader.gain + slack * jnp.abs(leader.gain)).any()
        return _Contest(gain, leader, solved, contends & has_rival)

    def choose(state: Any) -> tuple[jax.Array, jax.Array, _Solved, Selection]:
        gain, best, solved, s = state
        nobody = _Leader(zero, jnp.full_like(best[0], -jnp.inf), best)
        solve, start = functools.partial(solve_top, best), _Contest(gain, nobody, solved, zero == 0)
        gain, leader, solved, _ = lax.while_loop(lambda contest: contest.is_open, solve, start)
        has_room = (s.num_kept == s.num_chosen) & (s.num_chosen < limit)
        kept = has_room & ((leader.gain > 0) | (s.num_chosen == 0))
        nearer, best = leader.excess < best, jnp.minimum(leader.excess, best)
        loss = dot(weight, jnp.maximum(best + lengths**2, 0))
        selection = Selection(
            s.order.at[s.num_chosen].set(leader.candidate),
            s.loss.at[s.num_chosen].set(hull.scale**2 * loss),
            s.num_chosen + 1,
            s.num_kept + kept.astype(jnp.int32),
            jnp.where(kept & nearer, s.num_chosen, s.owner),
        )
        return gain.at[leader.candidate].set(-jnp.inf), best, solved, selection

    def unfinished(state: Any) -> jax.Array:
        *_, s = state
        return (s.num_chosen < real.sum(dtype=jnp.int32)) & (exhaust | (s.num_kept == s.num_chosen))

    zero = jnp.zeros_like(weight[0], jnp.int32)
    zeros, unknown = jnp.full(len(real), zero), jnp.full_like(penalty, jnp.finfo(penalty.dtype).max)
    nothing = Selection(zeros, jnp.zeros_like(penalty), zero, zero, jnp.full(n, zero))
    beyond_any = 2 + 2 * lengths  # no vertex is longer than 1
    count = 1 if find_top is _top_alone else min(_SOLVED_AHEAD, len(real))
    unsolved = _Solved(jnp.full(count, len(real), jnp.int32), jnp.zeros((count, n), weight.dtype))
    start = jnp.where(real, unknown, -jnp.inf), beyond_any, unsolved, nothing
    *_, selection = lax.while_loop(unfinished, choose, start)
    return selection


def _top_in_bulk(
    problem: FacilityLocation, bounded: _Bounded, best: jax.Array, state: _Contest
) -> _Highest:
    """An accelerator's way, in few kernels: refresh every gain, and solve the runners-up too."""
    weight, n, width = problem.weight, len(best), problem.hull.vertices.shape[1]
    table, count = bounded.table[:, :n], len(state.solved.candidates)
    bound = jnp.sum(weight[None] * jnp.maximum(best[None] - table, 0), axis=1) - problem.penalty
    gain = jnp.minimum(bound, state.gain)
    t = lax.argmax(gain, 0, jnp.int32)

    def solve_pair(ops: Ops, _: Any, pair: Pair) -> jax.Array:
        gram, target = pair
        return estimate_simplex(ops, gram, target, width).excess

    def solve(stale: _Solved) -> _Solved:
        """As many of the highest as need n pairs of a candidate and a point, at most, in all."""
        _, top = lax.top_k(gain.at[t].set(jnp.inf), count)
        needed = (table[top] < best[None]) & (weight > 0)[None]
        so_far = jnp.cumsum(needed.ravel(), dtype=jnp.int32)
        pairs = jnp.searchsorted(so_far, jnp.arange(n, dtype=jnp.int32), "right")
        which, point = jnp.divmod(pairs, n)  # a spare pair is out of range, and reads zeros
        gram = bounded.gram[top].at[which].get(mode="fill", fill_value=0)
        target = problem.targets[point[:, None], bounded.vertices[top].at[which].get(mode="clip")]
        rows = gram, jnp.where((which < count)[:, None], target, 0)
        excess = for_each_row(solve_pair, (), rows, schedule="batched", footprint=4 * gram[0].size)
        whole = jnp.where(so_far[n - 1 :: n] <= n, top, len(gain))
        return _Solved(whole, table[top].at[which, point].set(excess, mode="drop"))

    is_missing = (gain[t] > state.leader.gain) & (state.solved.candidates != t).all()
    return gain, t, lax.cond(is_missing, solve, lambda solved: solved, state.solved)


def _top_alone(
    problem: FacilityLocation, bounded: _Bounded, best: jax.Array, state: _Contest
) -> _Highest:
    """A CPU's way, with little arithmetic: refresh gains one by one, and solve the highest."""
    weight, n, width = problem.weight, len(best), problem.hull.vertices.shape[1]
    each = functools.partial(for_each_row, schedule="sequential", footprint=1)
    (gain,), (t,) = each(_refresh, (bounded.table, best, weight, problem.penalty), state.gain[None])
    row, contends = bounded.table[t, :n], gain[t] > state.leader.gain
    rows = (jnp.arange(n, dtype=jnp.int32), row, contends & (row < best) & (weight > 0))
    groups = jax.tree.map(lambda leaf: leaf.reshape(-1, _GROUP), rows)
    simplex = bounded.vertices[t], bounded.gram[t], problem.targets
    row = each(functools.partial(_solve_group, width=width), simplex, groups)
    return gain, t, _Solved(t[None], row.reshape(1, n))


def _refresh(ops: Ops, shared: tuple[jax.Array, ...], gain: jax.Array) -> tuple[jax.Array, ...]:
    """Tighten the highest of the gains (T,) until it stays the highest, and say which it is."""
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
        bound = dot(total, jnp.ones_like(total)) - ops.at(penalty, t)
        gain = ops.put(gain, t, jnp.minimum(bound, ops.at(gain, t)))
        return _Top(gain, highest(gain), t)

    start = _Top(gain, highest(gain), jnp.int32(len(gain)))
    end = lax.while_loop(lambda top: top.highest != top.refreshed, step, start)
    return end.gain, end.highest


def _solve_group(
    ops: Ops, simplex: tuple[jax.Array, ...], group: tuple[jax.Array, ...], width: int
) -> jax.Array:
    """Some of a simplex's bounds, with the exact excess for each point where that is needed."""
    (vertices, gram, targets), (points, bounds, needed) = simplex, group

    def solve(state: Pair) -> Pair:
        bounds, needed = state
        at = ops.argmax(needed)
        target = ops.take(ops.at(targets, ops.at(points, at)), vertices)
        excess = estimate_simplex(ops, gram, target, width).excess
        return ops.put(bounds, at, excess), ops.put(needed, at, 0 * needed[0])

    def unfinished(state: Pair) -> jax.Array:
        _, needed = state
        return ops.any(needed > 0)

    bounds, _ = lax.while_loop(unfinished, solve, (bounds, needed.astype(bounds.dtype)))
    return bounds
