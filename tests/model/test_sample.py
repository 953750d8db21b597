import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import asx_jax as asx

KEY, N = jax.random.key(0), 4096
KINDS = ("center", "normalize", "stereographic")
CENTER = np.array([5, -2, 1], np.float32)


def by_hand(dtype=np.float32):
    """A segment from x to y with a quarter of the data, the vertex z, and an unused vertex."""
    complex = asx.SimplexComplex.from_simplices(np.eye(3, dtype=dtype) / 2, [(0, 1), (2,), (0,)])
    complex = dataclasses.replace(
        complex,
        probability=jnp.array([0.25, 0.75, 0], dtype),
        concentration=jnp.array([[2, 5], [1, 1], [1, 1]], dtype),
    )
    sphere = asx.SphereMap(jnp.asarray(CENTER, dtype), jnp.ones((), dtype), "center")
    return asx.Model(sphere, complex, jnp.array([1, 2, 9], dtype), jnp.array([0.3, 0, 0], dtype))


def test_each_stage_has_its_distribution():
    offsets = np.asarray(asx.sample(KEY, by_hand(), N)) - CENTER
    on_segment = offsets[:, 2] == 0
    assert stats.binomtest(int(on_segment.sum()), N, 0.25).pvalue > 1e-3
    np.testing.assert_allclose(offsets[~on_segment] - [0, 0, np.exp(2)], 0, atol=1e-5)
    x, y = offsets[on_segment, :2].T
    assert stats.kstest(x / (x + y), stats.beta(2, 5).cdf).pvalue > 1e-3
    assert stats.kstest(np.log(np.hypot(x, y)), stats.norm(1, 0.3).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_key_gives_the_same_rows_at_any_count_and_under_jit(compilations):
    model = by_hand()
    many = np.asarray(asx.sample(KEY, model, N))
    with compilations() as seen:
        for n in (1500, 2000, 3001):
            np.testing.assert_array_equal(asx.sample(KEY, model, n), many[:n])
    assert not seen
    assert asx.sample(KEY, model, 0).shape == (0, 3)
    keys = jnp.stack([KEY, jax.random.key(1)])
    same, other = jax.jit(jax.vmap(lambda key, m: asx.sample(key, m, 50), (0, None)))(keys, model)
    np.testing.assert_allclose(same, many[:50], rtol=1e-5, atol=1e-5)
    assert not np.allclose(other, same)


@pytest.mark.slow
def test_draws_follow_jaxs_own_switches():
    model = by_hand()
    before = asx.sample(KEY, model, 64)
    with jax.threefry_partitionable(False):
        after, jitted = (
            asx.sample(KEY, model, 64),
            jax.jit(asx.sample, static_argnums=2)(KEY, model, 64),
        )
    np.testing.assert_allclose(after, jitted, atol=1e-5)
    assert not np.allclose(after, before)


def statistic(parameters, model, n):
    bases, concentration, mean, std = parameters
    complex = dataclasses.replace(model.complex, bases=bases, concentration=concentration)
    return asx.sample(KEY, asx.Model(model.sphere, complex, mean, std), n)[:, 0].mean()


def parameters_of(model):
    complex = model.complex
    return [complex.bases, complex.concentration, model.log_length_mean, model.log_length_std]


@pytest.mark.slow
def test_gradients_are_those_of_the_expectation():
    def expectation(parameters):  # of the first coordinate, by quadrature
        bases, concentration, mean, std = parameters
        w = (np.arange(2000) + 0.5) / 2000
        points = np.outer(w, bases[0]) + np.outer(1 - w, bases[1])
        density = stats.beta(*concentration[0]).pdf(w)
        along = np.mean(density * points[:, 0] / np.linalg.norm(points, axis=1))
        length = np.exp(mean + std**2 / 2)
        return 0.25 * length[0] * along + 0.75 * length[1] * bases[2, 0] / np.linalg.norm(bases[2])

    model = by_hand()
    gradient = jax.jit(jax.grad(statistic), static_argnums=2)(parameters_of(model), model, 100_000)
    values = [np.array(leaf, float) for leaf in parameters_of(model)]
    for value, slope in zip(values, gradient, strict=True):
        for index in np.ndindex(value.shape):
            before = expectation(values)
            value[index] += 1e-6
            expected = (expectation(values) - before) / 1e-6
            assert np.asarray(slope)[index] == pytest.approx(expected, rel=0.04, abs=4e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_samples_of_a_fitted_model_resemble_the_data_in_its_units(kind):
    data = 300 * np.asarray(asx.datasets.hemisphere(KEY, 20_000))[:2000] + [0, 0, 100]
    drawn = np.asarray(asx.sample(KEY, asx.fit(KEY, data, 30, kind), N))
    np.testing.assert_allclose(drawn.mean(axis=0), data.mean(axis=0), atol=15)
    assert drawn.var(axis=0).sum() == pytest.approx(data.var(axis=0).sum(), rel=0.1)
    assert np.median(np.abs(np.linalg.norm(drawn - [0, 0, 100], axis=1) - 300)) < 0.1 * 300


@pytest.mark.slow
def test_lengths_near_zero_do_not_inflate_the_variance():
    data = np.random.default_rng(0).normal(size=(2000, 3)) * [1, 0.01, 0.01]
    drawn = np.asarray(asx.sample(KEY, asx.fit(KEY, data, 30), 10 * N))
    assert drawn.var(axis=0).sum() == pytest.approx(data.var(axis=0).sum(), rel=0.1)


@pytest.mark.slow
def test_a_simplex_across_the_pole_gives_no_wild_rows():
    sphere = asx.SphereMap(np.array([7], np.float32), np.float32(2), "stereographic")
    ends = asx.to_sphere(sphere, [[7 - 6], [7 + 4]])[0]
    complex, zero = asx.SimplexComplex.from_simplices(ends, [(0, 1)]), np.zeros(1, np.float32)
    away = np.abs(np.asarray(asx.sample(KEY, asx.Model(sphere, complex, zero, zero), N)) - 7)
    np.testing.assert_allclose([away.min(), away.max()], [4, 1.5 * 6], rtol=0.01)


def test_dtype_follows_the_model(x64):
    for dtype in (np.float32, np.float64):
        assert (
            jax.eval_shape(lambda model: asx.sample(KEY, model, 2), by_hand(dtype)).dtype == dtype
        )


def test_bad_arguments_are_named():
    model = by_hand()
    with pytest.raises(ValueError, match="n must be an integer"):
        asx.sample(KEY, model, 2.5)
    with pytest.raises(ValueError, match="static argument"):
        jax.jit(asx.sample)(KEY, model, 2)
    with pytest.raises(ValueError, match="key must be"):
        asx.sample(model, KEY, 2)
    with pytest.raises(ValueError, match="must be a Model"):
        asx.sample(KEY, model.complex, 2)
    for field, value in [("probability", np.zeros(3)), ("concentration", np.zeros((3, 2)))]:
        complex = dataclasses.replace(model.complex, **{field: value})
        with pytest.raises(ValueError, match=f"{field} must be"):
            asx.sample(KEY, dataclasses.replace(model, complex=complex), 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["center", "stereographic"])
def test_it_exports_with_its_gradient(check_export, kind):
    center = CENTER[: 3 - (kind == "stereographic")]
    model = dataclasses.replace(by_hand(), sphere=asx.SphereMap(center, np.float32(1), kind))
    gradient = jax.value_and_grad(lambda parameters, model: statistic(parameters, model, 8))
    check_export(gradient, parameters_of(model), model)
