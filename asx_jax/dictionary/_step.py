"""One step of learning the bases: project a batch, update the bases, redraw a dead one."""

import dataclasses
import inspect
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import optax
from jax import lax

from asx_jax._linalg import divide, dot
from asx_jax._runtime import ArrayLike, Axes, Weighted, call, checks, pmax
from asx_jax.dictionary import _draw
from asx_jax.dictionary._block_coordinate import block_coordinate, into_ball
from asx_jax.dictionary._draw import WeightedPoints
from asx_jax.projection import Status, project_roughly, to_dense

# A basis in fair use has a place in at least one code in p, so this leaves it 30 chances.
_PATIENCE_PER_BASIS = 30
_HEAVIEST = 1e25  # a batch with heavier rows is scaled down, so that sums of weights stay finite

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrainState:
    """What one training step hands to the next.

    Attributes:
        bases: Shape (p, d), inside the unit ball.
        opt_state: The optimizer's state.
        idle: Shape (p,), int32: how many rows have gone by since each basis was used.
        step: Shape (), int32: how many steps have been taken.
    """

    bases: jax.Array
    opt_state: optax.OptState
    idle: jax.Array
    step: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StepInfo:
    """What one training step saw.

    Attributes:
        loss: The batch's weighted mean squared distance to the hull, before the update.
        redrawn: Whether a dead basis was replaced.
        status: The highest `Status` in the batch. `INVALID` means that a bad row was left out.
    """

    loss: jax.Array
    redrawn: jax.Array
    status: jax.Array


class Statistics(NamedTuple):
    """All that a step needs from a batch, and all that crosses between devices."""

    weight: jax.Array  # the batch's total; the next three are means
    loss: jax.Array
    gradient: jax.Array  # (p, d)
    curvature: jax.Array  # (p, p)
    num_rows: jax.Array
    worst_point: jax.Array  # (d,): the row that is fitted worst
    worst_error: jax.Array
    status: jax.Array  # the highest among the rows that have weight


def init(
    key: jax.Array,
    points: ArrayLike,
    num_bases: int,
    *,
    optimizer: Optimizer | None = None,
    sample_weight: ArrayLike | None = None,
) -> TrainState:
    """Start training from bases that k-means++ picks among the points.

    Args:
        key: A random key.
        points: Shape (n, d), on the unit sphere.
        num_bases: How many bases to learn. With fewer distinct points, some are repeated.
        optimizer: Any optax transformation; by default `block_coordinate()`.
        sample_weight: Shape (n,).

    Example:
        >>> init(jax.random.key(0), jnp.eye(3), 2).bases.shape
        (2, 3)
    """
    key, num_bases = checks.as_key(key), checks.as_count(num_bases, "num_bases")
    points = checks.as_matrix(points, "points")
    weight = checks.as_sample_weight(sample_weight, len(points), points.dtype)
    rows = Weighted((points, weight))
    return call(initial_state, key, rows, num_bases=num_bases, optimizer=as_optimizer(optimizer))


def initial_state(
    key: jax.Array, rows: WeightedPoints, num_bases: int, optimizer: Optimizer, axes: Axes
) -> TrainState:
    bases = _draw.seed_bases(key, _draw.make_pool(*rows, axes), num_bases, axes)
    idle = jnp.zeros_like(bases, jnp.int32, shape=num_bases)
    return TrainState(bases, optimizer.init(bases), idle, jnp.zeros((), jnp.int32))


