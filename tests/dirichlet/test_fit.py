import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import optimize, special

from asx_jax import dirichlet

N, K = 4096, 4


def draws(alpha, n=N, seed=0):
    return np.random.default_rng(seed).dirichlet(alpha, n)


def scipy_fit(weights, share=None):
    mean_log = np.average(np.log(weights), axis=0, weights=share)

    def cost(log_alpha):
        alpha = np.exp(log_alpha)
        value = special.gammaln(alpha).sum() - special.gammaln(alpha.sum()) - alpha @ mean_log
        return value, alpha * (special.digamma(alpha) - special.digamma(alpha.sum()) - mean_log)

    start = np.zeros(weights.shape[1])
    return np.exp(optimize.minimize(cost, start, jac=True, method="BFGS", tol=1e-12).x)


@pytest.mark.parametrize(
    ("alpha", "rtol"),
    [
        ([1, 1, 1, 1], 1e-4),
        ([0.2, 3, 0.7, 20], 1e-4),
        ([0.3, 900, 5, 40], 2e-3),
        ([1e4, 2e4, 5e3, 1e4], 2e-2),
    ],
)
def test_float32_agrees_with_scipy_and_recovers_the_truth(alpha, rtol):
    weights = draws(alpha)
    fitted = dirichlet.fit(weights.astype(np.float32))
    assert fitted.dtype == np.float32
    np.testing.assert_allclose(fitted, scipy_fit(weights), rtol=rtol)
    np.testing.assert_allclose(fitted, alpha, rtol=0.08)


def test_float64_is_stationary_from_a_hundredth_to_ten_thousand(x64):
    for seed, alpha in enumerate(10 ** np.random.default_rng(0).uniform(-1.7, 4, (30, K))):
        weights = draws(alpha, seed=seed)
        fitted = np.asarray(dirichlet.fit(weights))
        expected_log = special.digamma(fitted) - special.digamma(fitted.sum())
        np.testing.assert_allclose(expected_log, np.log(weights).mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(dirichlet.fit(draws([0.01, 0.01, 1, 1])), [0.01, 0.01, 1, 1], 0.1)


def test_all_simplices_at_once_are_each_fitted_alone():
    rng = np.random.default_rng(1)
    mask = np.array([[1, 1, 1, 1], [1, 0, 1, 0], [0, 1, 1, 1], [1, 0, 0, 0], [1, 1, 0, 0]], bool)
    simplex, share = rng.integers(0, 4, N), rng.uniform(0, 2, N)
    weights = np.where(mask[simplex], rng.gamma([0.5, 2, 4, 9], size=(N, K)), np.nan)
    fitted = np.asarray(dirichlet.fit(weights, mask, simplex=simplex, sample_weight=share))
    for t in range(3):
        own = weights[simplex == t][:, mask[t]]
        expected = scipy_fit(own / own.sum(axis=1, keepdims=True), share[simplex == t])
        np.testing.assert_allclose(fitted[t, mask[t]], expected, rtol=1e-3)
    assert (fitted[~mask] == 1).all()
    assert (fitted[3:] == 1).all()  # a lone vertex, and a simplex with no rows


@pytest.mark.parametrize(
    "rows",
    [
        [[0.1, 0.2, 0.3, 0.4]],
        [[0.1, 0.2, 0.3, 0.4]] * 50,
        [[1, 0, 0, 0]] * 50,
        [[0.5, x, 0.4 - x, 0.1] for x in np.linspace(0, 0.4, 50)],
        [[0, x, 1 - x, 0] for x in np.linspace(0, 1, 50)],
        np.eye(4),
        [[1e-37, 1, 1e-30, 1e-20], [1, 1e-37, 1e-44, 1e-37]],
        draws([0.01] * 4, 50),
    ],
    ids=["one", "same", "vertex", "constant", "face", "corners", "tiny", "underflow"],
)
def test_degenerate_rows_give_bounded_concentrations_that_sample(rows):
    alpha = dirichlet.fit(rows)
    assert alpha.min() > 1e-3
    assert alpha.sum() < 1.05e5 * (K - 1)
    weights = np.asarray(dirichlet.sample(jax.random.key(0), alpha, shape=N))
    np.testing.assert_allclose(weights.sum(axis=1), 1, atol=1e-6)
    if not np.ptp(rows, axis=0).any():
        assert np.abs(weights - rows[0]).max() < 0.01
    assert np.isfinite(dirichlet.log_density(alpha, np.resize(rows, (N, K)))).all()


def test_with_zeros_it_maximises_log_density():
    weights = draws([1, 2, 0.5, 3])
    weights[::3, 2] = 0
    slope = jax.grad(lambda alpha: dirichlet.log_density(alpha, weights).mean())
    np.testing.assert_allclose(slope(dirichlet.fit(weights)), 0, atol=2e-4)


@pytest.mark.slow
def test_under_jit_and_vmap_bad_rows_are_left_out():
    good = draws([2, 3, 4, 5], 64).astype(np.float32)
    bad, simplex = good.copy(), np.zeros((2, 64), np.int32)
    bad[0, 1], bad[1, 2], bad[2], bad[3, 0], simplex[1, 4] = np.nan, -1, 0, np.inf, -1

    def total(weights, simplex):
        alpha = dirichlet.fit(weights, np.ones((1, K), bool), simplex=simplex)[0]
        return alpha.sum(), alpha

    gradient, alpha = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(
        np.stack([good, bad]), simplex
    )
    np.testing.assert_allclose(alpha, [scipy_fit(good), scipy_fit(good[5:])], rtol=1e-3)
    assert np.isfinite(gradient).all()
    assert not gradient[1, :5].any()


@pytest.mark.slow
def test_derivatives_match_finite_differences(x64):
    fit = jax.jit(lambda weights, share: dirichlet.fit(weights, sample_weight=share))
    check_grads(fit, (draws([3, 4, 5], 8), np.linspace(1, 2, 8)), order=1, eps=1e-6)


def test_row_counts_share_a_program(compilations):
    dirichlet.fit(draws([1] * K, 33))
    with compilations() as seen:
        for n in range(34, 40):
            dirichlet.fit(draws([1] * K, n))
    assert not seen


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ([0.5, 0.5], {}, r"shape \(n, k\)"),
        (np.zeros((0, 2)), {}, "n >= 1"),
        ([[1, 0], [np.nan, 1]], {}, "finite and not negative; see row 1"),
        ([[1, 0], [-1, 2]], {}, "finite and not negative; see row 1"),
        ([[0, 0]], {}, "not all be zero"),
        ([[1, 0]], {"mask": [True]}, "mask must be booleans"),
        ([[1, 0]], {"mask": [[True, True]]}, "without simplex"),
        ([[1, 0]], {"mask": [[True, True]], "simplex": [1]}, "outside the 1 rows"),
        ([[1, 0]], {"mask": [[True, True]], "simplex": [0.0]}, "must be integers"),
        ([[1, 0]], {"sample_weight": [-1]}, "negative"),
    ],
)
def test_bad_arguments_are_named(weights, options, message):
    with pytest.raises(ValueError, match=message):
        dirichlet.fit(weights, **options)


def test_it_exports_with_its_gradient(check_export):
    def total(weights, mask, simplex):
        return dirichlet.fit(weights, mask, simplex=simplex).sum()

    arguments = (np.ones((8, 3), np.float32), np.ones((2, 3), bool), np.zeros(8, np.int32))
    check_export(jax.value_and_grad(total), *arguments)
