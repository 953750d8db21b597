"""The training loop: rounds of minibatch steps, until a round no longer lowers the loss.

Every projection passes through one place in the loop, so that the solver is compiled once: the
steps, the batches that watch for convergence, and the survey of all the rows that ends a run.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide, dot
from asx_jax._runtime import Axes, resize
from asx_jax.dictionary import _step
from asx_jax.dictionary._draw import Pool, WeightedPoints, draw_rows, make_pool, rows_per_device
from asx_jax.dictionary._optimizer import Optimizer
from asx_jax.dictionary._step import TrainState
from asx_jax.projection import Code, Status, project_rows

ROUND_STEPS = 32
_MONITOR_BATCHES = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitInfo:
    """How training went.

    Attributes:
        losses: Shape (max_steps,): each step's minibatch loss. Past `num_steps` the last repeats.
        num_steps: How many steps were taken.
        converged: Whether the stopping rule ended training, and not `max_steps`.
        status: `Status.OPTIMAL` if converged, else `STEP_LIMIT`. Under `jit`, `INVALID` if bad
            rows were left out.
    """

    losses: jax.Array
    num_steps: jax.Array
    converged: jax.Array
    status: jax.Array


class Settings(NamedTuple):
    """The options of a run that shape its program."""

    num_bases: int  # padding included
    optimizer: Optimizer
    batch_size: int
    max_steps: int
    num_starts: int
    max_surveyed: int = 2**30  # of more rows than this, the survey takes a sample


class Controls(NamedTuple):
    """The options of a run that change with no new compilation."""

    num_bases: jax.Array  # the rest are padding, and stay zero
    radius: jax.Array
    tolerance: jax.Array


class Run(NamedTuple):
    """Training between two rounds. With the same rows, it decides all that follows.

    Checkpoints hold these leaves by name. With several starts each has a leading axis.
    """

    state: TrainState
    key_data: jax.Array
    losses: jax.Array
    monitored: jax.Array  # the loss on the fixed rows after the last round
    converged: jax.Array
    invalid: jax.Array


class Trained(NamedTuple):
    """The result of a run, from the start that did best."""

    bases: jax.Array  # (p, d). Padding repeats the first, which bars it from the solver
    info: FitInfo  # how training went
    faces: jax.Array  # (m, k): for each row of the survey, its face, as `faces_of` gives
    weight: jax.Array  # (m,): the weights of those rows
    # Their mean squared distance to the hull: equation 5, which at radius 1 is equation 3.
    loss: jax.Array


class _Survey(NamedTuple):
    faces: jax.Array  # (batches, rows in each, k)
    loss: jax.Array  # a weighted sum
    is_due: jax.Array


def faces_of(code: Code, num_bases: int) -> jax.Array:
    """The bases (n, k) that each code uses, with `num_bases` in spare slots, as small integers."""
    used = (code.weights > 0) & (code.status != Status.INVALID.value)[:, None]
    return jnp.where(used, code.indices, num_bases).astype(np.min_scalar_type(num_bases))


def train_and_survey(
    key: jax.Array,
    rows: WeightedPoints,
    controls: Controls,
    *,
    settings: Settings,
    axes: Axes = (),
    survey: jax.Array | bool = True,
) -> Trained:
    """A whole run, with no pause."""
    run = start_run(key, rows, controls, settings=settings, axes=axes)
    ends = jnp.int32(settings.max_steps), jnp.asarray(survey)
    return advance_run(run, rows, controls, *ends, settings=settings, axes=axes)[1]


def start_run(
    key: jax.Array, rows: WeightedPoints, controls: Controls, *, settings: Settings, axes: Axes = ()
) -> Run:
    """A run that has taken no step."""

    def start(key_data: jax.Array) -> Run:
        options = {"num_bases": settings.num_bases, "optimizer": settings.optimizer}
        state = _step.initial_state(_stream(key_data, -1), rows, axes=axes, **options)
        state = dataclasses.replace(state, bases=_padded_with(0, state.bases, controls))
        losses = jnp.zeros_like(state.bases, shape=settings.max_steps)
        no = jnp.zeros_like(losses[0], bool)
        return Run(state, key_data, losses, losses[0], no, no)

    key_data = jax.random.bits(key, (settings.num_starts, 2), jnp.uint32)
    return jax.vmap(start)(key_data) if settings.num_starts > 1 else start(key_data[0])


def _padded_with(filler: jax.Array | int, bases: jax.Array, controls: Controls) -> jax.Array:
    is_real = jnp.arange(len(bases), dtype=jnp.int32) < controls.num_bases
    return jnp.where(is_real[:, None], bases, filler)


def _stream(key_data: jax.Array, number: jax.Array | int) -> jax.Array:
    """One of a run's keys. Threefry needs only distinct keys, and `fold_in` is slow to compile."""
    offset = jnp.asarray(number, jnp.int32).astype(jnp.uint32)
    return jax.random.wrap_key_data(key_data + offset, impl="threefry2x32")


