"""Synthesis: a simplex, a place on it, and a length."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax import _rows
from asx_jax._linalg import divide, dot, norm
from asx_jax._runtime import checks
from asx_jax.dirichlet._arguments import check_concentration
from asx_jax.dirichlet._distribution import draw_weights
from asx_jax.model._data_space import bucketed_parts, push_out
from asx_jax.model._model import Model
from asx_jax.projection._derivative import to_dense
from asx_jax.sphere import SphereMap

_REACH = 1.5


def sample(key: jax.Array, model: Model, n: int) -> jax.Array:
    """Draw new data from a model, in the data's own units.

    Each row picks a simplex by its probability, and barycentric weights from that simplex's
    Dirichlet. The point lies inside the sphere, so it is pushed out to it, given a length from the
    simplex's log-normal, and mapped back. Under "stereographic" a simplex may pass near the pole,
    which stands for infinity, so no row goes further from the centre than 1.5 times its simplex's
    furthest vertex.

    The draws are reparameterised: they have derivatives with respect to the bases, the
    concentrations, the lengths' parameters and the sphere map. The choice of simplex is discrete,
    so the derivative with respect to `probability` is 0.

    Args:
        key: A random key. With the same key, a larger `n` gives the same first rows.
        model: From `fit`.
        n: The number of rows. Under `jit` it is a static argument.

    Returns:
        Data of shape (n, d), with the model's columns.
    """
    key, n = checks.as_key(key), checks.as_count(n, "n", minimum=0)
    shared = (key, *bucketed_parts(model))
    check_concentration(model.complex.concentration, model.complex.mask)
    _check_probability(model.complex.probability)
    return _rows.map_rows(_sample_rows, shared, np.arange(n, dtype=np.uint32))


def _check_probability(probability: jax.Array) -> None:
    if checks.is_readable(probability):
        known = np.asarray(probability)
        if not (known.min() >= 0 and 0 < known.sum() < np.inf):
            raise ValueError("complex.probability must be finite, not negative, and not all zero")


def _sample_rows(shared: Any, rows: jax.Array) -> jax.Array:
    key, sphere, complex, (log_mean, log_std) = shared
    dtype = complex.bases.dtype
    cumulative = jnp.cumsum(jnp.where(complex.mask.any(axis=1), complex.probability, 0))

    def draw(row: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        simplex_key, weights_key, length_key = jax.random.split(jax.random.fold_in(key, row), 3)
        level = cumulative[-1] * (1 - jax.random.uniform(simplex_key, dtype=cumulative.dtype))
        t = jnp.searchsorted(cumulative, level)
        weights = draw_weights(weights_key, complex.concentration[t], complex.mask[t])
        length = jnp.exp(log_mean[t] + log_std[t] * jax.random.normal(length_key, dtype=dtype))
        return t, weights.astype(dtype), length.astype(dtype)

    simplex, weights, length = jax.vmap(draw)(rows)
    vertices, mask = complex.vertices[simplex], complex.mask[simplex]
    points = dot(to_dense(vertices, weights, len(complex.bases)), complex.bases)
    if sphere.kind != "stereographic":
        return push_out(sphere, points, length)
    about_origin = SphereMap(jnp.zeros_like(sphere.center), sphere.scale, sphere.kind)
    corners = norm(push_out(about_origin, complex.bases, jnp.ones_like(complex.bases[:, 0])))
    reach = _REACH * jnp.where(mask, corners[vertices], 0).max(axis=1)
    offsets = _shortened(push_out(about_origin, points, length), reach)
    return sphere.center[None].astype(dtype) + offsets


def _shortened(vectors: jax.Array, longest: jax.Array) -> jax.Array:
    """Vectors (n, d), cut to at most the lengths (n,)."""
    length = norm(vectors)
    return vectors * jnp.where(length > longest, divide(longest, length), 1)[:, None]
