"""Telling the caller that a fit may mislead."""

import functools

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, checks

_ROWS_EXAMINED = 1024


class FitWarning(UserWarning):
    """A fit ran, but its result may mislead. The message names the cause and the remedy.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=FitWarning):
        ...     warnings.warn("this is not shown", FitWarning)
    """


def column_label(column: int, names: tuple[str, ...] | None) -> str:
    return f"column {column if names is None else repr(names[column])}"


def some_rows(rows: np.ndarray) -> np.ndarray:
    """Enough of `rows` (n, d) to judge them by, evenly spaced, in float64."""
    return np.asarray(rows[:: max(1, len(rows) // _ROWS_EXAMINED)], np.float64)


def as_rounded(data: ArrayLike) -> np.ndarray | jax.Array:
    """`data` as floats, with a warning if float32 loses what varies in one of its columns."""
    given = checks.as_real(data, "data")
    rounded = checks.as_float(given, "data")
    if given.ndim == 2 and len(given) and given.dtype.itemsize >= 4 and given is not rounded:
        checks.require(functools.partial(_compare, checks.column_names(data)), given, rounded)
    return rounded


def _compare(names: tuple[str, ...] | None, given: np.ndarray, rounded: np.ndarray) -> None:
    given, copy = some_rows(given), some_rows(rounded)
    if not np.isfinite(copy).all():  # which gets an error of its own
        return
    mean, std = given.mean(axis=0), given.std(axis=0)
    lost = ((given - copy).std(axis=0) > 0.05 * std) & (std > 1e-12 * abs(mean))
    if lost.any():
        column = int(lost.argmax())
        checks.warn(
            f"{column_label(column, names)} varies by {std[column]:.2g} about {mean[column]:.3g}, "
            f"which {rounded.dtype} cannot resolve; subtract its mean, or set jax_enable_x64",
            FitWarning,
        )
