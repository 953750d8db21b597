"""A fitted density."""

import dataclasses
from typing import Any

import jax
import numpy as np

from asx_jax._runtime import checks
from asx_jax.model import Model, check_model

MAX_COLUMNS = 2048  # a row with gaps of its own costs the cube of this


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Density:
    """A mixture over rows of d numbers, with a Student-t for each of a model's T simplices.

    The Student-t of simplex t has 4 degrees of freedom. For `(row - center) / scale`, its location
    is `mean[t]` and its scale matrix is `shared.T @ shared + factor[t].T @ factor[t]`. Any values
    of `logits`, `mean`, `factor` and `shared` are valid, and they do not depend on the data's
    units, so an optimiser can tune them freely.

    Attributes:
        model: The model of the rows, with their gaps filled.
        center: Shape (d,): the columns' means.
        scale: Shape (d,): their standard deviations with `standardize`, and otherwise the root
            mean square of those.
        logits: Shape (T,): their softmax gives the simplices' probabilities.
        mean: Shape (T, d).
        factor: Shape (T, r, d): the r main directions in which each simplex's rows vary.
        shared: Shape (d, d): the root of the covariance that all the simplices add.
        temperature: Shape (): divides each simplex's log likelihood when `condition` weighs them.
        smoothing: Shape (4,): as `fit_density` chose it, or was given it. It is only a record.
        reach: Shape (): the largest length that the sphere map divided out of a training row.
    """

    model: Model
    center: jax.Array
    scale: jax.Array
    logits: jax.Array
    mean: jax.Array
    factor: jax.Array
    shared: jax.Array
    temperature: jax.Array
    smoothing: jax.Array
    reach: jax.Array


def check_density(density: Any) -> None:
    """Refuse anything but one well-formed density."""
    checks.check_type(density, "density", Density, "fit_density")
    check_model(density.model)
    if np.ndim(density.factor) != 3:
        raise ValueError("density.factor must have 3 axes; map over a stack of densities with vmap")
    count, width = len(density.model.complex.mask), len(density.model.sphere.center)
    shapes = {
        "center": (width,),
        "scale": (width,),
        "logits": (count,),
        "mean": (count, width),
        "factor": (count, density.factor.shape[1], width),
        "shared": (width, width),
        "temperature": (),
        "reach": (),
    }
    checks.check_fields(density, "density", shapes)
