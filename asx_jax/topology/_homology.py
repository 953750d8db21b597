"""Pieces, loops and cavities: homology with coefficients mod 2."""

import itertools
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
    ranks = [0, *(_boundary_rank(upper, lower) for lower, upper in itertools.pairwise(chains))]
    return tuple(len(chains[i]) - ranks[i] - ranks[i + 1] for i in range(count))


def _boundary_rank(upper: Sequence[Simplex], lower: Sequence[Simplex]) -> int:
    """The rank mod 2 of the map from simplices to their facets, by column reduction."""
    row_of = {facet: row for row, facet in enumerate(lower)}
    reduced: dict[int, set[int]] = {}  # by their last rows
    for simplex in upper:
        column = {row_of[facet] for facet in facets_of(simplex)}
        while column and (last := max(column)) in reduced:
            column ^= reduced[last]
        if column:
            reduced[last] = column
    return len(reduced)
