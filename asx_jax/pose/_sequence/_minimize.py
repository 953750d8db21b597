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
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from asx_jax._linalg import divide, dot, with_tangents
from asx_jax._runtime import in_turn
from asx_jax.pose._sequence import _banded
from asx_jax.pose._sequence._gauss_newton import gauss_newton
from asx_jax.pose._sequence._lbfgs import Memory, Operator
from asx_jax.pose._sequence._objective import Squares, frame_costs, squares
from asx_jax.pose._sequence._problem import Problem, Unknowns

_BLURS, _BLURRED_STEPS = (4.0, 2.0, 1.0), 4  # the first rounds descend a blurred objective
_ROUNDS = 1, 4, 4, 7, 9, 11, 15  # steps; the last repeats. A factorisation costs about five
_BACKTRACK, _LEAST_BACKTRACK = 0.3, 0.9
_NEIGHBOURS = 3  # frames on either side that backtrack together
_ROUNDINGS = 256  # of the objective: a smaller change in it may be noise
_MOST_CG_STEPS = 300


class Minimum(NamedTuple):
    """Where the descent ended, the Gauss-Newton matrix there, and whether it had converged."""

    x: Unknowns
    factor: _banded.Factor
    converged: jax.Array
    num_steps: jax.Array


class _Point(NamedTuple):
    """The objective at a value of the N flattened unknowns."""

    x: jax.Array  # (N,)
    costs: jax.Array  # (F,): each frame's
    gradient: jax.Array  # (N,): of their sum
    slopes: Squares  # its derivative in each squared residual


class _Search(NamedTuple):
    """The state of the descent."""

    best: _Point
    memory: Memory
    retry: jax.Array  # (N,): the shortened step to try next, or 0 if the last was taken
    gain: jax.Array  # the decrease that the last full step promised, which estimates what is left
    num_steps: jax.Array  # how many points have been tried


def minimize(problem: Problem, start: Unknowns) -> Minimum:
    """A local minimum. Its derivative is that of the point where the gradient vanishes."""
    found = in_turn(_descend)(*lax.stop_gradient((problem, start)))
    return found._replace(x=with_tangents(_implicit, found.x, (problem, found.factor)))


def _descend(problem: Problem, start: Unknowns) -> Minimum:
    x, unravel = ravel_pytree(start)
    tolerance, max_steps = problem.options.tolerance * problem.num_frames, problem.options.max_steps

    def one_round(state: tuple) -> tuple:
        index, search, factor, damping = state
        length = jnp.array(_ROUNDS, jnp.int32).at[index].get(mode="clip")
        until, pairs = jnp.minimum(search.num_steps + length, max_steps), search.memory.num_pairs
        search = lax.while_loop(
            lambda search: (search.num_steps < until) & ~(search.gain <= tolerance),
            functools.partial(_step, problem, unravel, factor),
            search._replace(retry=jnp.zeros_like(x)),
        )
        # With the same memory, a round that took no step would only be repeated.
        search = search._replace(memory=search.memory.cleared(search.memory.num_pairs == pairs))
        damping = jnp.where(jnp.isfinite(factor.corner).all(), damping, 100 * damping)
        factor = gauss_newton(problem, unravel(search.best.x), search.best.slopes, damping)
        return index + 1, search, factor, damping

    def goes_on(state: tuple) -> jax.Array:
        return ~(state[1].gain <= tolerance) & (state[1].num_steps < max_steps)

    # The first round only evaluates the start, so that the program holds one copy of each stage.
    slopes = optax.tree.zeros_like(jax.eval_shape(squares, problem, start))
    unknown, zero = _Point(x, start.frames[:, 0], x, slopes), jnp.zeros((), x.dtype)
    search = _Search(unknown, Memory.empty(x), x, zero + jnp.inf, jnp.int32(0))
    count, width = start.frames.shape
    factor = _banded.zeros(count, width, len(start.shared), x.dtype)
    state = jnp.int32(0), search, factor, zero + 8 * jnp.finfo(x.dtype).eps
    _, search, factor, _ = lax.while_loop(goes_on, one_round, state)
    return Minimum(unravel(search.best.x), factor, search.gain <= tolerance, search.num_steps)


def _preconditioner(factor: _banded.Factor, unravel: Callable[[jax.Array], Unknowns]) -> Operator:
    return lambda vector: ravel_pytree(_banded.solve(factor, *unravel(vector)))[0]


