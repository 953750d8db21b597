"""Minimising the objective, and the minimum's implicit derivative.

L-BFGS starts from the Gauss-Newton matrix, which is refreshed between rounds of steps. That matrix
holds the stiff couplings in time and along the bones; L-BFGS learns the curvature that it lacks.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from asx_jax._linalg import divide, dot, with_tangents
from asx_jax._runtime import in_turn
from asx_jax.pose._sequence import _banded
from asx_jax.pose._sequence._gauss_newton import gauss_newton
from asx_jax.pose._sequence._objective import frame_costs
from asx_jax.pose._sequence._problem import Problem, Unknowns

_MEMORY = 8
_BLURRED_ROUNDS, _FIRST_BLUR = 2, 4.0
_ROUNDS = 0, 4, 4, 8, 10, 12, 16  # steps; the last repeats. A factorisation costs about six
_BACKTRACK, _LEAST_BACKTRACK = 0.3, 0.9
_LEAST_CURVATURE = 0.2
_NEIGHBOURS = 3  # frames on either side that backtrack together
_ROUNDINGS = 256  # of the objective: a smaller change in it may be noise
_MOST_CG_STEPS = 300

Operator = Callable[[jax.Array], jax.Array]


class Minimum(NamedTuple):
    """Where the descent ended, the Gauss-Newton matrix there, and whether it had converged."""

    x: Unknowns
    factor: _banded.Factor
    converged: jax.Array
    num_steps: jax.Array


class _Search(NamedTuple):
    """The state of L-BFGS, over the N flattened unknowns.

    Attributes:
        x: Shape (N,): the best point so far.
        costs: Shape (F,): the objective's terms there.
        gradient: Shape (N,).
        direction: Shape (N,): the step to try next.
        gain: Shape (): the decrease that the full step promises, which estimates what is left.
        moves: Shape (m, N): the last steps, newest first. A row of zeros is ignored.
        changes: Shape (m, N): the gradient's. Each pair is scaled to an inner product of 1.
        num_steps: Shape (): how many points have been tried.
    """

    x: jax.Array
    costs: jax.Array
    gradient: jax.Array
    direction: jax.Array
    gain: jax.Array
    moves: jax.Array
    changes: jax.Array
    num_steps: jax.Array


def minimize(problem: Problem, start: Unknowns) -> Minimum:
    """A local minimum. Its derivative is that of the point where the gradient vanishes."""
    found = in_turn(_descend)(*lax.stop_gradient((problem, start)))
    return found._replace(x=with_tangents(_implicit, found.x, (problem, found.factor)))


def _descend(problem: Problem, start: Unknowns) -> Minimum:
    x, unravel = ravel_pytree(start)
    tolerance, max_steps = problem.options.tolerance * problem.num_frames, problem.options.max_steps

    def blur(index: jax.Array) -> jax.Array:
        return _FIRST_BLUR ** jnp.clip(1 - index.astype(x.dtype) / _BLURRED_ROUNDS, 0, 1)

    def one_round(state: tuple) -> tuple:
        index, search, factor, damping = state
        length = jnp.array(_ROUNDS, jnp.int32).at[index + 1].get(mode="clip")
        until = jnp.minimum(search.num_steps + length, max_steps)
        search = lax.while_loop(
            lambda search: (search.num_steps < until) & ~(search.gain <= tolerance),
            functools.partial(_step, problem, blur(index), unravel, factor),
            _restarted(search, forget=index <= _BLURRED_ROUNDS),
        )
        damping = jnp.where(jnp.isfinite(factor.corner).all(), damping, 100 * damping)
        factor = gauss_newton(problem, unravel(search.x), blur(index + 1), damping)
        return index + 1, search, factor, damping

    def converged(state: tuple) -> jax.Array:
        return (state[0] > _BLURRED_ROUNDS) & (state[1].gain <= tolerance)

    def goes_on(state: tuple) -> jax.Array:
        return ~converged(state) & (state[1].num_steps < max_steps)

    # Round -1 takes no step and only factors, so that the program holds one factorisation.
    zero, history = jnp.zeros((), x.dtype), jnp.zeros((_MEMORY, len(x)), x.dtype)
    search = _Search(
        x, start.frames[:, 0], history[0], history[0], zero, history, history, jnp.int32(0)
    )
    count, width = start.frames.shape
    factor = _banded.zeros(count, width, len(start.shared), x.dtype)
    state = jnp.int32(-1), search, factor, zero + 8 * jnp.finfo(x.dtype).eps
    state = lax.while_loop(goes_on, one_round, state)
    return Minimum(unravel(state[1].x), state[2], converged(state), state[1].num_steps)


def _preconditioner(factor: _banded.Factor, unravel: Callable[[jax.Array], Unknowns]) -> Operator:
    return lambda vector: ravel_pytree(_banded.solve(factor, *unravel(vector)))[0]


def _restarted(search: _Search, forget: jax.Array) -> _Search:
    """The search about to try its own point, which is sure to be accepted."""
    return search._replace(
        costs=jnp.full_like(search.costs, jnp.inf),
        gain=jnp.full_like(search.gain, jnp.inf),
        direction=jnp.zeros_like(search.x),
        moves=jnp.where(forget, 0, search.moves),
    )


def _step(
    problem: Problem,
    blur: jax.Array,
    unravel: Callable[[jax.Array], Unknowns],
    factor: _banded.Factor,
    search: _Search,
) -> _Search:
    """Try the direction: take it and find the next, or else shorten it."""
    x = search.x + search.direction
    costs, pull_back = jax.vjp(lambda x: frame_costs(problem, unravel(x), blur), x)
    (gradient,) = pull_back(jnp.ones_like(costs))
    # Near the minimum a rise is lost in rounding, but the slopes at its two ends still give it
    # (Hager and Zhang, "A new conjugate gradient method with guaranteed descent", 2005).
    rises = costs - search.costs
    noise = _ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(jnp.minimum(costs, search.costs)).sum()
    by_slopes = dot(search.direction, search.gradient + gradient)
    better = jnp.where(jnp.abs(rises.sum()) > noise, rises.sum(), by_slopes) <= 0

    search = _remembering(search, gradient - search.gradient)
    direction = _two_loops(search, _preconditioner(factor, unravel), gradient)
    # What is too small to change x is no gain, however stiff the objective is.
    direction = lax.optimization_barrier(x + direction) - x
    gain = jnp.abs(dot(direction, gradient)) / 2
    moved = search._replace(x=x, costs=costs, gradient=gradient, direction=direction, gain=gain)
    shorter = ravel_pytree(_shortened(unravel(search.direction), rises))[0]
    chosen = jax.tree.map(
        functools.partial(jnp.where, better), moved, search._replace(direction=shorter)
    )
    return chosen._replace(num_steps=search.num_steps + 1)


def _shortened(step: Unknowns, rises: jax.Array) -> Unknowns:
    """The step, cut back smoothly around the frames whose costs it raised by `rises` (F,).

    A few hard frames would otherwise hold back the whole clip.
    """
    offsets = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    around = np.clip(np.arange(len(rises))[:, None] + offsets, 0, len(rises) - 1).astype(np.int32)
    share = jnp.where(rises[around].sum(axis=1) < 0, _LEAST_BACKTRACK, _BACKTRACK)
    share = share.astype(rises.dtype)[around].min(axis=1)[around].mean(axis=1)
    return Unknowns(share[:, None] * step.frames, share.min() * step.shared)


def _remembering(search: _Search, change: jax.Array) -> _Search:
    """The search with its step and the gradient's `change` on record.

    Where the objective is flat or curves down, the record shows a share of the curvature that was
    expected (Powell's damping), so that the next step in that direction is longer.
    """
    curvature, expected = dot(search.direction, change), -dot(search.direction, search.gradient)
    lacking = jnp.maximum(_LEAST_CURVATURE * expected - curvature, 0)
    change -= divide(lacking, expected) * search.gradient
    useful = expected > 0
    scale = lax.rsqrt(jnp.where(useful, curvature + lacking, 1))
    moves, changes = (
        jnp.where(useful, jnp.concatenate([scale * new[None], history[:-1]]), history)
        for history, new in ((search.moves, search.direction), (search.changes, change))
    )
    return search._replace(moves=moves, changes=changes)


def _two_loops(search: _Search, precondition: Operator, gradient: jax.Array) -> jax.Array:
    """The direction of L-BFGS (Nocedal and Wright, algorithm 7.4)."""

    def remove(vector: jax.Array, pair: tuple) -> tuple[jax.Array, jax.Array]:
        move, change = pair
        alpha = dot(move, vector)
        return vector - alpha * change, alpha

    def restore(vector: jax.Array, row: tuple) -> tuple[jax.Array, None]:
        move, change, alpha = row
        return vector + (alpha - dot(change, vector)) * move, None

    vector, alphas = lax.scan(remove, -gradient, (search.moves, search.changes))
    rows = search.moves, search.changes, alphas
    return lax.scan(restore, precondition(vector), rows, reverse=True)[0]


def _implicit(minimum: Unknowns, inputs: tuple, tangents: tuple) -> Unknowns:
    """The implicit function theorem, with the exact Hessian. Gauss-Newton only preconditions it."""
    (problem, factor), (x, unravel) = inputs, ravel_pytree(minimum)

    @jax.jit  # so that its two derivatives trace it once
    def gradient(problem: Problem, x: jax.Array) -> jax.Array:
        return jax.grad(lambda x: frame_costs(problem, unravel(x), jnp.ones((), x.dtype)).sum())(x)

    push = jax.jvp(lambda problem: gradient(problem, x), (problem,), (tangents[0],))[1]
    hessian = jax.linearize(functools.partial(gradient, problem), x)[1]

    @in_turn
    def solve(factor: _banded.Factor, hessian: Operator, right: jax.Array) -> jax.Array:
        return _conjugate_gradients(_preconditioner(factor, unravel), hessian, right)

    return unravel(
        lax.custom_linear_solve(
            hessian, -push, lambda _, right: solve(factor, hessian, right), symmetric=True
        )
    )


def _conjugate_gradients(precondition: Operator, matrix: Operator, right: jax.Array) -> jax.Array:
    """Solve `matrix(x) = right`. Short of a minimum, it stops at a direction that curves down."""

    def step(state: tuple) -> tuple:
        x, residual, direction, last, first, _, count = state
        preconditioned = precondition(residual)
        size = dot(residual, preconditioned)
        direction = preconditioned + divide(size, last) * direction
        image = matrix(direction)
        curvature = dot(direction, image)
        alpha = divide(size, jnp.maximum(curvature, 0))
        first = jnp.where(count == 0, size, first)
        goes_on = (
            (curvature > 0) & (size > jnp.finfo(x.dtype).eps * first) & (count < _MOST_CG_STEPS)
        )
        return (
            x + alpha * direction,
            residual - alpha * image,
            direction,
            size,
            first,
            goes_on,
            count + 1,
        )

    largest = jnp.abs(right).max()  # the squares of a loss's cotangents may not fit the dtype
    zeros, zero = jnp.zeros_like(right), jnp.zeros((), right.dtype)
    start = zeros, divide(right, largest), zeros, zero, zero, jnp.bool_(True), jnp.int32(0)
    return largest * lax.while_loop(lambda state: state[5], step, start)[0]
