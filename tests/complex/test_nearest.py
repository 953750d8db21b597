import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asx_jax as asx
from asx_jax.complex import bucketed, index_complex
from asx_jax.complex._bounds import as_columns, bound_table
from asx_jax.projection import make_hull
from experiments.exactness import (
    hard_inputs,
    hard_points,
    independent_bases,
    mixtures,
    true_weights,
)
from tests.truth import distance_table, finite_difference, on_sphere, simplices_of

both_schedules = pytest.mark.parametrize("schedule", ["sequential", "batched"])
BASES, POINTS = on_sphere(0, 24, 6), on_sphere(1, 64, 6)


def random_complex(seed, bases, count=12):
    """Simplices of 1 to 8 vertices, so that in 6 dimensions some are flat."""
    rng = np.random.default_rng(seed)
    sizes = [8, *rng.integers(1, 9, count - 1)]
    return asx.SimplexComplex.from_simplices(
        bases, [rng.choice(len(bases), size, replace=False) for size in sizes]
    )


def place(complex, hit):
    corners = np.float64(complex.bases)[np.asarray(complex.vertices)[hit.simplex]]
    return np.einsum("nk,nkd->nd", np.float64(hit.weights), corners)


@both_schedules
def test_hard_inputs_agree_with_brute_force(schedule):
    for seed, (name, *arrays) in enumerate(hard_inputs(0, 24, 6, n=32)):
        bases, points = (array.astype(np.float32) for array in arrays)
        complex = random_complex(seed, bases)
        hit = jax.device_get(asx.nearest(complex, points, schedule=schedule))
        center = np.float64(bases[0])
        size = np.sum((points[:, None] - np.float64(bases)) ** 2, axis=2).max(axis=1) + 1e-300
        scale = np.sqrt(np.median(size))  # SciPy's solver wants a problem of unit size
        moved = dataclasses.replace(complex, bases=(bases - center) / scale)
        best = distance_table(moved, (points - center) / scale).min(axis=0) * scale**2
        found = np.sum((points - place(complex, hit)) ** 2, axis=1)
        # The distance is always settled. The weights of nearly dependent vertices may not be.
        assert np.isin(hit.status, (asx.Status.OPTIMAL, asx.Status.STALLED)).all(), name
        assert not (name.startswith(("general, x 1 + 0", "on the sphere")) and hit.status.any()), (
            name
        )
        assert (hit.weights >= 0).all(), name
        assert not hit.weights[~np.asarray(complex.mask)[hit.simplex]].any(), name
        assert ((found - best) / size).max() < 2e-5, name
        assert (np.abs(found - hit.sq_distance) / size).max() < 2e-5, name


@pytest.mark.slow
def test_many_simplices_and_rows_agree_with_the_hull():
    points = on_sphere(2, 2000, 6)
    complex = asx.activate(BASES, points)
    assert len(complex.mask) > 500
    hit = asx.nearest(complex, points)
    np.testing.assert_allclose(hit.sq_distance, asx.project(BASES, points).sq_distance, atol=2e-6)


def test_on_a_shared_face_the_smallest_simplex_wins():
    complex = asx.SimplexComplex.from_simplices(BASES, [(0, 1, 2), (0, 1, 3), (0, 1), (0, 1)])
    assert asx.nearest(complex, 0.3 * BASES[0] + 0.7 * BASES[1]).simplex == 2


@pytest.mark.slow
def test_vmap_over_complexes_and_a_bad_row_under_jit():
    complexes = [random_complex(seed, BASES) for seed in range(2)]
    stack, points = jax.tree.map(lambda *x: np.stack(x), *complexes), POINTS[:9].copy()
    points[0, 0] = np.nan
    hit = jax.device_get(jax.jit(jax.vmap(asx.nearest, (0, None)))(stack, points))
    assert hit.status.tolist() == 2 * [[asx.Status.INVALID] + 8 * [asx.Status.OPTIMAL]]
    expected = [distance_table(complex, points[1:]).min(axis=0) for complex in complexes]
    np.testing.assert_allclose(hit.sq_distance[:, 1:], expected, atol=2e-6)


def test_derivatives_match_finite_differences(x64):
    rng = np.random.default_rng(0)
    primals = np.float64(BASES), np.float64(POINTS[:8])
    tangents = [rng.normal(size=x.shape) for x in primals]
    complex = asx.SimplexComplex.from_simplices(primals[0], np.arange(24).reshape(6, 4))

    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1))
    def f(bases, points):
        hit = asx.nearest(dataclasses.replace(complex, bases=bases), points)
        return hit.sq_distance.sum() + jnp.sum(hit.weights**2 * jnp.arange(4.0))

    slope = sum(np.sum(g * t) for g, t in zip(f(*primals)[1], tangents, strict=True))
    expected = finite_difference(lambda *x: f(*x)[0], primals, tangents)
    np.testing.assert_allclose(slope, expected, rtol=1e-6)


