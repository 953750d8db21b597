"""Applying a function to many rows: in chunks on the host, or shard by shard on a mesh."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax import _sharding
from asx_jax._compile import Program, is_staging, program
from asx_jax._runtime import checks

# Rows are padded to one of these, so that any number of row counts compiles few programs.
_CPU_CHUNKS = (64, 1024)
_ACCELERATOR_CHUNKS = (64, 1024, 8192, 65536)
_ALIGNMENT = 64  # XLA:CPU adopts a NumPy buffer without a copy if it is aligned so


def map_rows(
    f: Callable[..., Any],
    shared: Any,
    rows: Any,
    *,
    chunks: tuple[int, ...] = _CPU_CHUNKS,
    **static: Any,
) -> Any:
    """`f(shared, rows, **static)`, for an `f` that treats each row by itself.

    Args:
        f: A module-level function, so that its compilations are found again.
        shared: A pytree that every row reads.
        rows: A pytree of arrays of shape (n, ...).
        chunks: The ascending sizes that a CPU pads rows to. Costly rows want small ones.
        static: Hashable options of `f`.

    Returns:
        The result of `f`: a pytree of JAX arrays of shape (n, ...).
    """
    split = _sharding.find_split(rows, shared)
    if split is not None:
        return _sharding.map_shards(program(f, **static), split, shared, rows)
    if checks.is_traced(shared, rows) or is_staging():
        return program(f, **static)(shared, rows)
    return _in_chunks(program(f, **static), shared, rows, chunks)


class Placed(NamedTuple):
    """Points (n, d) and weights (n,) on their devices, padded with rows of weight 0."""

    rows: tuple[Any, Any]
    split: _sharding.Split | None

    def reduce(self, f: Callable[..., Any], shared: Any, **static: Any) -> Any:
        """`f(shared, rows, axes=..., **static)`, which combines its shards over `axes` itself."""
        axes = () if self.split is None else self.split.axes
        jitted = program(f, axes=axes, **static)
        if self.split is None:
            return jitted(shared, self.rows)
        return _sharding.on_shards(jitted, self.split, False, shared, self.rows)


def place_rows(points: Any, weight: Any, shared: Any = None, small: int = 256) -> Placed:
    """Prepare rows for a function of them all. Up to `small` of them are padded to no more."""
    split = _sharding.find_split((points, weight), shared)
    if checks.is_traced(points, weight) or not checks.is_on_host(points):
        multiple = 1 if split is None else split.size
        return Placed(_sharding.pad_rows((points, weight), multiple, "constant"), split)
    size = bucket(len(points))
    size = min(size, small) if len(points) <= small else size
    parts = 1 if split is None else split.size
    rows = tuple(dealt(np.asarray(leaf), parts, -(-size // parts)) for leaf in (points, weight))
    return Placed(to_device(rows) if split is None else _sharding.put(rows, split), split)


def reduce_rows(f: Callable[..., Any], shared: Any, points: Any, weight: Any, **static: Any) -> Any:
    """`Placed.reduce` in one call."""
    return place_rows(points, weight, shared).reduce(f, shared, **static)


def on_whole(f: Callable[..., Any], arguments: Any, **static: Any) -> Any:
    """`f(arguments, **static)`, jitted, for an `f` that needs all of them on each device."""
    split = _sharding.find_split(arguments)
    if split is None:
        return program(f, **static)(arguments)
    whole = program(_without_rows, inner=program(f, **static))
    return _sharding.on_shards(whole, _sharding.Split(split.mesh, ()), False, arguments, None)


def _without_rows(arguments: Any, _: None, *, inner: Program) -> Any:
    return inner(arguments)


def first_columns(array: Any, count: int) -> Any:
    """`array[:, :count]`. On the host it compiles nothing."""
    if checks.is_traced(array) or not checks.is_on_host(array):
        return array[:, :count]
    return to_device(np.asarray(array)[:, :count])


def bucket(count: int, smallest: int = 64) -> int:
    """The power of two that `count` is padded to, so that many counts share one program."""
    return max(smallest, 1 << (count - 1).bit_length())


def dealt(rows: np.ndarray, parts: int, size: int) -> np.ndarray:
    """`rows` cut evenly into `parts`, in order, each padded with zeros to `size`."""
    out = _aligned((parts, size, *rows.shape[1:]), rows.dtype, np.zeros)
    for target, part in zip(out, np.array_split(rows, parts), strict=True):
        target[: len(part)] = part
    return out.reshape(parts * size, *rows.shape[1:])


def in_blocks(f: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """`f(rows)` within one program, on at most `size` rows at a time, to bound its memory."""
    n = num_rows(rows)
    if n <= size:
        return f(rows)
    num_blocks = -(-n // size)
    size = -(-n // num_blocks)

    def cut(leaf: jax.Array) -> jax.Array:
        padding = [(0, num_blocks * size - n)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(num_blocks, size, *leaf.shape[1:])

    blocks = lax.map(f, jax.tree.map(cut, rows))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:n], blocks)


def num_rows(rows: Any) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def flatten_batch(array: Any, core_ndim: int) -> tuple[Any, tuple[int, ...]]:
    """An array (..., *core) as rows (n, *core), and the batch shape that was flattened."""
    batch_shape = array.shape[: array.ndim - core_ndim]
    return _reshape(array, len(batch_shape), (math.prod(batch_shape),)), batch_shape


def unflatten_batch(tree: Any, batch_shape: tuple[int, ...]) -> Any:
    """Give the rows of each leaf the batch shape that `flatten_batch` took away."""
    if len(batch_shape) == 1:
        return tree
    return jax.tree.map(lambda leaf: to_device(_reshape(leaf, 1, batch_shape)), tree)


def to_device(tree: Any) -> Any:
    """NumPy leaves as JAX arrays. This compiles nothing."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def _reshape(array: Any, num_axes: int, leading: tuple[int, ...]) -> Any:
    shape = (*leading, *array.shape[num_axes:])
    if shape == array.shape:
        return array
    # Reshaping a JAX array compiles a program for each shape. NumPy only makes a view.
    if not checks.is_traced(array) and checks.is_on_host(array):
        array = np.asarray(array)
    return array.reshape(shape)