def advance_run(
    run: Run,
    rows: WeightedPoints,
    controls: Controls,
    until: jax.Array,
    survey: jax.Array,
    *,
    settings: Settings,
    axes: Axes = (),
) -> tuple[Run, Trained]:
    """Take whole rounds until each start converges, or has taken at least `until` steps.

    With `survey`, then project all the rows, which gives their faces and tells the best start.
    """
    pool, until = make_pool(*rows, axes), jnp.minimum(until, settings.max_steps)
    size = rows_per_device(pool, settings.batch_size, axes)
    numbers, weight = draw_rows(jax.random.key(0), pool, settings.max_surveyed, axes)
    padded = (len(numbers) + -len(numbers) % size,)
    surveyed = (
        resize(numbers, padded, None).reshape(-1, size),
        resize(weight, padded).reshape(-1, size),
    )

    def is_training(run: Run) -> jax.Array:
        return ~run.converged & (run.state.step < until)

    def advance(run: Run) -> tuple[Run, _Survey]:
        shape = (*surveyed[0].shape, min(settings.num_bases, pool.points.shape[1] + 1))
        dtype = np.min_scalar_type(settings.num_bases)
        faces = jnp.full_like(numbers, settings.num_bases, dtype, shape)
        return lax.while_loop(
            lambda state: is_training(state[0]) | state[1].is_due,
            lambda state: _round(
                state, is_training(state[0]), pool, surveyed, controls, settings, axes
            ),
            (run, _Survey(faces, jnp.zeros_like(run.monitored), survey)),
        )

    run = run._replace(invalid=run.invalid | pool.invalid)
    run, found = (jax.vmap(advance) if settings.num_starts > 1 else advance)(run)
    best, (faces, loss, _) = run, found
    if settings.num_starts > 1:
        start = jnp.argmin(jnp.where(jnp.isfinite(found.loss), found.loss, jnp.inf))
        best, faces, loss = jax.tree.map(lambda leaf: leaf[start], (run, faces, loss))
    gather = functools.partial(lax.all_gather, axis_name=axes, tiled=True)
    faces, weight = jax.tree.map(gather, (lax.collapse(faces, 0, 2)[: len(weight)], weight))
    bases = _padded_with(best.state.bases[:1], best.state.bases, controls)
    return run, Trained(bases, _as_info(best), faces, weight, divide(loss, weight.sum()))


