import jax
import numpy as np
import pytest

from asx_jax._linalg import cholesky_and_inverse


@pytest.mark.parametrize("size", [1, 4, 43])
def test_against_numpy(size):
    roots = np.random.default_rng(size).normal(size=(3, size, 2 * size))
    lower, inverse = jax.jit(cholesky_and_inverse)(roots @ roots.mT)
    expected = np.linalg.cholesky(roots @ roots.mT)
    np.testing.assert_allclose(lower, expected, atol=1e-5)
    np.testing.assert_allclose(inverse, np.linalg.inv(expected), atol=1e-5)
