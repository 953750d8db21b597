"""Synthesis: a simplex, a place on it, and a length."""

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import divide, dot, norm
from asx_jax._runtime import Rows, bucket, call, checks, resize
from asx_jax.dirichlet import check_concentration, draw_weights
from asx_jax.model._encode import dense_weights, log_factor, push_out
from asx_jax.model._model import Model, correction_of, padded_model
from asx_jax.sphere import SphereMap, in_data_units

_REACH = 1.5


def sample(key: jax.Array, model: Model, n: int) -> jax.Array:
    """Draw new data from a model, in the data's own units.

    Each row picks a simplex by its probability, and barycentric weights from that simplex's
    Dirichlet. The point lies inside the sphere, so it is pushed out to it, given a length that
    suits its direction, and mapped back. Under "stereographic" a simplex may pass near the pole,
    which stands for infinity, so no row goes further from the centre than 1.5 times its simplex's
    furthest vertex. Last, a column whose spread would miss the data's by over 10% is rescaled.

    The draws are reparameterised: they have derivatives with respect to the bases, the
    concentrations, the lengths' parameters and the sphere map. The choice of simplex is discrete,
    so the derivative with respect to `probability` is 0.

    Args:
        key: A random key. With the same key, a larger `n` gives the same first rows.
        model: From `fit`.
        n: The number of rows. Under `jit` it is a static argument.

    Returns:
        Data of shape (n, d), with the model's columns.

    Example:
        >>> import asx_jax as asx
        >>> model = asx.fit(jax.random.key(0), [[3, 0, 0], [0, 3, 0], [0, 0, 3]], 3, "normalize")
        >>> sorted(round(x) for x in sample(jax.random.key(1), model, 1).tolist()[0])
        [0, 0, 3]
    """
    key, n = checks.as_key(key), checks.as_count(n, "n", minimum=0)
    padded = padded_model(model)
    check_concentration(model.complex.concentration, model.complex.mask)
    checks.require(_check_probability, model.complex.probability)
    rows = call(_sample_rows, key, padded, Rows(np.arange(n, dtype=np.uint32)))
    return resize(rows, (n, len(model.sphere.center)))


def _check_probability(probability: np.ndarray) -> None:
    if not (probability.min() >= 0 and 0 < probability.sum() < np.inf):
        raise ValueError("complex.probability must be finite, not negative, and not all zero")


def _sample_rows(key: jax.Array, model: Model, rows: jax.Array) -> jax.Array:
    complex, dtype = model.complex, model.complex.bases.dtype
    cumulative = jnp.cumsum(jnp.where(complex.mask.any(axis=1), complex.probability, 0))

    def draw(row: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        simplex_key, weights_key, length_key = jax.random.split(jax.random.fold_in(key, row), 3)
        level = cumulative[-1] * (1 - jax.random.uniform(simplex_key, dtype=cumulative.dtype))
        t = jnp.searchsorted(cumulative, level)
        # Some generators' draws depend on their shape, so that must not depend on the padding.
        k = complex.mask.shape[1]
        shape = (bucket(k, 8),)
        slots = (resize(leaf[t], shape) for leaf in (complex.concentration, complex.mask))
        weights = draw_weights(weights_key, *slots, shape=shape)[:k]
        return t, weights.astype(dtype), jax.random.normal(length_key, dtype=dtype)

    return place_draws(model, jax.vmap(draw)(rows))


def place_draws(model: Model, draws: tuple[jax.Array, ...]) -> jax.Array:
    """Data (n, d) from simplices (n,), barycentric weights (n, k) and standard normals (n,)."""
    (simplex, weights, normal), sphere, complex = draws, model.sphere, model.complex
    dense, (mean, std) = dense_weights(complex, simplex, weights), log_factor(model)
    correction = correction_of(model)
    factor = jnp.exp(mean[simplex] + std[simplex] * normal)
    length = factor / dot(dense, 1 / correction.basis_length)
    about_origin = SphereMap(jnp.zeros_like(sphere.center), sphere.scale, sphere.kind)
    points = dot(dense, complex.bases)
    offsets = push_out(about_origin, points, length.astype(points.dtype))
    if sphere.kind == "stereographic":
        corners = norm(push_out(about_origin, complex.bases, jnp.ones_like(complex.bases[:, 0])))
        reach = _REACH * jnp.where(complex.mask, corners[complex.vertices], 0).max(axis=1)[simplex]
        direction = divide(points[:, :-1], norm(points[:, :-1])[:, None])
        offsets = direction * jnp.minimum(norm(offsets), reach)[:, None]
    data = in_data_units(sphere, offsets)
    return data + (correction.column_gain[None] - 1) * (data - correction.column_mean[None])
