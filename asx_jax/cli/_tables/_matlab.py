"""MATLAB's files. What is not an array of numbers or of labels is passed over, with a note."""

import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from asx_jax._archive import Stored, as_damage
from asx_jax._runtime.checks import import_extra
from asx_jax._text.cells import to_text
from asx_jax.cli._memory import check_memory, format_size
from asx_jax.cli._messages import listed, note, quoted

if TYPE_CHECKING:
    import h5py

_Variables = Iterator[tuple[str, Stored | None]]
"""Each variable's name, and its array, or None if it cannot be read."""

# MATLAB's classes. Other programs write none.
_STRUCTS = ("", "struct")
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMBERS = ("", "double", "single", "logical", *_INTEGERS)


def mat_arrays(path: Path, start: bytes) -> dict[str, Stored]:
    """The arrays of the `.mat` file with those first 128 bytes. A struct's are `struct.field`."""
    is_hdf5 = start.startswith(b"MATLAB 7.3") or start[124:] in (b"\0\2IM", b"\2\0MI")
    variables = dict(_hdf5_variables(path) if is_hdf5 else _classic_variables(path))
    if skipped := [quoted(name) for name, array in variables.items() if array is None]:
        note(
            f"skipped what is not a plain array: {listed(skipped)}; in MATLAB, table2array turns "
            "a table into one"
        )
    return {name: array for name, array in variables.items() if array is not None}


def _classic_variables(path: Path) -> _Variables:
    """Before version 7.3. Each variable is parsed alone, so that an object spoils no other."""
    from scipy.io import matlab  # slow to import

    def load(part: IO[bytes]) -> dict[str, Any]:
        try:
            shapes = [shape for _, shape, kind in matlab.whosmat(part) if kind != "sparse"]
        except TypeError:  # an object, which declares no shape
            shapes = []
        size = sum(map(math.prod, shapes))
        check_memory(16 * size, f"reading {size:,} values")
        return matlab.loadmat(part)

    check_memory(2 * path.stat().st_size, f"reading {format_size(path.stat().st_size)}")
    # SciPy raises many kinds of error on a damaged file.
    with open(path, "rb") as file, as_damage(Exception), warnings.catch_warnings(action="ignore"):
        is_version_4 = matlab.matfile_version(file)[0] == 0
        parts = [file] if is_version_4 else [x for _, x in matlab.varmats_from_mat(file)]
        variables = [variable for part in parts for variable in load(part).items()]
    for name, value in variables:
        if isinstance(value, matlab.MatlabOpaque) and name == "None":
            name = to_text(value[0][0])  # SciPy leaves an object's name in its first field
        if not name.startswith("__"):
            yield from _leaves(name, value)


def _leaves(name: str, value: Any) -> _Variables:
    if hasattr(value, "toarray"):
        yield name, Stored(value.shape, value.dtype, value.toarray)
    elif type(value) is not np.ndarray:  # a table, a string array or another object
        yield name, None
    elif not value.size:
        return
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _leaves(f"{name}.{field}", value[field].item())
    elif not value.dtype.hasobject:
        yield name, Stored(value.shape, value.dtype, lambda: value)
    elif all(map(_is_label, value.flat)):
        texts = np.array([to_text(cell.item()) for cell in value.flat], str)
        yield name, Stored(texts.shape, texts.dtype, lambda: texts)
    else:
        yield name, None


def _is_label(cell: object) -> bool:
    return type(cell) is np.ndarray and cell.size == 1 and not cell.dtype.hasobject


def _hdf5_variables(path: Path) -> _Variables:
    """Version 7.3, which stores an array's axes reversed, and an object as a few numbers."""
    h5py = import_extra("h5py", "io")

    def load(name: str) -> np.ndarray:
        with h5py.File(path) as file:
            return file[name][()].T

    with as_damage(OSError, KeyError), h5py.File(path) as file:
        names: list[str] = []
        file.visit(names.append)
        for name in (name for name in names if not name.startswith("#")):
            item = file[name]
            if "MATLAB_empty" in item.attrs or _class_of(item.parent) not in _STRUCTS:
                continue  # an empty array holds its shape, and an object its private parts
            is_array = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf"
            if is_array and _class_of(item) in _NUMBERS:
                loader = functools.partial(load, name)
                yield name.replace("/", "."), Stored(item.shape[::-1], item.dtype, loader)
            elif not (isinstance(item, h5py.Group) and _class_of(item) in _STRUCTS):
                yield name.replace("/", "."), None


def _class_of(item: "h5py.HLObject") -> str:
    return to_text(item.attrs.get("MATLAB_class", ""))
