"""The nearest simplex to each point, found exactly by a best-first search."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax import _rows
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.complex._cells import Cells, lower_bounds, make_cells, solve_cell
from asx_jax.complex._complex import SimplexComplex, bucketed, check_complex
from asx_jax.projection import Code, Status
from asx_jax.projection._derivative import with_implicit_derivative
from asx_jax.projection._hull import Hull, make_hull, recenter
from asx_jax.projection._ops import Ops
from asx_jax.projection._project import finish, whole_lanes
from asx_jax.projection._schedule import SCHEDULES, for_each_row
from asx_jax.projection._wolfe import Solution

_BLOCK_FLOATS = 2**22  # bounds the table of lower bounds that is held at once


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hit:
    """The nearest points of a complex.

    Attributes:
        simplex: Shape (...,), int32: a row of the complex.
        weights: Shape (..., k): barycentric weights of `complex.vertices[simplex]`, summing to 1.
        sq_distance: Shape (...,).
        status: Shape (...,), int32: a `Status`.
    """

    simplex: jax.Array
    weights: jax.Array
    sq_distance: jax.Array
    status: jax.Array


def nearest(complex: SimplexComplex, points: ArrayLike, *, schedule: str = "auto") -> Hit:
    """Find the nearest point of the complex to each point, exactly.

    Simplices are solved in the order of a lower bound on their distance, until no other can be
    nearer. Of simplices that tie, as on a shared face, the one with fewest vertices wins, and then
    the first. The weights and the distance have derivatives with respect to the points and
    `complex.bases`, which are those of the simplex returned.

    Args:
        complex: The simplices.
        points: Shape (..., d). Under `jit`, a row that is not finite gets `Status.INVALID`.
        schedule: As for `project`.

    Example:
        >>> path = SimplexComplex.from_simplices([[0, 0], [2, 0], [2, 2]], [(0, 1), (1, 2)])
        >>> hit = nearest(path, [3.0, 1.5])
        >>> int(hit.simplex), hit.weights.round(2).tolist(), round(float(hit.sq_distance), 3)
        (1, [0.25, 0.75], 1.0)
    """
    check_complex(complex)
    checks.check_choice(schedule, "schedule", SCHEDULES)
    bases = checks.as_float(complex.bases, "complex.bases")
    bases, points = checks.same_dtype(bases, checks.as_points(points, "points", bases.shape[1]))
    rows, batch_shape = _rows.flatten_batch(points, 1)
    return _rows.unflatten_batch(Finder(complex, bases, schedule)(rows), batch_shape)


class Finder:
    """`nearest` for rows (n, d), prepared once for many calls."""

    def __init__(self, complex: SimplexComplex, bases: Any, schedule: str = "auto") -> None:
        padded = bucketed(complex)
        self._shared = _rows.on_whole(_prepare, (bases, padded.vertices, padded.mask))
        self._slots, self._schedule = complex.mask.shape[1], schedule

    def __call__(self, points: Any) -> Hit:
        hit = _rows.map_rows(_nearest_rows, self._shared, points, schedule=self._schedule)
        return dataclasses.replace(hit, weights=_rows.first_columns(hit.weights, self._slots))


def _prepare(arrays: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, Cells]:
    bases, vertices, mask = arrays
    in_range = jnp.where(mask, (vertices >= 0) & (vertices < len(bases)), True).all()
    spare = ((0, 0), (0, whole_lanes(mask.shape[1]) - mask.shape[1]))
    hull = make_hull(recenter(lax.stop_gradient(bases), bases)[0])
    return bases, make_cells(hull, jnp.pad(vertices, spare), jnp.pad(mask & in_range, spare))


def _nearest_rows(shared: tuple[jax.Array, Cells], points: jax.Array, *, schedule: str) -> Hit:
    bases, cells = shared
    search = with_implicit_derivative(functools.partial(_search_rows, schedule=schedule), schedule)

    def block(points: jax.Array) -> Hit:
        code, simplex = search(*recenter(bases, points), cells)
        return Hit(simplex, code.weights, code.sq_distance, code.status)

    size = max(64, _BLOCK_FLOATS // (len(cells.mask) + sum(bases.shape)))
    return _rows.in_blocks(block, points, size)


def _search_rows(
    vertices: jax.Array, points: jax.Array, cells: Cells, *, schedule: str
) -> tuple[Code, jax.Array]:
    hull = make_hull(vertices)
    targets = hull.targets(points)
    num_cells, k = cells.mask.shape
    # Ties go to the lowest rank. The tables are floats so that a matmul can look them up.
    sizes = cells.mask.sum(axis=1, dtype=jnp.int32)
    rank = sizes * num_cells + jnp.arange(num_cells, dtype=jnp.int32)
    slots = jnp.where(cells.mask, jnp.arange(k), jnp.argmax(cells.mask, axis=1, keepdims=True))
    tables = _Tables(
        cells.vertices.astype(points.dtype),
        slots.astype(points.dtype),
        cells.gram.reshape(num_cells, k * k),
        rank,
    )
    return for_each_row(
        _search_point,
        (hull, tables),
        (points, targets, lower_bounds(cells, targets).T),
        schedule=schedule,
        footprint=2 * num_cells + 4 * k * k + 2 * sum(vertices.shape),
    )


class _Tables(NamedTuple):
    vertices: jax.Array  # (T, k)
    slots: jax.Array  # (T, k): each slot itself, or the one that a spare slot repeats
    gram: jax.Array  # (T, k * k)
    rank: jax.Array  # (T,)


class _Search(NamedTuple):
    bounds: jax.Array  # infinite once a simplex is solved
    next: jax.Array
    simplex: jax.Array
    excess: jax.Array
    solution: Solution


def _search_point(
    ops: Ops, shared: tuple[Hull, _Tables], row: tuple[jax.Array, jax.Array, jax.Array]
) -> tuple[Code, jax.Array]:
    (hull, tables), (point, target, bounds) = shared, row
    k = tables.vertices.shape[1]
    tie = 4 * jnp.finfo(target.dtype).eps * (1 + ops.max(jnp.abs(target)))

    def look_up(table: jax.Array, simplex: jax.Array) -> jax.Array:
        return ops.at(table, simplex).astype(jnp.int32)

    def most_promising(bounds: jax.Array, excess: jax.Array) -> jax.Array:
        return ops.argmax(jnp.where(bounds < excess, -bounds, -jnp.inf))

    def visit(s: _Search) -> _Search:
        local = ops.take(target, look_up(tables.vertices, s.next))
        gram = ops.at(tables.gram, s.next).reshape(k, k)
        solution, excess = solve_cell(ops, gram, local, len(point))
        preferred = ops.at(tables.rank, s.next) < ops.at(tables.rank, s.simplex)
        better = excess < s.excess + jnp.where(preferred, tie, -tie)
        status = jnp.maximum(solution.status, s.solution.status)
        solution = jax.tree.map(functools.partial(jnp.where, better), solution, s.solution)
        excess = jnp.where(better, excess, s.excess)
        bounds = ops.put(s.bounds, s.next, jnp.full_like(excess, jnp.inf))
        simplex = jnp.where(better, s.next, s.simplex)
        following = most_promising(bounds, excess)
        return _Search(bounds, following, simplex, excess, solution._replace(status=status))

    unknown = jnp.full_like(target[0], jnp.inf)
    first = most_promising(bounds, unknown)
    zero = jnp.zeros_like(first)
    nothing = Solution(jnp.full(k, zero), jnp.full(k, unknown), zero, unknown, zero, zero)
    found = lax.while_loop(
        lambda s: ops.at(s.bounds, s.next) < s.excess,
        visit,
        _Search(bounds, first, first, unknown, nothing),
    )

    # From the order in which the vertices entered, back to the order of the complex's slots.
    solution, is_found = found.solution, jnp.isfinite(found.excess)
    homes = ops.take(look_up(tables.slots, found.simplex), solution.indices)
    weights = ops.mix(jnp.eye(k, dtype=target.dtype), homes, solution.weights, solution.size)
    solution = solution._replace(
        indices=look_up(tables.vertices, found.simplex),
        weights=weights,
        size=zero + k,
        status=jnp.where(is_found, solution.status, Status.INVALID.value),
    )
    return finish(ops, hull, point, solution, k), jnp.where(is_found, found.simplex, 0)
