"""Classifying whole sequences by their snippets."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax import _rows, _sharding
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.classifier._classifier import Classifier, check_classifier
from asx_jax.classifier._fit import fit_classifier
from asx_jax.classifier._labels import as_top, decode_labels, encode_labels
from asx_jax.classifier._predict import ClassDistances, distances_on_sphere
from asx_jax.classifier._snippets import as_frames, cut
from asx_jax.projection import Status
from asx_jax.sphere import to_sphere

_GEOMETRIC_FLOOR = 1e-3


class _Snippets(NamedTuple):
    """The n snippets of m sequences, one sequence after another."""

    rows: Any  # (n, length * F)
    real: Any  # (n,): False for the spare rows that jit needs
    counts: np.ndarray  # (m,)


def fit_sequence_classifier(
    key: jax.Array,
    sequences: Any,
    labels: Any,
    num_bases: int,
    sphere: str = "center",
    *,
    snippet_length: int = 11,
    sample_weight: ArrayLike | None = None,
    **options: Any,
) -> Classifier:
    """Fit a classifier to the `snippets` of sequences, each of which has one label.

    Args:
        key: A random key.
        sequences: A list of m arrays (frames, ...) of any lengths, or one array (m, frames, ...)
            padded with frames of NaN. NaN also marks what was not tracked: see `snippets`.
        labels: Shape (m,): strings, numbers or booleans.
        num_bases: Bases for each class.
        sphere: The sphere map, as for `fit_sphere`.
        snippet_length: The number of consecutive frames in a snippet.
        sample_weight: Shape (m,): the weight of each snippet of a sequence.
        **options: The other keywords of `fit_classifier`.

    Example:
        >>> import asx_jax as asx
        >>> walks = [[0, 1, 2, 3, 4], [1, 2, 3], [4, 3, 2, 1], [3, 2, 1, 0]]
        >>> classifier = fit_sequence_classifier(
        ...     jax.random.key(0), walks, ["up", "up", "down", "down"], 4, snippet_length=2
        ... )
        >>> asx.classify_sequences(classifier, [[4, np.nan, 2, 1, 0], [2, 3]]).tolist()
        ['down', 'up']
    """
    snippet_length = checks.as_count(snippet_length, "snippet_length")
    rows, real, counts = _cut_all(sequences, snippet_length)
    names, classes = encode_labels(labels, len(counts), "sequence")
    owners = np.repeat(np.arange(len(counts)), counts)
    weight = checks.as_sample_weight(sample_weight, len(counts), rows.dtype)
    weight = (weight if checks.is_traced(weight) else _sharding.to_host(weight))[owners]
    row_labels, weight = np.asarray(names)[classes[owners]], weight * real.astype(rows.dtype)
    classifier = fit_classifier(
        key, rows, row_labels, num_bases, sphere, sample_weight=weight, **options
    )
    return dataclasses.replace(classifier, snippet_length=snippet_length)


def sequence_distances(
    classifier: Classifier, sequences: Any, *, mean: str = "arithmetic"
) -> ClassDistances:
    """The squared distance (m, C) from each of m sequences to each class.

    It is the mean of the `class_distances` of the sequence's snippets.

    Args:
        classifier: From `fit_sequence_classifier`.
        sequences: As for `fit_sequence_classifier`. Put a single sequence in a list. Under `jit`,
            one that has infinity, or a column with no number, gets `Status.INVALID`.
        mean: "arithmetic" is the paper's. "geometric" gives less say to snippets that are far from
            every class. It adds 0.001 to each distance first, so that no exact match decides alone.
    """
    checks.check_choice(mean, "mean", ("arithmetic", "geometric"))
    check_classifier(classifier)
    if (length := classifier.snippet_length) is None:
        raise ValueError("classifier was fitted to rows; use fit_sequence_classifier for sequences")
    rows, real, counts = _cut_all(sequences, length)
    if rows.shape[1] != len(classifier.sphere.center):
        raise ValueError(
            f"sequences must have frames of {len(classifier.sphere.center) // length} numbers, "
            f"not {rows.shape[1] // length}; put a single sequence in a list"
        )
    points, _ = to_sphere(classifier.sphere, rows)
    distances = distances_on_sphere(classifier.complexes, points)
    return _means(distances, real, counts, geometric=mean == "geometric")


def classify_sequences(
    classifier: Classifier, sequences: Any, *, top: int | None = None, mean: str = "arithmetic"
) -> Any:
    """One label for each sequence: that of the class with the least `sequence_distances`.

    Args:
        classifier: From `fit_sequence_classifier`.
        sequences: m sequences, as for `sequence_distances`.
        top: If given, rank this many classes, the nearest first.
        mean: As for `sequence_distances`.

    Returns:
        Labels of shape (m,) or (m, top), as from `classify`.
    """
    check_classifier(classifier)
    top = as_top(top, classifier.labels)
    sq_distance = sequence_distances(classifier, sequences, mean=mean).sq_distance
    return decode_labels(classifier.labels, sq_distance, top)


def _cut_all(sequences: Any, length: int) -> _Snippets:
    if not hasattr(sequences, "__len__") or getattr(sequences, "ndim", 1) == 0:
        raise ValueError(f"sequences must be a list or an array, not {type(sequences).__name__}")
    if len(sequences) == 0:
        raise ValueError("sequences is empty")
    if isinstance(sequences, jax.core.Tracer):
        rows, real = jax.vmap(lambda one: cut(as_frames(one, "a sequence"), length))(sequences)
        return _Snippets(lax.collapse(rows, 0, 2), real.ravel(), np.full(*real.shape))
    if isinstance(sequences, jax.Array):
        sequences = _sharding.to_host(sequences)

    parts = [cut(as_frames(one, f"sequences[{i}]"), length) for i, one in enumerate(sequences)]
    widths = [rows.shape[1] // length for rows, _ in parts]
    if (odd := np.flatnonzero(np.not_equal(widths, widths[0]))).size:
        raise ValueError(
            f"sequences[{odd[0]}] has frames of {widths[odd[0]]} numbers, "
            f"but sequences[0] has frames of {widths[0]}"
        )
    xp: Any = jnp if checks.is_traced(parts) else np
    if xp is np:
        parts = [(rows[real], real[real]) for rows, real in parts]
    rows, real = (xp.concatenate(column) for column in zip(*parts, strict=True))
    return _Snippets(rows, real, np.array([len(real) for _, real in parts]))


def _means(
    distances: ClassDistances, real: Any, counts: np.ndarray, *, geometric: bool
) -> ClassDistances:
    """Pool the distances (n, C) of the snippets that are `real` (n,) into sequences (m, C)."""
    owners = np.repeat(np.arange(len(counts)), counts)
    xp: Any = jnp if checks.is_traced(distances) else np
    if xp is np:
        distances = _sharding.to_host(distances)

    def pooled(values: Any, *, largest: bool = False) -> Any:
        if xp is np:
            return (np.maximum if largest else np.add).reduceat(values, np.cumsum(counts) - counts)
        reduce = jax.ops.segment_max if largest else jax.ops.segment_sum
        return reduce(values, owners, len(counts), indices_are_sorted=True)

    terms = xp.where(xp.isfinite(distances.sq_distance), distances.sq_distance, 0)
    terms = xp.log(terms + _GEOMETRIC_FLOOR) if geometric else terms
    weight = real.astype(terms.dtype)[:, None]
    means = pooled(weight * terms) / pooled(weight)
    means = xp.exp(means) if geometric else means
    status = pooled(xp.where(real, distances.status, 0), largest=True)
    spoiled = (status == Status.INVALID.value)[:, None]
    return _rows.to_device(ClassDistances(xp.where(spoiled, xp.inf, means), status))
