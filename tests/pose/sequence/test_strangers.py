"""Bodies, joint conventions and detectors that the prior has not seen."""

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from asx_jax import pose
from asx_jax.pose import H36M, lift_sequence
from asx_jax.pose._mixture import as_mixture
from asx_jax.pose._sequence._body import Anatomy, as_body

HIPS, LEGS = [4, 1], [2, 3, 5, 6]


def error(found, truth):
    return np.asarray(pose.mean_joint_error(found.pose, truth, procrustes=True)).mean()


def rebuilt(poses, factors):
    """The same joint angles, with the bone that ends at each joint (J,) so many times as long."""
    moved = poses.copy()
    for parent, joint in H36M.bones:
        moved[:, joint] = moved[:, parent] + factors[joint] * (poses[:, joint] - poses[:, parent])
    return moved


def length(poses, first, second):
    return np.linalg.norm(np.diff(np.asarray(poses)[:, [first, second]], axis=1), axis=2).mean()


def test_retargeting_undoes_other_lengths_and_wider_hips(body, truth):
    anatomy, factors = Anatomy.of(H36M, (0.0,) * 17), np.random.default_rng(0).uniform(0.7, 1.4, 17)
    stranger = rebuilt(truth, factors)
    stranger[:, HIPS] += (stranger[:, HIPS] - stranger[:, HIPS[::-1]]) / 8  # by 1 / (1 - 0.2)

    @jax.jit
    def retargeting(prior, places, logs):
        found = as_body(as_mixture(prior), anatomy)
        return found.retargeting(places, logs + found.growth @ places)

    matrix = retargeting(body, np.float32([0.2, 0, 0, 0]), np.float32(np.log(factors[1:])))
    found = np.asarray(matrix) @ stranger
    np.testing.assert_allclose(found - found[:, :1], truth - truth[:, :1], atol=0.1)


def test_a_childs_short_legs_are_found(body, lens, truth, fit):
    child = rebuilt(truth, np.where(np.isin(np.arange(17), LEGS), 0.78, 1))
    found = lift_sequence(body, lens.project(child), lens, noise=1.5)
    mine, true = (length(x, 1, 2) / length(x, 1, 14) for x in (found.pose, child))
    assert mine == pytest.approx(true, rel=0.06)
    assert error(found, child) < error(fit, truth) + 10


def test_a_slow_error_is_told_from_jitter(body, clip, lens, fit):
    slow = gaussian_filter1d(np.random.default_rng(0).normal(size=clip.shape), 12, axis=0)
    drifting = lift_sequence(body, np.float32(clip + 8 * slow / slow.std()), lens)
    jittery = clip + np.random.default_rng(0).normal(0, 4, clip.shape)
    plain, noisy, found = (
        float(each.state.first.choices.drift[0, 0])
        for each in (fit, lift_sequence(body, np.float32(jittery), lens), drifting)
    )
    assert found == pytest.approx(8 * 4.5 / 500, rel=0.5)  # in radii of the figure
    assert max(plain, noisy) < found / 2


def test_a_slower_motion_is_smoothed_more(body, clip, lens, fit):
    slower = lift_sequence(body, clip, lens, frame_rate=10.0)
    assert slower.state.first.choices.agility < 0.7 * fit.state.first.choices.agility


def test_a_jerk_costs_in_proportion_to_its_size_and_not_its_square(body, clip, lens, truth):
    def cost(size):
        jerked = truth.copy()
        jerked[20, [13, 16], 0] += [size, -size]  # the centroid stays
        return float(pose.sequence_costs(body, jerked, clip, lens)["motion"].sum())

    assert cost(400) - cost(0) == pytest.approx(2 * (cost(200) - cost(0)), rel=0.15)


def test_a_trunk_with_no_detected_spine_has_a_depth_cost(body, lens, truth):
    trunk = [1, 4, 11, 14]  # no bone joins two of these
    points = np.where(np.isin(np.arange(17), trunk)[:, None], lens.project(truth), np.nan)
    leaning = truth.copy()
    leaning[:, 7:, 2] -= 300
    upright, leant = (pose.sequence_costs(body, x, points, lens)["depth"] for x in (truth, leaning))
    assert leant.sum() > 2 * upright.sum() > 0
