"""The faces of a complex, its boundary, and its extremes."""

import collections
import itertools
import math
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from asx_jax._runtime import checks, to_host
from asx_jax.complex import SimplexComplex, check_complex
from asx_jax.projection import project

Simplex = tuple[int, ...]

_OUTSIDE_JIT = "the size of the answer depends on complex, so call this outside jit"
_MAX_FACES = 10**7  # about a gigabyte of tuples


def simplices(complex: SimplexComplex) -> list[Simplex]:
    """The distinct simplices that the complex lists, without padding.

    Example:
        >>> import numpy as np
        >>> simplices(SimplexComplex.from_simplices(np.eye(4), [(3, 2), (0, 1, 2), (0, 1)]))
        [(0, 1), (0, 1, 2), (2, 3)]
    """
    check_complex(complex)
    checks.refuse_traced(_OUTSIDE_JIT, complex.vertices, complex.mask)
    vertices, mask = to_host((complex.vertices, complex.mask))
    rows = zip(vertices.tolist(), mask.tolist(), strict=True)
    return sorted({tuple(sorted(set(itertools.compress(*row)))) for row in rows} - {()})


def maximal_simplices(complex: SimplexComplex) -> list[Simplex]:
    """The simplices that are not a face of another.

    Example:
        >>> import numpy as np
        >>> maximal_simplices(SimplexComplex.from_simplices(np.eye(4), [(2, 3), (0, 1, 2), (0, 1)]))
        [(0, 1, 2), (2, 3)]
    """
    listed = simplices(complex)
    stars = _Stars(listed)
    return [simplex for simplex in listed if stars.count(simplex) == 1]


def faces(complex: SimplexComplex, dimension: int) -> list[Simplex]:
    """Every face of one dimension: 0 for vertices, 1 for edges, 2 for triangles, and so on.

    Example:
        >>> import numpy as np
        >>> faces(SimplexComplex.from_simplices(np.eye(4), [(0, 1, 2), (2, 3)]), 1)
        [(0, 1), (0, 2), (1, 2), (2, 3)]
    """
    return faces_of(maximal_simplices(complex), checks.as_count(dimension, "dimension", 0))


def boundary_simplices(complex: SimplexComplex) -> list[Simplex]:
    """The paper's boundary: faces of co-dimension 1 in a maximal simplex that lie in no other.

    A surface's boundary is its free edges, and a curve's is its ends. The free triangles of a
    tetrahedron count too, however flat it is.

    Example:
        >>> import numpy as np
        >>> square = SimplexComplex.from_simplices(np.eye(4), [(0, 1, 2), (1, 2, 3)])
        >>> boundary_simplices(square)
        [(0, 1), (0, 2), (1, 3), (2, 3)]
    """
    maximal = maximal_simplices(complex)
    stars = _Stars(maximal)
    facets = (facet for simplex in maximal for facet in facets_of(simplex))
    return sorted(facet for facet in facets if facet and stars.count(facet) == 1)


def boundary_vertices(complex: SimplexComplex) -> list[int]:
    """The vertices of the boundary simplices: the extremes as seen from within the complex.

    Example:
        >>> import numpy as np
        >>> boundary_vertices(SimplexComplex.from_simplices(np.eye(4), [(0, 1), (1, 2), (2, 3)]))
        [0, 3]
    """
    return vertices_of(boundary_simplices(complex))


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


def vertices_of(simplices: Iterable[Simplex]) -> list[int]:
    return sorted(set().union(*simplices))


def facets_of(simplex: Simplex) -> Iterable[Simplex]:
    return itertools.combinations(simplex, len(simplex) - 1)


def faces_of(maximal: Sequence[Simplex], dimension: int) -> list[Simplex]:
    size = dimension + 1
    in_each = sum(math.comb(len(simplex), size) for simplex in maximal)
    at_most = min(in_each, math.comb(len(vertices_of(maximal)), size))
    if at_most > _MAX_FACES:
        raise ValueError(
            f"complex has up to {at_most:,} faces of dimension {dimension}, too many to list; "
            "ask for a lower dimension, or prune it"
        )
    return sorted({face for simplex in maximal for face in itertools.combinations(simplex, size)})


def extreme_vertices(complex: SimplexComplex) -> list[int]:
    """The vertices that are no convex combination of the others: the extremes as seen from afar.

    On the sphere nearly every vertex is one, so ask this of `data_complex(model)`. Vertices in the
    same place count as one, and are listed together.

    Example:
        >>> bases = [[0, 0], [1, 1], [2, 0], [3, 2], [4, 0]]
        >>> extreme_vertices(SimplexComplex.from_simplices(bases, [(0, 1), (1, 2), (2, 3), (3, 4)]))
        [0, 1, 3, 4]
    """
    used = np.array(vertices_of(simplices(complex)))
    checks.refuse_traced(_OUTSIDE_JIT, complex.bases)
    bases = checks.as_float(to_host(complex.bases), "complex.bases")[used]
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
