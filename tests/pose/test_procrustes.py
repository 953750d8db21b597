import jax
import numpy as np
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from asx_jax.pose._procrustes import mirrored_in_depth, orthonormal, procrustes

CAMERA = 3 * Rotation.from_rotvec([0.4, 2.0, -0.7]).as_matrix()[:2]


def test_the_polar_factor_against_scipy():
    matrices = np.random.default_rng(0).normal(size=(2, 3, 20))
    expected = np.stack([polar(matrix)[0] for matrix in np.moveaxis(matrices, 2, 0)], axis=2)
    np.testing.assert_allclose(jax.jit(orthonormal)(matrices), expected, atol=1e-5)


def test_the_camera_of_a_rigid_shape_is_recovered():
    shape = np.random.default_rng(0).normal(size=(17, 3))
    found = jax.jit(procrustes)(shape[:, :, None], shape @ CAMERA.T)
    np.testing.assert_allclose(found[:, :, 0], CAMERA, atol=0.1)


def test_a_flat_shape_looks_the_same_through_the_mirrored_camera():
    rng = np.random.default_rng(0)
    shape = rng.normal(size=(17, 2)) @ rng.normal(size=(2, 3))
    other = np.asarray(jax.jit(mirrored_in_depth)(CAMERA, shape))
    np.testing.assert_allclose(shape @ other.T, shape @ CAMERA.T, atol=1e-3)
    assert np.abs(other - CAMERA).max() > 0.1
