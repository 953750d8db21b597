"""Data to its place on the complex, and back."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax import _rows
from asx_jax._linalg import dot
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.complex import nearest
from asx_jax.complex._complex import bucketed
from asx_jax.model._data_space import push_out
from asx_jax.model._model import Model, check_model
from asx_jax.projection import Status
from asx_jax.projection._derivative import to_dense
from asx_jax.sphere import to_sphere
from asx_jax.sphere._maps import lower_rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Encoding:
    """Rows of data as places on a complex.

    Attributes:
        simplex: Shape (...,), int32: each row's nearest simplex.
        weights: Shape (..., k): barycentric weights of `complex.vertices[simplex]`.
        length: Shape (...,): what the sphere map divided out.
        sq_distance: Shape (...,): from the row to the simplex, measured on the sphere.
        status: Shape (...,), int32: a `Status`.
    """

    simplex: jax.Array
    weights: jax.Array
    length: jax.Array
    sq_distance: jax.Array
    status: jax.Array


def encode(model: Model, data: ArrayLike) -> Encoding:
    """Map data to the sphere, and find each row's nearest simplex.

    Args:
        model: From `fit`.
        data: Shape (..., d). A DataFrame's columns are matched by name, if the model has names.
            Under `jit`, a row that is not finite gets `Status.INVALID`.
    """
    check_model(model)
    points, length = to_sphere(model.sphere, checks.by_name(data, model.feature_names))
    hit = nearest(model.complex, points)
    return Encoding(hit.simplex, hit.weights, length, hit.sq_distance, hit.status)


def decode(model: Model, encoding: Encoding) -> jax.Array:
    """The data (..., d) that an encoding stands for. A row with `Status.INVALID` gives NaN.

    "center" and "normalize" scale the point of the simplex by the row's length. "stereographic"
    moves it out to the sphere first, since only there is the map undone.
    """
    check_model(model)
    checks.check_type(encoding, "encoding", Encoding, "encode")
    num_simplices, slots = model.complex.mask.shape
    weights = checks.as_points(encoding.weights, "encoding.weights", slots)
    weights, batch_shape = _rows.flatten_batch(weights, 1)
    fields = {name: getattr(encoding, name) for name in ("simplex", "length", "status")}
    for name, field in fields.items():
        if np.shape(field) != batch_shape:
            raise ValueError(
                f"encoding.{name} must have shape {batch_shape}, not {np.shape(field)}"
            )
    simplex, length, status = (_rows.flatten_batch(field, 0)[0] for field in fields.values())
    if checks.is_readable(simplex):
        known = np.asarray(simplex)
        if ((known < 0) | (known >= num_simplices)).any():
            raise ValueError(f"encoding.simplex has an index outside the {num_simplices} simplices")
    shared = (model.sphere, model.complex.bases, bucketed(model.complex).vertices)
    data = _rows.map_rows(_decode_rows, shared, (simplex, weights, length, status))
    return _rows.unflatten_batch(data, batch_shape)


def _decode_rows(shared: Any, rows: Any) -> jax.Array:
    (sphere, bases, vertices), (simplex, weights, length, status) = shared, rows
    dense = to_dense(vertices[simplex, : weights.shape[1]], weights, len(bases))
    points = dot(dense, bases.astype(dense.dtype))
    if sphere.kind == "stereographic":
        data = push_out(sphere, points, length)
    else:
        data = lower_rows(sphere, (points, length))
    return jnp.where((status == Status.INVALID.value)[:, None], jnp.nan, data)


def reconstruct(model: Model, data: ArrayLike) -> jax.Array:
    """Each row of `data` (..., d) moved to its nearest simplex: `decode` after `encode`.

    The result has the model's columns, in the model's order. It is differentiable with respect to
    the data and the model. Under `jit`, a row that is not finite comes back as NaN.
    """
    return decode(model, encode(model, data))
