import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asx_jax as asx
from experiments.exactness import hard_inputs
from tests.truth import finite_difference, hull_weights, on_sphere


def outputs(bases, points, radius, schedule):
    """The dense weights and the distance, which do not depend on the order of the slots."""
    code = asx.project(bases, points, radius, schedule=schedule)
    one_hot = jax.nn.one_hot(code.indices, len(bases), dtype=bases.dtype)
    dense = (one_hot * code.weights[..., None]).sum(axis=-2)
    return jnp.concatenate([dense, code.sq_distance[..., None]], axis=-1)


def problem(seed):
    rng = np.random.default_rng(seed)
    primals = rng.normal(size=(7, 5)), 1.5 * rng.normal(size=(6, 5)), np.array(0.9)
    return primals, tuple(rng.normal(size=x.shape) for x in primals), rng.normal(size=(6, 8))


@pytest.mark.slow
def test_first_and_second_derivatives_match_finite_differences(x64, schedule):
    @jax.jit
    def everything(primals, tangents, mixing):
        f = functools.partial(outputs, schedule=schedule)
        value, forward = jax.jvp(f, primals, tangents)
        gradient = jax.grad(lambda *x: jnp.sum(mixing * f(*x)), (0, 1, 2))
        first, second = jax.jvp(gradient, primals, tangents)
        flat = lambda tree: jnp.concatenate([leaf.ravel() for leaf in tree])  # noqa: E731
        return value, forward, flat(first), flat(second)

    for seed in range(5):
        primals, tangents, mixing = problem(seed)
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            at = functools.partial(everything, tangents=tangents, mixing=mixing)
            _, forward, reverse, second = at(primals)
            slope = finite_difference(lambda *x, at=at: at(x)[0], primals, tangents)
            bend = finite_difference(lambda *x, at=at: at(x)[2], primals, tangents)
        along = np.concatenate([t.ravel() for t in tangents])
        np.testing.assert_allclose(forward, slope, atol=1e-6)
        np.testing.assert_allclose(reverse @ along, np.sum(mixing * slope), atol=1e-5)
        np.testing.assert_allclose(second, bend, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_the_hessian_of_the_distance_projects_off_the_face():
    bases, point = np.float32([[0, 0, 0], [2, 0, 0], [0, -3, 0]]), np.float32([1, 1, 1])

    def distance(point):
        return asx.project(bases, point).sq_distance

    second = jax.jit(jax.jacrev(jax.grad(distance)))(point)
    np.testing.assert_allclose(second, np.diag([0, 2, 2]), atol=1e-5)


@functools.partial(jax.jit, static_argnums=2)
def gradients(bases, points, schedule):
    def loss(bases, points):
        code = asx.project(bases, points, schedule=schedule)
        valid = code.status == asx.Status.OPTIMAL
        return jnp.where(valid, code.sq_distance + (code.weights**2).sum(axis=1), 0).sum()

    return jax.grad(loss, (0, 1))(bases, points)


def true_gradients(bases, points):
    """Those of `gradients`, from the normal equations of each true support, in float64."""
    bases, d_bases, d_points = np.float64(bases), np.zeros(bases.shape), np.zeros(points.shape)
    for point, d_point in zip(np.float64(points), d_points, strict=True):
        weights = hull_weights(bases, point)
        support = sorted(np.flatnonzero(weights), key=lambda i: -weights[i])
        w, edges = weights[support], bases[support[1:]] - bases[support[0]]
        q, r = np.linalg.qr(edges.T)
        residual = point - bases[support[0]]
        for _ in range(2):
            residual -= q @ (q.T @ residual)
        along = np.linalg.solve(r.T, 2 * (w[1:] - w[0]))
        pull = np.linalg.solve(r, along)
        d_point += 2 * residual + q @ along
        d_bases[support] += np.outer([-pull.sum(), *pull], residual) - np.outer(w, d_point)
    return d_bases, d_points


@pytest.mark.parametrize("kind", ["far basis", "columns", "tiny", "shifted"])
def test_gradients_are_right_at_every_scale(schedule, kind):
    rng = np.random.default_rng(0)
    bases, points = rng.normal(size=(24, 6)), 3 * rng.normal(size=(64, 6))
    points[:, 0] = -6 - np.abs(points[:, 0])  # outside the hull, and away from the far basis
    bases[0, 0] *= 1e7 if kind == "far basis" else 1
    scale = {"columns": np.logspace(-3, 1, 6)[::-1], "tiny": 1e-21}.get(kind, 1)
    bases, points = (np.float32(scale * x + 1e3 * (kind == "shifted")) for x in (bases, points))
    found, true = gradients(bases, points, schedule), true_gradients(bases, points)
    for a, b in zip(found, true, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3 * np.abs(b).max())


def test_gradients_stay_right_as_a_face_gets_thin(schedule):
    """Across the height at which the normal equations hand over to orthogonalising."""
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    for height in np.logspace(0, -2.5, 6):
        face = np.diag([1, 1, height, 0, 0, 0])[:4]
        points = rng.dirichlet([9] * 4, 64) @ face + 0.01 * np.eye(6)[5]
        face, points = np.float32(face @ turn), np.float32(points @ turn)
        found = gradients(np.pad(face, ((0, 20), (0, 0)), "edge"), points, schedule)
        for a, b in zip(found, true_gradients(face, points), strict=True):
            np.testing.assert_allclose(a[: len(b)], b, atol=3e-6 / height * np.abs(b).max())


@pytest.mark.slow
def test_gradients_are_right_for_supports_of_every_size(schedule):
    rng = np.random.default_rng(0)
    bases = np.linalg.qr(rng.normal(size=(90, 90)))[0]
    weights = np.tril(rng.uniform(1, 2, (90, 90)))[[0, 7, 15, 16, 40, 63, 64, 89]]
    weights = np.where(weights > 0, weights / weights.sum(axis=1, keepdims=True), -0.1)
    bases, points = np.float32(bases), np.float32(weights @ bases)
    for a, b in zip(gradients(bases, points, schedule), true_gradients(bases, points), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


@pytest.mark.slow
def test_gradients_are_right_for_rows_that_go_through_in_blocks():
    bases, points = on_sphere(0, 5, 4100), on_sphere(1, 263, 4100)
    for a, b in zip(gradients(bases, points, "auto"), true_gradients(bases, points), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5 * np.abs(b).max())


@pytest.mark.slow
def test_the_jacobian_of_mixtures_sees_small_columns_beside_large_ones():
    rng = np.random.default_rng(0)
    bases = np.float32(rng.normal(size=(7, 6)) * np.logspace(4, -4, 6))
    point = np.float32(rng.dirichlet(np.full(7, 9)) @ bases)
    found = jax.jit(jax.jacfwd(lambda y: outputs(bases, y, 1.0, "sequential")[:7]))(point)
    true = np.linalg.inv(np.c_[np.float64(bases), np.ones(7)]).T[:, :6]
    np.testing.assert_allclose(found / np.abs(true).max(0), true / np.abs(true).max(0), atol=1e-4)


def test_gradients_are_finite_on_hard_inputs(schedule):
    for name, bases, points in hard_inputs(0, 24, 6):
        result = gradients(np.float32(bases), np.float32(points), schedule)
        assert all(np.isfinite(leaf).all() for leaf in result), name


def test_a_bad_row_leaves_the_gradients_alone(schedule):
    bases, points = on_sphere(0, 24, 6), on_sphere(1, 64, 6)
    spoiled, harmless = points.copy(), points.copy()
    spoiled[0], spoiled[1, 0] = np.nan, np.inf
    harmless[:2] = bases[0]  # on a vertex, both terms of the loss are flat
    for bad, good in zip(
        *(gradients(bases, y, schedule) for y in (spoiled, harmless)), strict=True
    ):
        np.testing.assert_allclose(bad, good, atol=1e-4)
