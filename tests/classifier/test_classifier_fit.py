import chex
import jax
import numpy as np
import optax
import pandas as pd
import pytest

import asx_jax as asx
from asx_jax.classifier import _fit
from tests.truth import simplices_of

KEY = jax.random.key(0)


def accuracy(classifier, data, labels):
    return (asx.classify(classifier, data) == labels).mean()


def member(classifier, *index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], classifier.complexes)


def test_it_classifies_new_rows(classifier, arcs):
    assert classifier.labels == (0, 1, 2)
    assert classifier.complexes.bases.shape == (3, 1, 4, 6)
    assert accuracy(classifier, *arcs(1)) >= 0.97


@pytest.mark.slow
def test_each_class_keeps_only_faces_that_its_own_rows_activate(classifier, arcs):
    data, classes = arcs(0)
    points = np.asarray(asx.to_sphere(classifier.sphere, data)[0])
    for label in classifier.labels:
        kept = member(classifier, label, 0)
        activated = asx.activate(kept.bases, points[classes == label])
        assert set(simplices_of(kept)) <= set(simplices_of(activated))
        assert kept.probability.sum() == pytest.approx(1)


def test_the_key_decides_the_result(classifier, arcs):
    chex.assert_trees_all_equal(asx.fit_classifier(KEY, *arcs(0), 4), classifier)
    other = asx.fit_classifier(jax.random.key(1), *arcs(0), 4)
    assert not np.array_equal(other.complexes.bases, classifier.complexes.bases)


def test_new_splits_classes_and_radii_compile_nothing(classifier, arcs, compilations):
    asx.classify(classifier, arcs(1)[0])
    with compilations() as seen:
        for seed, sizes in enumerate([(25, 41, 24), (1, 100, 7), (20, 9, 30, 31, 12)]):
            fitted = asx.fit_classifier(KEY, *arcs(seed, sizes), 4, radius=1 + seed / 10)
            asx.classify(fitted, arcs(9, sizes)[0])
    assert not seen


def test_other_numbers_of_bases_and_columns_compile_no_training(classifier, arcs, compilations):
    data, classes = arcs(0)
    with compilations() as seen:
        for num_bases, width in [(2, 3), (7, 5), (16, 6)]:
            complexes = asx.fit_classifier(KEY, data[:, :width], classes, num_bases).complexes
            assert complexes.bases.shape == (3, 1, num_bases, width)
            assert np.max(np.asarray(complexes.vertices)) < num_bases
    assert not seen


def test_random_halves_of_balanced_data_get_one_capacity():
    rng, classes = np.random.default_rng(0), np.arange(1593) % 10
    sizes = (np.bincount(rng.permutation(classes)[:796]) for _ in range(1000))
    assert set(map(_fit._capacity, sizes)) == {128}


@pytest.mark.parametrize(
    "names",
    [["pear", "apple", "épi"], [700, -3, 2**40], [0.5, -1.25, 3.0], [True, False]],
    ids=["strings", "gaps", "floats", "booleans"],
)
@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.Categorical])
def test_the_callers_labels_come_back(arcs, names, container):
    data, classes = arcs(0, (30,) * len(names))
    labels = [names[c] for c in classes]
    fitted = asx.fit_classifier(KEY, data, container(labels), 4)
    assert fitted.labels == tuple(sorted(names))
    guesses = asx.classify(fitted, data).tolist()
    assert type(guesses[0]) is type(names[0])
    assert np.mean(np.array(guesses) == labels) >= 0.97


@pytest.mark.slow
def test_a_class_of_one_beside_a_large_class(arcs):
    data, classes = arcs(0, (1, 120, 2))
    fitted = asx.fit_classifier(KEY, data, classes, 4)
    own = np.asarray(asx.class_distances(fitted, data).sq_distance)[np.arange(123), classes]
    np.testing.assert_allclose(own[classes != 1], 0, atol=1e-6)
    assert accuracy(fitted, data, classes) == 1


