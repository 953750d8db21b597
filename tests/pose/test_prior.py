from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_t

import asx_jax as asx
from asx_jax import pose
from tests.pose.truth import components, mean_error, radius

KEY = jax.random.key(0)
OPTIONS = {"max_simplices": 10, "max_steps": 64, "tolerance": 0}


def test_without_smoothing_each_simplex_has_the_moments_of_its_poses(training):
    weight = np.random.default_rng(0).integers(0, 3, len(training))
    prior = pose.fit_prior(KEY, training, 12, smoothing=0, sample_weight=weight, **OPTIONS)
    data = training.reshape(len(training), -1)
    owner = np.asarray(asx.encode(prior.model, data).simplex)
    for t, (mean, covariance) in enumerate(components(prior)):
        own = np.repeat(data[owner == t], weight[owner == t], axis=0)
        np.testing.assert_allclose(mean, own.mean(axis=0), atol=0.01)
        np.testing.assert_allclose(covariance, np.cov(own.T, ddof=0), atol=0.2)


def test_smoothing_widens_every_direction_that_the_poses_take(prior, training):
    overall = np.cov(training.reshape(len(training), -1).T, ddof=0)
    for _, covariance in components(prior):
        assert np.linalg.eigvalsh(covariance - 0.04 * overall).min() > -1e-2


def test_the_unit_does_not_matter(prior, training, points, camera):
    small = pose.fit_prior(KEY, training / 1024, 12, **OPTIONS)
    np.testing.assert_allclose(small.mean, prior.mean, atol=1e-5)
    expected = pose.lift(prior, points, camera).pose
    np.testing.assert_allclose(
        1024 * pose.lift(small, points, 1024 * camera).pose, expected, atol=0.1
    )


@pytest.mark.exhaustive
def test_a_normalised_prior_lifts_too(training, poses, points, camera):
    prior = pose.fit_prior(KEY, training, 12, "normalize", **OPTIONS)
    guess = mean_error(training.mean(axis=0), poses)
    assert mean_error(pose.lift(prior, points, camera).pose, poses) < guess / 5


@pytest.mark.exhaustive
def test_under_jit_the_prior_is_padded_and_lifts_as_well(prior, training, poses, points, camera):
    traced = jax.jit(lambda x: pose.fit_prior(KEY, x, 12, **OPTIONS))(training)
    assert (len(traced.mean), traced.skeleton) == (10, None)
    found, expected = (
        mean_error(pose.lift(x, points, camera).pose, poses) for x in (traced, prior)
    )
    assert found == pytest.approx(expected, rel=0.15)


def test_replace_changes_only_what_is_named(prior):
    other = prior.replace(bases=np.zeros_like(prior.bases), temperature=1.0)
    assert not other.model.complex.bases.any()
    assert (other.temperature, other.mean is prior.mean) == (1, True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: pose.fit_prior(KEY, x[..., :2], 4), r"shape \(..., J, 3\)"),
        (lambda x: pose.fit_prior(KEY, x[0], 4), r"shape \(n, J, 3\)"),
        (lambda x: pose.fit_prior(KEY, x[:1], 4), "n, J >= 2"),
        (lambda x: pose.fit_prior(KEY, x * np.nan, 4), "poses has NaN"),
        (lambda x: pose.fit_prior(KEY, x, 4, "stereographic"), "sphere must be one of"),
        (lambda x: pose.fit_prior(KEY, x, 4, temperature=0), "temperature must be"),
        (lambda x: pose.fit_prior(KEY, x, 4, smoothing=-1), "smoothing must be"),
        (lambda x: pose.fit_prior(KEY, x, 4, standardize=True), "cannot standardize"),
    ],
)
def test_bad_arguments_are_named(poses, call, message):
    with pytest.raises(ValueError, match=message):
        call(poses)


@pytest.mark.slow
def test_poses_in_world_coordinates_get_a_warning(training):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="move about, as in world.*face_forward"):
        pose.fit_prior(KEY, training + np.float32(rng.normal(0, 500, (900, 1, 3))), 12, **OPTIONS)
    turned = np.where(rng.random((900, 1, 1)) < 0.5, training, training * np.float32([-1, 1, -1]))
    with pytest.warns(UserWarning, match="poses face different ways.*face_forward"):
        pose.fit_prior(KEY, turned, 12, **OPTIONS)


@pytest.mark.filterwarnings("error:.*face_forward")
def test_the_skeleton_is_the_one_given_or_h36m_if_that_fits(prior, training):
    assert prior.skeleton == pose.H36M
    assert pose.fit_prior(KEY, training[:, ::-1], 12, **OPTIONS).skeleton is None
    chain = pose.Skeleton(tuple("abcdefghijklmnopq"), (None, *range(16)))
    assert pose.fit_prior(KEY, training, 12, skeleton=chain, **OPTIONS).skeleton == chain


@pytest.mark.parametrize("noise", [None, 30.0])
def test_the_log_density_against_scipy(prior, poses, noise):
    blur = (noise or 0.02 * radius(prior)) ** 2 + (0.002 * radius(prior)) ** 2
    parts = [
        multivariate_t(mean, covariance + blur * np.eye(51), df=4).logpdf(poses.reshape(40, 51))
        for mean, covariance in components(prior)
    ]
    expected = logsumexp(parts, axis=0, b=np.asarray(prior.model.complex.probability)[:, None])
    found = pose.log_density(prior, poses.reshape(4, 10, 17, 3), noise=noise)
    np.testing.assert_allclose(found, expected.reshape(4, 10), atol=0.01)


def test_the_default_prior_is_an_ordinary_small_file():
    path = Path(pose.__file__).with_name("default_prior.asx")
    assert path.stat().st_size < 3e6
    prior, saved = pose.default_prior(), asx.load(path)
    jax.tree.map(np.testing.assert_array_equal, prior, saved)
    usual = np.asarray(prior.model.sphere.center).reshape(17, 3)
    assert 350 < np.linalg.norm(usual[5] - usual[6]) < 450  # a shin, in millimetres
    assert usual[4, 0] > 0 > usual[1, 0]
    assert usual[10, 1] > 0 > usual[3, 1]
