"""Maximum likelihood by Minka's Newton iteration, for all simplices at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide, relative
from asx_jax._runtime import ArrayLike, Weighted, call, checks
from asx_jax.dirichlet import _arguments
from asx_jax.dirichlet._distribution import is_point, log_weights

_LEAST_SPREAD = 5e-6  # bounds the concentrations' sum at 1e5 for each dimension
_NEWTON_STEPS = 12
_SHIFT = 8
_DIGAMMA_SERIES = (1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)


def fit(
    weights: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    simplex: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> jax.Array:
    """The concentrations that maximise the weighted sum of `log_density`, for each simplex.

    A weight of exactly 0 is read as 1e-4. Where the rows are all alike, or there is only one, the
    likelihood has no maximum; so the concentrations of a simplex sum to at most 1e5 times its
    dimension. Spare slots, lone vertices and simplices with no rows get 1, which is uniform.

    It works under `jit` and `vmap`, and has derivatives in `weights` and `sample_weight`.

    Args:
        weights: Shape (n, k): barycentric weights, which are scaled to sum to 1. Under `jit`, rows
            with a negative or non-finite entry, or with no such simplex, are left out.
        mask: The slots in use: shape (k,) for one simplex, by default all; or (T, k) for many.
        simplex: Shape (n,): for many simplices, the one that each row lies on, as `nearest` gives.
        sample_weight: Shape (n,).

    Returns:
        Concentrations in the shape of `mask`.

    Example:
        >>> weights = np.random.default_rng(0).dirichlet([2.0, 5.0, 1.0], 4000)
        >>> fit(weights).round().tolist()
        [2.0, 5.0, 1.0]

    References:
        Minka, *Estimating a Dirichlet distribution*, 2000.
    """
    weights = _arguments.as_slots(weights, "weights")
    if weights.ndim != 2 or not len(weights):
        raise ValueError(f"weights must have shape (n, k) with n >= 1, not {weights.shape}")
    mask = _arguments.as_mask(mask, weights.shape[1])
    simplex = _as_simplex(simplex, len(weights), mask)
    weight = checks.as_sample_weight(sample_weight, len(weights), weights.dtype)
    checks.require(_check_rows, weights, mask, simplex)
    return call(_fit, mask, Weighted((weights, simplex, weight), divided=False))


def _check_rows(weights: np.ndarray, mask: np.ndarray, simplex: np.ndarray) -> None:
    _arguments.check_weights(weights, np.atleast_2d(mask)[simplex])


def _as_simplex(simplex: ArrayLike | None, n: int, mask: Any) -> Any:
    if mask.ndim != (1 if simplex is None else 2) or not len(mask):
        raise ValueError(
            f"mask must have shape (k,) without simplex, and (T, k) with it, not {mask.shape}"
        )
    if simplex is None:
        return np.zeros(n, np.int32)
    simplex = simplex if isinstance(simplex, jax.Array) else np.asarray(simplex)
    if simplex.dtype.kind not in "iu" or simplex.shape != (n,):
        raise ValueError(
            f"simplex must be integers of shape ({n},), not {simplex.dtype} {simplex.shape}"
        )
    checks.check_indices(simplex, "simplex", len(mask), "rows of mask")
    return simplex


def _fit(mask: jax.Array, rows: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
    weights, simplex, weight = rows
    masks = jnp.atleast_2d(mask)
    used = masks.at[simplex].get(mode="clip")
    valid = is_point(weights, used) & jnp.isfinite(weight) & (weight > 0)
    valid &= (simplex >= 0) & (simplex < len(masks))
    weight = jnp.where(valid, weight, 0)[:, None]
    weight = relative(weight, lax.stop_gradient(weight.max()))
    logs = log_weights(weights, used & valid[:, None])
    mass = jax.ops.segment_sum(weight, simplex, len(masks))

    def mean(values: jax.Array) -> jax.Array:
        return divide(jax.ops.segment_sum(weight * values, simplex, len(masks)), mass)

    # Large concentrations hang on the last digits of the mean, which the first sum rounds away.
    mean_log = mean(logs)
    mean_log += mean(logs - mean_log.at[simplex].get(mode="clip"))
    return fit_mean_logs(mean_log, masks & (mass > 0)).reshape(mask.shape)


def fit_mean_logs(mean_log: jax.Array, mask: jax.Array) -> jax.Array:
    """The concentrations (T, k) under which the log weights have the means `mean_log` (T, k)."""
    size = mask.sum(axis=1, keepdims=True).astype(mean_log.dtype)
    fitted = mask & (size > 1)
    # A row with nothing to fit solves a harmless problem instead, and keeps gradients finite.
    live = fitted | (size <= 1)
    mean_log = jnp.where(fitted, mean_log, -jnp.log(2.0 * mask.shape[1]).astype(mean_log.dtype))

    def total(values: jax.Array) -> jax.Array:
        return jnp.where(live, values, 0).sum(axis=1, keepdims=True)

    # The geometric means of the weights sum to 1 - spread, and the precision is at most
    # dimension / (2 spread). Lowering them all alike is the Lagrange multiplier of a bound on it.
    log_sum = jax.nn.logsumexp(mean_log, axis=1, keepdims=True, where=live)
    spread = jnp.maximum(-log_sum, _LEAST_SPREAD)
    log_center = mean_log - log_sum

    def newton(_: int, alpha: jax.Array) -> jax.Array:
        precision = total(alpha)
        excess, slope = jax.jvp(_digamma_less_log, (alpha,), (jnp.ones_like(alpha),))
        sum_excess, sum_slope = jax.jvp(_digamma_less_log, (precision,), (jnp.ones_like(spread),))
        gradient = (log_center - jnp.log(alpha / precision)) + (sum_excess - excess - spread)
        # The Hessian is diagonal plus a constant, so Sherman and Morrison invert it. Its terms
        # 1 / trigamma(x) are nearly x, and cancel unless x is taken out of each.
        inverse = alpha / (1 + alpha * slope)
        sum_inverse = precision / (1 + precision * sum_slope)
        curvature = total(alpha * slope * inverse) - precision * sum_slope * sum_inverse
        step = (gradient + total(gradient * inverse) / curvature) * inverse
        return jnp.where(step > 0, alpha + step, alpha / (1 - jnp.minimum(step, 0) / alpha))

    precision = jnp.maximum(size - 1, 1) / (2 * spread)
    start = _inverse_digamma(log_center + jnp.log(precision))
    return jnp.where(fitted, lax.fori_loop(0, _NEWTON_STEPS, newton, start), 1)


def _digamma_less_log(x: jax.Array) -> jax.Array:
    """digamma(x) - log(x), about -1 / (2 x). Subtracting the two leaves no digit of it at 1e6."""
    inverse = 1 / (x + _SHIFT)
    series = jnp.zeros_like(x)
    for coefficient in _DIGAMMA_SERIES:
        series = (series + coefficient) * inverse**2
    return jnp.log1p(_SHIFT / x) - sum(1 / (x + i) for i in range(_SHIFT)) - inverse / 2 - series


def _inverse_digamma(y: jax.Array) -> jax.Array:
    """Minka's approximation."""
    return jnp.where(y < -2.22, -1 / (jnp.minimum(y, -2.22) + np.euler_gamma), jnp.exp(y) + 0.5)
