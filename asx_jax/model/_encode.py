"""Data to its place on the complex, and back."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import dot
from asx_jax._runtime import ArrayLike, Rows, call, checks
from asx_jax.complex import SimplexComplex, bucketed, nearest
from asx_jax.model._data_space import push_out
from asx_jax.model._model import Model, check_model
from asx_jax.projection import Status, to_dense
from asx_jax.sphere import SphereMap, from_sphere_rows, to_sphere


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

    Example:
        >>> import asx_jax as asx
        >>> model = asx.fit(jax.random.key(0), [[3, 0, 0], [0, 3, 0], [0, 0, 3]], 3, "normalize")
        >>> encoding = encode(model, [0, 4, 3])
        >>> round(float(encoding.length), 3), round(float(encoding.sq_distance), 3)
        (5.0, 0.4)
    """
    check_model(model)
    points, length = to_sphere(model.sphere, checks.by_name(data, model.feature_names))
    hit = nearest(model.complex, points)
    return Encoding(hit.simplex, hit.weights, length, hit.sq_distance, hit.status)


def decode(model: Model, encoding: Encoding) -> jax.Array:
    """The data (..., d) that an encoding stands for. A row with `Status.INVALID` gives NaN.

    "center" and "normalize" scale the point of the simplex by the row's length. "stereographic"
    moves it out to the sphere first, since only there is the map undone.

    Example:
        >>> import asx_jax as asx
        >>> model = asx.fit(jax.random.key(0), [[3, 0, 0], [0, 3, 0], [0, 0, 3]], 3, "normalize")
        >>> [round(x) for x in decode(model, encode(model, [0, 4, 3])).tolist()]
        [0, 5, 0]
    """
    check_model(model)
    checks.check_type(encoding, "encoding", Encoding, "encode")
    num_simplices, slots = model.complex.mask.shape
    weights = checks.as_points(encoding.weights, "encoding.weights", slots)
    batch = weights.shape[:-1]
    for name in ("simplex", "length", "status"):
        if (shape := np.shape(getattr(encoding, name))) != batch:
            raise ValueError(f"encoding.{name} must have shape {batch}, not {shape}")
    checks.check_indices(encoding.simplex, "encoding.simplex", num_simplices, "simplices")
    rows = Rows((encoding.simplex, weights, encoding.length, encoding.status), len(batch))
    return call(_decode_rows, model.sphere, bucketed(model.complex), rows)


def _decode_rows(
    sphere: SphereMap, complex: SimplexComplex, rows: tuple[jax.Array, ...]
) -> jax.Array:
    simplex, weights, length, status = rows
    points = dot(dense_weights(complex, simplex, weights), complex.bases.astype(weights.dtype))
    if sphere.kind == "stereographic":
        data = push_out(sphere, points, length)
    else:
        data = from_sphere_rows(sphere, (points, length))
    return jnp.where((status == Status.INVALID.value)[:, None], jnp.nan, data)


def dense_weights(complex: SimplexComplex, simplex: jax.Array, weights: jax.Array) -> jax.Array:
    """A weight for each basis (n, p), from barycentric `weights` (n, k) on the simplices (n,)."""
    return to_dense(complex.vertices[simplex, : weights.shape[1]], weights, len(complex.bases))


def reconstruct(model: Model, data: ArrayLike) -> jax.Array:
    """Each row of `data` (..., d) moved to its nearest simplex: `decode` after `encode`.

    The result has the model's columns, in the model's order. It is differentiable with respect to
    the data and the model. Under `jit`, a row that is not finite comes back as NaN.

    Example:
        >>> import asx_jax as asx
        >>> model = asx.fit(jax.random.key(0), [[3, 0, 0], [0, 3, 0], [0, 0, 3]], 3, "normalize")
        >>> [round(x) for x in reconstruct(model, [0, 4, 3]).tolist()]
        [0, 5, 0]
    """
    return decode(model, encode(model, data))
