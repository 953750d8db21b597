"""Pieces, loops and cavities: homology with coefficients mod 2."""

from collections.abc import Sequence

from asx_jax._runtime import checks
from asx_jax.complex import SimplexComplex
from asx_jax.topology._faces import Simplex, faces_of, facets_of, maximal_simplices, simplices


def connected_components(complex: SimplexComplex) -> list[tuple[int, ...]]:
    """The vertices of each connected piece. A basis that no simplex uses is in none.

    Example:
        >>> import numpy as np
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
        >>> import numpy as np
        >>> betti_numbers(SimplexComplex.from_simplices(np.eye(3), [(0, 1), (1, 2), (0, 2)]))
        (1, 1, 0)
    """
    count = checks.as_count(max_dimension, "max_dimension", 0) + 1
    maximal = maximal_simplices(complex)
    chains = [faces_of(maximal, dimension) for dimension in range(count + 1)]
    ranks = [0, *(len(pairs) for pairs in pair_up(chains))]
    return tuple(len(chains[i]) - ranks[i] - ranks[i + 1] for i in range(count))


def pair_up(chains: Sequence[Sequence[Simplex]]) -> list[dict[int, int]]:
    """Which simplex fills the hole that another opened, if they enter in the order given.

    This is the column reduction of the boundary matrices, from the highest dimension down: a
    simplex that is known to open a hole has a column that reduces to zero, so it is skipped.

    Args:
        chains: For each dimension from 0, the simplices of a complex.

    Returns:
        For each dimension but the last, a map from the index of a simplex to that of the one, a
        dimension higher, that fills its hole. Its size is the rank of that boundary matrix.
    """
    pairs: list[dict[int, int]] = [{} for _ in chains]
    for dimension in reversed(range(len(chains) - 1)):
        row_of = {facet: row for row, facet in enumerate(chains[dimension])}
        reduced: dict[int, set[int]] = {}  # by their last rows
        for index, simplex in enumerate(chains[dimension + 1]):
            if index in pairs[dimension + 1]:
                continue
            column = {row_of[facet] for facet in facets_of(simplex)}
            while column and (last := max(column)) in reduced:
                column ^= reduced[last]
            if column:
                reduced[last], pairs[dimension][last] = column, index
    return pairs[:-1]
