"""Files of typed values: NumPy's, MATLAB's, Parquet and Excel's.

No pickle is opened, and no size is allocated unchecked.
"""

import dataclasses
import functools
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from asx_jax._archive import Stored, as_damage
from asx_jax._limits import check_memory, format_size
from asx_jax._runtime.checks import import_extra, listed
from asx_jax._text.cells import is_number, to_text, to_texts
from asx_jax.cli._messages import note, quoted
from asx_jax.cli._tables._grid import HEAD_ROWS, table_in_grid
from asx_jax.cli._tables._table import Table, TableFlags, Workbook, check_room

if TYPE_CHECKING:
    import h5py
    import pandas
    import pyarrow

_Variables = Iterator[tuple[str, Stored | None]]
"""Each variable's name, and its array, or None if it cannot be read."""

# MATLAB's classes. Other programs write none.
_STRUCTS = ("", "struct")
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMBERS = ("", "double", "single", "logical", *_INTEGERS)
_PIECE_VALUES = 2**20  # of a Parquet file that is streamed
_BYTES_PER_CELL = 48  # a Python number, the pointer to it, and two copies as float64

# For cells, Strict Open XML differs from the usual kind only in its namespaces.
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/(main|relationships)")
_USUAL = rb"schemas.openxmlformats.org/\1/2006/\2"


def choose_array(arrays: dict[str, Stored], flags: TableFlags) -> Table:
    """The chosen array, or the only matrix that holds neither the labels nor ids."""
    shown = listed([f"{quoted(name)} {array.shape}" for name, array in arrays.items()], 12)
    free = {name: array for name, array in arrays.items() if name not in (flags.label, *flags.id)}
    matrices = [
        name
        for name, array in free.items()
        if array.dtype.names
        or (array.dtype.kind in "biufc" and sum(n > 1 for n in array.shape) > 1)
    ]
    candidates = (matrices or list(free)) if flags.array is None else [flags.array]
    if not candidates:
        raise ValueError("it holds no array of numbers")
    if len(candidates) > 1:
        raise ValueError(f"it holds several arrays: {shown}; pass --array NAME")
    if (chosen := candidates[0]) not in arrays:
        raise ValueError(f"it has no array {quoted(chosen)}, only {shown}")
    if flags.array is None and (others := [quoted(name) for name in free if name != chosen]):
        note(f"read the array {quoted(chosen)}, and not {listed(others)}")
    beside = {name: functools.partial(_read, x) for name, x in arrays.items() if name != chosen}
    return dataclasses.replace(as_table(_read(arrays[chosen]), flags), beside=beside)


def _read(array: Stored) -> np.ndarray:
    check_room(2 * array.nbytes, f"an array of shape {array.shape}")
    return array.load()


def as_table(array: np.ndarray, flags: TableFlags) -> Table:
    """An array's first axis, or its last, as the rows of a table."""
    shape, names = array.shape, array.dtype.names
    if not array.ndim or not array.size:
        raise ValueError(f"its array has the shape {shape}, so no rows of numbers")
    if names and array.ndim == 1 and all(array.dtype[name].kind in "biufSU" for name in names):
        check_room(40 * len(array) * len(names), f"{len(array):,} records")
        fields = [array[name] for name in names]
        fields = [to_texts(x) if x.dtype.kind == "S" else x.astype(object) for x in fields]
        cells = np.stack(fields, axis=1)
        return Table(cells, range(1, len(cells) + 1), range(1, len(names) + 1), names)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"its array holds {array.dtype}, not real numbers")
    transposed = flags.samples_in == "columns"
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


def mat_arrays(path: Path, start: bytes) -> dict[str, Stored]:
    """The arrays of the `.mat` file with those first 128 bytes. A struct's are `struct.field`.

    pymatreader is no substitute. It gives a table of version 7.3 as an array of six integers, drops
    axes of length 1, and loads every variable without telling its size first.
    """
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
        check_room(16 * size, f"{size:,} values")
        return matlab.loadmat(part)

    check_room(2 * path.stat().st_size, f"{format_size(path.stat().st_size)}")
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


