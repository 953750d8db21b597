"""The arguments that the Dirichlet functions share."""

from typing import Any

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, checks


def as_slots(value: ArrayLike, name: str) -> Any:
    """`value` as a float array of shape (..., k)."""
    array = checks.as_float(value, name)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"{name} must have shape (..., k) with k >= 1, not {array.shape}")
    return array


def as_mask(value: ArrayLike | None, slots: int) -> Any:
    """`value` as a bool array of shape (..., slots); all True for None."""
    if value is None:
        return np.ones(slots, bool)
    mask = value if isinstance(value, jax.Array) else np.asarray(value)
    if mask.dtype.kind not in "biu" or mask.shape[-1:] != (slots,):
        raise ValueError(
            f"mask must be booleans of shape (..., {slots}), not {mask.dtype} of shape {mask.shape}"
        )
    return mask if mask.dtype == bool else mask != 0


def common_shape(**arrays: Any) -> tuple[int, ...]:
    """The shape (..., k) that the arrays broadcast to."""
    shapes = {name: array.shape for name, array in arrays.items()}
    try:
        if len({shape[-1] for shape in shapes.values()}) == 1:
            return np.broadcast_shapes(*shapes.values())
    except ValueError:
        pass
    listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    raise ValueError(f"these must share their last axis and broadcast together: {listed}")


def check_concentration(concentration: Any, mask: Any) -> None:
    """Refuse a slot in use that is not finite and positive."""

    def check(concentration: np.ndarray, mask: np.ndarray) -> None:
        used = np.where(mask, concentration, 1)
        _refuse(~(np.isfinite(used) & (used > 0)), "concentration must be finite and positive")

    checks.require(check, concentration, mask)


def check_weights(weights: np.ndarray, mask: np.ndarray) -> None:
    """Refuse a row that is no point of its simplex, even after scaling."""
    used = np.where(mask, weights, 0)
    _refuse(~(np.isfinite(used) & (used >= 0)), "weights must be finite and not negative")
    _refuse(mask & ~used.any(axis=-1, keepdims=True), "weights must not all be zero")


def _refuse(wrong: np.ndarray, rule: str) -> None:
    if wrong.any():
        row = np.argwhere(np.atleast_2d(wrong).any(axis=-1))[0].tolist()
        raise ValueError(f"{rule}; see row {row[0] if len(row) == 1 else tuple(row)}")
