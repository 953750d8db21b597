"""Faces, boundaries, components and holes, computed on the host."""

import collections
import itertools
import math
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from asx_jax import _sharding
from asx_jax._runtime import checks
from asx_jax.complex._complex import SimplexComplex, check_complex
from asx_jax.projection import project

Simplex = tuple[int, ...]

_MAX_FACES = 10**7  # about a gigabyte of tuples


def simplices(complex: SimplexComplex) -> list[Simplex]:
    """The distinct simplices that the complex lists, without padding.

    Example:
        >>> simplices(SimplexComplex.from_simplices(np.eye(4), [(3, 2), (0, 1, 2), (0, 1)]))
        [(0, 1), (0, 1, 2), (2, 3)]
    """
    check_complex(complex)
    if checks.is_traced(complex.vertices, complex.mask):
        raise ValueError("the size of the answer depends on complex, so call this outside jit")
    vertices, mask = _sharding.to_host((complex.vertices, complex.mask))
    rows = zip(vertices.tolist(), mask.tolist(), strict=True)
    return sorted({tuple(sorted(set(itertools.compress(*row)))) for row in rows} - {()})


def maximal_simplices(complex: SimplexComplex) -> list[Simplex]:
    """The simplices that are not a face of another.

    Example:
        >>> maximal_simplices(SimplexComplex.from_simplices(np.eye(4), [(2, 3), (0, 1, 2), (0, 1)]))
        [(0, 1, 2), (2, 3)]
    """
    listed = simplices(complex)
    stars = _Stars(listed)
    return [simplex for simplex in listed if stars.count(simplex) == 1]


def faces(complex: SimplexComplex, dimension: int) -> list[Simplex]:
    """Every face of one dimension: 0 for vertices, 1 for edges, 2 for triangles, and so on.

    Example:
        >>> faces(SimplexComplex.from_simplices(np.eye(4), [(0, 1, 2), (2, 3)]), 1)
        [(0, 1), (0, 2), (1, 2), (2, 3)]
    """
    return _faces(maximal_simplices(complex), checks.as_count(dimension, "dimension", 0))


def boundary_simplices(complex: SimplexComplex) -> list[Simplex]:
    """The paper's boundary: faces of co-dimension 1 in a maximal simplex that lie in no other.

    A surface's boundary is its free edges, and a curve's is its ends. The free triangles of a
    tetrahedron count too, however flat it is.

    Example:
        >>> square = SimplexComplex.from_simplices(np.eye(4), [(0, 1, 2), (1, 2, 3)])
        >>> boundary_simplices(square)
        [(0, 1), (0, 2), (1, 3), (2, 3)]
    """
    maximal = maximal_simplices(complex)
    stars = _Stars(maximal)
    facets = (facet for simplex in maximal for facet in _facets(simplex))
    return sorted(facet for facet in facets if facet and stars.count(facet) == 1)


def boundary_vertices(complex: SimplexComplex) -> list[int]:
    """The vertices of the boundary simplices: the extremes as seen from within the complex.

    Example:
        >>> boundary_vertices(SimplexComplex.from_simplices(np.eye(4), [(0, 1), (1, 2), (2, 3)]))
        [0, 3]
    """
    return _vertices(boundary_simplices(complex))


def extreme_vertices(complex: SimplexComplex) -> list[int]:
    """The vertices that are no convex combination of the others: the extremes as seen from afar.

    On the sphere nearly every vertex is one, so ask this of `data_complex(model)`. Vertices in the
    same place count as one, and are listed together.

    Example:
        >>> bases = [[0, 0], [1, 1], [2, 0], [3, 2], [4, 0]]
        >>> extreme_vertices(SimplexComplex.from_simplices(bases, [(0, 1), (1, 2), (2, 3), (3, 4)]))
        [0, 1, 3, 4]
    """
    used = np.array(_vertices(simplices(complex)))
    if checks.is_traced(complex.bases):
        raise ValueError("the size of the answer depends on complex, so call this outside jit")
    bases = checks.as_float(_sharding.to_host(complex.bases), "complex.bases")[used]
    places, place_of = np.unique(bases.astype(np.float64), axis=0, return_inverse=True)
    if len(places) == 1:
        return used.tolist()
    rounding = 4 * np.finfo(bases.dtype).eps * np.linalg.norm(places, axis=1).max()
    # A vertex of a fine mesh stands out from its neighbours by less than float32 can resolve.
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        codes = [project(np.delete(places, i, axis=0), place) for i, place in enumerate(places)]
    at_least = np.array([float(code.sq_distance) - 2 * float(code.gap) for code in codes])
    resolution = max(rounding, 1e-7 * np.ptp(places, axis=0).max())
    return used[at_least[place_of.ravel()] > resolution**2].tolist()


