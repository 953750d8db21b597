"""Pruning: keeping the few, low-dimensional simplices that describe the points well."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide
from asx_jax._runtime import ArrayLike, Weighted, call, checks, in_turn, padded_rows, trim
from asx_jax.complex._complex import (
    SimplexComplex,
    check_complex,
    is_small,
    pad_complex,
    padded_slots,
    trimmed,
)
from asx_jax.complex._greedy import FacilityLocation, Rule, Selection, make_problem, select
from asx_jax.dictionary import draw_rows, make_pool
from asx_jax.projection import SCHEDULES, Schedule, make_hull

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
    schedule: Schedule = "auto",
) -> tuple[SimplexComplex, PruningCurve]:
    """Choose simplices greedily, for as long as each lowers the paper's equation 6.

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
        The kept simplices in the order chosen, each with the fraction of the points nearest to it
        as its probability; and the curve. Under `jit` the complex is padded.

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
    return prune_checked(
        dataclasses.replace(complex, bases=bases),
        (points, weight),
        penalties,
        None if max_simplices is None else checks.as_count(max_simplices, "max_simplices"),
        max_points=checks.as_count(max_points, "max_points"),
        max_candidates=checks.as_count(max_candidates, "max_candidates"),
        whole_curve=whole_curve,
        schedule=schedule,
    )


def prune_checked(
    complex: SimplexComplex,
    rows: tuple[jax.Array, jax.Array],
    penalties: tuple[jax.Array | None, ...],
    max_simplices: int | None,
    *,
    max_points: int = MAX_POINTS,
    max_candidates: int = MAX_CANDIDATES,
    whole_curve: bool = False,
    slack: float = 0.0,
    schedule: Schedule = "auto",
) -> tuple[SimplexComplex, PruningCurve]:
    """`prune` for points (n, d) and weights (n,), with the `slack` of a `Rule`."""
    limit = min(len(complex.mask), max_simplices or len(complex.mask))
    shape = padded_rows(len(complex.mask), 1024), padded_slots(complex.mask.shape[1], 16)
    padded, weighted = pad_complex(complex, *shape), Weighted(rows, divided=False)
    sizes = {"max_points": max_points, "max_candidates": max_candidates}
    problem, candidates = call(_draw_problem, padded, weighted, penalties, light=True, **sizes)
    points, _ = rows
    light = is_small(max(len(points), len(padded.mask)), len(complex.bases))
    choose = functools.partial(select, schedule=schedule, light=light)
    rule = Rule(np.int32(limit), np.bool_(whole_curve), np.asarray(slack, points.dtype))
    chosen = in_turn(choose)(problem, rule)
    pruned, curve, count = call(
        _read_off, padded, problem, candidates, chosen, rule.exhaust, light=True
    )
    pruned = pad_complex(pruned, min(limit, max_candidates), complex.mask.shape[1])
    curve, _ = trim(_without_repeats, (curve, count))
    return trimmed(pruned), curve


def _without_repeats(result: tuple[PruningCurve, np.ndarray]) -> tuple[PruningCurve, np.ndarray]:
    _, count = result
    return jax.tree.map(lambda leaf: leaf[:count] if leaf.ndim else leaf, result)


def check_penalties(simplex_penalty: Any, dimension_penalty: Any, dtype: Any) -> tuple[Any, ...]:
    """The two lambdas as arrays, each None for its default."""
    given = {"simplex_penalty": simplex_penalty, "dimension_penalty": dimension_penalty}
    return tuple(
        None if value is None else checks.as_scalar(value, name, dtype, allow_zero=True)
        for name, value in given.items()
    )


def _draw_problem(
    complex: SimplexComplex,
    rows: tuple[jax.Array, jax.Array],
    penalties: tuple[jax.Array | None, ...],
    *,
    max_points: int,
    max_candidates: int,
) -> tuple[FacilityLocation, jax.Array]:
    """The problem on a sample of the points and of the simplices, and which simplices those are."""
    complex, rows, penalties = lax.stop_gradient((complex, rows, penalties))
    pool = make_pool(*rows, ())
    drawn, weight = draw_rows(jax.random.key(0), pool, max_points, ())
    candidates = _candidates(jax.random.key(1), complex, max_candidates)
    penalty = _penalties(complex, *penalties)[candidates].astype(weight.dtype)
    simplices = complex.vertices[candidates], complex.mask[candidates]
    rows = pool.points[drawn], divide(weight, weight.sum())
    hull = make_hull(jnp.where(jnp.isfinite(complex.bases).all(), complex.bases, 0))
    return make_problem(hull, simplices, penalty, rows), candidates


def _read_off(
    complex: SimplexComplex,
    problem: FacilityLocation,
    candidates: jax.Array,
    chosen: Selection,
    whole_curve: jax.Array,
) -> tuple[SimplexComplex, PruningCurve, jax.Array]:
    """The pruned complex and the curve, both padded; and the curve's true length."""
    complex, bases = lax.stop_gradient(complex), complex.bases
    count = jnp.where(whole_curve, chosen.num_chosen, chosen.num_kept)
    positions = jnp.arange(len(candidates), dtype=jnp.int32)
    shown = jnp.clip(positions, 0, jnp.maximum(count - 1, 0))
    objective = chosen.loss + problem.hull.scale**2 * jnp.cumsum(problem.penalty[chosen.order])
    order, kept = candidates[chosen.order[shown]], positions < chosen.num_kept
    mask = complex.mask[order] & kept[:, None]
    pruned = SimplexComplex(
        bases,
        jnp.where(mask, complex.vertices[order], 0),
        mask,
        jax.ops.segment_sum(problem.weight, chosen.owner, len(order)),
        jnp.where(mask, complex.concentration[order], 1),
    )
    return pruned, PruningCurve(order, chosen.loss[shown], objective[shown], chosen.num_kept), count


def _penalties(complex: SimplexComplex, simplex: Any, dimension: Any) -> jax.Array:
    """The paper's equation 6: what each simplex (T,) adds to the loss, by the two lambdas."""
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
