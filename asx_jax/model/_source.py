"""Reading the rows in even chunks, whole, mapped or streamed; and keeping a sample of them."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, Axes, checks, to_host
from asx_jax.dictionary import draw_rows, make_pool
from asx_jax.sphere import Moments, as_rounded, pooled_moments, weighted_moments

_CHUNK_ROWS, _CHUNK_FLOATS = 16384, 2**22
_SAMPLE_ROWS, _SAMPLE_FLOATS = 2**18, 2**26

Chunk = tuple[np.ndarray, np.ndarray]
Data = ArrayLike | Iterable[ArrayLike] | Callable[[], Iterable[ArrayLike]]


class Sample(NamedTuple):
    """The rows that a fit learns from, on the sphere."""

    points: jax.Array  # (n, width), perhaps with columns of zeros after the true ones
    weight: jax.Array  # (n,)
    length: jax.Array  # (n,): what the map divided out


class Source:
    """This process's rows. Iterating gives finite rows (m, d) with their weights (m,).

    The chunks do not depend on how the rows arrive, so neither does the fit.
    """

    def __init__(
        self, data: Data, sample_weight: ArrayLike | None = None, hashed: bool = False
    ) -> None:
        if isinstance(data, Iterator):
            raise ValueError(
                "data is an iterator, which can be read only once; pass a list of batches, "
                "an object with __iter__, or a function that returns a new iterator"
            )
        self._data: Any = data
        self._weight, self._hashed, self.digest = None, hashed, b""
        if sample_weight is not None:
            weight = to_host(checks.as_float(sample_weight, "sample_weight"))
            self._weight = checks.as_sample_weight(weight, weight.size, weight.dtype)
        if isinstance(data, jax.Array):
            self._data, self._weight = _own_rows(data, self._weight)
        self.feature_names: tuple[str, ...] | None = None
        self.num_rows: int | None = None  # known after the first pass

    def __iter__(self) -> Iterator[Chunk]:
        count = 0
        for rows in _rechunked(self._checked_batches()):
            checks.check_finite(rows, "data", count)
            weight = np.ones(len(rows)) if self._weight is None else self._weight[count:]
            count += len(rows)
            if len(weight) >= len(rows):
                chunk = rows, weight[: len(rows)].astype(np.float64)
                self.digest = digest(self.digest, *chunk) if self._hashed else b""
                yield chunk
        if self._weight is not None and len(self._weight) != count:
            raise ValueError(f"sample_weight must have shape ({count},), not {self._weight.shape}")
        if self.num_rows not in (None, count):
            raise ValueError(f"data gave {self.num_rows} rows, and {count} when read again")
        self.num_rows = count

    def _checked_batches(self) -> Iterator[np.ndarray]:
        first = None
        for batch in self._batches():
            if first is None and self.feature_names is None:
                self.feature_names = checks.column_names(batch)
            batch = checks.by_name(batch, self.feature_names)
            is_new = first is None and self.num_rows is None
            rows = np.asarray(as_rounded(batch) if is_new else checks.as_float(batch, "data"))
            if rows.ndim != 2 or rows.shape[1] == 0:
                raise ValueError(f"data must have shape (rows, columns), not {rows.shape}")
            first = rows[:0] if first is None else first
            if (width := rows.shape[1]) != first.shape[1]:
                raise ValueError(f"data has batches of {first.shape[1]} and {width} columns")
            yield rows.astype(first.dtype, copy=False)

    def _batches(self) -> Iterable[Any]:
        is_table = len(getattr(self._data, "shape", ())) == 2 or not is_stream(self._data)
        tables: Any = [self._data] if is_table else self._data
        for table in tables() if callable(tables) else tables:
            yield from dense_slices(table)


def dense_slices(table: Any) -> Iterator[Any]:
    """A `table` (n, d) a few rows at a time, so that a file or a sparse matrix is never whole."""
    if hasattr(table, "columns") or len(getattr(table, "shape", ())) != 2:
        yield table.toarray() if hasattr(table, "tocsr") else table
        return
    rows = table.tocsr() if hasattr(table, "tocsr") else table  # the format that slices by row
    size = _chunk_size(rows.shape[1])
    for start in range(0, max(rows.shape[0], 1), size):
        part = rows[start : start + size]
        yield part.toarray() if hasattr(part, "tocsr") else part


def is_stream(data: Any) -> bool:
    """Whether `data` gives batches, rather than being one table."""
    if isinstance(data, list | tuple):
        return not data or len(getattr(data[0], "shape", ())) == 2
    is_table = any(hasattr(data, name) for name in ("__array__", "columns", "toarray"))
    return not (is_table or isinstance(data, jax.Array | str | bytes)) and (
        callable(data) or isinstance(data, Iterable)
    )


def digest(*parts: bytes | np.ndarray) -> bytes:
    """A fingerprint of the contents of contiguous arrays."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part if isinstance(part, bytes) else part.data)
    return hasher.digest()


