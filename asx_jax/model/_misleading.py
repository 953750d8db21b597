"""Signs in a table that its fit will mislead. Pixels, poses and spectra show none of them."""

import functools
from collections.abc import Callable

import numpy as np

from asx_jax._runtime import ArrayLike, checks
from asx_jax.model._source import FirstPass, Source, first_pass
from asx_jax.sphere import (
    FitWarning,
    Moments,
    SphereMap,
    column_limits,
    fit_warning,
    outlier_warnings,
    outside,
    some_rows,
    weighted_moments,
)

_FEWEST_ROWS = 20  # fewer are no evidence
_ROWS_KEPT = 1024


class TableWarning(FitWarning):
    """A `FitWarning` about the rows and columns themselves."""


_warning = functools.partial(fit_warning, category=TableWarning)


def examine(
    rows: np.ndarray, weight: np.ndarray, sphere: SphereMap, names: tuple[str, ...] | None
) -> None:
    """`warn_if_misleading` for rows (n, d) and weights (n,) that are all at hand."""
    seen = first_pass(Source(rows, weight), _ROWS_KEPT, np.random.default_rng(0))
    seen = seen._replace(names=names)
    if sphere.column_scale is not None and not _far_row(seen, sphere):
        seen, _ = without_outliers(seen)
    warn_if_misleading(seen, sphere)


def without_outliers(seen: FirstPass) -> tuple[FirstPass, Callable[[np.ndarray], np.ndarray]]:
    """What was `seen`, with each outlying cell named and replaced by the mean of its column's rest.

    One such cell would set its column's deviation, and so flatten the column and hide itself. The
    second result makes the same replacements in any rows (n, d).
    """
    rows, numbers, far = seen.rows, seen.numbers, seen.farthest
    if far.number not in numbers:
        rows, numbers = np.vstack([rows, far.row]), np.append(numbers, far.number)
    limits = column_limits(rows)
    is_outlier = outside(rows, limits)
    if not is_outlier.any():
        return seen, lambda rows: rows
    for warning in outlier_warnings(rows, is_outlier, numbers, seen.names, TableWarning):
        checks.warn(warning)
    moments = np.array(seen.moments)
    for column in np.flatnonzero(is_outlier.any(axis=0)):
        kept = ~is_outlier[: len(seen.rows), column]
        rest = weighted_moments(seen.rows[kept, column, None], seen.weight[kept])
        moments[:, column] = np.ravel(rest)

    def mend(rows: np.ndarray) -> np.ndarray:
        return np.where(outside(rows, limits), moments[0].astype(rows.dtype), rows)

    far = far._replace(row=mend(far.row))
    return seen._replace(rows=mend(seen.rows), moments=Moments(*moments), farthest=far), mend


def warn_if_misleading(seen: FirstPass, sphere: SphereMap) -> None:
    """Warn of whatever in the data that was `seen` will spoil a fit through the map `sphere`."""
    if len(seen.rows) < _FEWEST_ROWS:
        return
    culprit = _far_row(seen, sphere) or _id_column(seen, sphere) or _large_column(seen, sphere)
    for warning in filter(None, (culprit, _few_dimensions(seen, sphere))):
        checks.warn(warning)


def warn_if_negative(points: ArrayLike) -> None:
    """Warn if non-negative bases cannot come near the points (n, d). Noise about zero is fine."""
    rows = some_rows(np.asarray(points))
    fraction = np.square(np.minimum(rows, 0)).sum() / len(rows)
    if fraction > 0.1:
        cause = f"negative values hold {fraction:.0%} of the data's sum of squares"
        checks.warn(_warning(cause, "non-negative bases cannot describe those"))


def _far_row(seen: FirstPass, sphere: SphereMap) -> FitWarning | None:
    """One row holds half of the variance, or a few hold nearly all. They drag the mean away."""
    if sphere.kind == "normalize" and sphere.column_scale is None:
        return None  # this map fits nothing
    rows = some_rows(seen.rows)
    unit = 1.0 if sphere.column_scale is None else np.asarray(sphere.column_scale, np.float64)
    middle, far = np.median(rows, axis=0), seen.farthest
    typical = np.quantile(np.linalg.norm((rows - middle) / unit, axis=1), 0.9, method="lower")
    distance = np.linalg.norm((far.row - middle) / unit)
    spread = np.linalg.norm(seen.moments.std / unit)
    alone = distance * np.sqrt(2 * far.weight / seen.total_weight) > spread
    if not (distance > 10 * typical > 0 and (alone or spread > 3 * typical)):
        return None
    value = far.row[abs((far.row - middle) / unit).argmax()]
    return _warning(
        f"lies {distance / typical:,.0f} times as far out as most rows, so it dominates the fit",
        f"if its {value:g} marks a missing value or is an error, mend or {{remove_rows}}",
        row=int(far.number),
    )


def _id_column(seen: FirstPass, sphere: SphereMap) -> FitWarning | None:
    """Distinct integers that are nearly consecutive, or long codes among much smaller numbers."""
    rows = some_rows(seen.rows)
    (whole,) = np.nonzero((rows == rows.round()).all(axis=0))
    ordered = np.sort(rows[:, whole], axis=0)
    low, high = ordered[0], ordered[-1]
    is_code = (low >= 1e5) & (high < 10 * low) & (low > 100 * np.quantile(abs(rows).max(0), 0.25))
    is_count = high - low < 2 * seen.num_rows
    found = whole[np.diff(ordered, axis=0).all(axis=0) & (is_code | is_count)]
    if not 0 < len(found) <= min(2, rows.shape[1] // 2):  # many such columns are measurements
        return None
    remedy = "{leave_out}"
    if sphere.column_scale is None:
        remedy += ", or if it is a measurement pass {standardize}"
    cause = "looks like an id, with another integer in every row"
    return _warning(cause, remedy, column=int(found[0]), names=seen.names)


def _large_column(seen: FirstPass, sphere: SphereMap) -> FitWarning | None:
    """A column holds a third of what the map sees, and dwarfs the typical one."""
    mean, std = seen.moments
    size = np.hypot(mean, std) if sphere.kind == "normalize" else std
    largest = int(size.argmax())
    others = size[(std > 0) & (np.arange(len(size)) != largest)]
    if sphere.column_scale is not None or not len(others):
        return None
    fraction = 1 / np.sum((size / size[largest]) ** 2)
    if fraction < 1 / 3 or size[largest] < 20 * np.median(others):
        return None
    measure = "sum of squares" if sphere.kind == "normalize" else "variance"
    return _warning(
        f"holds {fraction:.1%} of the {measure}, so the fit will all but ignore the small columns",
        "if their units differ, pass {standardize}",
        column=largest,
        names=seen.names,
    )


def _few_dimensions(seen: FirstPass, sphere: SphereMap) -> FitWarning | None:
    """Dividing out the length leaves a circle of two columns, and two points of one."""
    mean, std = seen.moments
    width = np.count_nonzero(np.hypot(mean, std) if sphere.kind == "normalize" else std)
    if sphere.kind == "stereographic" or width not in (1, 2):
        return None
    left = "a sign of the one column" if width == 1 else "an angle of the two columns"
    return _warning(f'the "{sphere.kind}" map keeps only {left}', "pass {stereographic}")
