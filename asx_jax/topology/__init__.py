"""How a complex fits together: its faces, boundary, extremes, components and holes.

A simplex here is a tuple of ascending indices of bases, and lists of them come sorted, ready for
`SimplexComplex.from_simplices`. The sizes of the answers depend on the values in the complex, so
these functions run on the host, outside `jit`.

To study a manifold, fit with `sphere="stereographic"`. For its Betti numbers, ask `persistence`.
The other functions describe the model's own simplices, in which pruning and noise leave holes.
"""

from asx_jax.topology._faces import Simplex as Simplex
from asx_jax.topology._faces import (
    boundary_simplices,
    boundary_vertices,
    extreme_vertices,
    faces,
    maximal_simplices,
    simplices,
)
from asx_jax.topology._homology import betti_numbers, connected_components
from asx_jax.topology._persistence import Persistence, persistence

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
