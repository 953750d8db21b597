"""Prediction: the distance to each class, and the label of the nearest."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, Rows, call, checks, known, padded_shape, resize
from asx_jax.classifier._classifier import Classifier, as_data, padded_width
from asx_jax.classifier._labels import as_top, decode_labels
from asx_jax.classifier._search import ClassDistances as ClassDistances
from asx_jax.classifier._search import index_classes, search_all, search_contenders
from asx_jax.complex import SimplexComplex
from asx_jax.sphere import to_sphere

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
    return _distances(classifier, as_data(classifier, data), search_all)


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
    found = None if top else _distances(classifier, data, search_contenders)
    if found is None or _is_in_doubt(classifier, found):
        found = _distances(classifier, data, search_all)
    return decode_labels(classifier.labels, found.sq_distance, top)


def _is_in_doubt(classifier: Classifier, found: ClassDistances) -> bool:
    """Whether the search's second stage, which is slow to compile, could change a winner."""
    arrays = [known(x, None) for x in (found.sq_distance, found.status, classifier.complexes.bases)]
    if any(array is None for array in arrays) or not np.isfinite(arrays[0]).all():
        return True
    sq_distance, status, bases = arrays
    gaps = np.diff(np.sort(sq_distance[status > 0])[:, :2])
    return bool((gaps < _CLOSE_CALL * max(1, np.square(bases).sum(axis=-1).max())).any())


def _distances(
    classifier: Classifier, data: np.ndarray | jax.Array, search: Callable[..., ClassDistances]
) -> ClassDistances:
    """Empty classes and columns of zeros are added, so that similar classifiers share programs."""
    arrays, width = (
        (classifier.complexes, to_sphere(classifier.sphere, data)[0]),
        padded_width(data.shape[-1]),
    )
    complexes, points = jax.tree.map(lambda leaf: known(leaf, leaf), arrays)  # NumPy pads faster
    bases, points = checks.same_dtype(checks.as_float(complexes.bases, "bases"), points)
    complexes = dataclasses.replace(complexes, bases=resize(bases, (None, None, None, width)))
    classes, batch = padded_shape(bases, _FEWEST_CLASSES), data.shape[:-1]
    index = call(index_classes, jax.tree.map(lambda leaf: resize(leaf, classes), complexes))
    rows = Rows(resize(points, (*batch, width)), len(batch), _CHUNKS)
    found = call(search, index, rows, schedule="auto")
    return ClassDistances(resize(found.sq_distance, (*batch, len(bases))), found.status)


def distances_on_sphere(complexes: SimplexComplex, points: jax.Array) -> ClassDistances:
    """From points (n, d) on the sphere to complexes with the leading axes (C, R)."""
    return search_all(index_classes(complexes), points, schedule="auto")
