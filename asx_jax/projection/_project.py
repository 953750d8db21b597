"""Projection onto the convex hull of the bases."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax import _rows
from asx_jax._linalg import dot
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.projection import _wolfe
from asx_jax.projection._code import Code, Status
from asx_jax.projection._derivative import with_implicit_derivative
from asx_jax.projection._hull import Hull, make_hull, recenter
from asx_jax.projection._ops import Ops
from asx_jax.projection._schedule import SCHEDULES, for_each_row
from asx_jax.projection._wolfe import Limits, Problem, Solution

_FIRST_SLOTS = 16  # nearly every support on real data fits, and the rest continue with more
_BLOCK_FLOATS = 2**23  # bounds the inner products that are held at once

Start = tuple[jax.Array, jax.Array] | None
Row = tuple[jax.Array, jax.Array, Start]  # a point, its inner products, and where to start


def project(
    bases: ArrayLike,
    points: ArrayLike,
    radius: ArrayLike = 1.0,
    *,
    warm_start: Code | None = None,
    max_support: int | None = None,
    max_steps: int | None = None,
    schedule: str = "auto",
) -> Code:
    """Project points onto the convex hull of the bases, exactly.

    For each point y this solves

        minimise |y - w @ bases|^2   subject to   w >= 0,  sum(w) = radius

    by Wolfe's method, a hybrid of Frank-Wolfe and active-set steps, so unused weights are exactly
    zero. The weights and the distance have derivatives of every order, in both modes, with respect
    to the bases, the points and the radius. Where the support is about to change, they are those
    of the support returned.

    Args:
        bases: Shape (p, d). They need not be distinct, independent or on the sphere.
        points: Shape (..., d).
        radius: Scales the hull about the origin.
        warm_start: A code for the same points to start from, say for slightly different bases.
        max_support: The most bases that a point may use. By default there is no limit.
        max_steps: The most Frank-Wolfe steps for a point. The default is ample.
        schedule: "sequential" solves one point at a time, which suits a CPU. "batched" solves
            blocks of points in lockstep, which suits an accelerator. "auto" picks by platform.

    Returns:
        A `Code` with k = min(p, d + 1, max_support) slots. Status 0 means that the gap is below
        1e-5 (in float64, 1e-11) of the point's largest squared distance to a vertex.

    Raises:
        ValueError: For a wrong shape, or, outside `jit`, for NaN or infinity. Under `jit` such a
            row gets `Status.INVALID`, and leaves the other rows and their gradients as they are.

    Example:
        >>> code = project([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0]], [1.0, 0.5])
        >>> code.indices[:2].tolist(), code.weights.tolist(), float(code.sq_distance)
        ([0, 1], [0.75, 0.25, 0.0], 0.125)
    """
    bases = checks.as_matrix(bases, "bases")
    points = checks.as_points(points, "points", bases.shape[1])
    bases, points = checks.same_dtype(bases, points)
    radius = checks.as_scalar(radius, "radius", points.dtype)
    checks.check_choice(schedule, "schedule", SCHEDULES)
    if max_support is not None:
        max_support = checks.as_count(max_support, "max_support")
    if max_steps is not None:
        max_steps = checks.as_count(max_steps, "max_steps", minimum=0)
    limits = make_limits(len(bases), bases.shape[1], max_support, max_steps)
    start = None if warm_start is None else _as_start(warm_start, points, len(bases))
    rows, batch_shape = _rows.flatten_batch(points, 1)
    code = _rows.map_rows(
        _project_rows, (bases, radius), (rows, start), limits=limits, schedule=schedule
    )
    return _rows.unflatten_batch(code, batch_shape)


def make_limits(
    num_vertices: int, width: int, max_support: int | None = None, max_steps: int | None = None
) -> Limits:
    """The bounds on a solve over `num_vertices` vertices in `width` dimensions."""
    rank = min(num_vertices, width + 1)
    # One slot beyond the rank lets a vertex enter a full support, and push another out.
    capacity = min(num_vertices, rank + 1)
    if max_support is not None and max_support < rank:
        rank = capacity = max_support
    return Limits(num_vertices, rank, capacity, 200 + 20 * rank if max_steps is None else max_steps)


def _as_start(code: Code, points: Any, num_bases: int) -> Start:
    checks.check_type(code, "warm_start", Code, "project")
    weights = checks.as_float(code.weights, "warm_start.weights").astype(points.dtype)
    indices = code.indices if isinstance(code.indices, jax.Array) else np.asarray(code.indices)
    if indices.shape != weights.shape or indices.shape[:-1] != points.shape[:-1]:
        raise ValueError(
            f"warm_start has indices {indices.shape} and weights {weights.shape}, "
            f"which do not match points {points.shape}"
        )
    if checks.is_readable(indices) and indices.size:
        lowest, highest = np.min(np.asarray(indices)), np.max(np.asarray(indices))
        if lowest < 0 or highest >= num_bases:
            raise ValueError(f"warm_start has indices outside the {num_bases} bases")
    return _rows.flatten_batch(indices.astype(np.int32), 1)[0], _rows.flatten_batch(weights, 1)[0]


def _project_rows(
    shared: tuple[jax.Array, jax.Array],
    rows: tuple[jax.Array, Start],
    *,
    limits: Limits,
    schedule: str,
) -> Code:
    bases, radius = shared
    solver = functools.partial(_solve_rows, limits=limits, schedule=schedule)

    def block(rows: tuple[jax.Array, Start]) -> Code:
        vertices, points = recenter(bases, rows[0], radius)
        code, _ = with_implicit_derivative(solver, schedule)(vertices, points, rows[1])
        return dataclasses.replace(code, weights=radius * code.weights)

    return _rows.in_blocks(block, rows, max(64, _BLOCK_FLOATS // sum(bases.shape)))


def _solve_rows(
    vertices: jax.Array, points: jax.Array, start: Start, *, limits: Limits, schedule: str
) -> tuple[Code, None]:
    hull = make_hull(vertices)
    first = limits._replace(capacity=min(limits.capacity, _FIRST_SLOTS))
    code = for_each_row(
        functools.partial(_solve_point, limits=first, final=first == limits),
        hull,
        (points, hull.targets(points), start),
        schedule=schedule,
        footprint=first.capacity**2 + limits.capacity**2 // 32 + 4 * sum(vertices.shape),
        fuse=hull.gram.right is None,
        resume=None if first == limits else functools.partial(_resume_point, limits=limits),
    )
    return code, None


def _solve_point(ops: Ops, hull: Hull, row: Row, *, limits: Limits, final: bool) -> Any:
    """Solve with few slots. Unless those are all, also say whether the support outgrew them."""
    point, target, warm = row
    problem = _problem(hull, target)
    start = _wolfe.nearest_vertex(ops, problem, limits, whole_lanes(limits.capacity))
    if warm is not None:
        start = _warmed(start, *warm, limits)
    solution = _wolfe.solve(ops, problem, limits, start)
    code = finish(ops, hull, point, solution, limits.rank)
    return code if final else (code, solution.status == Status.SUPPORT_LIMIT.value, solution)


def _resume_point(ops: Ops, hull: Hull, row: tuple[Row, Solution], *, limits: Limits) -> Code:
    """Continue with all the slots."""
    (point, target, _), solution = row
    problem, slots = _problem(hull, target), whole_lanes(limits.capacity)
    start = solution._replace(
        indices=resize(solution.indices, slots),
        weights=resize(solution.weights, slots),
        steps=solution.steps - 1,  # the last step found no room, and is taken again
    )
    outgrown = solution.status == Status.SUPPORT_LIMIT.value
    return finish(
        ops, hull, point, _wolfe.solve(ops, problem, limits, start, outgrown), limits.rank
    )


def _problem(hull: Hull, target: jax.Array) -> Problem:
    return Problem(hull.gram, target, 2 * target - hull.sq_lengths)


def _warmed(cold: Solution, indices: jax.Array, weights: jax.Array, limits: Limits) -> Solution:
    """As much of a warm start as fits, made feasible; or `cold`, if none of it is usable."""
    slots = lax.iota(jnp.int32, len(cold.indices))
    indices = jnp.clip(resize(indices, len(slots)), 0, limits.num_vertices - 1)
    weights = resize(weights, len(slots))
    weights = jnp.where((weights > 0) & (slots < min(limits.rank, limits.capacity)), weights, 0)
    total = weights.sum()
    usable = (total > 0) & jnp.isfinite(total)
    return cold._replace(
        indices=jnp.where(usable, indices, cold.indices),
        weights=jnp.where(usable, weights / jnp.where(usable, total, 1), cold.weights),
        size=jnp.where(usable & (weights > 0), slots + 1, 1).max(),
    )


def finish(ops: Ops, hull: Hull, point: jax.Array, solution: Solution, slots: int) -> Code:
    """The code of a solution, with its distance measured in the points' own space."""
    weights = _summing_to_one(ops, solution.weights)
    residual = point - ops.mix(hull.vertices, solution.indices, weights, solution.size)
    sq_distance = ops.sq_length(residual)
    gap = jnp.maximum(solution.gap, 0) * hull.scale * hull.scale
    valid = jnp.isfinite(sq_distance) & jnp.isfinite(gap)
    first = lax.iota(jnp.int32, len(weights)) == 0
    return Code(
        indices=resize(solution.indices, slots),
        weights=resize(jnp.where(valid, weights, first.astype(weights.dtype)), slots),
        sq_distance=jnp.where(valid, sq_distance, jnp.inf),
        gap=jnp.where(valid, gap, jnp.inf),
        status=jnp.where(valid, solution.status, Status.INVALID.value),
    )


def _summing_to_one(ops: Ops, weights: jax.Array) -> jax.Array:
    """Round weights to a grid on which they add without error, and make the sum exactly 1.

    A sum that is off by 1e-7 would move the projection by 1e-4 for bases 1e3 from the origin.
    """
    grid = 2 / jnp.finfo(weights.dtype).eps
    counts = lax.round(weights * grid, lax.RoundingMethod.TO_NEAREST_EVEN)
    others = lax.iota(jnp.int32, len(weights)) != ops.argmax(weights)
    return jnp.where(others, counts, grid - dot(counts, others.astype(counts.dtype))) / grid


def whole_lanes(slots: int) -> int:
    return slots + -slots % 8


def resize(vector: jax.Array, size: int) -> jax.Array:
    """`vector`, cut or padded with zeros."""
    return jnp.pad(vector[:size], (0, max(size - len(vector), 0)))
