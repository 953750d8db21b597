import jax
import numpy as np
import pytest

from asx_jax import datasets

PARENTS = [0, 0, 1, 2, 0, 4, 5, 0, 7, 8, 9, 8, 11, 12, 8, 14, 15]


@pytest.fixture(scope="module")
def poses():
    return np.asarray(datasets.articulated_figure(jax.random.key(0), 1000))


def test_limbs_are_rigid_and_symmetric(poses):
    lengths = np.linalg.norm(poses - poses[:, PARENTS], axis=-1)
    assert np.ptp(lengths, axis=0).max() < 1e-2
    left, right = lengths[0, [4, 5, 6, 11, 12, 13]], lengths[0, [1, 2, 3, 14, 15, 16]]
    np.testing.assert_allclose(left, right, atol=1e-2)


@pytest.mark.parametrize(("joint", "limit"), [(2, 125), (5, 125), (12, 145), (15, 145)])
def test_knees_and_elbows_use_their_range_and_stay_in_it(poses, joint, limit):
    upper, lower = poses[:, joint] - poses[:, joint - 1], poses[:, joint + 1] - poses[:, joint]
    hinge = np.cross(upper, lower)
    bend = np.degrees(np.arctan2(np.linalg.norm(hinge, axis=1), np.sum(upper * lower, axis=1)))
    assert 0 < bend.min() < 20
    assert limit - 25 < bend.max() < limit
    backwards = -1 if joint < 7 else 1
    assert (backwards * hinge[:, 0] < 0).all()


def test_each_arm_swings_against_its_leg(poses):
    left_knee_lead = poses[:, 5, 2] - poses[:, 2, 2]
    left_elbow_lead = poses[:, 12, 2] - poses[:, 15, 2]
    assert np.corrcoef(left_knee_lead, left_elbow_lead)[0, 1] < -0.6


def test_a_clip_is_smooth_rigid_and_on_the_floor():
    clip = np.asarray(datasets.articulated_clip(jax.random.key(0), 361, frame_rate=60.0))
    parents, children = PARENTS[1:], range(1, 17)
    lengths = np.linalg.norm(clip[:, children] - clip[:, parents], axis=2)
    assert np.ptp(lengths, axis=0).max() < 0.01
    assert np.abs(np.diff(clip, 2, axis=0)).max() * 60**2 < 6 * 9810  # under 6 g
    np.testing.assert_allclose(clip[..., 1].min(axis=1), 80, atol=0.01)
    steps = np.linalg.norm(np.diff(clip[:, [3, 6]], axis=0), axis=2)
    assert np.quantile(steps.min(axis=1), 0.95) < 0.01  # a foot stands still, but as they change
    thigh, shin, leftwards = (clip[:, a] - clip[:, b] for a, b in ((2, 1), (3, 2), (4, 1)))
    assert np.vecdot(np.cross(thigh, shin), leftwards).min() > 0  # the knee bends forwards
    np.testing.assert_allclose(clip[360], clip[0], atol=0.1)
    assert np.ptp(clip[:, 0, 0]) > 1200