def true_places(complex, points):
    """The nearest point (T, n, d) of every simplex, less the point itself, in float64."""
    bases, points = np.float64(complex.bases), np.float64(points)
    corners = [bases[list(simplex)] for simplex in simplices_of(complex)]
    return np.array([[true_weights(c, y) @ (c - y) for y in points] for c in corners])


def scaled_problems(seed):
    """Complexes of independent vertices at unequal scales, with points on them and off them."""
    rng = np.random.default_rng(seed)
    for name, bases in independent_bases(rng, 24, 6).items():
        faces = [1 + rng.choice(23, size, replace=False) for size in rng.integers(1, 6, 11)]
        bases = np.float32(bases)
        on = [mixtures(rng, bases[face], 2) for face in faces]
        points = np.float32(np.concatenate([*on, hard_points(rng, bases[1:], 18)]))
        yield name, asx.SimplexComplex.from_simplices(bases, [*faces, (0, 1, 2)]), points


@both_schedules
@pytest.mark.parametrize("seed", range(3))
def test_the_simplex_and_its_weights_are_right_at_unequal_scales(schedule, seed):
    statuses = []
    for name, complex, points in scaled_problems(seed):
        hit = jax.device_get(asx.nearest(complex, points, schedule=schedule))
        distances = np.linalg.norm(true_places(complex, points), axis=2)
        for i in np.flatnonzero(hit.status == asx.Status.OPTIMAL):
            corners = np.float64(complex.bases)[list(simplices_of(complex)[hit.simplex[i]])]
            expected = true_weights(corners, points[i])
            assert np.abs(hit.weights[i, : len(corners)] - expected).max() < 1e-3, name
            rounding = 4e-6 * expected @ np.linalg.norm(corners - points[i], axis=1)
            assert distances[hit.simplex[i], i] <= 1.0005 * distances[:, i].min() + rounding, name
        statuses += hit.status.tolist()
    assert set(statuses) <= {asx.Status.OPTIMAL, asx.Status.STALLED}
    assert statuses.count(asx.Status.OPTIMAL) > 0.9 * len(statuses)


@pytest.mark.slow
@pytest.mark.parametrize("far", [1e3, 1e5, 1e7])
@pytest.mark.parametrize("unit", [1, 1e-21])
def test_a_far_basis_hides_neither_a_simplex_nor_its_derivative(far, unit):
    bases = np.float32(unit * np.array([[0, 0], [1, 0], [0, 1], [far, far]]))
    complex = asx.SimplexComplex.from_simplices(bases, [(0,), (0, 2), (2, 3), (0, 1), (1, 3)])
    point = np.float32(unit * np.array([0.5, -0.1]))
    slope, hit = jax.device_get(slope_of_second_weight(point, complex))
    assert (hit.simplex, hit.status) == (3, asx.Status.OPTIMAL)
    np.testing.assert_allclose(hit.weights, [0.5, 0.5], atol=1e-5)
    np.testing.assert_allclose(slope * unit, [1, 0], atol=1e-4)


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def slope_of_second_weight(point, complex):
    hit = asx.nearest(complex, point)
    return hit.weights[1], hit


def test_small_columns_choose_the_simplex_beside_a_large_one():
    bases = np.float32([[0, 0], [1e4, 0], [0, 1e-3], [1e4, 1e-3]])
    complex = asx.SimplexComplex.from_simplices(bases, [(0, 1), (2, 3)])
    assert asx.nearest(complex, [[3e3, 1e-4], [3e3, 9e-4]]).simplex.tolist() == [0, 1]


def test_no_bound_exceeds_the_true_distance():
    @jax.jit
    def bounds(complex, points):
        hull = make_hull(complex.bases)
        rows = hull.targets(points), jnp.linalg.norm(hull.normalised(points), axis=1)
        table = bound_table(index_complex(complex).factors, as_columns(*rows), "auto")
        return table, hull.center, hull.scale

    def slack(complex, points):
        table, center, scale = map(np.float64, bounds(bucketed(complex), points))
        true = np.sum(true_places(complex, points) ** 2, axis=2)
        return (true - np.sum((points - center) ** 2, axis=1)) / scale**2 - table[: len(true)]

    flat = [(name, random_complex(0, b), y) for name, b, y in hard_inputs(1, 24, 6, n=40)][::4]
    for name, complex, points in [*scaled_problems(0), *flat]:
        assert slack(complex, np.float32(points)).min() >= 0, name
    triangles = asx.SimplexComplex.from_simplices(BASES, np.arange(24).reshape(8, 3))
    assert np.median(slack(triangles, POINTS[:40])) < 1e-3