def train_step(
    state: TrainState,
    batch: ArrayLike,
    *,
    optimizer: Optimizer | None = None,
    radius: ArrayLike = 1.0,
    sample_weight: ArrayLike | None = None,
    patience: int | None = None,
    axis_name: str | tuple[str, ...] = (),
    tangent: bool = False,
) -> tuple[TrainState, StepInfo]:
    """Project a batch onto the hull, and move the bases to lower its squared distance.

    The optimizer gets the gradient of the batch's mean loss, and the bases are then brought back
    into the unit ball. A batch whose weights are all zero changes nothing.

    Args:
        state: From `init` or from the last step.
        batch: Shape (n, d), on the unit sphere. It may be sharded by row.
        optimizer: The one that `init` was given.
        radius: The sum of each point's weights.
        sample_weight: Shape (n,). Pad a short batch with rows of weight 0.
        patience: A basis that this many rows in turn have not used is dead, and moves to the
            batch's worst-fitted row. The default, 30 p, suits batches in random order.
        axis_name: Inside your own `shard_map`, the mesh axes that divide the batch.
        tangent: Take out of the gradient what would only push bases out of the ball, as
            `fit_bases` does. Without it Adam and L-BFGS, which turn the gradient, stop short.

    Returns:
        The next state, and what the step saw.

    Example:
        >>> points = jnp.eye(3)
        >>> state = init(jax.random.key(0), points, 2)
        >>> state, before = train_step(state, points)
        >>> state, after = train_step(state, points)
        >>> bool(after.loss < before.loss)
        True
    """
    checks.check_type(state, "state", TrainState, "init")
    dtype = state.bases.dtype
    batch = checks.as_points(checks.as_matrix(batch, "batch"), "batch", state.bases.shape[1])
    weight = checks.as_sample_weight(sample_weight, len(batch), dtype, allow_all_zero=True)
    if patience is not None:
        patience = checks.as_count(patience, "patience")
    return call(
        _step,
        state,
        Weighted((batch if batch.dtype == dtype else batch.astype(dtype), weight)),
        checks.as_scalar(radius, "radius", dtype),
        optimizer=as_optimizer(optimizer),
        patience=patience,
        tangent=bool(tangent),
        outer_axes=(axis_name,) if isinstance(axis_name, str) else tuple(axis_name),
    )


def _step(
    state: TrainState,
    rows: WeightedPoints,
    radius: jax.Array,
    *,
    axes: Axes,
    outer_axes: Axes,
    optimizer: Optimizer,
    patience: int | None,
    tangent: bool,
) -> tuple[TrainState, StepInfo]:
    fresh = jax.eval_shape(optimizer.init, state.bases)
    if len({jax.tree.structure(fresh), jax.tree.structure(state.opt_state)}) > 1:
        raise ValueError("optimizer must be the one that init was given")
    axes += outer_axes
    points, weight = rows
    heaviest = pmax(lax.stop_gradient(jnp.where(jnp.isfinite(weight), weight, 0).max()), axes)
    weight = weight / jnp.maximum(heaviest / _HEAVIEST, 1)
    points, weight, invalid = _draw.without_bad_rows(points, weight)
    statistics = batch_statistics(state.bases, (points, weight), radius, axes)
    stepped, redrawn, _ = update(state, statistics, optimizer, len(state.bases), patience, tangent)
    state = jax.tree.map(lambda *both: jnp.where(statistics.weight > 0, *both), stepped, state)
    status = jnp.where(invalid, Status.INVALID.value, statistics.status)
    return state, StepInfo(statistics.loss, redrawn, pmax(status, axes))


def batch_statistics(
    bases: jax.Array, rows: WeightedPoints, radius: jax.Array, axes: Axes
) -> Statistics:
    """The loss of the paper's equation 5 on a batch, and its derivatives with the codes fixed.

    At a radius of 1 it is equation 3. The bases are (p, d), and the rows are finite.
    """
    points, weight = rows
    code = project_roughly(bases, points, radius, schedule="auto")
    status = pmax(jnp.where(weight > 0, code.status, 0).max(), axes)
    weight = jnp.where(code.status == Status.INVALID.value, 0, weight)
    errors = jnp.where(weight > 0, code.sq_distance, 0)
    codes = to_dense(code.indices, code.weights, len(bases))
    weighted = (weight[:, None] * codes).T
    sums = (weight.sum(), dot(weight, errors), dot(weighted, points), dot(weighted, codes))
    total, *sums, num_rows = lax.psum((*sums, (weight > 0).sum(dtype=jnp.int32)), axes)
    loss, with_points, with_codes = (divide(value, total) for value in sums)
    return Statistics(
        total,
        loss,
        2 * (dot(with_codes, bases) - with_points),
        2 * with_codes,
        num_rows,
        *_draw.best_row(points, errors, axes),
        status,
    )


def fixed_code_loss(change: jax.Array, statistics: Statistics) -> jax.Array:
    """That loss with the codes fixed, as a quadratic in the change (p, d) of the bases."""
    slope = statistics.gradient + dot(statistics.curvature, change) / 2
    return statistics.loss + jnp.sum(change * slope)


