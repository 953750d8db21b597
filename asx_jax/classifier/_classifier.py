"""A classifier: what it holds, its distance to each class, and the label of the nearest."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._runtime import ArrayLike, Rows, call, checks, padded_rows, prefer_host, resize
from asx_jax.complex import (
    SearchIndex,
    SimplexComplex,
    index_complex,
    pad_complex,
    padded_slots,
    search,
)
from asx_jax.model import on_sphere
from asx_jax.projection import Schedule, register_result
from asx_jax.sphere import SphereMap, padded_columns, resize_points, resize_sphere

_FEWEST_CLASSES = 16
_CHUNKS = (64, 512)

Label = str | int | float | bool
Labels = ArrayLike | Sequence[Label]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Classifier:
    """One sphere map, and for each of C classes an ensemble of R complexes (one by default).

    Attributes:
        sphere: The map to the unit sphere, which all classes share.
        complexes: The complexes, stacked: every array has the leading axes (C, R), so `bases` is
            (C, R, p, d) and `vertices` is (C, R, T, k). Rows whose `mask` is all False are padding.
        labels: The C distinct labels, ascending. Class axes follow this order.
        snippet_length: The number of consecutive frames in a row, if the classifier was fitted to
            sequences; otherwise None.
        feature_names: The names of the data's columns, if it had any; otherwise None.
    """

    sphere: SphereMap
    complexes: SimplexComplex
    labels: tuple[Label, ...] = dataclasses.field(metadata={"static": True})
    snippet_length: int | None = dataclasses.field(default=None, metadata={"static": True})
    feature_names: tuple[str, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )


@register_result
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
    return nearest_labels(classifier, class_distances(classifier, data), top)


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


def index_classes(complexes: SimplexComplex) -> SearchIndex:
    """Prepare complexes with the leading axes (C, R). A class with no simplices is padding."""
    return jax.vmap(jax.vmap(index_complex))(complexes)


def search_all(index: SearchIndex, points: jax.Array, *, schedule: Schedule) -> ClassDistances:
    """From points (n, d) on the sphere to every class."""

    def solve(members: SearchIndex) -> tuple[jax.Array, jax.Array]:
        hits = lax.map(lambda member: search(member, points, schedule=schedule), members)
        return hits.sq_distance.mean(axis=0), hits.status.max(axis=0)

    def skip(_: SearchIndex) -> tuple[jax.Array, jax.Array]:
        return jnp.full_like(points[:, 0], jnp.inf), jnp.zeros_like(points[:, 0], jnp.int32)

    sq_distance, status = lax.map(lambda c: lax.cond(c.factors.mask.any(), solve, skip, c), index)
    return ClassDistances(sq_distance.T, status.max(axis=0))


def check_classifier(classifier: Classifier) -> None:
    """Refuse anything but one classifier."""
    checks.check_type(classifier, "classifier", Classifier, "fit_classifier")
    shape = classifier.complexes.mask.shape
    if len(shape) != 4 or shape[0] != len(classifier.labels):
        raise ValueError(
            f"classifier.complexes.mask must have shape ({len(classifier.labels)}, members, "
            f"simplices, slots), not {shape}; map over a stack of classifiers with vmap"
        )


def as_data(classifier: Classifier, data: ArrayLike) -> jax.Array | np.ndarray:
    """`data` as finite floats (..., d) in the classifier's columns."""
    check_classifier(classifier)
    data = checks.by_name(data, classifier.feature_names)
    return checks.as_points(data, "data", len(classifier.sphere.center))


def check_trained(bases: np.ndarray) -> None:
    if not np.isfinite(bases).all():
        raise ValueError("optimizer drove the bases to NaN or infinity; lower its rate")


def encode_labels(labels: Labels, count: int, unit: str) -> tuple[tuple[Label, ...], np.ndarray]:
    """The distinct labels in ascending order, and the class number (count,) of each `unit`."""
    checks.refuse_traced("labels set shapes, so under jit they must be constants", labels)
    # NumPy would turn the list ["a", 1] into strings, and the caller's labels would not come back.
    values = np.array(labels, object) if isinstance(labels, list | tuple) else np.asarray(labels)
    if values.shape != (count,):
        raise ValueError(
            f"labels must have shape ({count},), one for each {unit}, not {values.shape}"
        )
    if isinstance(labels, list | tuple | np.ma.MaskedArray):
        for index, label in enumerate(labels):
            if label is np.ma.masked:
                raise ValueError(f"labels is masked for {unit} {index}")
    if values.dtype.kind in "OT":
        items = [value.item() if hasattr(value, "item") else value for value in values]
        for index, item in enumerate(items):
            if not isinstance(item, str if isinstance(items[0], str) else int | float):
                raise ValueError(
                    f"labels must be all strings or all numbers, but {unit} {index} has {item!r}"
                )
        values = np.array(items)
    if values.dtype.kind not in "biufU":
        raise ValueError(f"labels must be strings, numbers or booleans, not {values.dtype}")
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        raise ValueError(f"labels has NaN or infinity for {unit} {finite.argmin()}")
    distinct, classes = np.unique(values, return_inverse=True)
    return tuple(distinct.tolist()), classes


def nearest_labels(
    classifier: Classifier, distances: ClassDistances, top: int | None
) -> np.ndarray | jax.Array:
    """The label (...) of the nearest class, or those (..., top) of the `top` nearest."""
    values, labels = prefer_host(distances.sq_distance), np.asarray(classifier.labels)
    if top is not None and checks.as_count(top, "top") > len(labels):
        raise ValueError(f"top is {top}, but the classifier has only {len(labels)} classes")
    checks.check_finite(values, "the distance to the classes")
    order = values.argmin(-1) if top is None else values.argsort(-1, stable=True)[..., :top]
    if not isinstance(order, jax.Array):
        return labels[order]
    if labels.dtype.kind == "U" or (labels.astype(jnp.result_type(labels)) != labels).any():
        raise ValueError(
            f"a JAX array cannot hold the labels {labels.tolist()}: under jit, take the argmin of "
            "the distances, and look it up in classifier.labels afterwards"
        )
    return jnp.asarray(labels)[order]
