"""Pruning: keeping the few, low-dimensional simplices that describe the points well."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax import _rows, _sharding
from asx_jax._linalg import divide
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.complex._cells import make_cells
from asx_jax.complex._complex import SimplexComplex, bucketed, check_complex, pad_complex, trimmed
from asx_jax.complex._greedy import select
from asx_jax.dictionary._draw import draw_batch, make_pool
from asx_jax.projection._hull import make_hull, recenter
from asx_jax.projection._project import whole_lanes
from asx_jax.projection._schedule import SCHEDULES

MAX_POINTS = 16384
MAX_CANDIDATES = 4096


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PruningCurve:
    """Greedy pruning, one simplex at a time. Under `jit` the last entry repeats as padding.

    Attributes:
        order: Shape (m,), int32: rows of the unpruned complex, in the order chosen.
        loss: Shape (m,): the mean squared distance to the first 1, 2, ... m of them.
        objective: Shape (m,): the loss plus the penalties.
        num_kept: How many the pruned complex holds.
    """

    order: jax.Array
    loss: jax.Array
    objective: jax.Array
    num_kept: jax.Array


def prune(
    complex: SimplexComplex,
    points: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    simplex_penalty: ArrayLike | None = None,
    dimension_penalty: ArrayLike | None = None,
    max_simplices: int | None = None,
    max_points: int = MAX_POINTS,
    max_candidates: int = MAX_CANDIDATES,
    whole_curve: bool = True,
    schedule: str = "auto",
) -> tuple[SimplexComplex, PruningCurve]:
    """Choose simplices greedily, for as long as each lowers the paper's objective.

        mean squared distance + simplex_penalty * count + dimension_penalty * sum of dimensions

    The result is that of plain greedy selection, up to `max_points` points and `max_candidates`
    simplices. Beyond those it is plain greedy selection on a sample of each, which bounds the
    memory at their product. The choice has no derivative; the bases pass through unchanged.

    Args:
        complex: The T candidates, as from `activate`.
        points: Shape (n, d). Under `jit`, rows that are not finite are left out.
        sample_weight: Shape (n,).
        simplex_penalty: The paper's first lambda; by default 0.001 / T.
        dimension_penalty: Its second; by default 0.01 / T.
        max_simplices: The most to keep.
        max_points: The most points to measure the loss on.
        max_candidates: The most simplices to choose among. They are drawn by `probability`.
        whole_curve: Whether the curve goes on past the simplices kept, through every candidate.
        schedule: As for `project`.

    Returns:
        The kept simplices in the order chosen, each with the share of the points nearest to it as
        its probability; and the curve. Under `jit` the complex is padded.

    Example:
        >>> line = SimplexComplex.from_simplices([[0, 0], [2, 0]], [(0,), (1,), (0, 1)])
        >>> pruned, curve = prune(line, [[0.0, 1.0], [1.0, 1.0], [2.0, 1.0]])
        >>> pruned.vertices.tolist(), int(curve.num_kept), len(curve.order)
        ([[0, 1]], 1, 3)
    """
    check_complex(complex)
    checks.check_choice(schedule, "schedule", SCHEDULES)
    bases = checks.as_float(complex.bases, "complex.bases")
    points = checks.as_points(checks.as_matrix(points, "points"), "points", bases.shape[1])
    bases, points = checks.same_dtype(bases, points)
    weight = checks.as_sample_weight(sample_weight, len(points), points.dtype)
    penalties = check_penalties(simplex_penalty, dimension_penalty, points.dtype)
    limit = len(complex.mask)
    if max_simplices is not None:
        limit = min(limit, checks.as_count(max_simplices, "max_simplices"))
    options = {
        "max_points": checks.as_count(max_points, "max_points"),
        "max_candidates": checks.as_count(max_candidates, "max_candidates"),
        "schedule": schedule,
    }
    complex = dataclasses.replace(complex, bases=bases)
    if not checks.is_traced(points, weight):
        size = _rows.bucket(len(points))
        size = min(size, max_points) if len(points) <= max_points else size
        points, weight = (_rows.dealt(x, 1, size) for x in _sharding.to_host((points, weight)))
    arguments = (
        bucketed(complex),
        points,
        weight,
        penalties,
        np.int32(limit),
        np.bool_(whole_curve),
    )
    pruned, curve, count = _rows.on_whole(_prune, arguments, **options)
    if checks.is_traced(count):
        return pad_complex(pruned, min(limit, max_candidates), complex.mask.shape[1]), curve
    shorten = lambda leaf: np.asarray(leaf)[: int(count)] if leaf.ndim else leaf  # noqa: E731
    return trimmed(pruned), _rows.to_device(jax.tree.map(shorten, curve))


def check_penalties(simplex_penalty: Any, dimension_penalty: Any, dtype: Any) -> tuple[Any, ...]:
    """The two lambdas as arrays, each None for its default."""
    given = {"simplex_penalty": simplex_penalty, "dimension_penalty": dimension_penalty}
    return tuple(
        None if value is None else checks.as_scalar(value, name, dtype, allow_zero=True)
        for name, value in given.items()
    )


def _prune(
    arguments: Any, *, max_points: int, max_candidates: int, schedule: str
) -> tuple[SimplexComplex, PruningCurve, jax.Array]:
    bases = arguments[0].bases
    complex, points, weight, penalties, limit, whole_curve = lax.stop_gradient(arguments)
    point_key, candidate_key = jax.random.split(jax.random.key(0))
    points, weight = draw_batch(point_key, make_pool(points, weight, ()), max_points, ())
    share = divide(weight, weight.sum())
    candidates = _candidates(candidate_key, complex, max_candidates)
    penalty = _penalties(complex, *penalties)[candidates].astype(points.dtype)

    @jax.custom_batching.sequential_vmap  # in lockstep, every step would copy every table
    def choose(bases: Any, vertices: Any, mask: Any, points: Any, rest: Any) -> Any:
        centred, points = recenter(bases, points)
        hull = make_hull(centred)
        spare = ((0, 0), (0, whole_lanes(mask.shape[1]) - mask.shape[1]))
        cells = make_cells(hull, jnp.pad(vertices, spare), jnp.pad(mask, spare))
        return select(hull, cells, jnp.nan_to_num(points), *rest, schedule=schedule)

    simplices = (complex.bases, complex.vertices[candidates], complex.mask[candidates])
    chosen = choose(*simplices, points, (share, penalty, limit, whole_curve))

    count = jnp.where(whole_curve, chosen.num_chosen, chosen.num_kept)
    positions = jnp.arange(len(candidates), dtype=jnp.int32)
    shown = jnp.clip(positions, 0, jnp.maximum(count - 1, 0))
    objective = chosen.loss + jnp.cumsum(penalty[chosen.order])
    order, kept = candidates[chosen.order[shown]], positions < chosen.num_kept
    mask = complex.mask[order] & kept[:, None]
    pruned = SimplexComplex(
        bases,
        jnp.where(mask, complex.vertices[order], 0),
        mask,
        jax.ops.segment_sum(share, chosen.owner, len(order)),
        jnp.where(mask, complex.concentration[order], 1),
    )
    return pruned, PruningCurve(order, chosen.loss[shown], objective[shown], chosen.num_kept), count


def _penalties(complex: SimplexComplex, simplex: Any, dimension: Any) -> jax.Array:
    """What each simplex (T,) adds to the objective."""
    dimensions = complex.dimensions.astype(complex.bases.dtype)
    count = jnp.maximum((dimensions >= 0).sum(), 1).astype(dimensions.dtype)
    simplex = 0.001 / count if simplex is None else simplex
    return simplex + dimensions * (0.01 / count if dimension is None else dimension)


def _candidates(key: jax.Array, complex: SimplexComplex, size: int) -> jax.Array:
    """All the rows of the complex, or `size` of them drawn by probability, in order."""
    if len(complex.mask) <= size:
        return jnp.arange(len(complex.mask), dtype=jnp.int32)
    noise = jax.random.exponential(key, complex.probability.shape, complex.probability.dtype)
    merit = jnp.where(complex.mask.any(axis=1), complex.probability / (noise + 1e-12), -1)
    return jnp.sort(lax.top_k(merit, size)[1])
