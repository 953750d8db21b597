"""Projection onto the convex hull of the bases."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._runtime import ArrayLike, Rows, call, checks, in_blocks
from asx_jax.projection._code import Code
from asx_jax.projection._derivative import with_implicit_derivative
from asx_jax.projection._hull import make_hull
from asx_jax.projection._ops import Batched
from asx_jax.projection._point import Start, first_stage, first_stage_again
from asx_jax.projection._schedule import SCHEDULES, Schedule, for_each_row
from asx_jax.projection._stable import second_stage
from asx_jax.projection._wolfe import Limits, make_limits

_CHUNKS = (64, 256, 1024)  # the middle one is a minibatch
_BLOCK_FLOATS = 2**23  # bounds the inner products that are held at once


def project(
    bases: ArrayLike,
    points: ArrayLike,
    radius: ArrayLike = 1.0,
    *,
    warm_start: Code | None = None,
    max_support: int | None = None,
    max_steps: int | None = None,
    schedule: Schedule = "auto",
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
        A `Code` with k = min(p, d + 1, max_support) slots. Each row with `Status.OPTIMAL` is
        certified at its own scale, whatever the other bases are: docs/exactness.md.

    Raises:
        ValueError: For a wrong shape, or, outside `jit`, for NaN or infinity. Under `jit` such a
            row gets `Status.INVALID`, and leaves the other rows and their gradients as they are.

    Example:
        >>> code = project([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0]], [1.0, 0.5])
        >>> code.indices[:2].tolist(), code.weights.tolist(), float(code.sq_distance)
        ([0, 1], [0.75, 0.25, 0.0], 0.125)

    References:
        P. Wolfe, Finding the nearest point in a polytope, Mathematical Programming 11, 1976.
    """
    vertices = checks.as_matrix(bases, "bases")
    rows = checks.as_points(points, "points", vertices.shape[1])
    vertices, rows = checks.same_dtype(vertices, rows)
    radius = checks.as_scalar(radius, "radius", rows.dtype)
    checks.check_choice(schedule, "schedule", SCHEDULES)
    if max_support is not None:
        max_support = checks.as_count(max_support, "max_support")
    if max_steps is not None:
        max_steps = checks.as_count(max_steps, "max_steps", minimum=0)
    start = None if warm_start is None else _as_start(warm_start, rows, len(vertices))
    options: Any = {"max_support": max_support, "max_steps": max_steps, "schedule": schedule}
    return call(_project, vertices, Rows((rows, start), rows.ndim - 1, _CHUNKS), radius, **options)


def project_rows(
    bases: jax.Array,
    points: jax.Array,
    radius: jax.Array | float = 1.0,
    *,
    start: Start = None,
    max_support: int | None = None,
    max_steps: int | None = None,
    schedule: Schedule = "auto",
    certify: bool = True,
) -> Code:
    """`project` in plain JAX, for bases (p, d) and points (n, d) of one dtype.

    `start` holds indices and weights (n, k). Without `certify` the program has only the first
    stage, and `OPTIMAL` only says that the gap is below 1e-5 (in float64, 1e-11) of the point's
    largest squared distance to a vertex. That is enough for a training step on the sphere.
    """
    valid = jnp.isfinite(bases).all() & jnp.isfinite(radius) & (radius > 0)
    vertices = jnp.where(valid, radius * jnp.where(valid, bases, 0), jnp.nan)
    limits = make_limits(len(bases), bases.shape[1], max_support, max_steps)
    solver = functools.partial(_solve_rows, limits=limits, schedule=schedule, certify=certify)

    def block(rows: tuple[jax.Array, Start]) -> Code:
        code, _ = with_implicit_derivative(solver, schedule)(vertices, *rows)
        return dataclasses.replace(code, weights=radius * code.weights)

    return in_blocks(block, (points, start), max(64, _BLOCK_FLOATS // sum(bases.shape)))


def _project(
    bases: jax.Array, rows: tuple[jax.Array, Start], radius: jax.Array, **options: Any
) -> Code:
    return project_rows(bases, rows[0], radius, start=rows[1], **options)


def _as_start(code: Code, points: jax.Array, num_bases: int) -> Start:
    checks.check_type(code, "warm_start", Code, "project")
    weights = checks.as_float(code.weights, "warm_start.weights").astype(points.dtype)
    indices = checks.as_real(code.indices, "warm_start.indices")
    if indices.shape != weights.shape or indices.shape[:-1] != points.shape[:-1]:
        raise ValueError(
            f"warm_start has indices {indices.shape} and weights {weights.shape}, "
            f"which do not match points {points.shape}"
        )
    checks.check_indices(indices, "warm_start", num_bases, "bases")
    return indices.astype(np.int32), weights


def _solve_rows(
    vertices: jax.Array,
    points: jax.Array,
    start: Start,
    *,
    limits: Limits,
    schedule: Schedule,
    certify: bool,
) -> tuple[Code, None]:
    hull, few = make_hull(vertices), Batched.first_slots
    steps: list[Callable[..., Any]] = [first_stage]
    steps += [first_stage_again] if few < limits.capacity else []
    steps += [second_stage] if certify else []
    stages: list[Callable[..., Any]] = [functools.partial(step, limits=limits) for step in steps]
    if not certify:
        last = stages[-1]
        stages[-1] = lambda *arguments: last(*arguments)[0]
    (p, d), k = hull.vertices.shape, limits.capacity
    code = for_each_row(
        stages[0],
        hull,
        (points, hull.targets(points), start),
        schedule=schedule,
        footprint=min(few, k) ** 2 + 4 * (p + d + k),
        resume=tuple(stages[1:]),
        resume_footprint=4 * k * (k + d) + p * d,
    )
    return code, None
