"""A fitted model, and its padded form, which models of many sizes share."""

import dataclasses
from typing import cast

import jax
import numpy as np

from asx_jax._runtime import checks, padded_size, resize
from asx_jax.complex import SimplexComplex, bucketed, check_complex, pad_complex
from asx_jax.sphere import SphereMap, padded_columns, point_width, resize_points, resize_sphere

FEWEST_BASES = 32
_FEWEST_SIMPLICES = 256
_NEUTRAL = (1, 0, 1, 1, 0)  # the fields of a correction that changes nothing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SpreadCorrection:
    """What keeps the data's spread in a model's samples, for p bases and T simplices.

    A length is a log-normal factor over `sum(weights / basis_length[vertices])`.

    Attributes:
        basis_length: Shape (p,): the typical length of a row that points at each basis.
        log_shift: Shape (T,): added to `log_length_mean`, it gives the factor's mean logarithm.
        std_ratio: Shape (T,): times `log_length_std`, it gives that logarithm's spread.
        column_gain: Shape (d,): scales each column of the samples about `column_mean`.
        column_mean: Shape (d,): the data's mean.
    """

    basis_length: jax.Array
    log_shift: jax.Array
    std_ratio: jax.Array
    column_gain: jax.Array
    column_mean: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A complex on the unit sphere, with the map that took the data there.

    Attributes:
        sphere: The fitted sphere map.
        complex: The T simplices and their coefficients.
        log_length_mean: Shape (T,): with `log_length_std`, the log-normal that has the mean and the
            mean square of the lengths that the map divided out of each simplex's rows.
        log_length_std: Shape (T,). Both are 0 for "stereographic", which divides nothing out.
        feature_names: The names of the data's columns, if it had any.
        correction: How lengths depend on direction, for `sample` and `data_complex`. It is left
            unused if the bases or the simplices are replaced by another number of them.
    """

    sphere: SphereMap
    complex: SimplexComplex
    log_length_mean: jax.Array
    log_length_std: jax.Array
    feature_names: tuple[str, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    correction: SpreadCorrection | None = None


def check_model(model: object) -> None:
    checks.check_type(model, "model", Model, "fit")


def padded_model(model: Model, fewest_slots: int = 8) -> Model:
    """A checked model with spare bases, simplices, slots and columns, and with a correction."""
    check_model(model)
    check_complex(model.complex)
    kind, num_columns = model.sphere.kind, len(model.sphere.center)
    num_bases, width = np.shape(model.complex.bases)
    if width != point_width(kind, num_columns):
        raise ValueError(
            f"bases of {width} numbers do not fit a {kind!r} map of {num_columns} columns"
        )
    shape = bucketed(model.complex, _FEWEST_SIMPLICES, fewest_slots).mask.shape
    sizes = padded_size(num_bases, FEWEST_BASES), shape, padded_columns(kind, num_columns)
    return resize_model(model, *sizes)


def resize_model(model: Model, num_bases: int, shape: tuple[int, ...], num_columns: int) -> Model:
    """`model` cut or padded, with no names. `shape` is that of the complex's mask."""
    bases = resize(checks.as_float(model.complex.bases, "complex.bases"), (num_bases,), None)
    complex = dataclasses.replace(
        pad_complex(model.complex, *shape),
        bases=resize_points(model.sphere.kind, bases, num_columns),
    )
    given = jax.tree.leaves(model.correction)
    if tuple(map(len, given)) != _field_lengths(model.complex, len(model.sphere.center)):
        given = [np.empty(0, bases.dtype)] * len(_NEUTRAL)
    fields = zip(given, _field_lengths(complex, num_columns), _NEUTRAL, strict=True)
    return Model(
        resize_sphere(model.sphere, num_columns),
        complex,
        resize(model.log_length_mean, shape[:1]),
        resize(model.log_length_std, shape[:1]),
        correction=SpreadCorrection(*(resize(x, (size,), fill) for x, size, fill in fields)),
    )


def correction_of(model: Model) -> SpreadCorrection:
    """The correction of a model from `padded_model`, which always has one."""
    return cast(SpreadCorrection, model.correction)


def _field_lengths(complex: SimplexComplex, num_columns: int) -> tuple[int, ...]:
    """Those of a correction that suits this complex."""
    return len(complex.bases), len(complex.mask), len(complex.mask), num_columns, num_columns
