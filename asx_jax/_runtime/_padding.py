"""Padding, so that many shapes share one program."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._runtime import _host

_ALIGNMENT = 64  # XLA:CPU adopts a NumPy buffer without a copy if it is aligned so


def bucket(count: int, smallest: int = 64) -> int:
    """The power of two that `count` is padded to."""
    return max(smallest, 1 << (count - 1).bit_length())


def padded_size(count: int, smallest: int = 32, step: int = 32) -> int:
    """What an eager call pads a number of bases, columns or slots to. Tracing gains nothing by it.

    Work grows with these, so the sizes rise by `step`, or by at most an eighth if that is more.
    """
    if _host.is_transformed():
        return count
    return smallest if count <= smallest else count + -count % max(step, bucket(count, 1) // 16)


def padded_rows(count: int, smallest: int = 64) -> int:
    """What an eager call pads a number of rows or simplices to."""
    return count if _host.is_transformed() else bucket(count, smallest)


def resize(array: Any, shape: tuple[int | None, ...], fill: float | None = 0) -> Any:
    """`array` with its leading axes cut or padded to `shape`, in which None keeps an axis.

    A `fill` of None repeats the last entry. A known array is resized in NumPy, since JAX would
    compile a program for each shape. What is on an accelerator, or divided by row, stays there.
    """
    sizes = [old if new is None else new for old, new in zip(array.shape, shape, strict=False)]
    if tuple(sizes) == array.shape[: len(sizes)]:
        return array
    is_divided = len(_host.devices_of(array)) > 1 and not array.is_fully_replicated
    stays = (is_divided and sizes[0] == len(array)) or _host.on_accelerator(array)
    known = _host.is_readable(array) and not stays
    cut = (_host.to_host(array) if known else array)[tuple(map(slice, sizes))]
    widths = [(0, new - old) for old, new in zip(cut.shape, sizes, strict=False)]
    widths += [(0, 0)] * (cut.ndim - len(widths))
    how: Any = {"mode": "edge"} if fill is None and cut.size else {"constant_values": fill or 0}
    out = (np if known else jnp).pad(cut, widths, **how)
    return _host.to_device(out, array) if isinstance(array, jax.Array) else out


def pad_evenly(rows: np.ndarray, parts: int, size: int) -> np.ndarray:
    """`rows` (n, ...) cut evenly into `parts`, in order, each padded with zeros to `size`."""
    out = aligned((parts, size, *rows.shape[1:]), rows.dtype, np.zeros)
    for target, part in zip(out, np.array_split(rows, parts), strict=True):
        target[: len(part)] = part
    return out.reshape(parts * size, *rows.shape[1:])


def num_rows(rows: Any) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def aligned(shape: tuple[int, ...], dtype: Any, allocate: Any = np.empty) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = allocate(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
