"""What a classifier holds."""

import dataclasses

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, checks
from asx_jax.classifier._labels import Label
from asx_jax.complex import SimplexComplex
from asx_jax.sphere import SphereMap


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
