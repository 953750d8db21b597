"""The vertices that stand out of a complex's convex hull."""

import jax
import numpy as np

from asx_jax._runtime import checks, to_host
from asx_jax.complex import SimplexComplex
from asx_jax.projection import project
from asx_jax.topology._faces import OUTSIDE_JIT, simplices, vertices_of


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
    checks.refuse_traced(OUTSIDE_JIT, complex.bases)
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
