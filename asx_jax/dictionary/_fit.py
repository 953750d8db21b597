"""The training loop: rounds of minibatch steps, until a round no longer lowers the loss."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import divide, dot
from asx_jax._runtime import ArrayLike, Axes, Weighted, call, checks
from asx_jax.dictionary import _step
from asx_jax.dictionary._draw import Pool, WeightedPoints, draw_batch, make_pool
from asx_jax.dictionary._optimizer import Optimizer, as_optimizer
from asx_jax.dictionary._step import TrainState
from asx_jax.projection import Status, project_rows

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
    num_starts: int = 1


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
        >>> bases, info = fit_bases(jax.random.key(0), jnp.eye(3), 3)
        >>> sorted(bases.argmax(axis=1).tolist()), bool(info.converged)
        ([0, 1, 2], True)

    References:
        Mairal, Bach, Ponce and Sapiro, "Online dictionary learning for sparse coding", ICML 2009.
        Arthur and Vassilvitskii, "k-means++: the advantages of careful seeding", SODA 2007.
    """
    key = checks.as_key(key)
    settings = make_settings(num_bases, optimizer, batch_size, max_steps, num_starts)
    points = checks.as_matrix(points, "points")
    weight = checks.as_sample_weight(sample_weight, len(points), points.dtype)
    radius = checks.as_scalar(radius, "radius", points.dtype)
    tolerance = checks.as_scalar(tolerance, "tolerance", points.dtype, allow_zero=True)
    rows = Weighted((points, weight), limit=settings.batch_size)
    return call(learn_bases, key, rows, radius, tolerance, settings=settings)


def make_settings(
    num_bases: int,
    optimizer: Optimizer | None,
    batch_size: int,
    max_steps: int | None,
    num_starts: int = 1,
) -> Settings:
    return Settings(
        checks.as_count(num_bases, "num_bases"),
        as_optimizer(optimizer),
        checks.as_count(batch_size, "batch_size"),
        MAX_STEPS if max_steps is None else checks.as_count(max_steps, "max_steps"),
        checks.as_count(num_starts, "num_starts"),
    )


def objective(bases: jax.Array, pool: Pool, radius: jax.Array, axes: Axes) -> jax.Array:
    """Equation 5, which at radius 1 is equation 3: the mean squared distance to the hull."""
    sq_distance = project_rows(bases, pool.points, radius, certify=False).sq_distance
    return divide(*lax.psum((dot(pool.weight, sq_distance), pool.weight.sum()), axes))


def learn_bases(
    key: jax.Array,
    rows: WeightedPoints,
    radius: jax.Array,
    tolerance: jax.Array,
    *,
    settings: Settings,
    axes: Axes = (),
) -> tuple[jax.Array, FitInfo]:
    """`fit_bases` in plain JAX."""
    run = start_run(key, rows, settings=settings, axes=axes)
    run = advance_run(
        run, rows, radius, tolerance, settings.max_steps, settings=settings, axes=axes
    )
    return finish_run(run, rows, radius, settings=settings, axes=axes)


def start_run(key: jax.Array, rows: WeightedPoints, *, settings: Settings, axes: Axes = ()) -> Run:
    """A run that has taken no step."""

    def start(key_data: jax.Array) -> Run:
        options = {"num_bases": settings.num_bases, "optimizer": settings.optimizer}
        state = _step.initial_state(_stream(key_data, -1), rows, axes=axes, **options)
        losses = jnp.zeros_like(state.bases, shape=settings.max_steps)
        no = jnp.zeros_like(losses[0], bool)
        return Run(state, key_data, losses, losses[0], no, no)

    key_data = jax.random.bits(key, (settings.num_starts, 2), jnp.uint32)
    return jax.vmap(start)(key_data) if settings.num_starts > 1 else start(key_data[0])


def _stream(key_data: jax.Array, number: jax.Array | int) -> jax.Array:
    """One of a run's keys. Threefry needs only distinct keys, and `fold_in` is slow to compile."""
    offset = jnp.asarray(number, jnp.int32).astype(jnp.uint32)
    return jax.random.wrap_key_data(key_data + offset, impl="threefry2x32")


