import jax
import numpy as np
import pytest

from asx_jax._linalg import cholesky_and_inverse, with_tangents


@pytest.mark.parametrize("size", [1, 4, 43])
def test_against_numpy(size):
    roots = np.random.default_rng(size).normal(size=(3, size, 2 * size))
    lower, inverse = jax.jit(cholesky_and_inverse)(roots @ roots.mT)
    expected = np.linalg.cholesky(roots @ roots.mT)
    np.testing.assert_allclose(lower, expected, atol=1e-5)
    np.testing.assert_allclose(inverse, np.linalg.inv(expected), atol=1e-5)


def test_a_rule_gives_higher_derivatives_inside_a_scan_and_a_vmap():
    def root(x):
        return with_tangents(lambda y, _, dx: dx / (2 * y), x**0.5, x)

    def f(x):
        return jax.lax.map(jax.vmap(root), x * np.ones((1, 2), np.float32)).mean()

    assert jax.hessian(f)(4.0) == pytest.approx(-1 / 32)
    assert jax.jit(jax.grad(jax.grad(jax.grad(f))))(4.0) == pytest.approx(3 / 256)
    assert jax.grad(lambda x: jax.value_and_grad(f)(x)[0])(4.0) == pytest.approx(1 / 4)
