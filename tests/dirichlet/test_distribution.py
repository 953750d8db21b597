import jax
import numpy as np
import pytest
from scipy import stats

from asx_jax import dirichlet

KEY, N = jax.random.key(0), 4096
MASK = np.array([True, False, True, True])


def test_log_density_is_scipys_on_the_slots_in_use():
    rng = np.random.default_rng(0)
    alpha, weights = rng.uniform(0.1, 9, (5, 1, 4)), np.full((6, 4), np.nan)
    alpha[..., 1], weights[:, MASK] = -1, rng.dirichlet([1, 1, 1], 6)
    expected = [stats.dirichlet.logpdf(weights[:, MASK].T, a[0, MASK]) for a in alpha]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(dirichlet.log_density(alpha, weights, MASK), expected, atol=1e-4)


def test_a_zero_weight_is_read_as_a_small_one():
    expected = stats.dirichlet.logpdf(np.array([1e-4, 1]) / 1.0001, [0.5, 3])
    np.testing.assert_allclose(dirichlet.log_density([0.5, 3], [0, 1]), expected, rtol=1e-5)


def test_a_lone_vertex_and_padding_have_density_one():
    mask = [[True, False], [False, False]]
    np.testing.assert_allclose(dirichlet.log_density([7, 2], [1, 0], mask), 0, atol=1e-6)
    assert dirichlet.sample(KEY, [7, 2], mask).tolist() == [[1, 0], [0, 0]]


def test_under_jit_a_bad_row_is_nan_and_spoils_no_other():
    alpha = np.array([[2, 3], [-1, 3], [2, 3]], np.float32)
    weights = np.array([[0.5, 0.5], [0.5, 0.5], [np.nan, 1]], np.float32)
    assert np.isnan(jax.jit(dirichlet.log_density)(alpha, weights)).tolist() == [False, True, True]
    slope = jax.jit(jax.grad(lambda a, w: dirichlet.log_density(a, w)[0], (0, 1)))(alpha, weights)
    assert np.isfinite(slope).all()
    assert np.isnan(jax.jit(dirichlet.sample)(KEY, alpha)[:, 0]).tolist() == [False, True, False]


@pytest.mark.parametrize("alpha", [[0.3, 1, 2, 5], [1e4, 1, 2e4, 5e3], [0.2, 1, 0.2, 40]])
def test_draws_have_beta_marginals(alpha):
    weights = np.asarray(dirichlet.sample(KEY, alpha, MASK, shape=N))
    assert not weights[:, 1].any()
    used = np.array(alpha)[MASK]
    for column, a in zip(weights[:, MASK].T, used, strict=True):
        assert stats.kstest(column, stats.beta(a, used.sum() - a).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_the_gradient_of_the_draws_is_that_of_their_mean():
    slope = jax.jit(jax.grad(lambda a: dirichlet.sample(KEY, a, shape=50_000)[:, 0].mean()))
    for alpha in np.array([[2, 5], [0.01, 0.03], [1e3, 3e3]], np.float32):
        expected = np.array([alpha[1], -alpha[0]]) / alpha.sum() ** 2
        np.testing.assert_allclose(slope(alpha), expected, rtol=0.1)


def test_dtype_follows_the_input(x64):
    for dtype in (np.float32, np.float64):
        alpha = np.ones(2, dtype)
        assert jax.eval_shape(dirichlet.sample, KEY, alpha).dtype == dtype
        assert jax.eval_shape(dirichlet.log_density, alpha, alpha).dtype == dtype
        assert jax.eval_shape(dirichlet.fit, alpha[None]).dtype == dtype


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dirichlet.sample(KEY, [[1, 1], [1, 0]]), "finite and positive; see row 1"),
        (lambda: dirichlet.sample(KEY, 1.0), r"concentration must have shape \(..., k\)"),
        (lambda: dirichlet.sample(0, [1, 1]), "key must be"),
        (lambda: dirichlet.sample(KEY, [1, 1], shape=(2, -1)), "shape must be at least 0"),
        (lambda: dirichlet.log_density([1, 1], [1]), "share their last axis"),
        (lambda: dirichlet.log_density(np.ones((3, 2)), np.ones((2, 2))), "broadcast together"),
        (lambda: dirichlet.log_density([1, 1], [2, -1]), "not negative"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_they_export_with_their_gradients(check_export):
    def total(alpha, key):
        return dirichlet.log_density(alpha, dirichlet.sample(key, alpha, MASK, shape=3), MASK).sum()

    check_export(jax.value_and_grad(total), np.ones(4, np.float32), KEY)
