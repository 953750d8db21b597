"""The pieces of `lift_sequence`, each against dense algebra, brute force or a formula."""

import jax
import numpy as np
import pytest

from asx_jax import pose
from asx_jax.pose._mixture import as_mixture
from asx_jax.pose._sequence._body import Anatomy, as_body
from asx_jax.pose._sequence._pinhole import undistort


@pytest.mark.slow
@pytest.mark.parametrize("many_components", [True, False])
def test_the_priors_distances_are_mahalanobis_distances(motion, body, many_components):
    @jax.jit
    def run(prior, poses):
        body = as_body(as_mixture(prior), Anatomy.of(prior.skeleton, (0.0,) * 17))
        return body, body.sq_distances((poses / body.radius - body.mean).reshape(-1, 51))

    poses = np.float32(motion[::40] - motion[::40].mean(axis=1, keepdims=True))
    body, found = jax.device_get(run(pose.default_prior() if many_components else body, poses))
    offsets = np.float64(poses[:, None] / body.radius - body.means).reshape(9, -1, 51)
    expected = np.einsum("ftd,tde,fte->ft", offsets, body.precisions, offsets)
    assert (body.quadratic is not None) == many_components
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_world_rays_point_at_what_was_projected(rig, motion):
    pixels = np.array(rig.project(motion[0]))
    pixels[1, 4] = np.nan
    centres = -np.einsum("vab,va->vb", rig.rotation, rig.translation)
    expected = motion[0] - centres[:, None]
    expected /= np.linalg.norm(expected, axis=2, keepdims=True)
    expected[1, 4] = np.nan
    np.testing.assert_allclose(pose.world_rays(rig, pixels), expected, atol=1e-5)


def test_a_camera_projects_by_opencvs_formula():
    intrinsics = [[800, 2, 320], [0, 700, 240], [0, 0, 1]]
    quarter_turn = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    camera = pose.PinholeCamera(intrinsics, quarter_turn, [0, 1, 8], [0.1, 0.2, 0.01, 0.02, 0.4])
    # The point is at (3, 4, 10) in the camera's frame, so r^2 = 0.25 and 2 x y = 0.24.
    radial = 1 + 0.1 * 0.25 + 0.2 * 0.25**2 + 0.4 * 0.25**3
    x = 0.3 * radial + 0.01 * 0.24 + 0.02 * (0.25 + 0.18)
    y = 0.4 * radial + 0.02 * 0.24 + 0.01 * (0.25 + 0.32)
    expected = [800 * x + 2 * y + 320, 700 * y + 240]
    np.testing.assert_allclose(camera.project([3, -3, 2]), expected, rtol=1e-6)


def test_undistorting_inverts_the_lens_and_knows_where_it_cannot(lens):
    barrel = pose.PinholeCamera(lens.intrinsics, distortion=np.float32([-0.3, 0, 0.002, 0]))
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 2))
    pixels = np.vstack([barrel.project(np.column_stack([points, np.ones(20)])), [[2000, 360]]])
    found, exists = jax.jit(undistort)(barrel, pixels)
    np.testing.assert_allclose(found[:20], points, atol=1e-5)
    assert exists.tolist() == [True] * 20 + [False]