def connected_components(complex: SimplexComplex) -> list[tuple[int, ...]]:
    """The vertices of each connected piece. A basis that no simplex uses is in none.

    Example:
        >>> connected_components(SimplexComplex.from_simplices(np.eye(5), [(0, 4), (1,), (2, 4)]))
        [(0, 2, 4), (1,)]
    """
    pieces: list[set[int]] = []
    for simplex in simplices(complex):
        touched = [piece for piece in pieces if not piece.isdisjoint(simplex)]
        pieces = [piece for piece in pieces if piece.isdisjoint(simplex)]
        pieces.append(set(simplex).union(*touched))
    return sorted(tuple(sorted(piece)) for piece in pieces)


def betti_numbers(complex: SimplexComplex, max_dimension: int = 2) -> tuple[int, ...]:
    """The numbers of pieces, loops, cavities and so on, from homology with coefficients mod 2.

    Args:
        complex: The simplices, taken with all their faces.
        max_dimension: The last Betti number to give.

    Example:
        >>> betti_numbers(SimplexComplex.from_simplices(np.eye(3), [(0, 1), (1, 2), (0, 2)]))
        (1, 1, 0)
    """
    count = checks.as_count(max_dimension, "max_dimension", 0) + 1
    maximal = maximal_simplices(complex)
    chains = [_faces(maximal, dimension) for dimension in range(count + 1)]
    ranks = [0, *(_boundary_rank(upper, lower) for lower, upper in itertools.pairwise(chains))]
    return tuple(len(chains[i]) - ranks[i] - ranks[i + 1] for i in range(count))


class _Stars:
    """For each vertex, the simplices that hold it, as the bits of an integer."""

    def __init__(self, simplices: Sequence[Simplex]) -> None:
        self._bits: dict[int, int] = collections.defaultdict(int)
        for index, simplex in enumerate(simplices):
            for vertex in simplex:
                self._bits[vertex] |= 1 << index

    def count(self, face: Simplex) -> int:
        """How many of the simplices hold all of `face`."""
        shared = self._bits[face[0]]
        for vertex in face[1:]:
            shared &= self._bits[vertex]
        return shared.bit_count()


def _vertices(simplices: Iterable[Simplex]) -> list[int]:
    return sorted(set().union(*simplices))


def _facets(simplex: Simplex) -> Iterable[Simplex]:
    return itertools.combinations(simplex, len(simplex) - 1)


def _faces(maximal: Sequence[Simplex], dimension: int) -> list[Simplex]:
    size = dimension + 1
    in_each = sum(math.comb(len(simplex), size) for simplex in maximal)
    at_most = min(in_each, math.comb(len(_vertices(maximal)), size))
    if at_most > _MAX_FACES:
        raise ValueError(
            f"complex has up to {at_most:,} faces of dimension {dimension}, too many to list; "
            "ask for a lower dimension, or prune it"
        )
    return sorted({face for simplex in maximal for face in itertools.combinations(simplex, size)})


def _boundary_rank(upper: Sequence[Simplex], lower: Sequence[Simplex]) -> int:
    """The rank mod 2 of the map from simplices to their facets, by column reduction."""
    row_of = {facet: row for row, facet in enumerate(lower)}
    reduced: dict[int, set[int]] = {}  # by their last rows
    for simplex in upper:
        column = {row_of[facet] for facet in _facets(simplex)}
        while column and (last := max(column)) in reduced:
            column ^= reduced[last]
        if column:
            reduced[last] = column
    return len(reduced)
