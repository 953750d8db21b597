"""Prediction: the distance to each class, and the label of the nearest."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import lax

from asx_jax import _rows
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.classifier._classifier import Classifier, as_data, check_classifier
from asx_jax.classifier._labels import as_top, decode_labels
from asx_jax.classifier._padding import padded_columns
from asx_jax.complex import SimplexComplex
from asx_jax.complex._nearest import Finder
from asx_jax.sphere import to_sphere


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ClassDistances:
    """How far rows, or sequences, lie from each class.

    Attributes:
        sq_distance: Shape (..., C), in the order of `Classifier.labels`, measured on the sphere.
            It is infinite where the status is `INVALID`.
        status: Shape (...,), int32: the highest `Status` among the projections.
    """

    sq_distance: jax.Array
    status: jax.Array


def class_distances(classifier: Classifier, data: ArrayLike) -> ClassDistances:
    """The squared distance from each row, on the sphere, to the nearest simplex of each class.

    For an ensemble it is the mean over the members. It has derivatives with respect to the data
    and to `classifier.complexes.bases`.

    Args:
        classifier: From `fit_classifier`.
        data: Shape (..., d). A data frame's columns are matched by name. Under `jit`, a row that
            is not finite gets `Status.INVALID`, and leaves the other rows and their gradients be.
    """
    rows, batch_shape = _rows.flatten_batch(as_data(classifier, data), 1)
    points, _ = to_sphere(classifier.sphere, rows)
    return _rows.unflatten_batch(distances_on_sphere(classifier.complexes, points), batch_shape)


def classify(classifier: Classifier, data: ArrayLike, *, top: int | None = None) -> Any:
    """The label of the class whose nearest simplex is nearest. A tie goes to the lower label.

    Args:
        classifier: From `fit_classifier`.
        data: Shape (..., d), as for `class_distances`. Under `jit`, a row that is not finite ties
            for every class; `class_distances` gives its status.
        top: If given, rank this many classes, the nearest first.

    Returns:
        The caller's labels, of shape (...,) or (..., top), in a NumPy array. Under `jit` they are
        in a JAX array, so they must be numbers or booleans.
    """
    check_classifier(classifier)
    top = as_top(top, classifier.labels)
    return decode_labels(classifier.labels, class_distances(classifier, data).sq_distance, top)


def distances_on_sphere(complexes: SimplexComplex, points: Any) -> ClassDistances:
    """From points (n, d) on the sphere to complexes with the leading axes (C, R)."""
    bases, points = checks.same_dtype(checks.as_float(complexes.bases, "bases"), points)
    complexes = dataclasses.replace(complexes, bases=padded_columns(bases))
    points = padded_columns(points)
    if checks.is_traced(complexes, points) or not checks.is_on_host(points):
        return _rows.map_rows(_in_one_program, complexes, points)

    # Taking the complexes in turn prepares each once, and not again for every chunk of rows. It
    # also lets classifiers with different numbers of classes share their programs.
    complexes, shape = jax.tree.map(np.asarray, complexes), bases.shape[:2]
    members = (jax.tree.map(lambda leaf, at=at: leaf[at], complexes) for at in np.ndindex(shape))
    sq_distance, status = zip(*(_search(member, points) for member in members), strict=True)
    return _rows.to_device(_combine(np.stack(sq_distance), np.stack(status), shape))


def _in_one_program(complexes: SimplexComplex, points: jax.Array) -> ClassDistances:
    members = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), complexes)
    sq_distance, status = lax.map(lambda member: _search(member, points), members)
    return _combine(sq_distance, status, complexes.mask.shape[:2])


def _search(complex: SimplexComplex, points: Any) -> tuple[jax.Array, jax.Array]:
    hit = Finder(complex, complex.bases)(points)
    return hit.sq_distance, hit.status


def _combine(sq_distance: Any, status: Any, shape: tuple[int, ...]) -> ClassDistances:
    """Average the members of each class, given arrays (C * R, n) and `shape` (C, R)."""
    by_class = sq_distance.reshape(*shape, sq_distance.shape[1]).mean(axis=1)
    return ClassDistances(by_class.T, status.max(axis=0))
