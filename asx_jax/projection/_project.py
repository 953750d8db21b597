"""Projection onto the convex hull of the bases."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._runtime import ArrayLike, Rows, call, checks, in_blocks
from asx_jax.projection._code import Code, Status
from asx_jax.projection._derivative import with_implicit_derivative
from asx_jax.projection._first_stage import Query, first_stage, with_all_slots
from asx_jax.projection._hull import make_hull
from asx_jax.projection._ops import BATCHED, SEQUENTIAL
from asx_jax.projection._schedule import SCHEDULES, Schedule, for_each_row
from asx_jax.projection._second_stage import second_stage
from asx_jax.projection._wolfe import Limits, Start, make_limits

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

    For each point y this solves the paper's equation 2,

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
    rows = checks.as_points(points, "points", vertices.shape[1], finite=False)
    vertices, rows = checks.same_dtype(vertices, rows)
    radius = checks.as_scalar(radius, "radius", rows.dtype)
    checks.check_choice(schedule, "schedule", SCHEDULES)
    if max_support is not None:
        max_support = checks.as_count(max_support, "max_support")
    if max_steps is not None:
        max_steps = checks.as_count(max_steps, "max_steps", minimum=0)
    start = None if warm_start is None else _as_start(warm_start, rows, len(vertices))
    limits = make_limits(len(vertices), vertices.shape[1], max_support, max_steps)
    queries = Rows((rows, start), rows.ndim - 1, _CHUNKS)
    code = call(hull_least_squares, vertices, queries, radius, limits=limits, schedule=schedule)
    # The solver finds bad rows anyway. Looking first would slow wide points by a twentieth.
    if checks.contains(code.status, Status.INVALID.value):
        checks.check_finite(rows, "points")
    return code


def hull_least_squares(
    bases: jax.Array,
    rows: tuple[jax.Array, Start],
    radius: jax.Array | float,
    limits: Limits,
    schedule: Schedule,
    certify: bool = True,
) -> Code:
    """The paper's equation 2: the least |y - w @ bases|^2 over w >= 0 that sum to the radius.

    The bases are (p, d). `rows` holds points y (n, d), and any indices and weights to start from.
    """
    (p, d), k = bases.shape, limits.capacity
    later = [with_all_slots] * (k > BATCHED.first_slots) + [second_stage] * certify

    def block(rows: tuple[jax.Array, Start]) -> Code:
        points, start = rows
        valid = jnp.isfinite(bases).all() & jnp.isfinite(radius) & (radius > 0)
        vertices = jnp.where(valid, radius * jnp.where(valid, bases, 0), jnp.nan)
        hull = make_hull(lax.stop_gradient(vertices))
        code = for_each_row(
            functools.partial(first_stage, limits=limits),
            hull,
            Query(points, hull.targets(lax.stop_gradient(points)), start),
            schedule=schedule,
            footprint=min(BATCHED.first_slots, k) ** 2 + 4 * (p + d + k),
            resume=tuple(functools.partial(stage, limits=limits) for stage in later),
            resume_footprint=4 * k * (k + d) + p * d,
        ).code
        code = with_implicit_derivative(code, vertices, points, schedule)
        return dataclasses.replace(code, weights=radius * code.weights)

    return in_blocks(block, rows, max(64, _BLOCK_FLOATS // (p + d)))


@functools.partial(jax.jit, static_argnames="schedule")  # so that all its uses share one trace
def project_roughly(
    bases: jax.Array, points: jax.Array, radius: jax.Array, *, schedule: Schedule
) -> Code:
    """`project` in plain JAX with no second stage, for bases (p, d) and points (n, d).

    `OPTIMAL` then only says that the gap is below 1e-5 (in float64, 1e-11) of the point's largest
    squared distance to a vertex. That is enough for training on the sphere.
    """
    # A point outside the hull needs at most d vertices. If the first try has the slots for those,
    # the program needs no second copy of the solver, which would double its compilation.
    (p, d), slots = bases.shape, SEQUENTIAL.first_slots
    limits = make_limits(p, d, slots if d <= slots else None)
    return hull_least_squares(bases, (points, None), radius, limits, schedule, certify=False)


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