def _in_chunks(f: Program, shared: Any, rows: Any, chunks: tuple[int, ...]) -> Any:
    leaves = jax.tree.leaves((shared, rows))
    on_cpu = all(map(checks.is_on_host, leaves)) and checks.is_on_host(jax.device_put(np.False_))
    sizes = chunks if on_cpu else _ACCELERATOR_CHUNKS
    n = num_rows(rows)
    size = next((size for size in sizes if n <= 4 * size), sizes[-1])
    rows = jax.tree.map(lambda x: np.asarray(x) if checks.is_on_host(x) else x, rows)
    shared = to_device(shared)

    def chunk(start: int) -> Any:
        return jax.tree.map(lambda leaf: _padded(leaf[start : start + size], size), rows)

    starts = range(0, max(n, 1), size)
    if not on_cpu:
        parts = [f(shared, chunk(start)) for start in starts]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:n], *parts)

    # XLA:CPU runs a loop on one core, so chunks go to threads. An executable that is already
    # compiled does not read the thread-local settings, such as x64, that they would lack.
    compiled = f.compiled(shared, chunk(0))
    out = jax.tree.map(lambda x: _aligned((n, *x.shape[1:]), x.dtype), compiled.out_info)
    x64 = checks.has_x64()

    def fill(start: int) -> None:
        with jax.enable_x64(x64):
            result = compiled(shared, chunk(start))
        for whole, part in zip(jax.tree.leaves(out), jax.tree.leaves(result), strict=True):
            whole[start : start + size] = np.asarray(part)[: n - start]

    run_in_threads(fill, starts)
    return to_device(out)


def run_in_threads(task: Callable[[Any], None], items: Any) -> None:
    """Call `task` on each item, on all the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, len(items))
    if workers <= 1:
        for item in items:
            task(item)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        list(pool.map(task, items))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C does not wait for the queue


def _padded(rows: Any, size: int) -> Any:
    """`rows` with the last repeated, so that the padding is as valid as the data."""
    if len(rows) == size:
        return rows
    xp = np if isinstance(rows, np.ndarray) else jnp
    padding = [(0, size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    return xp.pad(rows, padding, mode="edge" if len(rows) else "constant")


def _aligned(shape: tuple[int, ...], dtype: Any, allocate: Any = np.empty) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = allocate(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
