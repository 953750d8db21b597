"""Padding with zeros, so that problems of similar sizes share one compiled program."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from asx_jax import _rows, _sharding
from asx_jax._runtime import checks

_FEWEST_ROWS, _FEWEST_COLUMNS = 1024, 32


def padded_rows(arrays: tuple[Any, ...], order: np.ndarray) -> tuple[Any, ...]:
    """The rows `order` of each array. On the host, zeros follow them up to one of few lengths."""
    if checks.is_traced(arrays):
        return tuple(jnp.asarray(array)[order] for array in arrays)
    size = _rows.bucket(len(order), _FEWEST_ROWS)
    return tuple(_rows.dealt(array[order], 1, size) for array in _sharding.to_host(arrays))


def padded_columns(points: Any) -> Any:
    """Narrow `points` (..., d) with columns of zeros added, which changes no distance."""
    if (spare := _FEWEST_COLUMNS - points.shape[-1]) <= 0:
        return points
    xp = jnp if checks.is_traced(points) or not checks.is_on_host(points) else np
    return xp.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, spare)])
