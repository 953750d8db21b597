"""The nearest simplex to each point, found exactly by a best-first search."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import norm
from asx_jax._runtime import ArrayLike, Rows, call, checks, in_blocks, resize
from asx_jax.complex._bounds import Factors, as_columns, bound_table, factorise
from asx_jax.complex._complex import SimplexComplex, bucketed, check_complex
from asx_jax.complex._search import first_search, make_tables, second_search
from asx_jax.projection import (
    SCHEDULES,
    Code,
    Schedule,
    for_each_row,
    make_hull,
    register_result,
    with_implicit_derivative,
)

_CHUNKS = (64, 512)
_BLOCK_FLOATS = 2**22  # bounds the table of lower bounds that is held at once


@register_result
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


def nearest(complex: SimplexComplex, points: ArrayLike, *, schedule: Schedule = "auto") -> Hit:
    """Find the nearest point of the complex to each point, exactly.

    This is the assignment and the weights of the paper's equation (1). Simplices are solved in the
    order of a lower bound on their distance, until no other can be nearer. `Status.OPTIMAL` means
    what it does for `project`, at any scale, and that no other simplex is nearer by more than
    rounding, or 0.1% of the squared distance.

    Of simplices that tie, as on a shared face, the one with fewest vertices wins, and then the
    first. The weights and the distance have derivatives with respect to the points and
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
    index = call(index_complex, bucketed(dataclasses.replace(complex, bases=bases)))
    hit = call(search, index, Rows(points, points.ndim - 1, _CHUNKS), schedule=schedule)
    shape = (*points.shape[:-1], complex.mask.shape[1])
    return dataclasses.replace(hit, weights=resize(hit.weights, shape))


class SearchIndex(NamedTuple):
    """A complex's bases (p, d) and its simplices' factors, prepared once for many searches."""

    bases: jax.Array
    factors: Factors


def index_complex(complex: SimplexComplex) -> SearchIndex:
    """Prepare a complex. One with an index out of range has no simplices to find."""
    bases, vertices, mask = complex.bases, complex.vertices, complex.mask
    in_range = jnp.where(mask, (vertices >= 0) & (vertices < len(bases)), True).all()
    hull = make_hull(lax.stop_gradient(bases))
    return SearchIndex(bases, factorise(hull, vertices, mask & in_range))


def search(
    index: SearchIndex, points: jax.Array, *, schedule: Schedule = "auto", certify: bool = True
) -> Hit:
    """`nearest` in plain JAX, for points (n, d). The slots of the weights come in fours.

    Without `certify` there is no second stage, which is enough for statistics on the sphere.
    """
    solver = functools.partial(_search_block, schedule=schedule, certify=certify)

    def block(points: jax.Array) -> Hit:
        code, row = with_implicit_derivative(solver, schedule)(index.bases, points, index.factors)
        return Hit(row, code.weights, code.sq_distance, code.status)

    size = max(64, _BLOCK_FLOATS // (len(index.factors.mask) + sum(index.bases.shape)))
    return in_blocks(block, points, size)


def _search_block(
    bases: jax.Array, points: jax.Array, factors: Factors, *, schedule: Schedule, certify: bool
) -> tuple[Code, jax.Array]:
    hull = make_hull(bases)
    targets, (count, k) = hull.targets(points), factors.mask.shape
    lengths = norm(hull.normalised(points))
    # Transposing rows whose length is a power of two would miss the cache on every read.
    n, padded = len(points), (len(points) + 32 * (len(points) % 128 == 0),)
    columns = as_columns(resize(targets, padded), resize(lengths, padded))
    bounds = bound_table(factors, columns, schedule).T[:n]
    return for_each_row(
        first_search if certify else lambda *arguments: first_search(*arguments)[0],
        make_tables(hull, factors),
        (points, lengths, targets, bounds),
        schedule=schedule,
        footprint=2 * count + 4 * k * k + 2 * sum(bases.shape),
        resume=(second_search,) * certify,
        resume_footprint=2 * count + 8 * k * (k + bases.shape[1]),
    )
