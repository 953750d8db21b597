"""The first pass over the data: its moments, and a sample of bounded size."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from asx_jax.model._source import Chunk
from asx_jax.sphere import Moments, pooled_moments, weighted_moments

_SAMPLE_ROWS, _SAMPLE_FLOATS = 2**18, 2**26


class Outlier(NamedTuple):
    distance: float  # from the mean of its chunk
    number: int
    row: np.ndarray
    weight: float


class FirstPass(NamedTuple):
    """A weighted sample of the rows, and facts about them all."""

    rows: np.ndarray
    weight: np.ndarray
    total_weight: float
    moments: Moments[np.ndarray]
    num_rows: int
    farthest: Outlier


def sample_size(width: int) -> int:
    """How many rows of this width a fit keeps, by default."""
    return max(1024, min(_SAMPLE_ROWS, _SAMPLE_FLOATS // width))


def first_pass(
    chunks: Iterable[Chunk], max_rows: int | None, rng: np.random.Generator
) -> FirstPass:
    """Read the chunks once, and keep at most `max_rows` of the rows with weight, in order.

    Those of highest weight / uniform are kept, and reweighted so that sums over them are unbiased:
    the priority sampling of Duffield, Lund and Thorup. While all rows fit, that is all rows.
    """
    parts: list[tuple[np.ndarray, ...]] = []
    moments, count, total, threshold = None, 0, 0.0, 0.0
    farthest = Outlier(-1, 0, np.empty(0), 0)
    for rows, weight in chunks:
        numbers = count + np.flatnonzero(weight)
        count, size = count + len(rows), max_rows or sample_size(rows.shape[1])
        rows, weight = rows[weight > 0], weight[weight > 0]
        if not len(rows):
            continue
        new, totals = weighted_moments(rows, weight), np.array([total, weight.sum()])
        means, stds = np.stack([moments or new, new], axis=1)
        moments = new if moments is None else pooled_moments(means, stds, totals)
        total, distance = totals.sum(), abs(rows - new.mean.astype(rows.dtype)).max(axis=1)
        if distance[at := distance.argmax()] > farthest.distance:
            farthest = Outlier(distance[at], numbers[at], rows[at], weight[at])
        parts.append((rows, weight, weight / (1 - rng.random(len(weight)))))
        if sum(len(part[0]) for part in parts) > 1.25 * size:
            threshold = _keep_highest(parts, size, threshold)
    if moments is None:
        raise ValueError("sample_weight is zero for every row" if count else "data has no rows")
    threshold = _keep_highest(parts, size, threshold)
    rows, weight, _ = map(np.concatenate, zip(*parts, strict=True))
    return FirstPass(rows, np.maximum(weight, threshold), total, moments, count, farthest)


def _keep_highest(parts: list[tuple[np.ndarray, ...]], size: int, threshold: float) -> float:
    """Cut rows, weights and priorities to `size`, in place to hold one copy; give the threshold."""
    priority = np.concatenate([part[2] for part in parts])
    if len(priority) > size:
        threshold = max(threshold, np.partition(priority, -size - 1)[-size - 1])
        for index, part in enumerate(parts):
            parts[index] = tuple(array[part[2] > threshold] for array in part)
        parts[:] = [part for part in parts if len(part[0])]
    return threshold
