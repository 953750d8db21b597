"""Prediction: the distance to each class, and the label of the nearest."""

import dataclasses

import jax
import numpy as np

from asx_jax._runtime import (
    ArrayLike,
    Rows,
    call,
    checks,
    padded_rows,
    prefer_host,
    resize,
    to_host,
    with_shortcut,
)
from asx_jax.classifier._classifier import Classifier, as_data
from asx_jax.classifier._labels import as_top, decode_labels
from asx_jax.classifier._search import ClassDistances as ClassDistances
from asx_jax.classifier._search import index_classes, search_all, search_contenders
from asx_jax.complex import SearchIndex, pad_complex, padded_slots
from asx_jax.model import on_sphere
from asx_jax.sphere import padded_columns, resize_points, resize_sphere

_FEWEST_CLASSES = 16
_CHUNKS = (64, 512)
_CLOSE_CALL = 1e-3  # a hundred times the first stage's error, on the scale of the sphere


def class_distances(classifier: Classifier, data: ArrayLike) -> ClassDistances:
    """The squared distance from each row, on the sphere, to the nearest simplex of each class.

    For an ensemble it is the mean over the members. It has derivatives with respect to the data
    and to `classifier.complexes.bases`.

    Args:
        classifier: From `fit_classifier`.
        data: Shape (..., d). A data frame's columns are matched by name. Under `jit`, a row that
            is not finite gets `Status.INVALID`, and leaves the other rows and their gradients be.

    Example:
        >>> import asx_jax as asx
        >>> classifier = asx.fit_classifier(jax.random.key(0), [[-1], [1]], ["west", "east"], 4)
        >>> [round(x, 3) for x in class_distances(classifier, [5]).sq_distance.tolist()]
        [0.0, 4.0]
    """
    index, points = _prepare(classifier, as_data(classifier, data))
    found = call(search_all, index, Rows(points, points.ndim - 1, _CHUNKS), schedule="auto")
    shape = (*points.shape[:-1], len(classifier.labels))
    return ClassDistances(resize(found.sq_distance, shape), found.status)


def classify(
    classifier: Classifier, data: ArrayLike, *, top: int | None = None
) -> np.ndarray | jax.Array:
    """The label of the class whose nearest simplex is nearest. A tie goes to the lower label.

    Args:
        classifier: From `fit_classifier`.
        data: Shape (..., d), as for `class_distances`. Under `jit`, a row that is not finite ties
            for every class; `class_distances` gives its status.
        top: If given, rank this many classes, the nearest first.

    Returns:
        The caller's labels, of shape (...,) or (..., top), in a NumPy array. Under `jit` they are
        in a JAX array, so they must be numbers or booleans.

    Example:
        >>> import asx_jax as asx
        >>> classifier = asx.fit_classifier(jax.random.key(0), [[-1], [1]], ["west", "east"], 4)
        >>> classify(classifier, [[5], [-2]]).tolist()
        ['east', 'west']
    """
    data = as_data(classifier, data)
    top = as_top(top, classifier.labels)
    index, points = _prepare(classifier, prefer_host(data).reshape(-1, data.shape[-1]))

    def search(points: jax.Array, certify: bool = True) -> ClassDistances:
        options = {"top": top or 1, "schedule": "auto", "certify": certify}
        return call(search_contenders, index, Rows(points, 1, _CHUNKS), **options)

    def without_second_stage(points: jax.Array) -> tuple[ClassDistances, np.ndarray]:
        """That stage is slow to compile, and matters only to a close call."""
        found, bases = to_host((search(points, False), index.bases))
        nearest = np.sort(found.sq_distance[:, : len(classifier.labels)])[:, : (top or 1) + 1]
        gaps = np.diff(np.where(np.isfinite(nearest), nearest, 0))
        is_close = gaps < _CLOSE_CALL * max(1, np.square(bases).sum(axis=-1).max())
        return found, (found.status > 0) & is_close.any(axis=1)

    table = with_shortcut(search, without_second_stage, points).sq_distance
    table = table[:, : len(classifier.labels)].reshape(*data.shape[:-1], len(classifier.labels))
    return decode_labels(classifier.labels, table, top)


def _prepare(classifier: Classifier, data: np.ndarray | jax.Array) -> tuple[SearchIndex, jax.Array]:
    """The index and the points, padded so that similar classifiers share their programs."""
    kind, complexes = classifier.sphere.kind, prefer_host(classifier.complexes)
    bases, rows = checks.same_dtype(checks.as_float(complexes.bases, "bases"), data)
    num_columns = padded_columns(kind, data.shape[-1])
    classes, (count, slots) = padded_rows(len(bases), _FEWEST_CLASSES), complexes.mask.shape[2:]
    bases = resize(bases, (None, None, padded_slots(bases.shape[2])), None)
    complexes = dataclasses.replace(complexes, bases=resize_points(kind, bases, num_columns))
    complexes = pad_complex(complexes, count, padded_slots(slots))
    padded = jax.tree.map(lambda leaf: resize(leaf, (classes,)), complexes)
    points, _ = on_sphere(resize_sphere(classifier.sphere, num_columns), rows)
    return call(index_classes, padded), points
