"""Rows of data as mixtures of a model's bases."""

import jax
import jax.numpy as jnp

from asx_jax._runtime import ArrayLike, Rows, call
from asx_jax.complex import SimplexComplex, bucketed
from asx_jax.model._encode import dense_weights, encode
from asx_jax.model._model import Model
from asx_jax.projection import Status


def basis_weights(model: Model, data: ArrayLike) -> jax.Array:
    """One weight for each basis: those of `encode`, and 0 for the bases off the row's simplex.

    The weights mix `model.complex.bases` on the sphere, so they say nothing of a row's length. They
    are differentiable with respect to the data and the model.

    Args:
        model: From `fit`, with p bases. `data_complex` gives those in the data's units.
        data: Shape (..., d), as for `encode`. Under `jit`, a row that is not finite gives NaN.

    Returns:
        Weights of shape (..., p), which are not negative and sum to 1.

    Example:
        >>> import asx_jax as asx
        >>> model = asx.fit(jax.random.key(0), [[3, 0, 0], [0, 3, 0], [0, 0, 3]], 3, "normalize")
        >>> sorted(round(weight, 2) for weight in basis_weights(model, [0, 4, 3]).tolist())
        [0.0, 0.0, 1.0]
    """
    place = encode(model, data)
    rows = Rows((place.simplex, place.weights, place.status), place.simplex.ndim)
    return call(_spread_out, bucketed(model.complex), rows)


def _spread_out(complex: SimplexComplex, rows: tuple[jax.Array, ...]) -> jax.Array:
    simplex, weights, status = rows
    invalid = (status == Status.INVALID.value)[:, None]
    return jnp.where(invalid, jnp.nan, dense_weights(complex, simplex, weights))
