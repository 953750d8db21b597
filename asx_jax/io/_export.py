"""A complex for other programs: a GUDHI simplex tree, or a mesh file."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from asx_jax import topology
from asx_jax._archive import replacing
from asx_jax._runtime import checks
from asx_jax.complex import SimplexComplex
from asx_jax.model import Model, in_data_space

_CELL_TYPES = ("vertex", "line", "triangle", "tetra")
_HIGHEST_DIMENSION = {".vtu": 3, ".vtk": 3, ".obj": 2, ".off": 2, ".ply": 2, ".stl": 2}
_MAX_TREE_SIZE = 10**8  # some gigabytes


def to_gudhi(complex: Model | SimplexComplex, max_dimension: int | None = None) -> Any:
    """The simplices and all their faces as a `gudhi.SimplexTree`. This needs the `gudhi` extra.

    Args:
        complex: A complex, or a model. The tree's vertices are the indices of its bases.
        max_dimension: Leaves out the faces above this dimension. A simplex of k vertices has 2 ** k
            faces, so a complex of high dimension needs it.

    Returns:
        A tree whose filtration values are all 0.

    Example:
        >>> to_gudhi(SimplexComplex.from_simplices(np.eye(4), [(0, 1, 2), (2, 3)])).num_simplices()
        9
    """
    gudhi = checks.import_extra("gudhi", "gudhi")
    complex = complex.complex if isinstance(complex, Model) else complex
    simplices = topology.maximal_simplices(complex)
    if max_dimension is not None:
        max_dimension = checks.as_count(max_dimension, "max_dimension", 0)
        lower = [simplex for simplex in simplices if len(simplex) <= max_dimension]
        simplices = lower + topology.faces(complex, max_dimension)
    if (size := sum(2 ** len(simplex) for simplex in simplices)) > _MAX_TREE_SIZE:
        raise ValueError(f"complex has up to {size:,} faces; pass a lower max_dimension")
    tree = gudhi.SimplexTree()
    for simplex in simplices:
        tree.insert(simplex)
    return tree


def write_mesh(path: str | os.PathLike[str], complex: Model | SimplexComplex) -> None:
    """Write a complex in 2 or 3 dimensions as a mesh file. This needs the `io` extra.

    The mesh's points are the bases, in order. Its cells are not oriented.

    Args:
        path: Its suffix chooses the format. ".vtu" and ".vtk" hold points, segments, triangles and
            tetrahedra. ".obj", ".off", ".ply" and ".stl" hold the triangles alone, those of
            tetrahedra included; a warning counts the loose points and segments left out.
        complex: A complex, or a model, which is written as its `data_complex`.

    Example:
        >>> triangle = SimplexComplex.from_simplices(np.eye(3), [(0, 1, 2)])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_mesh(f"{folder}/triangle.obj", triangle)
        ...     Path(folder, "triangle.obj").read_text().splitlines()[-1]
        'f 1 2 3'
    """
    meshio = checks.import_extra("meshio", "io")
    suffix = Path(path).suffix.lower()
    checks.check_choice(suffix, "the suffix of path", tuple(_HIGHEST_DIMENSION))
    complex = in_data_space(complex)
    points = np.asarray(complex.bases)
    if points.shape[1] > 3:
        raise ValueError(f"a mesh has at most 3 coordinates, but complex has {points.shape[1]}")
    highest, maximal = _HIGHEST_DIMENSION[suffix], topology.maximal_simplices(complex)
    cells = {kind: [s for s in maximal if len(s) == i + 1] for i, kind in enumerate(_CELL_TYPES)}
    cells[_CELL_TYPES[highest]] = topology.faces(complex, highest)
    if highest == 2:
        loose = len(cells["vertex"]) + len(cells["line"])
        cells = {"triangle": cells["triangle"]}
        if not cells["triangle"]:
            raise ValueError(f"{suffix} holds only triangles, and complex has none; use .vtu")
        if loose:
            checks.warn(f"{suffix} leaves out {loose} loose points and segments; .vtu holds them")
    mesh = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 3 - points.shape[1]))),
        [(kind, np.array(rows, np.int32)) for kind, rows in cells.items() if rows],
    )
    # Some of meshio's writers take only a name, so the file is made aside and then put in place.
    with replacing(path) as file, tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, f"mesh{suffix}")
        meshio.write(draft, mesh)
        file.write(draft.read_bytes())
