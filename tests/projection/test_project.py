import jax
import numpy as np
import pandas as pd
import pytest

import asx_jax as asx
from experiments.exactness import errors, hard_inputs, relative_gap
from tests.truth import dense_weights, hull_sq_distances, hull_weights, on_sphere

BASES, POINTS = on_sphere(0, 24, 6), on_sphere(1, 64, 6)
both_schedules = pytest.mark.parametrize("schedule", ["sequential", "batched"])


def assert_feasible(code, bases, points):
    weights = dense_weights(code, len(bases))
    assert (np.asarray(code.weights) >= 0).all()
    assert ((np.asarray(code.indices) >= 0) & (np.asarray(code.indices) < len(bases))).all()
    np.testing.assert_allclose(weights.sum(axis=-1), 1, atol=1e-6)
    true = np.sum((points - weights @ bases) ** 2, axis=-1)
    np.testing.assert_allclose(code.sq_distance, true, atol=1e-6)


@both_schedules
def test_agrees_with_scipy_and_its_zeros_are_exact(schedule):
    code = asx.project(BASES, POINTS, schedule=schedule)
    expected = np.array([hull_weights(BASES, point) for point in POINTS])
    assert_feasible(code, BASES, POINTS)
    np.testing.assert_allclose(dense_weights(code, 24), expected, atol=1e-4)
    np.testing.assert_array_equal(dense_weights(code, 24) == 0, expected == 0)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("schedule", "p", "d", "dtype", "seeds"),
    [
        ("sequential", 24, 6, np.float32, 4),
        ("batched", 24, 6, np.float32, 1),
        slow("sequential", 24, 6, np.float64, 3),
        slow("batched", 24, 6, np.float64, 1),
        slow("sequential", 1, 3, np.float32, 1),
        slow("batched", 1, 3, np.float32, 1),
        slow("sequential", 5, 1, np.float32, 3),
        slow("batched", 5, 1, np.float32, 3),
        slow("sequential", 70, 40, np.float32, 1),
        slow("batched", 30, 18, np.float32, 1),  # supports outgrow the first slots
    ],
)
def test_hard_inputs_are_solved_exactly(schedule, p, d, dtype, seeds):
    with jax.enable_x64(dtype == np.float64):
        for seed in range(seeds):
            for name, *arrays in hard_inputs(seed, p, d):
                bases, points = (array.astype(dtype) for array in arrays)
                code = jax.device_get(asx.project(bases, points, schedule=schedule))
                assert code.weights.dtype == dtype
                assert (code.status == asx.Status.OPTIMAL).all(), name
                assert (code.weights >= 0).all(), name
                excess = np.abs(code.weights.sum(axis=1, dtype=np.float64) - 1).max()
                assert excess <= (0 if name.endswith("+ 1000") else np.finfo(dtype).eps), name
                limit = 2e-5 if dtype == np.float32 else 1e-10
                assert relative_gap(bases, points, code).max() < limit, name
                if seed == 0:
                    assert errors(bases, points, code)[1].max() < 50 * limit, name


@pytest.mark.slow
@pytest.mark.parametrize(("p", "d"), [(2100, 4), (500, 300), (10, 9000)])
def test_large_problems_compile_and_are_exact(p, d):
    bases, points = on_sphere(2, p, d), 0.7 * on_sphere(3, 8, d)
    points[0] /= 100  # in (500, 300), its support outgrows the first slots
    code = asx.project(bases, points)
    assert not np.any(code.status)
    assert relative_gap(bases, points, code).max() < 2e-5
    assert_feasible(code, bases, points)


@pytest.mark.exhaustive
def test_real_data_is_solved_exactly(data_dir):
    pixels = np.loadtxt(data_dir("semeion") / "semeion.data", np.float32)[:, :256]
    points, _ = asx.to_sphere(asx.fit_sphere(pixels), pixels)
    bases = np.asarray(points)[::16]
    assert relative_gap(bases, points, asx.project(bases, points)).max() < 2e-5


@both_schedules
def test_radius_scales_the_hull(schedule):
    code = asx.project(BASES, POINTS, 0.4, schedule=schedule)
    np.testing.assert_allclose(np.sum(code.weights, axis=1), 0.4, rtol=1e-6)
    np.testing.assert_allclose(code.sq_distance, hull_sq_distances(0.4 * BASES, POINTS), atol=2e-6)


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_steps": 1}, asx.Status.STEP_LIMIT), ({"max_support": 2}, asx.Status.SUPPORT_LIMIT)],
)
def test_a_limit_gives_a_feasible_point_and_a_status(schedule, limit, status):
    code = jax.device_get(asx.project(BASES, POINTS, schedule=schedule, **limit))
    excess = code.sq_distance - hull_sq_distances(BASES, POINTS)
    assert_feasible(code, BASES, POINTS)
    assert ((code.weights > 0).sum(axis=1) <= 2).all()
    assert (excess > 1e-4).any()
    assert (code.status[excess > 1e-4] == status).all()
    assert (excess <= code.gap + 1e-6).all()