def advance_run(
    run: Run,
    rows: WeightedPoints,
    radius: jax.Array,
    tolerance: jax.Array,
    until: jax.Array | int,
    *,
    settings: Settings,
    axes: Axes = (),
) -> Run:
    """Take whole rounds until each start converges, or has taken at least `until` steps."""
    pool, until = make_pool(*rows, axes), jnp.minimum(until, settings.max_steps)
    advance = functools.partial(
        lax.while_loop,
        lambda run: ~run.converged & (run.state.step < until),
        lambda run: _round(run, pool, radius, tolerance, settings, axes),
    )
    run = run._replace(invalid=run.invalid | pool.invalid)
    return jax.vmap(advance)(run) if settings.num_starts > 1 else advance(run)


def _round(
    run: Run, pool: Pool, radius: jax.Array, tolerance: jax.Array, settings: Settings, axes: Axes
) -> Run:
    """Train, and then measure the loss on batches that are the same in every round.

    Those pass through the training loop, with no update, so that the solver is compiled once.
    """
    num_steps = jnp.minimum(ROUND_STEPS, settings.max_steps - run.state.step)
    whole = len(pool.points) * lax.psum(1, axes) <= settings.batch_size
    num_monitored = 1 if whole else _MONITOR_BATCHES

    def visit(turn: jax.Array, carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        run, updates = carry
        training = turn < num_steps
        draw = jnp.where(training, _MONITOR_BATCHES + run.state.step, turn - num_steps)
        batch = draw_batch(_stream(run.key_data, draw), pool, settings.batch_size, axes)
        statistics = _step.measure(run.state.bases, batch, radius, axes)

        def train(run: Run) -> tuple[Run, jax.Array]:
            losses = run.losses.at[run.state.step].set(statistics.loss)
            state, _, waited = _step.update(run.state, statistics, settings.optimizer)
            return run._replace(state=state, losses=losses), updates + jnp.where(waited, 0, 1)

        def monitor(run: Run) -> tuple[Run, jax.Array]:
            return run._replace(monitored=run.monitored + statistics.loss / num_monitored), updates

        run = run._replace(invalid=run.invalid | (statistics.status == Status.INVALID.value))
        return lax.cond(training, train, monitor, run)

    before, zero = run.monitored, jnp.zeros_like(run.monitored)
    start = run._replace(monitored=zero), zero
    run, updates = lax.fori_loop(0, num_steps + num_monitored, visit, start)
    negligible = _negligible_change(run, radius, tolerance) * updates / ROUND_STEPS
    settled = jnp.abs(before - run.monitored) < negligible
    return run._replace(converged=settled & (num_steps == ROUND_STEPS))


def _negligible_change(run: Run, radius: jax.Array, tolerance: jax.Array) -> jax.Array:
    """The tolerance on a round's change of loss, widened where the batches' noise would hide it."""
    unavoidable = jnp.maximum(1 - radius, 0) ** 2  # from the sphere to any such hull
    level = jnp.maximum(run.monitored - unavoidable, 1000 * jnp.finfo(run.losses.dtype).eps)
    size = min(ROUND_STEPS, len(run.losses))
    recent = lax.dynamic_slice_in_dim(run.losses, run.state.step - size, size)
    return jnp.clip(recent.std() / size**0.5, tolerance * level, 5 * tolerance * level)


def finish_run(
    run: Run, rows: WeightedPoints, radius: jax.Array, *, settings: Settings, axes: Axes = ()
) -> tuple[jax.Array, FitInfo]:
    """The bases of the best start, and how its training went."""
    if settings.num_starts > 1:
        pool = make_pool(*rows, axes)
        losses = lax.map(lambda bases: objective(bases, pool, radius, axes), run.state.bases)
        best = jnp.argmin(jnp.where(jnp.isfinite(losses), losses, jnp.inf))
        run = jax.tree.map(lambda leaf: leaf[best], run)
    steps = run.state.step
    losses = jnp.where(jnp.arange(settings.max_steps) < steps, run.losses, run.losses[steps - 1])
    status = jnp.where(run.converged, Status.OPTIMAL.value, Status.STEP_LIMIT.value)
    invalid = run.invalid | ~jnp.isfinite(run.state.bases).all()
    status = jnp.where(invalid, Status.INVALID.value, status).astype(jnp.int32)
    return run.state.bases, FitInfo(losses, steps, run.converged, status)
