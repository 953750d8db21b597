"""`fit_bases` and its loop: rounds of minibatch steps, until a round no longer lowers the loss.

Each round trains, and then watches for convergence. Afterwards a survey projects all the rows.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide
from asx_jax._runtime import ArrayLike, Axes, Weighted, call, checks, in_blocks, padded_size
from asx_jax.dictionary import _step
from asx_jax.dictionary._block_coordinate import block_coordinate
from asx_jax.dictionary._draw import Pool, WeightedPoints, draw_rows, make_pool, rows_per_device
from asx_jax.dictionary._step import Optimizer, TrainState, as_optimizer
from asx_jax.projection import Code, Schedule, Status, project_roughly

BATCH_SIZE = 256
MAX_STEPS = 2000
TOLERANCE = 2e-3
ROUND_STEPS = 32
_MOST_SINGLE_BLOCKS = 32
_MONITOR_BATCHES = 4
_SURVEYED_AT_ONCE = 8192  # a code takes eight times the memory of its face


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


class Controls(NamedTuple):
    """The options of a run that change with no new compilation."""

    num_bases: jax.Array  # the rest are padding, and stay zero
    radius: jax.Array
    tolerance: jax.Array
    floor: jax.Array  # under the bases' entries: 0, or minus infinity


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

    def is_finished(self, max_steps: int) -> bool:
        """Whether every start has converged or run out of steps. This reads them on the host."""
        converged, step = jax.device_get((self.converged, self.state.step))
        return bool(np.all(converged | (step == max_steps)))


class Survey(NamedTuple):
    """Where n rows project to."""

    faces: jax.Array  # (n, k): as `faces_of` gives
    weight: jax.Array  # (n,)
    error: jax.Array  # (n,): the weight times the squared distance to the hull


def fit_bases(
    key: jax.Array,
    points: ArrayLike,
    num_bases: int,
    *,
    radius: ArrayLike = 1.0,
    sample_weight: ArrayLike | None = None,
    optimizer: Optimizer | None = None,
    batch_size: int = BATCH_SIZE,
    max_steps: int | None = None,
    tolerance: ArrayLike = TOLERANCE,
    num_starts: int = 1,
) -> tuple[jax.Array, FitInfo]:
    """Learn bases in the unit ball whose convex hull lies close to the points.

    This is dictionary learning with the paper's equations 3 and 5, by `train_step` on minibatches
    from a k-means++ start:

        mean over y of  min |y - w @ bases|^2   subject to   w >= 0,  sum(w) = radius,  |basis| <= 1

    It works under `jit` and `vmap`, and on points that are sharded by row. Its loop has no reverse
    derivative; to differentiate through training, scan over `train_step`.

    Args:
        key: A random key.
        points: Shape (n, d), on the unit sphere, in any order.
        num_bases: How many bases to learn. With fewer distinct points, some are repeated.
        radius: The sum of each point's weights. Below 1, it gives simplices of lower dimension.
        sample_weight: Shape (n,). A row of weight 0 is padding.
        optimizer: Any optax transformation; by default `block_coordinate()`.
        batch_size: Rows in a step, over all devices together.
        max_steps: The most steps; by default 2,000.
        tolerance: Training stops when 32 steps change the loss on a fixed sample of the points by
            less than this fraction, or by less than the standard error of their minibatch losses
            and 5 times this fraction. With 0 it takes all of `max_steps`.
        num_starts: Train from this many starts side by side, and keep the one with the least loss
            on all the points. `max_steps` holds for each.

    Returns:
        The bases (num_bases, d), and how training went.

    Example:
        >>> bases, info = fit_bases(jax.random.key(0), np.eye(3), 3)
        >>> sorted(bases.argmax(axis=1).tolist()), bool(info.converged)
        ([0, 1, 2], True)

    References:
        Mairal, Bach, Ponce and Sapiro, "Online dictionary learning for sparse coding", ICML 2009.
        Arthur and Vassilvitskii, "k-means++: the advantages of careful seeding", SODA 2007.
    """
    key = checks.as_key(key)
    points = checks.as_matrix(points, "points")
    settings = make_settings(num_bases, optimizer, batch_size, max_steps, num_starts)
    weight = checks.as_sample_weight(sample_weight, len(points), points.dtype)
    controls = make_controls(num_bases, radius, tolerance, points.dtype, nonnegative=False)
    return call(learn_bases, key, Weighted((points, weight)), controls, settings=settings)


def make_settings(
    num_bases: int,
    optimizer: Optimizer | None,
    batch_size: int,
    max_steps: int | None,
    num_starts: int,
) -> Settings:
    """Check the options that shape a run."""
    return Settings(
        checks.as_count(num_bases, "num_bases"),
        as_optimizer(optimizer),
        checks.as_count(batch_size, "batch_size"),
        MAX_STEPS if max_steps is None else checks.as_count(max_steps, "max_steps"),
        checks.as_count(num_starts, "num_starts"),
    )


def make_controls(
    num_bases: int, radius: ArrayLike, tolerance: ArrayLike, dtype: np.dtype, nonnegative: bool
) -> Controls:
    """Check the options that do not."""
    return Controls(
        np.int32(checks.as_count(num_bases, "num_bases")),  # type: ignore[arg-type]
        checks.as_scalar(radius, "radius", dtype),
        checks.as_scalar(tolerance, "tolerance", dtype, allow_zero=True),
        np.asarray(0 if nonnegative else -np.inf, dtype),  # type: ignore[arg-type]
    )


def with_room(settings: Settings, width: int, fewest_bases: int) -> tuple[Settings, int]:
    """Settings with a padded number of bases, and the width to pad points of `width` to.

    Only the default optimizer is known to ignore padding, so another sees the true shape.
    """
    if settings.optimizer != block_coordinate():
        return settings, width
    room = padded_size(settings.num_bases, fewest_bases)
    if room <= _MOST_SINGLE_BLOCKS:  # so that padding does not make a few bases share blocks
        settings = settings._replace(optimizer=block_coordinate(num_blocks=max(room, 16)))
    return settings._replace(num_bases=room), padded_size(width)


def learn_bases(
    key: jax.Array, rows: WeightedPoints, controls: Controls, *, settings: Settings, axes: Axes = ()
) -> tuple[jax.Array, FitInfo]:
    """`fit_bases` in plain JAX: a whole run, with no pause."""
    run = start_run(key, rows, controls, settings=settings, axes=axes)
    run = advance_run(run, rows, controls, settings.max_steps, settings=settings, axes=axes)
    return finish_run(run, rows, controls, settings=settings, axes=axes)


def start_run(
    key: jax.Array, rows: WeightedPoints, controls: Controls, *, settings: Settings, axes: Axes = ()
) -> Run:
    """A run that has taken no step."""

    def start(key_data: jax.Array) -> Run:
        key = _stream(key_data, -1)
        state = _step.initial_state(key, rows, settings.num_bases, settings.optimizer, axes)
        state = dataclasses.replace(state, bases=_padded_with(0, state.bases, controls))
        losses = jnp.zeros_like(state.bases, shape=settings.max_steps)
        no = jnp.zeros_like(losses[0], bool)
        return Run(state, key_data, losses, losses[0], no, no)

    key_data = jax.random.bits(key, (settings.num_starts, 2), jnp.uint32)
    return jax.vmap(start)(key_data) if settings.num_starts > 1 else start(key_data[0])


def advance_run(
    run: Run,
    rows: WeightedPoints,
    controls: Controls,
    until: jax.Array | int,
    *,
    settings: Settings,
    axes: Axes = (),
) -> Run:
    """Take whole rounds until each start converges, or has taken at least `until` steps."""
    pool, until = make_pool(*rows, axes), jnp.minimum(until, settings.max_steps)

    def one_round(run: Run) -> Run:
        run, num_updates = _train(run, pool, controls, settings, axes)
        return _watch(run, num_updates, pool, controls, settings, axes)

    def advance(run: Run) -> Run:
        return lax.while_loop(lambda run: ~run.converged & (run.state.step < until), one_round, run)

    run = run._replace(invalid=run.invalid | pool.invalid)
    return (jax.vmap(advance) if settings.num_starts > 1 else advance)(run)


def _train(
    run: Run, pool: Pool, controls: Controls, settings: Settings, axes: Axes
) -> tuple[Run, jax.Array]:
    """A round of minibatch steps, and in how many of them the optimizer did more than wait."""

    def step(_: jax.Array, carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        run, num_updates = carry
        batch = _batch(run, _MONITOR_BATCHES + run.state.step, pool, settings, axes)
        statistics = _step.batch_statistics(_bases_of(run, controls), batch, controls.radius, axes)
        state, _, waited = _step.update(
            run.state, statistics, settings.optimizer, controls.num_bases, floor=controls.floor
        )
        run = run._replace(
            state=state,
            losses=run.losses.at[run.state.step].set(statistics.loss),
            invalid=run.invalid | (statistics.status == Status.INVALID.value),
        )
        return run, num_updates + jnp.where(waited, 0, 1)

    num_steps = jnp.minimum(ROUND_STEPS, settings.max_steps - run.state.step)
    return lax.fori_loop(jnp.int32(0), num_steps, step, (run, jnp.zeros_like(run.monitored)))


def _watch(
    run: Run, num_updates: jax.Array, pool: Pool, controls: Controls, settings: Settings, axes: Axes
) -> Run:
    """Measure the loss on batches that are the same in every round, and say if it has settled."""
    all_fit_in_one = pool.extent <= rows_per_device(pool, settings.batch_size, axes)
    num_batches = jnp.where(all_fit_in_one, jnp.int32(1), _MONITOR_BATCHES)

    def add_batch(number: jax.Array, loss: jax.Array) -> jax.Array:
        batch = _batch(run, number, pool, settings, axes)
        return loss + _loss(run, batch, controls, axes) / num_batches.astype(loss.dtype)

    loss = lax.fori_loop(jnp.int32(0), num_batches, add_batch, jnp.zeros_like(run.monitored))
    change, run = jnp.abs(run.monitored - loss), run._replace(monitored=loss)
    negligible = _negligible_change(run, controls) * num_updates / ROUND_STEPS
    return run._replace(converged=(change < negligible) & (run.state.step % ROUND_STEPS == 0))


def _negligible_change(run: Run, controls: Controls) -> jax.Array:
    """The tolerance on a round's change of loss, widened where the batches' noise would hide it."""
    unavoidable = jnp.maximum(1 - controls.radius, 0) ** 2  # from the sphere to any such hull
    level = jnp.maximum(run.monitored - unavoidable, 1000 * jnp.finfo(run.losses.dtype).eps)
    size = min(ROUND_STEPS, len(run.losses))
    recent = lax.dynamic_slice_in_dim(run.losses, run.state.step - size, size)
    least = controls.tolerance * level
    return jnp.clip(recent.std() / size**0.5, least, 5 * least)


def survey(
    bases: jax.Array, rows: WeightedPoints, radius: jax.Array, *, schedule: Schedule = "auto"
) -> Survey:
    """Project each row onto the hull of bases (p, d)."""

    def block(rows: WeightedPoints) -> Survey:
        points, weight = rows
        points = jnp.where(weight[:, None] > 0, points, jnp.nan)  # the solver skips such padding
        code = project_roughly(bases, points, radius, schedule=schedule)
        error = jnp.where(code.status == Status.INVALID.value, 0, weight * code.sq_distance)
        return Survey(faces_of(code, len(bases)), weight, error)

    return in_blocks(block, rows, _SURVEYED_AT_ONCE)


def _loss(run: Run, rows: WeightedPoints, controls: Controls, axes: Axes) -> jax.Array:
    """The rows' mean squared distance to the hull of the run's bases."""
    found = survey(_bases_of(run, controls), rows, controls.radius)
    return divide(*lax.psum((found.error.sum(), found.weight.sum()), axes))


def faces_of(code: Code, num_bases: int) -> jax.Array:
    """The bases (n, k) that each code uses, with `num_bases` in spare slots, as small integers."""
    used = (code.weights > 0) & (code.status != Status.INVALID.value)[:, None]
    return jnp.where(used, code.indices, num_bases).astype(np.min_scalar_type(num_bases))


def finish_run(
    run: Run, rows: WeightedPoints, controls: Controls, *, settings: Settings, axes: Axes = ()
) -> tuple[jax.Array, FitInfo]:
    """The bases (p, d) of the start with the least loss on all the rows, and how it trained."""
    if settings.num_starts > 1:
        pool = make_pool(*rows, axes)
        losses = jax.vmap(lambda run: _loss(run, (pool.points, pool.weight), controls, axes))(run)
        best = jnp.argmin(jnp.where(jnp.isfinite(losses), losses, jnp.inf))
        run = jax.tree.map(lambda leaf: leaf[best], run)
    steps = run.state.step
    losses = jnp.where(jnp.arange(len(run.losses)) < steps, run.losses, run.losses[steps - 1])
    status = jnp.where(run.converged, Status.OPTIMAL.value, Status.STEP_LIMIT.value)
    invalid = run.invalid | ~jnp.isfinite(run.state.bases).all()
    status = jnp.where(invalid, Status.INVALID.value, status).astype(jnp.int32)
    return _bases_of(run, controls), FitInfo(losses, steps, run.converged, status)


def _bases_of(run: Run, controls: Controls) -> jax.Array:
    """The bases (p, d), with the first again in place of the padding, which the solver bars."""
    return _padded_with(run.state.bases[:1], run.state.bases, controls)


def _batch(
    run: Run, number: jax.Array, pool: Pool, settings: Settings, axes: Axes
) -> WeightedPoints:
    rows, weight = draw_rows(_stream(run.key_data, number), pool, settings.batch_size, axes)
    return pool.points[rows], weight


def _padded_with(filler: jax.Array | int, bases: jax.Array, controls: Controls) -> jax.Array:
    is_real = jnp.arange(len(bases), dtype=jnp.int32) < controls.num_bases
    return jnp.where(is_real[:, None], bases, filler)


def _stream(key_data: jax.Array, number: jax.Array | int) -> jax.Array:
    """One of a run's keys. Threefry needs only distinct keys, and `fold_in` is slow to compile."""
    offset = jnp.asarray(number, jnp.int32).astype(jnp.uint32)
    return jax.random.wrap_key_data(key_data + offset, impl="threefry2x32")
