"""How a complex fits together: its faces, boundary, extremes, components and holes.

A simplex here is a tuple of ascending indices of bases, and lists of them come sorted, ready for
`SimplexComplex.from_simplices`. The sizes of the answers depend on the values in the complex, so
these functions run on the host, outside `jit`.

To study a manifold, fit with `sphere="stereographic"`. For its Betti numbers, ask `persistence`.
The other functions describe the model's own simplices, in which pruning and noise leave holes.
"""

import collections
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, checks, to_host
from asx_jax.complex import SimplexComplex, check_complex
from asx_jax.model import Model, check_model
from asx_jax.projection import project
from asx_jax.sphere import to_sphere

__all__ = [
    "Persistence",
    "betti_numbers",
    "boundary_simplices",
    "boundary_vertices",
    "connected_components",
    "extreme_vertices",
    "faces",
    "maximal_simplices",
    "persistence",
    "simplices",
]

Simplex = tuple[int, ...]

_OUTSIDE_JIT = "the size of the answer depends on complex, so call this outside jit"
_MAX_FACES = 10**7  # about a gigabyte of tuples

_CHUNK_VALUES = 2**21  # distances from witnesses to landmarks that are held at once
_MAX_SIMPLICES = 5 * 10**6


def simplices(complex: SimplexComplex) -> list[Simplex]:
    """The distinct simplices that the complex lists, without padding.

    Example:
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
        >>> maximal_simplices(SimplexComplex.from_simplices(np.eye(4), [(2, 3), (0, 1, 2), (0, 1)]))
        [(0, 1, 2), (2, 3)]
    """
    listed = simplices(complex)
    return _in_only_one(listed, listed)


def faces(complex: SimplexComplex, dimension: int) -> list[Simplex]:
    """Every face of one dimension: 0 for vertices, 1 for edges, 2 for triangles, and so on.

    Example:
        >>> faces(SimplexComplex.from_simplices(np.eye(4), [(0, 1, 2), (2, 3)]), 1)
        [(0, 1), (0, 2), (1, 2), (2, 3)]
    """
    return _faces_of(maximal_simplices(complex), checks.as_count(dimension, "dimension", 0))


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
    facets = (facet for x in maximal for facet in itertools.combinations(x, len(x) - 1))
    return sorted(_in_only_one(filter(None, facets), maximal))


def boundary_vertices(complex: SimplexComplex) -> list[int]:
    """The vertices of the boundary simplices: the extremes as seen from within the complex.

    Example:
        >>> boundary_vertices(SimplexComplex.from_simplices(np.eye(4), [(0, 1), (1, 2), (2, 3)]))
        [0, 3]
    """
    return _vertices_of(boundary_simplices(complex))


def _in_only_one(faces: Iterable[Simplex], simplices: Sequence[Simplex]) -> list[Simplex]:
    """Those of `faces` that lie in exactly one of `simplices`."""
    stars: dict[int, int] = collections.defaultdict(int)  # each vertex's simplices, as bits
    for index, simplex in enumerate(simplices):
        for vertex in simplex:
            stars[vertex] |= 1 << index
    holders = ((face, functools.reduce(operator.and_, (stars[v] for v in face))) for face in faces)
    return [face for face, bits in holders if bits.bit_count() == 1]


def _vertices_of(simplices: Iterable[Simplex]) -> list[int]:
    return sorted(set().union(*simplices))


def _faces_of(maximal: Sequence[Simplex], dimension: int) -> list[Simplex]:
    size = dimension + 1
    in_each = sum(math.comb(len(simplex), size) for simplex in maximal)
    at_most = min(in_each, math.comb(len(_vertices_of(maximal)), size))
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
    used = np.array(_vertices_of(simplices(complex)))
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
    chains = [_faces_of(maximal, dimension) for dimension in range(count + 1)]
    ranks = [0, *(len(pairs) for pairs in _pair_up(chains))]
    return tuple(len(chains[i]) - ranks[i] - ranks[i + 1] for i in range(count))


def _pair_up(chains: Sequence[Sequence[Simplex]]) -> list[dict[int, int]]:
    """Which simplex fills the hole that another opened, if they enter in the order given.

    This is the column reduction of the boundary matrices, from the highest dimension down: a
    simplex that is known to open a hole has a column that reduces to zero, so it is skipped.

    `chains` lists the simplices of each dimension from 0. For each but the last, the result maps a
    simplex's index to that of the one that fills its hole. Its size is the boundary matrix's rank.
    """
    pairs: list[dict[int, int]] = [{} for _ in chains]
    for dimension in reversed(range(len(chains) - 1)):
        row_of = {facet: row for row, facet in enumerate(chains[dimension])}
        reduced: dict[int, set[int]] = {}  # by their last rows
        for index, simplex in enumerate(chains[dimension + 1]):
            if index in pairs[dimension + 1]:
                continue
            column = {row_of[facet] for facet in itertools.combinations(simplex, dimension + 1)}
            while column and (last := max(column)) in reduced:
                column ^= reduced[last]
            if column:
                reduced[last], pairs[dimension][last] = column, index
    return pairs[:-1]