def _step(
    problem: Problem,
    unravel: Callable[[jax.Array], Unknowns],
    factor: _banded.Factor,
    search: _Search,
) -> _Search:
    """Try a step: take it, or else shorten it. Where the blur changes, only evaluate anew."""
    best, memory = search.best, search.memory
    stage, since = jnp.divmod(search.num_steps, _BLURRED_STEPS)
    blur = jnp.array(_BLURS, best.x.dtype).at[stage].get(mode="clip")
    anew, retried = (since == 0) & (stage < len(_BLURS)), search.retry.any()
    step = memory.direction(_preconditioner(factor, unravel), best.gradient)
    step = jnp.where(anew, 0, jnp.where(retried, search.retry, step))
    x = lax.optimization_barrier(best.x + step)
    step = x - best.x  # what is too small to change x is no gain, however stiff the objective is
    promised = -dot(step, best.gradient)
    gain = jnp.where(retried | anew | (blur > 1), jnp.inf, jnp.abs(promised) / 2)

    tried = _evaluate(problem, unravel(x), blur)
    # Near the minimum a rise is lost in rounding, but the slopes at its two ends still give it
    # (Hager and Zhang, "A new conjugate gradient method with guaranteed descent", 2005).
    rises, sizes = tried.costs - best.costs, jnp.abs(jnp.minimum(tried.costs, best.costs))
    clear = jnp.abs(rises.sum()) > _ROUNDINGS * jnp.finfo(x.dtype).eps * sizes.sum()
    taken = anew | (jnp.where(clear, rises.sum(), dot(step, tried.gradient) - promised) <= 0)

    memory = memory.with_step(step, best.gradient, tried.gradient, taken).cleared(anew)
    # An uneven cut may be led by noise, or turn the step uphill.
    uneven = ravel_pytree(_shortened(unravel(step), rises))[0]
    sound = clear & (-dot(uneven, best.gradient) >= _BACKTRACK * promised)
    retry = jnp.where(taken, 0, jnp.where(sound, uneven, _BACKTRACK * step))
    return _Search(optax.tree.where(taken, tried, best), memory, retry, gain, search.num_steps + 1)


def _evaluate(problem: Problem, x: Unknowns, blur: jax.Array) -> _Point:
    squared, through_squares = jax.vjp(functools.partial(squares, problem), x)
    costs, pull_back = jax.vjp(functools.partial(frame_costs, problem, blur=blur), x, squared)
    direct, slopes = pull_back(jnp.ones_like(costs))
    gradient = optax.tree.add(direct, *through_squares(slopes))
    return _Point(ravel_pytree(x)[0], costs, ravel_pytree(gradient)[0], slopes)


def _shortened(step: Unknowns, rises: jax.Array) -> Unknowns:
    """The step, cut back smoothly around the frames whose costs it raised by `rises` (F,).

    A few hard frames would otherwise hold back the whole clip.
    """
    offsets = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    around = np.clip(np.arange(len(rises))[:, None] + offsets, 0, len(rises) - 1).astype(np.int32)
    share = jnp.where(rises[around].sum(axis=1) < 0, _LEAST_BACKTRACK, _BACKTRACK)
    share = share.astype(rises.dtype)[around].min(axis=1)[around].mean(axis=1)
    return Unknowns(share[:, None] * step.frames, share.min() * step.shared)


def _implicit(minimum: Unknowns, inputs: tuple, tangents: tuple) -> Unknowns:
    """The implicit function theorem, with the exact Hessian. Gauss-Newton only preconditions it."""
    (problem, factor), (x, unravel) = inputs, ravel_pytree(minimum)

    @jax.jit  # so that its two derivatives trace it once
    def gradient(problem: Problem, x: jax.Array) -> jax.Array:
        return _evaluate(problem, unravel(x), jnp.ones((), x.dtype)).gradient

    push = jax.jvp(lambda problem: gradient(problem, x), (problem,), (tangents[0],))[1]
    hessian = jax.linearize(functools.partial(gradient, problem), x)[1]

    solve = functools.partial(_conjugate_gradients, _preconditioner(factor, unravel))
    return unravel(lax.custom_linear_solve(hessian, -push, solve, symmetric=True))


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
