"""Minimising the objective, and the minimum's implicit derivative.

L-BFGS starts from the Gauss-Newton matrix, which is refreshed between rounds of steps. That matrix
holds the stiff couplings in time and along the bones; L-BFGS learns the curvature that it lacks.
optax's L-BFGS cannot start from a matrix of the caller's.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from asx_jax._linalg import divide, dot, with_tangents
from asx_jax._runtime import in_turn
from asx_jax.pose._sequence._choices import reviewed
from asx_jax.pose._sequence._gauss_newton import GaussNewton, gauss_newton
from asx_jax.pose._sequence._objective import Squares, frame_costs, squares
from asx_jax.pose._sequence._problem import Choices, ClipProblem, Unknowns, joints_of

# The descent has stages of a few steps each. The first two blur the objective, the choices are
# reviewed after the third, and the last goes on to the minimum.
_BLURS, _STAGE = (4.0, 2.0, 1.0, 1.0), 4
COLD, WARM, REVIEWED = 0, 2 * _STAGE, 3 * _STAGE  # the steps that a start may skip
# The steps after which the matrix is factored anew, which costs as much as about five of them.
_REFRESHES, _LONGEST_ROUND = (1, 5, 9, REVIEWED, 13, 20, 29, 40), 15
_BACKTRACK, _LEAST_BACKTRACK = 0.3, 0.9
_NEIGHBOURS = 3  # frames on either side that backtrack together
_ROUNDINGS = 256  # of the objective: a smaller change in it may be noise
_PAIRS = 8  # that L-BFGS remembers
_SLOTS = _PAIRS + 1  # one is spare, so that a pair may be written whether or not it is kept
_LEAST_CURVATURE = 0.2  # of a pair, as a share of what was expected
_MOST_CG_STEPS = 300

Operator = Callable[[jax.Array], jax.Array]
Unravel = Callable[[jax.Array], Unknowns]


class Minimum(NamedTuple):
    """Where the descent ended, with which choices and matrix, and whether it had converged."""

    x: Unknowns
    choices: Choices
    factor: GaussNewton
    converged: jax.Array
    num_steps: jax.Array


class _Evaluation(NamedTuple):
    """The objective at a value of the N flattened unknowns."""

    x: jax.Array  # (N,)
    costs: jax.Array  # (F,): each frame's
    gradient: jax.Array  # (N,): of their sum
    slopes: Squares  # its derivative in each squared residual


class _CurvaturePairs(NamedTuple):
    """The memory of L-BFGS, in a ring (Nocedal and Wright, "Numerical Optimization", 7.2)."""

    moves: jax.Array  # (slots, N)
    changes: jax.Array  # (slots, N): the gradient's. Each pair is scaled to an inner product of 1
    num_pairs: jax.Array  # how many have been kept

    def cleared(self, condition: jax.Array) -> "_CurvaturePairs":
        """The memory, with no pairs if the `condition` holds."""
        return self._replace(num_pairs=jnp.where(condition, 0, self.num_pairs))

    def with_step(
        self, move: jax.Array, before: jax.Array, after: jax.Array, taken: jax.Array
    ) -> "_CurvaturePairs":
        """The memory after a `move` (N,) between two gradients (N,), if that was `taken`.

        Where the objective is flat or curves down, the record shows a share of the curvature that
        was expected (Powell's damping), so that the next step in that direction is longer.
        """
        curvature, expected = dot(move, after - before), -dot(move, before)
        lacking = jnp.maximum(_LEAST_CURVATURE * expected - curvature, 0)
        change = after - before - divide(lacking, expected) * before
        kept, slot = taken & (expected > 0), self.num_pairs % _SLOTS
        scale = lax.rsqrt(jnp.where(kept, curvature + lacking, 1))
        moves = lax.dynamic_update_index_in_dim(self.moves, scale * move, slot, 0)
        changes = lax.dynamic_update_index_in_dim(self.changes, scale * change, slot, 0)
        return _CurvaturePairs(moves, changes, self.num_pairs + kept)

    def direction(self, precondition: Operator, gradient: jax.Array) -> jax.Array:
        """The step (N,) from a gradient (N,), by the two-loop recursion."""
        count = jnp.minimum(self.num_pairs, _PAIRS)

        def remove(age: jax.Array, state: tuple) -> tuple:
            (vector, alphas), slot = state, (self.num_pairs - 1 - age) % _SLOTS
            alpha = dot(self.moves[slot], vector)
            return vector - alpha * self.changes[slot], alphas.at[slot].set(alpha)

        def restore(index: jax.Array, vector: jax.Array) -> jax.Array:
            slot = (self.num_pairs - count + index) % _SLOTS
            return vector + (alphas[slot] - dot(self.changes[slot], vector)) * self.moves[slot]

        vector, alphas = lax.fori_loop(0, count, remove, (-gradient, self.moves[:, 0]))
        return lax.fori_loop(0, count, restore, precondition(vector))


class _Descent(NamedTuple):
    """The state between two steps."""

    best: _Evaluation
    memory: _CurvaturePairs
    retry: jax.Array  # (N,): the shortened step to try next, or 0 if the last was taken
    gain: jax.Array  # the decrease that the last full step promised, which estimates what is left
    clock: jax.Array  # how many points have been tried, or skipped by a warm start


def minimize(problem: ClipProblem, start: Unknowns, skipped: int) -> Minimum:
    """A local minimum. Its derivative is that of the point where the gradient vanishes.

    A start near a minimum is `WARM`, and has `skipped` the blurred stages, which would leave it.
    One that is `REVIEWED` also keeps the problem's choices.
    """
    found = in_turn(_descend)(*lax.stop_gradient((problem, start, jnp.int32(skipped))))
    problem = problem._replace(choices=found.choices)
    return found._replace(x=with_tangents(_implicit, found.x, (problem, found.factor)))


def _descend(problem: ClipProblem, start: Unknowns, skipped: jax.Array) -> Minimum:
    # Joints are measured from the figure's middle. From the camera, their rounding alone would be
    # an acceleration that costs more than the tolerance.
    centre = jnp.round(dot(problem.seen.shares, joints_of(start.frames).mean(axis=1)))
    (x, unravel), options = ravel_pytree(start.shifted(-centre)), problem.options
    # With no evidence at all, as in a window within a gap, the start is as good a guess as any.
    informed = problem.seen.confidence.any() | options.has_added
    limit = skipped + jnp.where(informed, options.max_steps, 1)
    tolerance = options.tolerance * problem.num_frames

    def goes_on(until: jax.Array, descent: _Descent) -> jax.Array:
        return (descent.clock < until) & ~(descent.gain <= tolerance)

    def one_round(state: tuple) -> tuple:
        before, choices, factor, damping = state
        chosen, ends = problem._replace(choices=choices), jnp.array(_REFRESHES, jnp.int32)
        until = jnp.where(ends > before.clock, ends, before.clock + _LONGEST_ROUND).min()
        descent = lax.while_loop(
            functools.partial(goes_on, jnp.minimum(until, limit)),
            functools.partial(_step, chosen, centre, unravel, factor),
            before._replace(retry=jnp.zeros_like(x)),
        )
        # With the same memory, a round that took no step would only be repeated.
        memory = descent.memory.cleared(descent.memory.num_pairs == before.memory.num_pairs)
        damping = jnp.where(jnp.isfinite(factor.banded.corner).all(), damping, 100 * damping)
        best = unravel(descent.best.x).shifted(centre)
        choices, factor = lax.cond(
            (descent.clock == REVIEWED) & (descent.clock < limit),  # the next round only evaluates
            lambda: (reviewed(chosen, best), factor),
            lambda: (choices, gauss_newton(chosen, best, descent.best.slopes, damping)),
        )
        return descent._replace(memory=memory), choices, factor, damping

    def unfinished(state: tuple) -> jax.Array:
        descent, *_ = state
        return goes_on(limit, descent)

    # The first round only evaluates the start, so that the program holds one copy of each stage.
    slopes = optax.tree.zeros_like(jax.eval_shape(squares, problem, start))
    unknown, zero = _Evaluation(x, start.frames[:, 0], x, slopes), jnp.zeros((), x.dtype)
    ring = jnp.zeros((_SLOTS, len(x)), x.dtype)
    first = _Descent(unknown, _CurvaturePairs(ring, ring, jnp.int32(0)), x, zero + jnp.inf, skipped)
    factor = GaussNewton.zeros(start)
    damping = zero + 8 * jnp.finfo(x.dtype).eps  # just above the factorisation's rounding
    state = first, problem.choices, factor, damping
    last, choices, factor, _ = lax.while_loop(unfinished, one_round, state)
    best = unravel(last.best.x).shifted(centre)
    return Minimum(best, choices, factor, last.gain <= tolerance, last.clock - skipped)


def _preconditioner(factor: GaussNewton, unravel: Unravel) -> Operator:
    return lambda vector: ravel_pytree(factor.solve(unravel(vector)))[0]


def _step(
    problem: ClipProblem,
    centre: jax.Array,
    unravel: Unravel,
    factor: GaussNewton,
    descent: _Descent,
) -> _Descent:
    """Try a step: take it, or else shorten it. Where a stage begins, only evaluate anew."""
    best, memory = descent.best, descent.memory
    stage, since = jnp.divmod(descent.clock, _STAGE)
    blur = jnp.array(_BLURS, best.x.dtype).at[stage].get(mode="clip")
    anew, retried = (since == 0) & (stage < len(_BLURS)), descent.retry.any()
    step = lax.cond(
        anew | retried,
        lambda: jnp.where(anew, 0, descent.retry),
        lambda: memory.direction(_preconditioner(factor, unravel), best.gradient),
    )
    x = lax.optimization_barrier(best.x + step)
    step = x - best.x  # what is too small to change x is no gain, however stiff the objective is
    promised = -dot(step, best.gradient)
    gain = jnp.where(retried | anew | (descent.clock < REVIEWED), jnp.inf, jnp.abs(promised) / 2)

    tried = _evaluate(problem, unravel(x), blur, centre)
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
    return _Descent(optax.tree.where(taken, tried, best), memory, retry, gain, descent.clock + 1)


def _evaluate(
    problem: ClipProblem, x: Unknowns, blur: jax.Array, centre: jax.Array | None = None
) -> _Evaluation:
    squared, through_squares = jax.vjp(functools.partial(squares, problem, centre=centre), x)
    costs, pull_back = jax.vjp(functools.partial(frame_costs, problem, blur=blur), squared)
    (slopes,) = pull_back(jnp.ones_like(costs))
    (gradient,) = through_squares(slopes)
    return _Evaluation(ravel_pytree(x)[0], costs, ravel_pytree(gradient)[0], slopes)


def _shortened(step: Unknowns, rises: jax.Array) -> Unknowns:
    """The step, cut back smoothly around the frames whose costs it raised by `rises` (F,).

    A few hard frames would otherwise hold back the whole clip.
    """

    def around(values: jax.Array) -> jax.Array:
        count = len(values) - 2 * _NEIGHBOURS
        return jnp.stack([values[at : at + count] for at in range(2 * _NEIGHBOURS + 1)])

    # Beyond the ends nothing rises, just as in padding, which therefore changes no step.
    rises = around(jnp.pad(rises, 3 * _NEIGHBOURS)).sum(axis=0)
    share = jnp.where(rises <= 0, _LEAST_BACKTRACK, _BACKTRACK).astype(rises.dtype)
    share = around(around(share).min(axis=0)).mean(axis=0)
    return Unknowns(share[:, None] * step.frames, share.min() * step.shared)


def _implicit(minimum: Unknowns, inputs: tuple, tangents: tuple) -> Unknowns:
    """The implicit function theorem, with the exact Hessian. Gauss-Newton only preconditions it."""
    (problem, factor), (d_problem, _), (x, unravel) = inputs, tangents, ravel_pytree(minimum)

    @jax.jit  # so that its two derivatives trace it once
    def gradient(problem: ClipProblem, x: jax.Array) -> jax.Array:
        return _evaluate(problem, unravel(x), jnp.ones((), x.dtype)).gradient

    push = jax.jvp(lambda problem: gradient(problem, x), (problem,), (d_problem,))[1]
    hessian = jax.linearize(functools.partial(gradient, problem), x)[1]

    solve = functools.partial(_conjugate_gradients, _preconditioner(factor, unravel))
    return unravel(lax.custom_linear_solve(hessian, -push, solve, symmetric=True))


class _ConjugateState(NamedTuple):
    x: jax.Array  # (N,)
    residual: jax.Array  # (N,)
    direction: jax.Array  # (N,)
    size: jax.Array  # the last residual's squared norm under the preconditioner
    first_size: jax.Array
    num_steps: jax.Array
    goes_on: jax.Array


def _conjugate_gradients(precondition: Operator, matrix: Operator, right: jax.Array) -> jax.Array:
    """Solve `matrix(x) = right`. Short of a minimum, it stops at a direction that curves down.

    `jax.scipy.sparse.linalg.cg` would go on there, and compiles both operators twice.
    """

    def step(last: _ConjugateState) -> _ConjugateState:
        preconditioned = precondition(last.residual)
        size = dot(last.residual, preconditioned)
        direction = preconditioned + divide(size, last.size) * last.direction
        image = matrix(direction)
        curvature = dot(direction, image)
        alpha = divide(size, jnp.maximum(curvature, 0))
        first = jnp.where(last.num_steps == 0, size, last.first_size)
        goes_on = (curvature > 0) & (size > eps * first) & (last.num_steps < _MOST_CG_STEPS)
        x, residual = last.x + alpha * direction, last.residual - alpha * image
        return _ConjugateState(x, residual, direction, size, first, last.num_steps + 1, goes_on)

    largest = jnp.abs(right).max()  # the squares of a loss's cotangents may not fit the dtype
    zeros, zero, eps = jnp.zeros_like(right), jnp.zeros((), right.dtype), jnp.finfo(right.dtype).eps
    right = divide(right, largest)
    start = _ConjugateState(zeros, right, zeros, zero, zero, jnp.int32(0), jnp.bool_(True))
    return largest * lax.while_loop(lambda state: state.goes_on, step, start).x