@dataclasses.dataclass(frozen=True)
class Persistence:
    """The pieces, loops and cavities of a filtration, and how long each lasts.

    Attributes:
        intervals: For each dimension from 0, shape (m, 2): the relaxations at which a feature is
            born and dies, the longest-lived first. One that outlasts the filtration dies at
            infinity.
        max_relaxation: Where the filtration ends.

    Example:
        >>> found = Persistence((np.array([[0, np.inf], [0, 0.25]]),), max_relaxation=1.0)
        >>> found.betti_numbers, found.stability
        ((1,), 0.75)
    """

    intervals: tuple[np.ndarray, ...]
    max_relaxation: float

    @property
    def betti_numbers(self) -> tuple[int, ...]:
        """The Betti numbers that hold together over more of the filtration than any others."""
        return self._commonest()[0]

    @property
    def stability(self) -> float:
        """The fraction of the filtration over which `betti_numbers` hold."""
        return self._commonest()[1] / self.max_relaxation

    def _commonest(self) -> tuple[tuple[int, ...], float]:
        events = np.concatenate([[0, self.max_relaxation], *map(np.ravel, self.intervals)])
        events = np.unique(np.minimum(events, self.max_relaxation))

        def passed(ends: np.ndarray) -> np.ndarray:
            return np.searchsorted(np.sort(ends), events[:-1], side="right")

        alive = np.stack([passed(x[:, 0]) - passed(x[:, 1]) for x in self.intervals], axis=1)
        lasts: dict[tuple[int, ...], float] = collections.defaultdict(float)
        for betti, length in zip(alive.tolist(), np.diff(events).tolist(), strict=True):
            lasts[tuple(betti)] += length
        return max(lasts.items(), key=lambda item: item[1])


def persistence(
    model: Model, data: ArrayLike, *, max_dimension: int = 2, max_relaxation: float = 1.4
) -> Persistence:
    """The data's Betti numbers, with no radius to pick and in spite of noise.

    This is the persistent homology, mod 2, of the strong witness filtration whose landmarks are
    the model's bases, moved out to the sphere, and whose witnesses are the data on the sphere. A
    simplex enters at relaxation r if, for some row, the squared distance to each of its vertices
    exceeds that to the nearest basis by at most r. The model's own simplices play no part, so
    neither does pruning. One row is enough to witness a simplex: remove outliers first.

    Args:
        model: From `fit` with `sphere="stereographic"`. The other maps keep only directions, and
            give the topology of those.
        data: Shape (..., d). A DataFrame's columns are matched by name.
        max_dimension: The last Betti number to give.
        max_relaxation: Where the filtration ends. The unit of relaxation is the mean squared
            distance from a basis to the nearest other.

    Example:
        >>> import asx_jax as asx
        >>> angle = np.arange(60) * np.pi / 30
        >>> circle = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        >>> sphere = asx.fit_sphere(circle, "normalize")
        >>> landmarks = asx.SimplexComplex.from_simplices(circle[::5], [(0,)])
        >>> model = asx.Model(sphere, landmarks, np.zeros(1), np.zeros(1))  # or from asx.fit
        >>> persistence(model, circle).betti_numbers
        (1, 1, 0)

    References:
        The witness complex is de Silva and Carlsson's, "Topological estimation using witness
        complexes" (2004). The relaxation is that of GUDHI's `StrongWitnessComplex`.
    """
    check_model(model)
    checks.refuse_traced("the data set the answer's size, so call this outside jit", model, data)
    max_dimension = checks.as_count(max_dimension, "max_dimension", 0)
    max_relaxation = float(checks.as_scalar(max_relaxation, "max_relaxation", float))
    points, _ = to_sphere(model.sphere, checks.by_name(data, model.feature_names))
    witnesses = _directions(to_host(points))
    if not len(witnesses):
        raise ValueError("data has no rows, or only rows at the centre of the sphere map")
    bases = checks.as_matrix(to_host(model.complex.bases), "model.complex.bases")
    landmarks = np.unique(_directions(bases), axis=0)
    if len(landmarks) < 2:
        raise ValueError("model needs at least two distinct bases")
    chains = _witness_filtration(landmarks, witnesses, max_relaxation, max_dimension + 1)
    pairs = _pair_up([[*map(tuple, chain.vertices.tolist())] for chain in chains])
    intervals = map(_intervals, chains, chains[1:], pairs, [{}, *pairs])
    return Persistence(tuple(intervals), max_relaxation)


