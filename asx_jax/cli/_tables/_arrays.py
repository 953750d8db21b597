"""Files of arrays. No pickle is opened, and no size is allocated unchecked."""

import dataclasses
import functools
import math
from collections.abc import Collection

import numpy as np

from asx_jax._archive import Stored
from asx_jax._text.cells import to_texts
from asx_jax.cli._memory import check_memory
from asx_jax.cli._messages import listed, note, quoted
from asx_jax.cli._tables._table import Layout, Table


def choose_array(arrays: dict[str, Stored], layout: Layout, reserved: Collection[str]) -> Table:
    """The chosen array, or the only matrix that is not `reserved` for labels or ids."""
    shown = listed([f"{quoted(name)} {array.shape}" for name, array in arrays.items()], 12)
    free = {name: array for name, array in arrays.items() if name not in reserved}
    matrices = [
        name
        for name, array in free.items()
        if array.dtype.names
        or (array.dtype.kind in "biufc" and sum(n > 1 for n in array.shape) > 1)
    ]
    candidates = (matrices or list(free)) if layout.array is None else [layout.array]
    if not candidates:
        raise ValueError("it holds no array of numbers")
    if len(candidates) > 1:
        raise ValueError(f"it holds several arrays: {shown}; pass --array NAME")
    if (chosen := candidates[0]) not in arrays:
        raise ValueError(f"it has no array {quoted(chosen)}, only {shown}")
    if layout.array is None and (others := [quoted(name) for name in free if name != chosen]):
        note(f"read the array {quoted(chosen)}, and not {listed(others)}")
    beside = {
        name: functools.partial(_read, array) for name, array in arrays.items() if name != chosen
    }
    return dataclasses.replace(as_table(_read(arrays[chosen]), layout), beside=beside)


def _read(array: Stored) -> np.ndarray:
    check_memory(2 * array.nbytes, f"reading an array of shape {array.shape}")
    return array.load()


def as_table(array: np.ndarray, layout: Layout) -> Table:
    """An array's first axis, or its last, as the rows of a table."""
    shape, names = array.shape, array.dtype.names
    if not array.ndim or not array.size:
        raise ValueError(f"its array has the shape {shape}, so no rows of numbers")
    if names and array.ndim == 1 and all(array.dtype[name].kind in "biufSU" for name in names):
        check_memory(40 * len(array) * len(names), f"reading {len(array):,} records")
        fields = [array[name] for name in names]
        fields = [to_texts(x) if x.dtype.kind == "S" else x.astype(object) for x in fields]
        cells = np.stack(fields, axis=1)
        return Table(cells, range(1, len(cells) + 1), range(1, len(names) + 1), names)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"its array holds {array.dtype}, not real numbers")
    transposed = layout.samples_in == "columns"
    if transposed:
        array = np.moveaxis(array, -1, 0)
    if array.ndim > 2:
        width = math.prod(array.shape[1:])
        note(f"read the shape {shape} as {len(array):,} samples of {width:,} values")
        if not array.flags.c_contiguous:
            check_memory(array.nbytes, "reordering it", "save it in C order with the samples first")
    cells = array.reshape(len(array), -1)
    rows, columns = (range(1, size + 1) for size in cells.shape)
    return Table(cells, rows, columns, transposed=transposed, shape=shape)
