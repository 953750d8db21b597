import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy.sparse import csgraph
from scipy.spatial import ConvexHull

from asx_jax import SimplexComplex, topology
from asx_jax.complex._complex import pad_complex

P = 12
TORUS = [[(i + step) % 7 for step in steps] for i in range(7) for steps in ((0, 1, 3), (0, 2, 3))]
MOEBIUS = [[(i + step) % 5 for step in range(3)] for i in range(5)]
SPHERE = list(itertools.combinations(range(4), 3))


def build(simplices, bases=None):
    return SimplexComplex.from_simplices(np.eye(P) if bases is None else bases, simplices)


def random_simplices(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 2, 3, 3, 3, 4, 5], rng.integers(1, 30))
    return [frozenset(rng.choice(P, size, replace=False).tolist()) for size in sizes]


def in_order(sets):
    return sorted(tuple(sorted(members)) for members in sets)


@pytest.mark.parametrize("seed", range(25))
def test_random_complexes_follow_the_definitions(seed):
    listed = random_simplices(seed)
    complex = pad_complex(build(listed), 32, 8)
    maximal = {s for s in listed if not any(s < other for other in listed)}
    subsets = (set(s) for size in range(1, 6) for s in itertools.combinations(range(P), size))
    holders = {frozenset(s): [m for m in maximal if s <= m] for s in subsets}
    boundary = [s for s, held in holders.items() if [len(m) for m in held] == [len(s) + 1]]
    assert topology.simplices(complex) == in_order(set(listed))
    assert topology.maximal_simplices(complex) == in_order(maximal)
    assert topology.boundary_simplices(complex) == in_order(boundary)
    assert topology.boundary_vertices(complex) == sorted(set().union(*boundary))
    for dimension in range(6):
        faces = [s for s, held in holders.items() if held and len(s) == dimension + 1]
        assert topology.faces(complex, dimension) == in_order(faces)
    graph = [[bool(holders[frozenset((i, j))]) for i in range(P)] for j in range(P)]
    label, used = csgraph.connected_components(np.array(graph))[1], set().union(*listed)
    pieces = {frozenset(v for v in used if label[v] == label[u]) for u in used}
    assert topology.connected_components(complex) == in_order(pieces)


def test_betti_numbers_are_gudhis():
    gudhi = pytest.importorskip("gudhi")
    for listed in map(random_simplices, range(50)):
        tree = gudhi.SimplexTree()
        for simplex in listed:
            tree.insert(list(simplex))
        tree.compute_persistence(homology_coeff_field=2, persistence_dim_max=True)
        assert topology.betti_numbers(build(listed), 3) == (*tree.betti_numbers(), 0, 0, 0)[:4]


@pytest.mark.parametrize(
    ("simplices", "betti", "boundary_size"),
    [
        (TORUS, (1, 2, 1), 0),
        (SPHERE, (1, 0, 1), 0),
        (MOEBIUS, (1, 1, 0), 5),
        ([range(4)], (1, 0, 0), 4),
        ([[0], [5]], (2, 0, 0), 0),
    ],
)
def test_known_spaces(simplices, betti, boundary_size):
    assert topology.betti_numbers(build(simplices)) == betti
    assert len(topology.boundary_simplices(build(simplices))) == boundary_size


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e3)])
def test_extreme_vertices_are_qhulls(scale, shift):
    bases = (np.random.default_rng(0).normal(size=(P + 1, 2)) * scale + shift).astype(np.float32)
    bases[P] *= 100  # no simplex uses it
    found = topology.extreme_vertices(build([range(P)], bases))
    assert found == sorted(ConvexHull(bases[:P]).vertices)


def test_extremes_among_repeated_collinear_and_barely_bent_vertices():
    angle = np.linspace(0, 0.1, P)
    arc = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    assert topology.extreme_vertices(build([range(P)], arc)) == list(range(P))
    line = np.outer([*range(P), 0], [0.1, 0.7]) + 0.3
    assert topology.extreme_vertices(build([range(P + 1)], line)) == [0, P - 1, P]
    assert topology.extreme_vertices(build([[3]])) == [3]


def test_a_complex_of_high_dimension_has_a_boundary_but_too_many_faces():
    complex = build([range(40), range(1, 41)], np.eye(41))
    assert len(topology.boundary_simplices(complex)) == 78
    with pytest.raises(ValueError, match="too many to list"):
        topology.faces(complex, 20)


def test_bad_arguments_are_named():
    complex = build(SPHERE)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(topology.maximal_simplices)(complex)
    with pytest.raises(ValueError, match="must be a SimplexComplex"):
        topology.boundary_simplices(SPHERE)
    with pytest.raises(ValueError, match="dimension must be at least 0"):
        topology.faces(complex, -1)
    with pytest.raises(ValueError, match="outside the 12 bases"):
        topology.simplices(dataclasses.replace(complex, vertices=np.full((4, 3), P)))