def update(
    state: TrainState,
    statistics: Statistics,
    optimizer: Optimizer,
    num_bases: jax.Array | int,
    patience: int | None = None,
    tangent: bool = True,
    floor: jax.Array | float = -jnp.inf,
) -> tuple[TrainState, jax.Array, jax.Array]:
    """The next state; whether a basis was redrawn; and whether the optimizer only waited.

    Bases beyond `num_bases` are padding, which no code uses and nothing redraws.
    """
    bases, gradient, eps = state.bases, statistics.gradient, jnp.finfo(state.bases.dtype).eps
    on_sphere = jnp.sum(bases**2, axis=1, keepdims=True) > 1 - 100 * eps
    outward = jnp.minimum(jnp.sum(gradient * bases, axis=1, keepdims=True), 0)
    normal = jnp.where(on_sphere & tangent, outward * bases, 0)
    normal = jnp.where((bases <= floor) & (gradient > 0), gradient, normal)

    # A line search refuses any keyword of the optimizer's `update` that this does not name.
    def value_fn(
        x: jax.Array, curvature: Any = 0, weight: Any = 0, normal: Any = 0, floor: Any = floor
    ) -> jax.Array:
        return fixed_code_loss((into_ball(x, floor) if tangent else x) - bases, statistics)

    extra: dict[str, Any] = {"value": statistics.loss, "grad": gradient - normal, "floor": floor}
    extra |= {"curvature": statistics.curvature, "weight": statistics.weight, "normal": normal}
    moved, opt_state = apply_optimizer(
        optimizer, bases, state.opt_state, value_fn=value_fn, **extra
    )
    waited = (moved == bases).all() & (jnp.abs(gradient - normal).max() > eps**0.5)
    moved, idle, redrawn = _redraw(moved, state.idle, statistics, num_bases, patience)
    return TrainState(into_ball(moved, floor), opt_state, idle, state.step + 1), redrawn, waited


def _redraw(
    bases: jax.Array,
    idle: jax.Array,
    statistics: Statistics,
    num_bases: jax.Array | int,
    patience: int | None,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Move the basis that has been dead longest, if any, to the worst-fitted row."""
    limit = min(patience, 2**30) if patience else _PATIENCE_PER_BASIS * num_bases
    is_padding = jnp.arange(len(bases), dtype=jnp.int32) >= num_bases
    excused = (jnp.diagonal(statistics.curvature) > 0) | is_padding
    idle = jnp.where(excused, 0, idle + statistics.num_rows)
    idle = jnp.minimum(idle, limit)
    redrawn = (idle.max() == limit) & (statistics.worst_error > 100 * jnp.finfo(bases.dtype).eps)
    chosen = redrawn & (jnp.arange(len(bases)) == jnp.argmax(idle))
    bases = jnp.where(chosen[:, None], statistics.worst_point[None], bases)
    return bases, jnp.where(chosen, 0, idle), redrawn


def as_optimizer(optimizer: Optimizer | None) -> Optimizer:
    if optimizer is None:
        return block_coordinate()
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be like optax.adam(0.01), not {optimizer!r}")
    return optimizer


def apply_optimizer(
    optimizer: Optimizer, bases: jax.Array, state: optax.OptState, **extra: object
) -> tuple[jax.Array, optax.OptState]:
    """The next bases and state. `extra` has the `value`, `grad` and `value_fn` of a line search."""
    if isinstance(state, optax.LookaheadState):
        raise ValueError("optimizer cannot be optax.lookahead, which needs two copies of the bases")
    gradient = extra["grad"]
    # The type does not tell: `MultiSteps` takes keywords, and is no `ExtraArgs` transformation.
    taken = inspect.signature(optimizer.update).parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken.values()):
        extra = {name: value for name, value in extra.items() if name in list(taken)[3:]}
    change, new = optimizer.update(gradient, state, bases, **extra)  # type: ignore[arg-type]
    return cast(jax.Array, optax.apply_updates(bases, change)), jax.tree.map(_as_before, new, state)


def _as_before(leaf: jax.Array, old: jax.Array) -> jax.Array:
    """A loop's state must keep its precision, which an optimizer may change after `init`."""
    dtype = jax.typeof(old).dtype
    return jnp.asarray(leaf, dtype) if jnp.issubdtype(dtype, jnp.floating) else leaf