def read_parquet(path: Path, flags: TableFlags) -> Iterator[Table]:
    """The table in a Parquet file: whole, or in pieces."""
    arrow, parquet = import_extra("pyarrow", "io"), import_extra("pyarrow.parquet", "io")
    if flags.samples_in == "columns":
        raise ValueError("--samples-in columns does not apply to a Parquet file")
    with open(path, "rb") as source, as_damage(arrow.ArrowException, OSError):
        file = parquet.ParquetFile(source)
        num_rows, width = file.metadata.num_rows, file.metadata.num_columns
        if not (num_rows and width):
            raise ValueError("it has no rows")
        if not flags.stream:
            check_room(_BYTES_PER_CELL * num_rows * width, f"{num_rows:,} rows of {width:,} fields")
        pieces = file.iter_batches(_PIECE_VALUES // width + 1) if flags.stream else [file.read()]
        before = 0
        for piece in pieces:
            yield dataclasses.replace(_from_arrow(piece, before), source=lambda: path)
            before += piece.num_rows


def _from_arrow(piece: "pyarrow.RecordBatch", before: int) -> Table:
    types = import_extra("pyarrow", "io").types

    def written(columns: list[int]) -> np.ndarray:
        cells = (cell for column in columns for cell in piece.column(column).to_pylist())
        cells = ("" if cell is None else cell for cell in cells)
        return np.fromiter(cells, object).reshape(len(columns), -1).T

    are_numbers = all(types.is_integer(x) or types.is_floating(x) for x in piece.schema.types)
    if are_numbers and not any(column.null_count for column in piece.columns):
        cells = np.stack([np.asarray(column, float) for column in piece.columns], axis=1)
    else:
        cells = _plain(written(list(range(piece.num_columns))))
    rows, columns = range(before + 1, before + len(cells) + 1), range(1, piece.num_columns + 1)
    names = tuple(map(to_text, piece.schema.names))
    return Table(cells, rows, columns, names, spelling=written, continues=before > 0)


def read_workbook(path: Path, flags: TableFlags) -> Table:
    """The table on the chosen sheet, or on the only sheet that has one."""
    pandas = import_extra("pandas", "io")
    import_extra("openpyxl", "io")
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_room(3 * size, f"a workbook that unpacks to {format_size(size)}")
    # openpyxl warns about styles, which are not read.
    with warnings.catch_warnings(action="ignore", category=UserWarning), open(path, "rb") as file:
        with as_damage(Exception):  # openpyxl lets through whatever its XML parser raises
            book = pandas.ExcelFile(as_usual(file), engine="openpyxl")
            heads = {x: _plain(_sheet_cells(book, x, 4 * HEAD_ROWS)) for x in book.sheet_names}
        sheet = _choose_sheet(heads, flags.sheet)
        with as_damage(Exception):
            source = Workbook(path, sheet, _sheet_cells(book, sheet))
    grid = _plain(source.grid)
    flags.check_skip(len(grid))
    grid[[i for i in range(len(grid)) if flags.skips(i + 1)]] = ""
    return dataclasses.replace(table_in_grid(grid, flags), source=lambda: source)


def as_usual(file: IO[bytes]) -> IO[bytes]:
    """The workbook, or for Strict Open XML a copy that openpyxl can read."""
    with zipfile.ZipFile(file) as strict:
        if not _STRICT.search(strict.read("xl/workbook.xml")):
            return file
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as usual:
            for name in strict.namelist():
                usual.writestr(name, _STRICT.sub(_USUAL, strict.read(name)))
    return copy


def _sheet_cells(book: "pandas.ExcelFile", sheet: str, num_rows: int | None = None) -> np.ndarray:
    read = import_extra("pandas", "io").read_excel
    frame = read(book, sheet, header=None, dtype=object, na_filter=False, nrows=num_rows)
    return frame.to_numpy(object)


def _plain(cells: np.ndarray) -> np.ndarray:
    """Cells of any types as numbers and strings; dates and truth values are strings."""
    plain = np.frompyfunc(lambda cell: cell if type(cell) in (int, float) else to_text(cell), 1, 1)
    with np.errstate(invalid="ignore"):
        return plain(cells)


def _choose_sheet(heads: dict[str, np.ndarray], wanted: str | None) -> str:
    if not heads:
        raise ValueError("it has no sheet of cells that can be read; save it again as .xlsx or CSV")
    titles = listed([quoted(name) for name in heads], 20)
    if wanted is not None:
        numbered = {str(i + 1): name for i, name in enumerate(heads)}
        known = numbered | {name.casefold(): name for name in heads}
        if wanted.casefold() not in known:
            raise ValueError(f"it has no sheet {quoted(wanted)}, only {titles}")
        return known[wanted.casefold()]
    tables = [name for name, head in heads.items() if sum(map(is_number, head.flat)) > 1]
    if len(tables) > 1:
        raise ValueError(f"several of its sheets ({titles}) hold numbers; pass --sheet NAME")
    chosen = tables[0] if tables else next(iter(heads))
    if others := [quoted(name) for name, head in heads.items() if name != chosen and head.size]:
        note(f"read the sheet {quoted(chosen)}, and not {listed(others)}")
    return chosen
