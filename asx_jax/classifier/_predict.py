"""Prediction: the distance to each class, and the label of the nearest."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._runtime import ArrayLike, Rows, call, checks, padded_shape, resize
from asx_jax.classifier._classifier import Classifier, as_data, check_classifier, padded_width
from asx_jax.classifier._labels import as_top, decode_labels
from asx_jax.complex import SimplexComplex, nearest
from asx_jax.sphere import to_sphere

_FEWEST_CLASSES = 16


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

    Example:
        >>> import asx_jax as asx
        >>> classifier = asx.fit_classifier(jax.random.key(0), [[-1], [1]], ["west", "east"], 4)
        >>> [round(x, 3) for x in class_distances(classifier, [5]).sq_distance.tolist()]
        [0.0, 4.0]
    """
    data = as_data(classifier, data)
    points, _ = to_sphere(classifier.sphere, data)
    complexes, points = _padded(classifier, points)
    found = call(distances_on_sphere, complexes, Rows(points, data.ndim - 1))
    shape = (*data.shape[:-1], len(classifier.labels))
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
    check_classifier(classifier)
    top = as_top(top, classifier.labels)
    return decode_labels(classifier.labels, class_distances(classifier, data).sq_distance, top)


def _padded(classifier: Classifier, points: jax.Array) -> tuple[SimplexComplex, jax.Array]:
    """With empty classes and columns of zeros, so that similar classifiers share a program."""
    complexes, width = classifier.complexes, padded_width(len(classifier.sphere.center))
    bases, points = checks.same_dtype(checks.as_float(complexes.bases, "bases"), points)
    complexes = dataclasses.replace(complexes, bases=resize(bases, (None, None, None, width)))
    classes = padded_shape(bases, _FEWEST_CLASSES)
    complexes = jax.tree.map(lambda leaf: resize(leaf, classes), complexes)
    return complexes, resize(points, (*points.shape[:-1], width))


def distances_on_sphere(complexes: SimplexComplex, points: jax.Array) -> ClassDistances:
    """From points (n, d) on the sphere to complexes with the leading axes (C, R)."""

    def search(member: SimplexComplex) -> tuple[jax.Array, jax.Array]:
        hit = nearest(member, points)
        return hit.sq_distance, hit.status

    def skip(_: SimplexComplex) -> tuple[jax.Array, jax.Array]:
        return jnp.full_like(points[:, 0], jnp.inf), jnp.zeros_like(points[:, 0], jnp.int32)

    members = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), complexes)
    sq_distance, status = lax.map(lambda m: lax.cond(m.mask.any(), search, skip, m), members)
    by_class = sq_distance.reshape(*complexes.mask.shape[:2], len(points)).mean(axis=1)
    return ClassDistances(by_class.T, status.max(axis=0))
