import warnings

import jax
import numpy as np
import pytest
import scipy.io

import asx_jax as asx
from asx_jax.model._tune import find_elbow

KEY = jax.random.key(0)


def mixtures(num_sources, noise=0.01):
    rng = np.random.default_rng(num_sources)
    rows = rng.dirichlet([0.4] * num_sources, 600) @ rng.random((num_sources, 25))
    return np.float32(rng.uniform(0.5, 2, (600, 1)) * (rows + rng.normal(0, noise, rows.shape)))


@pytest.mark.parametrize(
    "num_sources", [5, *(pytest.param(m, marks=pytest.mark.slow) for m in (3, 8))]
)
def test_it_finds_the_number_of_sources(num_sources):
    with warnings.catch_warnings(action="error"):
        settings, scores = asx.tune_bases(
            KEY, mixtures(num_sources), sphere="normalize", num_splits=1
        )
    assert settings == {"num_bases": num_sources, "sphere": "normalize"}
    assert [score["num_bases"] for score in scores if score["elbow"]] == [num_sources]
    stability = [score["stability"] for score in scores]
    assert stability[num_sources - 1] > 0.85 > np.median(stability[num_sources:])


def test_the_error_is_that_of_new_rows_and_a_fit_shares_its_programs(loop_model, compilations):
    rows, new = np.split(mixtures(4), [400])
    with compilations() as seen:
        _, scores = asx.tune_bases(KEY, rows, num_bases=[2, 4, 6], sphere="normalize")
    assert "jit(advance_run)" not in seen
    model = asx.fit(KEY, rows, 4, "normalize")
    points = asx.to_sphere(model.sphere, new)[0]
    error = np.mean(np.asarray(asx.project(model.complex.bases, points).sq_distance))
    assert scores[1]["error"] == pytest.approx(error, rel=0.25)


def test_a_curve_with_no_elbow_is_told():
    rows = np.random.default_rng(0).normal(size=(500, 6))
    with pytest.warns(asx.FitWarning, match="no elbow from 1 to 8 bases"):
        settings, scores = asx.tune_bases(KEY, rows, num_bases=range(1, 9), num_splits=1)
    assert settings == {"num_bases": 8}
    assert not any(score["elbow"] for score in scores)


@pytest.mark.parametrize("most", [3, 12, 40])
def test_a_power_law_or_a_flat_line_has_no_elbow(most):
    sizes = np.arange(1, most + 1)
    for power in (0, 0.3, 1, 2):
        assert find_elbow(sizes, 0.5 * sizes ** -float(power), 1e-7) is None
    assert find_elbow(sizes, np.where(sizes < 2, 0.5, 0), 1e-7) == 1


@pytest.mark.slow
def test_samson_has_three_materials(data_dir):
    pixels = scipy.io.loadmat(data_dir("samson") / "Samson.mat")["V"].T
    settings, _ = asx.tune_bases(KEY, pixels, sphere="normalize", num_splits=1)
    assert abs(settings["num_bases"] - 3) <= 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"num_bases": []}, "no candidates"),
        ({"num_bases": [0, 2]}, "at least 1"),
        ({"num_bases": 301}, "only 300 rows"),
        ({"data": mixtures(3)[:1], "sphere": "normalize"}, "none can be held out"),
        ({"data": np.full((9, 3), np.nan)}, "NaN.* row 0"),
        ({"sphere": "centre"}, "sphere must be one of"),
        ({"radius": -1}, "radius must be finite and positive"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        asx.tune_bases(**{"key": KEY, "data": mixtures(3), **change})


def test_it_says_that_it_cannot_be_traced():
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda: asx.tune_bases(KEY, mixtures(3)))()


def test_a_late_step_before_a_flat_tail_is_not_the_elbow():
    falls = [0, 0.8, 2.6, 0.5, 0.6, 0.9, 0.3, 0.2, 0.2, 0.1, 0.1, 0.1]
    assert find_elbow(np.arange(1, 13), np.exp(-np.cumsum(falls)), 1e-7) == 2
