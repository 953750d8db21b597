"""Rows with gaps, their noise and a measurement's matrix, checked."""

from typing import Any

import numpy as np

from asx_jax._runtime import ArrayLike, checks
from asx_jax.density._density import MAX_COLUMNS, Density, check_density


def as_measured(
    density: Density, observed: ArrayLike, matrix: ArrayLike | None, noise: ArrayLike, name: str
) -> tuple[Any, Any, Any]:
    """What was observed (..., m), the matrix (m, d) or None, and the noise, in one dtype."""
    check_density(density)
    names, size = density.model.feature_names, len(density.center)
    dtypes = [density.mean.dtype]
    if matrix is None:
        observed, noise = checks.by_name(observed, names), checks.by_name(noise, names)
    else:
        matrix = checks.as_matrix(checks.by_name(matrix, names), "matrix")
        if matrix.shape[1] != size or len(matrix) > MAX_COLUMNS:
            raise ValueError(
                f"matrix must have shape (m, {size}) with m up to {MAX_COLUMNS:,}, "
                f"not {matrix.shape}"
            )
        size, dtypes = len(matrix), [*dtypes, matrix.dtype]
    values = checks.as_float(observed, name)
    if values.shape[-1:] != (size,):
        raise ValueError(f"{name} must have shape (..., {size}), not {values.shape}")
    dtype = np.result_type(values.dtype, *dtypes)
    values = values.astype(dtype)
    noise = checked_noise(values, noise, name)
    return values, None if matrix is None else matrix.astype(dtype), noise


def checked_noise(values: Any, noise: ArrayLike, name: str) -> Any:
    """The noise of `values` (..., m), as (m,) or in their shape. Both are checked."""
    given = checks.as_float(noise, "noise").astype(values.dtype)
    shape = values.shape if given.ndim > 1 else values.shape[-1:]
    lengths = zip(given.shape[::-1], shape[::-1], strict=False)
    if given.ndim > len(shape) or any(n not in (1, wanted) for n, wanted in lengths):
        raise ValueError(f"noise must broadcast to the shape {values.shape}, not {given.shape}")
    given = given.__array_namespace__().broadcast_to(given, shape)

    def refuse(faults: np.ndarray, cause: str) -> None:
        if faults.any():
            *row, column = np.argwhere(faults)[0].tolist()
            place = f"row {row[0] if len(row) == 1 else tuple(row)}, " if row else ""
            raise ValueError(cause.format(f"{place}column {column}"))

    def check_noise(values: np.ndarray, noise: np.ndarray) -> None:
        is_sound = (noise >= 0) & (noise < np.inf)
        refuse(~is_sound & ~np.isnan(values), "noise is negative or not finite in {}")

    infinite = f"{name} is infinite or too large for {values.dtype} in {{}}; mark a gap with NaN"
    checks.require(lambda values: refuse(np.isinf(values), infinite), values)
    checks.require(check_noise, values, given)
    return given
