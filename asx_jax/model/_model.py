"""A fitted model."""

import dataclasses

import jax

from asx_jax._runtime import checks
from asx_jax.complex import SimplexComplex
from asx_jax.sphere import SphereMap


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