@pytest.mark.parametrize(("rows", "labels"), [(1, ["a"]), (3, ["a"] * 3), (3, ["b", "a", "b"])])
def test_rows_that_are_all_equal_give_the_first_label(rows, labels):
    fitted = asx.fit_classifier(KEY, np.ones((rows, 6)), labels, 4)
    assert asx.classify(fitted, np.eye(6)).tolist() == ["a"] * 6


def test_rows_of_weight_zero_change_nothing(classifier, arcs):
    data, classes = arcs(0)
    padded = np.vstack([data, 50 + data[:9]]), np.concatenate([classes, classes[:9]])
    fitted = asx.fit_classifier(KEY, *padded, 4, sample_weight=np.arange(99) < 90)
    chex.assert_trees_all_close(fitted, classifier, atol=1e-6)


def test_a_heavy_row_is_fitted_closely(classifier, arcs):
    data, classes = arcs(0)
    before = np.asarray(asx.class_distances(classifier, data).sq_distance).min(axis=1)
    worst = before.argmax()
    weight = np.where(np.arange(90) == worst, 30, 1)
    fitted = asx.fit_classifier(KEY, data, classes, 4, sample_weight=weight)
    assert np.min(asx.class_distances(fitted, data).sq_distance[worst]) < before[worst] / 4


def test_an_ensemble_begins_with_the_single_classifier(classifier, arcs):
    ensemble = asx.fit_classifier(KEY, *arcs(0), 4, ensemble_size=3)
    chex.assert_trees_all_equal(
        member(ensemble, slice(None), 0), member(classifier, slice(None), 0)
    )
    assert not np.array_equal(member(ensemble, 0, 1).bases, member(ensemble, 0, 2).bases)


@pytest.mark.slow
def test_the_whole_hull_measures_as_project_does(arcs):
    fitted = asx.fit_classifier(KEY, *arcs(0), 4, whole_hull=True, radius=1.5)
    data = arcs(1)[0]
    points, _ = asx.to_sphere(fitted.sphere, data)
    expected = [asx.project(member(fitted, c, 0).bases, points).sq_distance for c in range(3)]
    distances = asx.class_distances(fitted, data).sq_distance
    np.testing.assert_allclose(distances, np.transpose(expected), atol=1e-5)
    assert 1 < np.linalg.norm(fitted.complexes.bases, axis=-1).max() <= 1.5 + 1e-6


@pytest.mark.slow
def test_a_class_with_more_bases_than_simplices_keeps_them_all(arcs):
    fitted = asx.fit_classifier(KEY, *arcs(0, (60, 60, 60)), 36, whole_hull=True)
    assert fitted.complexes.bases.shape == (3, 1, 36, 6)
    assert accuracy(fitted, *arcs(1)) >= 0.97


@pytest.mark.parametrize("sphere", ["normalize", "stereographic"])
def test_the_other_sphere_maps(arcs, sphere):
    assert accuracy(asx.fit_classifier(KEY, *arcs(0), 4, sphere), *arcs(1)) >= 0.97


@pytest.mark.slow
def test_the_accelerator_schedule_under_jit_leaves_out_bad_rows(arcs, monkeypatch):
    monkeypatch.setattr(_fit, "by_schedule", lambda _, __, batched, jobs: batched(jobs))
    data, classes = arcs(0, (30, 30))
    data[5, 2] = np.nan
    fitted = jax.jit(lambda key, data: asx.fit_classifier(key, data, classes, 4))(KEY, data)
    chex.assert_tree_all_finite(fitted)
    assert accuracy(fitted, *arcs(1, (30, 30))) >= 0.97


@pytest.mark.slow
def test_it_exports_for_accelerators_with_the_classes_in_lockstep(arcs, check_export):
    data, classes = arcs(0)
    fit = jax.jit(lambda key, data: asx.fit_classifier(key, data, classes, 4))
    check_export(fit, KEY, data)
    for platform, in_lockstep in (("tpu", True), ("cpu", False)):
        text = jax.export.export(fit, platforms=[platform])(KEY, data).mlir_module()
        assert ("tensor<3x128x6xf32>" in text) == in_lockstep


