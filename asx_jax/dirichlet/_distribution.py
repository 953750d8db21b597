"""The density of a padded Dirichlet, and draws from it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from asx_jax._linalg import divide
from asx_jax._runtime import ArrayLike, call, checks
from asx_jax.dirichlet import _arguments

# With 1e-4, draws for real poses are about as close to the faces as the poses themselves.
_ZERO_WEIGHT = 1e-4


def log_density(
    concentration: ArrayLike, weights: ArrayLike, mask: ArrayLike | None = None
) -> jax.Array:
    """The logarithm of the Dirichlet density, prod(weights ** (concentration - 1)) / B.

    On a face of the simplex the density is 0 or infinite. So, here as in `fit`, a weight of exactly
    0 is read as 1e-4, and each row is then scaled to sum to 1. A single vertex has density 1.

    Args:
        concentration: Shape (..., k), positive.
        weights: Shape (..., k): barycentric weights.
        mask: Shape (..., k): the slots in use; by default all. The three broadcast together.

    Returns:
        Shape (...,). Under `jit`, a row with a negative or non-finite entry gives NaN.

    Example:
        >>> round(float(jnp.exp(log_density([2.0, 2.0], [0.5, 0.5]))), 4)
        1.5
    """
    concentration, weights = checks.same_dtype(
        _arguments.as_slots(concentration, "concentration"), _arguments.as_slots(weights, "weights")
    )
    mask = _arguments.as_mask(mask, concentration.shape[-1])
    _arguments.common_shape(concentration=concentration, weights=weights, mask=mask)
    _arguments.check_concentration(concentration, mask)
    checks.require(_arguments.check_weights, weights, mask)
    return call(_log_density, concentration, weights, mask)


def _log_density(concentration: jax.Array, weights: jax.Array, mask: jax.Array) -> jax.Array:
    concentration, weights, mask = jnp.broadcast_arrays(concentration, weights, mask)
    valid = is_point(weights, mask) & _is_concentration(concentration, mask)
    mask &= valid[..., None]
    alpha = jnp.where(mask, concentration, 1)
    precision = jnp.where(mask.any(axis=-1), jnp.where(mask, alpha, 0).sum(axis=-1), 1)
    terms = jnp.where(mask, (alpha - 1) * log_weights(weights, mask) - gammaln(alpha), 0)
    return jnp.where(valid, gammaln(precision) + terms.sum(axis=-1), jnp.nan)


def is_point(weights: jax.Array, mask: jax.Array) -> jax.Array:
    """Which rows (..., k) of weights are finite, not negative, and not all zero."""
    weights = jnp.where(mask, weights, 0)
    some = (weights > 0).any(axis=-1) | ~mask.any(axis=-1)
    return some & (jnp.isfinite(weights) & (weights >= 0)).all(axis=-1)


def _is_concentration(concentration: jax.Array, mask: jax.Array) -> jax.Array:
    return (~mask | (jnp.isfinite(concentration) & (concentration > 0))).all(axis=-1)


def log_weights(weights: jax.Array, mask: jax.Array) -> jax.Array:
    """The logarithms (..., k) of weights, with exact zeros moved off the face; 0 in spare slots."""
    weights = jnp.where(mask, weights, 0)
    weights = divide(weights, weights.sum(axis=-1, keepdims=True))
    weights = jnp.where(mask & (weights == 0), _ZERO_WEIGHT, weights)
    return jnp.log(jnp.where(mask, divide(weights, weights.sum(axis=-1, keepdims=True)), 1))


def sample(
    key: jax.Array,
    concentration: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    shape: int | Sequence[int] = (),
) -> jax.Array:
    """Draw barycentric weights, reparameterised so that they have a derivative in `concentration`.

    Args:
        key: A random key.
        concentration: Shape (..., k), positive.
        mask: Shape (..., k): the slots in use; by default all. The two broadcast together.
        shape: Leading axes of independent draws.

    Returns:
        Weights of shape (*shape, ..., k), which sum to 1 and are exactly 0 in spare slots. Under
        `jit`, a row whose concentration is not finite and positive gives NaN.

    Example:
        >>> weights = sample(jax.random.key(0), [2.0, 6.0, 1.0], [True, True, False], shape=4000)
        >>> [round(mean * 4, 1) for mean in weights.mean(axis=0).tolist()]
        [1.0, 3.0, 0.0]
    """
    key, concentration = checks.as_key(key), _arguments.as_slots(concentration, "concentration")
    mask = _arguments.as_mask(mask, concentration.shape[-1])
    sizes = shape if isinstance(shape, Sequence | np.ndarray) else (shape,)
    leading = tuple(checks.as_count(size, "shape", minimum=0) for size in sizes)
    shape = (*leading, *_arguments.common_shape(concentration=concentration, mask=mask))
    _arguments.check_concentration(concentration, mask)
    return call(draw_weights, key, concentration, mask, shape=shape)


def draw_weights(
    key: jax.Array, concentration: jax.Array, mask: jax.Array, *, shape: tuple[int, ...]
) -> jax.Array:
    """Draws of a `shape` (..., k) that the two arrays broadcast to: gammas over their sum."""
    concentration, mask = jnp.broadcast_to(concentration, shape), jnp.broadcast_to(mask, shape)
    valid = _is_concentration(concentration, mask)[..., None]
    mask &= valid
    alpha = jnp.where(mask, concentration, 1)
    gamma_key, boost_key = jax.random.split(key)
    # Gamma(a) is Gamma(a + 1) times a uniform to the power 1 / a. Kept as a logarithm, that
    # neither underflows nor loses its derivative when a is small.
    log_gamma = jnp.log(jax.random.gamma(gamma_key, alpha + 1, dtype=alpha.dtype))
    log_gamma -= jax.random.exponential(boost_key, alpha.shape, alpha.dtype) / alpha
    lowest = jnp.finfo(alpha.dtype).min
    weights = jax.nn.softmax(jnp.where(mask, jnp.maximum(log_gamma, lowest / 2), lowest), axis=-1)
    return jnp.where(valid, jnp.where(mask, weights, 0), jnp.nan)