def _round(
    state: tuple[Run, _Survey],
    is_training: jax.Array,
    pool: Pool,
    surveyed: tuple[jax.Array, jax.Array],
    controls: Controls,
    settings: Settings,
    axes: Axes,
) -> tuple[Run, _Survey]:
    """Train, and then measure the loss on batches that are the same in every round; or survey."""
    (run, survey), (num_batches, size) = state, surveyed[0].shape
    num_steps = jnp.where(
        is_training, jnp.minimum(ROUND_STEPS, settings.max_steps - run.state.step), 0
    )
    num_monitored = jnp.where(pool.extent <= size, jnp.int32(1), _MONITOR_BATCHES)
    num_surveyed = jnp.minimum((pool.extent + size - 1) // size, num_batches)

    def visit(turn: jax.Array, carry: tuple[Run, jax.Array, jax.Array]) -> tuple:
        run, faces, updates = carry
        draw = jnp.where(turn < num_steps, _MONITOR_BATCHES + run.state.step, turn - num_steps)
        drawn = draw_rows(_stream(run.key_data, draw), pool, settings.batch_size, axes)
        rows, weight = (
            jnp.where(is_training, *x) for x in zip(drawn, (y[turn] for y in surveyed), strict=True)
        )
        bases, points = run.state.bases, pool.points[rows]
        code = project_rows(
            _padded_with(bases[:1], bases, controls), points, controls.radius, certify=False
        )
        is_bad = (code.status == Status.INVALID.value) & (weight > 0)
        errors = jnp.where(is_bad | (weight == 0), 0, code.sq_distance)
        error, total, num_bad = lax.psum(
            (dot(weight, errors), weight.sum(), is_bad.sum(dtype=jnp.int32)), axes
        )

        def train(run: Run) -> tuple[Run, jax.Array]:
            statistics = _step.measure(bases, code, (points, weight), axes)
            losses = run.losses.at[run.state.step].set(statistics.loss)
            state, _, waited = _step.update(
                run.state, statistics, settings.optimizer, controls.num_bases
            )
            return run._replace(state=state, losses=losses), updates + jnp.where(waited, 0, 1)

        def watch(run: Run) -> tuple[Run, jax.Array]:
            loss = jnp.where(
                is_training, divide(error, total) / num_monitored.astype(error.dtype), error
            )
            return run._replace(monitored=run.monitored + loss), updates

        run, updates = lax.cond(turn < num_steps, train, watch, run)
        place = jnp.where(is_training, 0, turn)  # the survey writes over what training leaves
        faces = lax.dynamic_update_index_in_dim(faces, faces_of(code, len(bases)), place, 0)
        return run._replace(invalid=run.invalid | (num_bad > 0)), faces, updates

    before, zero = run.monitored, jnp.zeros_like(run.monitored)
    num_turns = jnp.where(is_training, num_steps + num_monitored, num_surveyed)
    start = run._replace(monitored=zero), survey.faces, zero
    run, faces, updates = lax.fori_loop(jnp.int32(0), num_turns, visit, start)
    negligible = _negligible_change(run, controls) * updates / ROUND_STEPS
    settled = (jnp.abs(before - run.monitored) < negligible) & (num_steps == ROUND_STEPS)
    survey = _Survey(faces, run.monitored, survey.is_due & is_training)
    monitored = jnp.where(is_training, run.monitored, before)
    return run._replace(monitored=monitored, converged=run.converged | settled), survey


def _negligible_change(run: Run, controls: Controls) -> jax.Array:
    """The tolerance on a round's change of loss, widened where the batches' noise would hide it."""
    unavoidable = jnp.maximum(1 - controls.radius, 0) ** 2  # from the sphere to any such hull
    level = jnp.maximum(run.monitored - unavoidable, 1000 * jnp.finfo(run.losses.dtype).eps)
    size = min(ROUND_STEPS, len(run.losses))
    recent = lax.dynamic_slice_in_dim(run.losses, run.state.step - size, size)
    least = controls.tolerance * level
    return jnp.clip(recent.std() / size**0.5, least, 5 * least)


def _as_info(run: Run) -> FitInfo:
    steps = run.state.step
    losses = jnp.where(jnp.arange(len(run.losses)) < steps, run.losses, run.losses[steps - 1])
    status = jnp.where(run.converged, Status.OPTIMAL.value, Status.STEP_LIMIT.value)
    invalid = run.invalid | ~jnp.isfinite(run.state.bases).all()
    status = jnp.where(invalid, Status.INVALID.value, status).astype(jnp.int32)
    return FitInfo(losses, steps, run.converged, status)