def test_the_scale_of_the_weights_changes_nothing(classifier, arcs):
    fitted = asx.fit_classifier(KEY, *arcs(0), 4, sample_weight=np.full(90, 1e38))
    chex.assert_trees_all_close(fitted, classifier, atol=1e-5)


@pytest.mark.slow
def test_a_class_that_does_not_converge_is_named(arcs):
    with pytest.warns(asx.FitWarning, match="training of class 0 did not converge in 3 steps"):
        asx.fit_classifier(KEY, *arcs(0), 4, whole_hull=True, max_steps=3)


@pytest.mark.slow
def test_an_optimizer_that_diverges_is_named(arcs):
    with pytest.raises(ValueError, match="optimizer drove the bases"):
        asx.fit_classifier(KEY, *arcs(0), 4, whole_hull=True, optimizer=optax.scale(np.nan))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": [0, 1]}, r"labels must have shape \(3,\)"),
        ({"labels": ["a", 1, "b"]}, "all strings or all numbers, but row 1"),
        ({"labels": ["a", None, "b"]}, "row 1 has None"),
        ({"labels": np.ma.array([0, 1, 1], mask=[0, 0, 1])}, "masked for row 2"),
        ({"labels": [0, np.ma.masked, 1]}, "masked for row 1"),
        ({"labels": [0, 1, np.nan]}, "NaN or infinity for row 2"),
        ({"labels": np.array([1j, 2j, 3j])}, "strings, numbers or booleans"),
        ({"data": [[0, 1], [np.nan, 0], [1, 1]]}, "data has NaN.* row 1"),
        ({"data": np.zeros((0, 2)), "labels": []}, "data has no rows"),
        ({"sample_weight": [1, 0, 1]}, "zero for every row of class 'b'"),
        ({"num_bases": 0}, "num_bases must be at least 1"),
        ({"ensemble_size": 0}, "ensemble_size must be at least 1"),
        ({"sphere": "ball"}, "sphere must be one of"),
        ({"whole_hull": True, "max_simplices": 2}, "need prune=True"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"data": np.eye(3), "labels": ["a", "b", "a"], "num_bases": 4} | change
    with pytest.raises(ValueError, match=message):
        asx.fit_classifier(KEY, **arguments)


def test_traced_labels_are_refused():
    with pytest.raises(ValueError, match="must be constants"):
        jax.jit(lambda labels: asx.fit_classifier(KEY, np.eye(3), labels, 4))(np.arange(3))


@pytest.mark.exhaustive
def test_semeion_at_the_papers_setting(data_dir):
    pixels, digits = asx.datasets.read_semeion(data_dir("semeion"))
    scores = []
    for seed in range(10):
        train, test = np.split(np.random.default_rng(seed).permutation(1593), [796])
        fitted = asx.fit_classifier(jax.random.key(seed), pixels[train], digits[train], 10)
        scores.append(accuracy(fitted, pixels[test], digits[test]))
    assert np.mean(scores) >= 0.925  # the paper's 93.0%, less two standard errors of ten splits


def test_standardizing_undoes_a_change_of_units_and_shares_the_training(arcs, compilations):
    (data, classes), units = arcs(0), np.float32(2.0 ** np.arange(-12, 24, 6))
    with pytest.warns(asx.FitWarning, match="column 5 holds.*standardize=True"):
        raw = asx.fit_classifier(KEY, data * units, classes, 4)
    with compilations() as seen:
        scaled = asx.fit_classifier(
            KEY, data * units, classes, 4, "stereographic", standardize=True
        )
    assert not [name for name in seen if "job" in name]
    test, truth = arcs(1)
    assert accuracy(raw, test * units, truth) < 0.9 < 0.97 <= accuracy(scaled, test * units, truth)
