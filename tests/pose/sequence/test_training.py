"""Padded clips, a caller's penalty, and gradients at the edge of the confidences' range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asx_jax as asx
from asx_jax.pose import lift_sequence


@pytest.mark.parametrize("junk", [np.nan, np.inf, 300.0])
def test_frames_after_num_frames_play_no_part(body, clip, lens, junk):
    alone = lift_sequence(body, clip[:36], lens, height=1700)
    points, confidence = clip[:60].copy(), np.ones((60, 17), np.float32)
    points[36:], confidence[36:] = junk, -junk
    padded = lift_sequence(body, points, lens, height=1700, confidence=confidence, num_frames=36)
    for mine, theirs in zip(jax.tree.leaves(padded), jax.tree.leaves(alone), strict=True):
        mine = np.asarray(mine)
        np.testing.assert_array_equal(mine[:36] if mine.shape[:1] == (60,) else mine, theirs)
        assert np.isfinite(mine).all()
    assert not np.asarray(padded.pose)[36:].any()
    assert not np.asarray(padded.seen)[36:].any()


@pytest.mark.exhaustive
def test_clips_of_different_lengths_batch(body, clip, lens):
    def lift(count):
        return lift_sequence(body, np.tile(clip, (2, 1, 1))[:70], lens, num_frames=count)

    found = jax.device_get(jax.jit(jax.vmap(lift))(np.array([36, 64, 71])))
    for pose, count in zip(found.pose, (36, 64), strict=False):
        assert np.abs(pose[:count] - lift_sequence(body, clip[:count], lens).pose).max() < 3
    assert found.status.tolist() == [asx.Status.OPTIMAL] * 2 + [asx.Status.INVALID]


@pytest.mark.exhaustive
def test_a_depth_reading_sets_the_scale_and_has_a_derivative(body, clip, lens, truth):
    """One view leaves the scale free, so a reading that is 1% further makes all 1% larger."""
    confidence = np.ones((32, 17), np.float32)
    confidence[5, 3] = 1e-20

    def mean_depth(scale, confidence):
        def penalty(pose):
            return jnp.sum(((pose[:, 0, 2] - scale * truth[:32, 0, 2]) / 5) ** 2) / 2

        found = lift_sequence(body, clip[:32], lens, confidence=confidence, penalty=penalty)
        return found.pose[..., 2].mean(), found

    gradient = jax.jit(jax.value_and_grad(mean_depth, (0, 1), has_aux=True))
    (depth, found), (by_scale, by_confidence) = jax.device_get(gradient(1.5, confidence))
    assert found.status == asx.Status.OPTIMAL
    assert np.abs(found.pose[:, 0, 2] - 1.5 * truth[:32, 0, 2]).max() < 10
    assert by_scale == pytest.approx(depth / 1.5, rel=0.01)
    assert np.isfinite(by_confidence).all()
    assert by_confidence[5, 3] == 0
