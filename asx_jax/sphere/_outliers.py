"""Finding the cells that are typing errors, or codes for a missing value. This is NumPy.

A column is judged by its distinct values, so a code counts once however many cells it fills. Going
outwards from their median, the outliers begin at the first jump that the tail so far makes
implausible. A long tail that has no such jump, as incomes have, is left alone.
"""

import numpy as np

from asx_jax.sphere._warnings import FitWarning, fit_warning

_LEAST_JUMP, _JUMP_OF_FEW = 4, 40  # among m values, a factor in distance of 4 + 40 / m
_SHORT, _JUMP_OF_SHORT = 20, 100  # fewer cells show little of how far their column may go
_CODE_JUMP, _CODE_REPEATS = 3, 3
_FEW_CELLS, _FEW_SHARE = 3, 0.05  # more than both are a group of their own, unless they hold a code
_MOST_NAMED = 5


def column_limits(rows: np.ndarray) -> np.ndarray:
    """The limits (2, d), low and high, beyond which a cell of rows (n, d) is an outlier.

    NaN is ignored. A column of one or two values has none, and gets the largest floats.
    """
    largest = float(np.finfo(rows.dtype).max)
    limits = np.array([[-largest], [largest]]).repeat(rows.shape[1], axis=1)
    for index, column in enumerate(rows.T):
        values, counts = np.unique(column[~np.isnan(column)].astype(float), return_counts=True)
        if len(values) > 2:
            is_code = _looks_like_code(values) & (counts >= _CODE_REPEATS)
            low = -_upper_limit(-values[::-1], counts[::-1], is_code[::-1])
            if is_code[0] and 0 <= values[1] > values[0] + _LEAST_JUMP * np.median(np.diff(values)):
                low = max(low, values[0] / 2)  # the only negative value need not be far
            limits[:, index] = low, _upper_limit(values, counts, is_code)
    return limits.clip(-largest, largest).astype(rows.dtype)


def outside(rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Which cells of rows (n, d) are outliers, by the `limits` (2, d)."""
    return (rows < limits[0]) | (rows > limits[1])


def _looks_like_code(values: np.ndarray) -> np.ndarray:
    """Negative integers; 97 to 99.9, 970 to 999.9 and so on; and what overflows 16 bits."""
    size = abs(values)
    has_nines = (size > 9) & (np.log10(np.maximum(size, 1)) % 1 >= np.log10(9.69))
    return (values < 0) & (values == values.round()) | has_nines | (size >= 2**15 - 1)


@np.errstate(over="ignore")
def _upper_limit(values: np.ndarray, counts: np.ndarray, is_code: np.ndarray) -> float:
    """Where the outliers begin, above m distinct, ascending `values` (m,) with `counts` (m,)."""
    middle = np.median(values)
    distance = values - middle
    typical = np.quantile(abs(distance[distance != 0]), 0.5, method="lower")
    reach = np.maximum(distance, typical)
    least = _LEAST_JUMP + _JUMP_OF_FEW / len(values) if counts.sum() >= _SHORT else _JUMP_OF_SHORT
    # A tail that has come to k times the typical distance may well go on by another factor of k.
    allowed = reach * np.maximum(least, reach / typical)
    are_few = np.cumsum(counts[::-1])[::-1] <= max(_FEW_CELLS, _FEW_SHARE * counts.sum())
    is_jump = are_few[1:] & (distance[1:] > allowed[:-1])
    is_jump |= is_code[1:] & (distance[1:] > _CODE_JUMP * reach[:-1])
    if not is_jump.any():
        return middle + allowed[-1]
    last = is_jump.argmax()
    return middle + min(allowed[last], distance[last] / 2 + distance[last + 1] / 2)


def outlier_warnings(
    rows: np.ndarray,
    is_outlier: np.ndarray,
    numbers: np.ndarray,
    names: tuple[str, ...] | None,
    category: type[FitWarning] = FitWarning,
) -> list[FitWarning]:
    """A warning for each of the commonest values that are outliers (n, d) of rows (n, d).

    It names the first cell that holds the value, and calls the rows by their `numbers` (n,).
    """
    cells = np.argwhere(is_outlier)
    values, first, counts = np.unique(rows[is_outlier], return_index=True, return_counts=True)
    named, found = np.lexsort((first, -counts))[:_MOST_NAMED], []
    for each in named:
        (row, column), value = cells[first[each]], float(str(values[each]))  # its shortest digits
        rest = rows[~is_outlier[:, column], column]
        cause = f"holds {value:.10g}"
        more = counts[each] - 1
        if more:
            cause += ", as does 1 more cell" if more == 1 else f", as do {more:,} more cells"
        cause += f", while the column runs from {np.nanmin(rest):.7g} to {np.nanmax(rest):.7g}"
        if each == named[-1] and len(values) > len(named):
            cause += f" (of {len(values):,} such values, only {len(named)} are named)"
        remedy = "it is taken for an error: mend it, or if it marks a missing value {mark_missing}"
        place = {"row": int(numbers[row]), "column": int(column), "names": names}
        found.append(fit_warning(cause, remedy, value=value, category=category, **place))  # type: ignore[arg-type]
    return found
