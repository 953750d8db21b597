"""A fitted model."""

import dataclasses

import jax

from asx_jax._runtime import checks
from asx_jax.complex import SimplexComplex
from asx_jax.sphere import SphereMap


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
    """

    sphere: SphereMap
    complex: SimplexComplex
    log_length_mean: jax.Array
    log_length_std: jax.Array
    feature_names: tuple[str, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )


def check_model(model: object) -> None:
    checks.check_type(model, "model", Model, "fit")
