import jax
import numpy as np
import pytest
from scipy.stats import gmean

import asx_jax as asx

KEY = jax.random.key(0)


def turns(seed, count=12, shortest=5):
    """Ragged walks (frames, 2) round one circle, which only their direction tells apart."""
    rng = np.random.default_rng(seed)
    labels = ["left", "right"] * (count // 2)
    sequences = []
    for label in labels:
        steps = np.arange(rng.integers(shortest, 14)) * (0.6 if label == "left" else -0.6)
        angles = rng.uniform(0, 2 * np.pi) + steps
        sequences.append(np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32))
    return sequences, labels


def padded(sequences, num_frames=14):
    widths = (((0, num_frames - len(one)), (0, 0)) for one in sequences)
    pairs = zip(sequences, widths, strict=True)
    return np.stack([np.pad(one, width, constant_values=np.nan) for one, width in pairs])


@pytest.fixture(scope="module")
def fitted():
    return asx.fit_sequence_classifier(KEY, *turns(0), 4, snippet_length=3)


def test_ragged_sequences_get_one_label_each(fitted):
    sequences, labels = turns(1)
    assert fitted.snippet_length == 3
    assert asx.classify_sequences(fitted, sequences).tolist() == labels
    assert asx.classify_sequences(fitted, sequences[:1], top=2).tolist() == [["left", "right"]]


def test_dropped_frames_and_sequences_shorter_than_a_snippet(fitted):
    sequences, labels = turns(2)
    for one in sequences:
        one[2] = one[3, 0] = np.nan
    assert asx.classify_sequences(fitted, sequences).tolist() == labels
    assert asx.classify_sequences(fitted, [one[[0, 1]] for one in sequences]).tolist() == labels


def test_the_distance_is_a_mean_over_the_snippets(fitted):
    sequences = turns(3, 4)[0]
    each = [asx.class_distances(fitted, asx.snippets(one, 3)).sq_distance for one in sequences]
    each = jax.tree.map(np.asarray, each)
    arithmetic = asx.sequence_distances(fitted, sequences).sq_distance
    geometric = asx.sequence_distances(fitted, sequences, mean="geometric").sq_distance
    np.testing.assert_allclose(arithmetic, [one.mean(axis=0) for one in each], atol=1e-5)
    np.testing.assert_allclose(geometric, [gmean(one + 0.001) for one in each], atol=1e-5)


def test_a_padded_array_fits_as_the_list_does(fitted):
    sequences, labels = turns(0)
    again = asx.fit_sequence_classifier(KEY, padded(sequences), labels, 4, snippet_length=3)
    np.testing.assert_array_equal(again.complexes.bases, fitted.complexes.bases)


def test_a_sequence_of_weight_zero_changes_nothing(fitted):
    sequences, labels = turns(0)
    more = [*sequences, 9 + sequences[0]], [*labels, "right"]
    weight = np.arange(13) < 12
    again = asx.fit_sequence_classifier(KEY, *more, 4, snippet_length=3, sample_weight=weight)
    np.testing.assert_allclose(again.complexes.bases, fitted.complexes.bases, atol=1e-6)


@pytest.mark.slow
def test_under_jit_padding_and_a_lost_sequence_leave_the_rest_alone(fitted, check_export):
    sequences = turns(4, 4, shortest=2)[0]
    batch = np.concatenate([padded(sequences), np.full((1, 14, 2), np.nan, np.float32)])

    def total(batch):
        distances = asx.sequence_distances(fitted, batch, mean="geometric")
        return distances.sq_distance[:4].sum(), distances

    gradient, distances = jax.tree.map(np.asarray, jax.jit(jax.grad(total, has_aux=True))(batch))
    expected = asx.sequence_distances(fitted, sequences, mean="geometric").sq_distance
    np.testing.assert_allclose(distances.sq_distance[:4], expected, atol=1e-5)
    assert distances.status.tolist() == [0, 0, 0, 0, asx.Status.INVALID]
    assert np.isfinite(gradient).all()
    np.testing.assert_array_equal(gradient.any(axis=2), ~np.isnan(batch).any(axis=2))
    check_export(jax.grad(total, has_aux=True), batch)


def test_bad_input_is_named(fitted, classifier):
    with pytest.raises(ValueError, match="sequences is empty"):
        asx.classify_sequences(fitted, [])
    with pytest.raises(ValueError, match="put a single sequence in a list"):
        asx.classify_sequences(fitted, np.ones((5, 2)))
    with pytest.raises(ValueError, match=r"sequences\[1\] has frames of 3 numbers"):
        asx.classify_sequences(fitted, [np.ones((5, 2)), np.ones((5, 3))])
    with pytest.raises(ValueError, match=r"sequences\[1\] is NaN in all frames"):
        asx.classify_sequences(fitted, [np.ones((5, 2)), np.full((5, 2), np.nan)])
    with pytest.raises(ValueError, match="mean must be one of"):
        asx.classify_sequences(fitted, [np.ones((5, 2))], mean="median")
    with pytest.raises(ValueError, match="fitted to rows"):
        asx.classify_sequences(classifier, [np.ones((5, 6))])
    with pytest.raises(ValueError, match="one for each sequence"):
        asx.fit_sequence_classifier(KEY, turns(0)[0], ["left"], 4)