def _chunk_size(width: int) -> int:
    return max(64, min(_CHUNK_ROWS, _CHUNK_FLOATS // max(width, 1)))


def _rechunked(batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    chunk, filled = np.empty((0, 0)), 0
    for batch in batches:
        while len(batch):
            if filled == 0:
                chunk = np.empty((_chunk_size(batch.shape[1]), batch.shape[1]), batch.dtype)
            part, batch = np.split(batch, [len(chunk) - filled])
            chunk[filled : filled + len(part)] = part  # a copy: a loader may reuse its buffer
            filled = (filled + len(part)) % len(chunk)
            if filled == 0:
                yield chunk
    if filled:
        yield chunk[:filled]


def _own_rows(data: jax.Array, weight: np.ndarray | None) -> tuple[Any, np.ndarray | None]:
    """The rows of an array that this process holds, and their weights."""
    if data.is_fully_addressable or data.is_fully_replicated:
        return np.asarray(data), weight
    shards = sorted(data.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    shards = [shard for shard in shards if shard.replica_id == 0]
    if any(shard.data.shape[1:] != data.shape[1:] for shard in shards):
        raise ValueError("data that spans several processes must be sharded by row alone")
    if weight is not None:
        if len(weight) != len(data):
            raise ValueError(f"sample_weight must have shape ({len(data)},), not {weight.shape}")
        weight = np.concatenate([weight[:0], *(weight[shard.index[0]] for shard in shards)])
    return [np.asarray(shard.data) for shard in shards], weight


class Outlier(NamedTuple):
    distance: float  # from the mean of its chunk
    number: int
    row: np.ndarray
    weight: float


class FirstPass(NamedTuple):
    """A weighted sample of the rows, and facts about them all."""

    rows: np.ndarray
    weight: np.ndarray
    numbers: np.ndarray  # of the sample's rows among them all
    total_weight: float
    moments: Moments[np.ndarray]
    num_rows: int
    farthest: Outlier
    names: tuple[str, ...] | None = None  # what warnings call the columns


class _Kept(NamedTuple):
    rows: np.ndarray
    weight: np.ndarray
    numbers: np.ndarray
    priority: np.ndarray


def sample_size(width: int) -> int:
    """How many rows of this width a fit keeps, by default."""
    return max(1024, min(_SAMPLE_ROWS, _SAMPLE_FLOATS // width))


def first_pass(
    chunks: Iterable[Chunk], max_rows: int | None, rng: np.random.Generator, cap: int = _SAMPLE_ROWS
) -> FirstPass:
    """Read the chunks once, and keep at most `max_rows` of the rows with weight, in order.

    Those of highest weight / uniform are kept, and reweighted so that sums over them are unbiased:
    the priority sampling of Duffield, Lund and Thorup. While all rows fit, that is all rows.
    With no `max_rows` their width decides how many fit, up to `cap`.
    """
    parts: list[_Kept] = []
    moments, count, total, threshold = None, 0, 0.0, 0.0
    farthest = Outlier(-1, 0, np.empty(0), 0)
    for rows, weight in chunks:
        numbers = count + np.flatnonzero(weight)
        count, size = count + len(rows), max_rows or min(cap, sample_size(rows.shape[1]))
        rows, weight = rows[weight > 0], weight[weight > 0]
        if not len(rows):
            continue
        new, totals = weighted_moments(rows, weight), np.array([total, weight.sum()])
        means, stds = np.stack([moments or new, new], axis=1)
        moments = new if moments is None else pooled_moments(means, stds, totals)
        total, distance = totals.sum(), abs(rows - new.mean.astype(rows.dtype)).max(axis=1)
        if distance[at := distance.argmax()] > farthest.distance:
            farthest = Outlier(distance[at], numbers[at], rows[at], weight[at])
        parts.append(_Kept(rows, weight, numbers, weight / (1 - rng.random(len(weight)))))
        if sum(len(part.rows) for part in parts) > 1.25 * size:
            threshold = _keep_highest(parts, size, threshold)
    if moments is None:
        raise ValueError("sample_weight is zero for every row" if count else "data has no rows")
    threshold = _keep_highest(parts, size, threshold)
    rows, weight, numbers, _ = map(np.concatenate, zip(*parts, strict=True))
    return FirstPass(rows, np.maximum(weight, threshold), numbers, total, moments, count, farthest)


def _keep_highest(parts: list[_Kept], size: int, threshold: float) -> float:
    """Cut the parts to `size` rows, in place so as to hold one copy, and give the threshold."""
    priority = np.concatenate([part.priority for part in parts])
    if len(priority) > size:
        threshold = max(threshold, np.partition(priority, -size - 1)[-size - 1])
        for index, part in enumerate(parts):
            parts[index] = _Kept._make(array[part.priority > threshold] for array in part)
        parts[:] = [part for part in parts if len(part.rows)]
    return threshold


def draw_samples(sample: Sample, *, sizes: tuple[int, ...], axes: Axes) -> list[Sample]:
    """Smaller samples of these sizes, with rows from every device."""
    pool, samples = make_pool(sample.points, sample.weight, axes), []
    for size in sizes:
        rows, weight = draw_rows(jax.random.key(0), pool, size, axes)
        samples.append(Sample(pool.points[rows], weight, sample.length[rows]))
    return jax.lax.all_gather(samples, axes, tiled=True)