class _Chain(NamedTuple):
    """Simplices of one dimension, in the order in which they enter."""

    vertices: np.ndarray  # (m, dimension + 1), each row ascending
    relaxation: np.ndarray  # (m,)


def _directions(points: np.ndarray) -> np.ndarray:
    """Those of `points` (..., d) that have a direction, as unit rows in float64."""
    rows = points.reshape(-1, points.shape[-1]).astype(float)
    length = np.linalg.norm(rows, axis=1)
    return rows[length > 0] / length[length > 0, None]


def _intervals(
    chain: _Chain, above: _Chain, filled: dict[int, int], fills: dict[int, int]
) -> np.ndarray:
    """The lives (m, 2) of the holes that `chain` opens. Those that fill a hole below open none."""
    death = np.full(len(chain.relaxation), np.inf)
    death[list(filled)] = above.relaxation[list(filled.values())]
    lives = np.delete(np.column_stack([chain.relaxation, death]), list(fills.values()), axis=0)
    lives = lives[lives[:, 0] < lives[:, 1]]
    return lives[np.argsort(lives[:, 0] - lives[:, 1], kind="stable")]


def _witness_filtration(
    landmarks: np.ndarray, witnesses: np.ndarray, max_relaxation: float, max_dimension: int
) -> list[_Chain]:
    """The simplices on `landmarks` (p, d) that `witnesses` (n, d) see, for each dimension.

    A witness y sees a simplex at the relaxation

        max over its vertices v of |y - v|^2  -  min over all landmarks l of |y - l|^2

    and the simplex enters with the first witness to see it. The unit is the mean squared distance
    from a landmark to the nearest other. All points are on the unit sphere, where
    |y - v|^2 = 2 - 2 y.v.
    """
    between = 2 - 2 * landmarks @ landmarks.T
    np.fill_diagonal(between, np.inf)
    unit = between.min(axis=1).mean()
    chains = [_Chain(np.empty((0, k + 1), int), np.empty(0)) for k in range(max_dimension + 1)]
    size = max(1, _CHUNK_VALUES // len(landmarks))
    for start in range(0, len(witnesses), size):
        distances = 2 - 2 * witnesses[start : start + size] @ landmarks.T
        order, distances = np.argsort(distances, axis=1), np.sort(distances, axis=1)
        relaxation = (distances - distances[:, :1]) / unit
        counts = (relaxation <= max_relaxation).sum(axis=1)
        _check_size(math.comb(counts.max(), min(max_dimension + 1, counts.max() // 2)))
        for rank in range(counts.max()):
            sees = counts > rank
            nearest = np.column_stack([np.sort(order[sees, :rank], axis=1), order[sees, rank]])
            seen = _earliest(_Chain(nearest, relaxation[sees, rank]))
            chains = [_joined(chain, seen) for chain in chains]
    return chains


def _joined(chain: _Chain, seen: _Chain) -> _Chain:
    """`chain`, and those faces of `seen` (m, k) that have its size and a row's last vertex."""
    size, last = chain.vertices.shape[1], seen.vertices.shape[1] - 1
    slots = np.array([(*x, last) for x in itertools.combinations(range(last), size - 1)], int)
    _check_size(len(chain.vertices) + len(slots) * len(seen.vertices))
    faces = np.sort(seen.vertices[:, slots.reshape(-1, size)], axis=2).reshape(-1, size)
    relaxation = np.concatenate([chain.relaxation, np.repeat(seen.relaxation, len(slots))])
    return _earliest(_Chain(np.concatenate([chain.vertices, faces]), relaxation))


def _earliest(chain: _Chain) -> _Chain:
    """Each distinct row once, with its least relaxation, and in that order."""
    order = np.lexsort([chain.relaxation, *chain.vertices.T])
    is_first = np.diff(chain.vertices[order], axis=0, prepend=-1).any(axis=1)
    order = order[is_first]
    order = order[np.argsort(chain.relaxation[order], kind="stable")]
    return _Chain(chain.vertices[order], chain.relaxation[order])


def _check_size(num_simplices: int) -> None:
    if num_simplices > _MAX_SIMPLICES:
        raise ValueError(
            "rows of data are about equally near to many bases, as in high dimension, so the "
            f"filtration has over {_MAX_SIMPLICES:,} simplices; lower max_relaxation or "
            "max_dimension"
        )
