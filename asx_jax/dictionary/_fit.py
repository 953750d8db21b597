"""The training loop: rounds of minibatch steps, until a round no longer lowers the loss."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax import _rows
from asx_jax._compile import Program
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.dictionary import _step
from asx_jax.dictionary._draw import Axes, draw_batch, make_pool
from asx_jax.dictionary._step import Optimizer, TrainState
from asx_jax.projection import Status

BATCH_SIZE = 256
MAX_STEPS = 2000
TOLERANCE = 2e-3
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

    num_bases: int
    optimizer: Optimizer
    batch_size: int
    max_steps: int


class Run(NamedTuple):
    """Training between two rounds. With the same rows, it decides all that follows."""

    state: TrainState
    key_data: jax.Array
    losses: jax.Array
    monitored: jax.Array  # the loss on the fixed rows after the last round
    converged: jax.Array
    invalid: jax.Array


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
) -> tuple[jax.Array, FitInfo]:
    """Learn bases in the unit ball whose convex hull lies close to the points.

    This is the paper's objective, minimised by `train_step` on minibatches from a ++ start:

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
            less than this fraction. With 0 it takes all of `max_steps`.

    Returns:
        The bases (num_bases, d), and how training went.

    Example:
        >>> bases, info = fit_bases(jax.random.key(0), jnp.eye(3), 3)
        >>> sorted(bases.argmax(axis=1).tolist()), bool(info.converged)
        ([0, 1, 2], True)
    """
    key = checks.as_key(key)
    settings = make_settings(num_bases, optimizer, batch_size, max_steps)
    points = checks.as_matrix(points, "points")
    weight = checks.as_sample_weight(sample_weight, len(points), points.dtype)
    radius = checks.as_scalar(radius, "radius", points.dtype)
    tolerance = checks.as_scalar(tolerance, "tolerance", points.dtype, allow_zero=True)
    rows = _rows.place_rows(points, weight, key, small=settings.batch_size)
    run = advance(start(key, rows, settings), rows, settings, radius, tolerance, settings.max_steps)
    return _outcome(run)


def make_settings(
    num_bases: int, optimizer: Optimizer | None, batch_size: int, max_steps: int | None
) -> Settings:
    return Settings(
        checks.as_count(num_bases, "num_bases"),
        _step.as_optimizer(optimizer),
        checks.as_count(batch_size, "batch_size"),
        MAX_STEPS if max_steps is None else checks.as_count(max_steps, "max_steps"),
    )


def start(key: jax.Array, rows: _rows.Placed, settings: Settings) -> Run:
    """A run that has taken no step."""
    return rows.reduce(_start_on_shard, key, settings=settings)


def _start_on_shard(key: jax.Array, rows: Any, *, axes: Axes, settings: Settings) -> Run:
    seed_key, batch_key = jax.random.split(key)
    state = _step.init_on_shard(
        seed_key, rows, axes=axes, num_bases=settings.num_bases, optimizer=settings.optimizer
    )
    losses = jnp.zeros_like(state.bases, shape=settings.max_steps)
    no = jnp.zeros_like(losses[0], bool)
    return Run(state, jax.random.bits(batch_key, (2,), jnp.uint32), losses, losses[0], no, no)


def advance(
    run: Run, rows: _rows.Placed, settings: Settings, radius: Any, tolerance: Any, until: int
) -> Run:
    """Take whole rounds until the run converges, or has taken at least `until` steps."""
    shared = (run, radius, tolerance, np.int32(min(until, settings.max_steps)))
    return rows.reduce(_advance_on_shard, shared, settings=settings)


def _advance_on_shard(shared: Any, rows: Any, *, axes: Axes, settings: Settings) -> Run:
    run, radius, tolerance, until = shared
    points, weight = rows
    pool = make_pool(points, weight, axes)
    key = jax.random.wrap_key_data(run.key_data, impl="threefry2x32")

    def one_round(run: Run) -> Run:
        # The monitor's batches are the same in every round, so that their losses compare. They
        # pass through the training loop, with no update, so that the solver is compiled once.
        num_steps = jnp.minimum(ROUND_STEPS, settings.max_steps - run.state.step)

        def visit(turn: jax.Array, run: Run) -> Run:
            training = turn < num_steps
            draw = jnp.where(training, _MONITOR_BATCHES + run.state.step, turn - num_steps)
            batch = draw_batch(jax.random.fold_in(key, draw), pool, settings.batch_size, axes)
            statistics = _step.measure(run.state.bases, *batch, radius, axes)

            def train(run: Run) -> Run:
                losses = run.losses.at[run.state.step].set(statistics.loss)
                state, _ = _step.update(run.state, statistics, settings.optimizer)
                return run._replace(state=state, losses=losses)

            def monitor(run: Run) -> Run:
                return run._replace(monitored=run.monitored + statistics.loss / _MONITOR_BATCHES)

            run = run._replace(invalid=run.invalid | (statistics.status == Status.INVALID.value))
            return lax.cond(training, train, monitor, run)

        before = run.monitored
        run = run._replace(monitored=jnp.zeros_like(before))
        run = lax.fori_loop(0, num_steps + _MONITOR_BATCHES, visit, run)
        unavoidable = jnp.maximum(1 - radius, 0) ** 2  # from the sphere to any such hull
        level = jnp.maximum(run.monitored - unavoidable, 1000 * jnp.finfo(before.dtype).eps)
        settled = jnp.abs(before - run.monitored) < tolerance * level
        return run._replace(converged=settled & (num_steps == ROUND_STEPS))

    run = run._replace(invalid=run.invalid | pool.invalid)
    return lax.while_loop(lambda run: ~run.converged & (run.state.step < until), one_round, run)


@Program
def _outcome(run: Run) -> tuple[jax.Array, FitInfo]:
    steps = run.state.step
    losses = run.losses[jnp.minimum(jnp.arange(len(run.losses)), steps - 1)]
    status = jnp.where(run.converged, Status.OPTIMAL.value, Status.STEP_LIMIT.value)
    invalid = run.invalid | ~jnp.isfinite(run.state.bases).all()
    status = jnp.where(invalid, Status.INVALID.value, status).astype(jnp.int32)
    return run.state.bases, FitInfo(losses, steps, run.converged, status)
