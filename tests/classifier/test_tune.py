import jax
import numpy as np
import pytest

import asx_jax as asx
from asx_jax.classifier import _tune

KEY = jax.random.key(0)
ONE_PROGRAM = {"num_bases": 4, "whole_hull": True}


def rings(seed, size=60):
    """Two classes that differ only in length, in columns whose units differ a thousandfold."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(["inner", "outer"], size)
    angle = rng.uniform(0, 2 * np.pi, 2 * size)
    length = np.repeat([0.3, 1.0], size) + 0.03 * rng.normal(size=2 * size)
    return np.column_stack([length * np.cos(angle), 1000 * length * np.sin(angle)]), labels


@pytest.mark.slow
def test_it_finds_the_scaling_and_the_map_that_the_data_need(recwarn):
    settings, scores = asx.tune_classifier(KEY, *rings(0), **ONE_PROGRAM, radius=[1.0, 1.2])
    assert (settings["standardize"], settings["sphere"]) == (True, "stereographic")
    assert not recwarn
    assert len(scores) == 6 + 2
    accuracies = np.round([score["accuracy"] for score in scores], 9).tolist()
    assert accuracies == sorted(accuracies, reverse=True)
    data, labels = rings(1)
    classifier = asx.fit_classifier(KEY, *rings(0), **settings)
    assert (asx.classify(classifier, data) == labels).mean() > 0.9


def test_scores_are_of_rows_that_training_has_not_seen():
    rng = np.random.default_rng(0)
    data, labels = rng.normal(size=(40, 20)), np.arange(40) % 10  # 4 bases hold a class exactly
    _, scores = asx.tune_classifier(KEY, data, labels, **ONE_PROGRAM, sphere="center", radius=1.0)
    assert scores[0]["accuracy"] < 0.4


def test_folds_are_stratified_and_never_take_a_whole_class():
    labels = np.repeat([7, 8, 9, 10], [20, 2, 1, 11])
    weight = np.arange(34) != 33
    table = _tune._make_table(KEY, np.arange(34.0)[:, None], labels, weight, 5)
    assert sorted(table.data[:, 0]) == list(range(33))
    np.testing.assert_array_equal(labels[table.data[:, 0].astype(int)], table.classes + 7)
    counts = [np.bincount(table.classes[table.fold == fold], minlength=4) for fold in range(5)]
    assert np.max(counts, axis=0).tolist() == [4, 1, 0, 2]
    assert np.sum(counts, axis=0).tolist() == [20, 2, 0, 10]


def test_weights_weigh_the_accuracy():
    distances, classes = np.array([[0.0, 1.0], [0.0, 1.0]]), np.array([0, 1])
    assert _tune._measures(distances, classes, np.array([3.0, 1.0]))["accuracy"] == 0.75


def test_another_table_compiles_nothing_and_progress_shows(compilations, capsys):
    options = {**ONE_PROGRAM, "sphere": "stereographic", "standardize": True}
    asx.tune_classifier(KEY, *rings(0), **options, radius=1.0)
    with compilations() as seen:
        asx.tune_classifier(KEY, *rings(1, 55), **options, radius=[0.9, 2.0], progress=True)
    assert seen == []
    assert "tuning the bases" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_the_whole_search_suits_a_table_in_mixed_units():
    wine = pytest.importorskip("sklearn.datasets").load_wine()
    data, labels = wine.data[::2], wine.target[::2]
    settings, scores = asx.tune_classifier(KEY, data, labels)
    assert {score["whole_hull"] for score in scores} == {True, False}
    guesses = asx.classify(asx.fit_classifier(KEY, data, labels, **settings), wine.data[1::2])
    assert (guesses == wine.target[1::2]).mean() > 0.93


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": np.zeros(120)}, "one class"),
        ({"labels": np.arange(120)}, "every class has one row"),
        ({"sample_weight": np.arange(120) < 60}, "every row of class 'outer'"),
        ({"num_folds": 1}, "num_folds must be at least 2"),
        ({"radius": []}, "radius has no candidates"),
        ({"radius": [1.0, -1.0]}, "radius must be finite and positive"),
        ({"sphere": ["center", "flat"]}, "sphere must be one of"),
        ({"num_bases": [4, 2.5]}, "num_bases must be an integer"),
        ({"whole_hull": "yes"}, "whole_hull must be True, False"),
    ],
)
def test_bad_input_is_named(change, message):
    data, labels = rings(0)
    with pytest.raises(ValueError, match=message):
        asx.tune_classifier(KEY, **{"data": data, "labels": labels, **change})