def test_any_warm_start_reaches_the_optimum(schedule):
    exact = jax.device_get(asx.project(BASES, POINTS, schedule=schedule))
    rng, shape = np.random.default_rng(0), exact.weights.shape
    starts = [
        (exact.indices, exact.weights),
        (exact.indices[::-1], exact.weights[::-1]),
        (rng.integers(3, size=shape), rng.normal(size=shape)),
        (exact.indices, np.full(shape, np.nan)),
    ]
    for start in starts:
        warm = asx.Code(*start, exact.sq_distance, exact.gap, exact.status)
        code = asx.project(BASES, POINTS, warm_start=warm, schedule=schedule)
        assert not np.any(code.status)
        assert relative_gap(BASES, POINTS, code).max() < 2e-5


@pytest.mark.slow
def test_a_warm_start_keeps_the_work_done():
    code = asx.project(BASES, POINTS, max_steps=1, schedule="sequential")
    assert np.any(code.status)
    for _ in range(15):
        code = asx.project(BASES, POINTS, max_steps=1, warm_start=code, schedule="sequential")
    assert not np.any(code.status)


def test_a_bad_row_leaves_the_others_alone_under_jit(schedule):
    project = jax.jit(lambda bases, points: asx.project(bases, points, schedule=schedule))
    spoiled = POINTS.copy()
    spoiled[0, 0], spoiled[1, 2], spoiled[2], spoiled[3] = np.nan, np.inf, 1e30, 1e6
    clean, code = jax.device_get((project(BASES, POINTS), project(BASES, spoiled)))
    assert code.status[:4].tolist() == [asx.Status.INVALID] * 3 + [asx.Status.OPTIMAL]
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(code))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[4:], b[4:]), clean, code)
    assert (project(BASES * np.nan, POINTS).status == asx.Status.INVALID).all()


@pytest.mark.parametrize("shape", [(), (0,), (2, 0), (4, 2, 8)])
def test_any_batch_shape(shape):
    points = POINTS[: int(np.prod(shape))]
    code = asx.project(BASES, points.reshape(*shape, 6))
    assert code.weights.shape == code.indices.shape == (*shape, 7)
    assert code.sq_distance.shape == code.gap.shape == code.status.shape == shape
    np.testing.assert_allclose(
        np.ravel(code.sq_distance), hull_sq_distances(BASES, points), atol=2e-6
    )


@pytest.mark.slow
def test_no_rows_under_jit():
    assert jax.jit(asx.project)(BASES, POINTS[:0]).weights.shape == (0, 7)


def read_only(array):
    return np.broadcast_to(array, array.shape)


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, np.asfortranarray, read_only, pd.DataFrame, np.int64, np.bool_]
)
def test_any_container_gives_the_same_answer(convert):
    bases, points = np.float32(BASES > 0), np.float32(POINTS > 0)
    code = asx.project(convert(bases), convert(points))
    jax.tree.map(np.testing.assert_array_equal, code, asx.project(bases, points))


def test_float32_stays_float32_with_x64_on(x64):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        code = jax.eval_shape(asx.project, BASES, POINTS)
    assert (code.weights.dtype, code.sq_distance.dtype) == (np.float32, np.float32)
    assert (code.indices.dtype, code.status.dtype) == (np.int32, np.int32)


@pytest.mark.slow
def test_many_row_counts_compile_few_programs(compilations):
    points = on_sphere(4, 3000, 6)
    whole = np.asarray(asx.project(BASES, points).sq_distance)
    for n in (1, 256):
        asx.project(BASES, points[:n])
    with compilations() as seen:
        for n in range(1, 3000, 97):
            part = asx.project(BASES, points[:n]).sq_distance
            np.testing.assert_allclose(part, whole[:n], atol=1e-6)
    assert seen == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": POINTS[:, :5]}, r"points must have shape \(..., 6\)"),
        ({"points": np.where(np.arange(64)[:, None] == 7, np.nan, POINTS)}, "points .* row 7"),
        ({"points": [["a"] * 6]}, "points must hold real numbers"),
        ({"points": POINTS * 1j}, "points must hold real numbers"),
        ({"bases": BASES[:0]}, "bases has no rows"),
        ({"bases": BASES[0]}, "bases must have shape"),
        ({"radius": 0.0}, "radius must be finite and positive"),
        ({"radius": [1.0, 2.0]}, "radius must be one number"),
        ({"max_support": 0}, "max_support must be at least 1"),
        ({"max_steps": 2.5}, "max_steps must be an integer"),
        ({"schedule": "gpu"}, "schedule must be one of"),
        ({"warm_start": POINTS}, "warm_start must be a Code"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        asx.project(**{"bases": BASES, "points": POINTS, **change})
