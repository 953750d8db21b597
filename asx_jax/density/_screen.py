"""Finding the columns, the cells and the rows that would spoil a density."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide, dot, norm
from asx_jax._runtime import checks
from asx_jax.density._covariance import moments
from asx_jax.density._student import rounding, whitening
from asx_jax.sphere import column_label, column_limits, fit_warning, outlier_warnings, outside

_COARSE = 1e3  # times its range from 0, beyond which a column is fitted about its mean
_TRIMMED, _CONCENTRATIONS, _RIDGE = 0.05, 3, 1e-3  # a share of the rows is trimmed, so many times
_FEWEST_PER_COLUMN, _LEAST_JUMP = 3, 2


def screen_cells(
    names: tuple[str, ...] | None, keep: bool, dtype: np.dtype, rows: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Rows (n, d) in `dtype`, less an origin (d,); that origin; and the columns' limits (2, d).

    Cells beyond the limits are named and become gaps, unless they are to `keep`. The origin is 0
    but for columns such as timestamps, whose digits it saves from rounding.
    """
    rows = np.where(weight[:, None] > 0, rows, np.nan).astype(np.result_type(rows.dtype, dtype))
    empty = np.flatnonzero(np.isnan(rows).all(axis=0))
    if empty.size:
        labels = checks.listed([column_label(int(column), names) for column in empty])
        raise ValueError(f"data has nothing observed in {labels}; leave such columns out")
    limits = None
    if not keep:
        limits, largest = column_limits(rows), np.finfo(dtype).max
        is_outlier = outside(rows, limits)
        for warning in outlier_warnings(rows, is_outlier, np.arange(len(rows)), names):
            checks.warn(warning)
        rows[is_outlier], limits = np.nan, limits.clip(-largest, largest).astype(dtype)
    mean, span = np.nanmean(rows, axis=0, dtype=float), np.nanmax(rows, 0) - np.nanmin(rows, 0)
    origin = np.where((span > 0) & (abs(mean) / _COARSE > span), mean, 0).astype(dtype)
    return (rows - origin).astype(dtype), origin, limits


def remoteness(rows: jax.Array, weight: jax.Array, distinct: jax.Array) -> jax.Array:
    """For a few of rows (n, d) far from all the others, how many times as far as most; else 0 (n,).

    Such rows would get a simplex of their own, and so an ordinary likelihood. As for cells, they
    begin at a jump: here in the Mahalanobis distance, under a covariance that they are no part of.
    That takes a number of `distinct` rows that is well above d.
    """
    variance, most = jnp.diagonal(moments(rows, weight)[1]), int(_TRIMMED * len(rows))
    trimmed = jnp.floor(_TRIMMED * jnp.sum(weight > 0).astype(rows.dtype)).astype(np.int32)

    def concentrate(core: jax.Array, turn: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        mean, covariance = moments(rows, core)
        # Trimming may take all of a rare label's rows, which would then be far. So a column that
        # has lost over half of its variance gets some back.
        lost = jnp.maximum(variance - 2 * jnp.diagonal(covariance), 0) + _RIDGE * variance
        whitener, _ = whitening(covariance + jnp.diag(lost + rounding(covariance)), alone=True)
        distance = jnp.where(weight > 0, norm(dot(rows - mean[None], whitener.T)), 0)
        distance = divide(distance, divide(dot(core, distance), core.sum()))
        tail = lax.top_k(distance, most + 1)[0]
        return jnp.where(distance > tail[trimmed], 0, weight), (distance, tail)

    distance, tail = (x[-1] for x in lax.scan(concentrate, weight, length=_CONCENTRATIONS)[1])
    is_jump = tail[:-1] > tail[1:] * jnp.maximum(_LEAST_JUMP, tail[1:])
    is_jump &= lax.iota(np.int32, most) < trimmed
    is_jump &= distinct >= _FEWEST_PER_COLUMN * len(variance)
    return jnp.where(distance >= jnp.min(tail[:-1], where=is_jump, initial=jnp.inf), distance, 0)


def warn_of_rows(remoteness: np.ndarray) -> None:
    """Name the farthest of the rows that have a `remoteness` (n,), and count the others."""
    if remoteness.any():
        others = np.count_nonzero(remoteness) - 1
        cause = f"lies {remoteness.max():,.0f} times as far out as most rows"
        cause += f", with {others:,} more like it" if others else ""
        remedy = "the density is fitted without such rows"
        checks.warn(fit_warning(cause, remedy, row=int(remoteness.argmax())))
