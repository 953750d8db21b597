"""Writing a table, a batch at a time, so that no text in it can run as a formula."""

import collections
import csv
import io
import itertools
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from asx_jax._archive import replacing
from asx_jax._runtime.checks import import_extra
from asx_jax._text.writing import as_cell, printable

Batch = Sequence[np.ndarray]
"""One array of shape (m,) for each column."""

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_SHEET_ROWS, _SHEET_COLUMNS = 2**20 - 1, 2**14


def check_format(path: Path | None, num_rows: int, *more_suffixes: str) -> None:
    """Refuse, before any work is done, an output that `write_table` could not write."""
    suffixes = (*_DELIMITERS, ".xlsx", *more_suffixes)
    if path is not None and path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the output's name must end in one of {', '.join(suffixes)}")
    if path is not None and path.suffix.lower() == ".xlsx":
        import_extra("openpyxl", "io")
        if num_rows > _SHEET_ROWS:
            raise ValueError(f"{path}: a sheet cannot hold {num_rows:,} rows; write a .csv file")


def write_table(path: Path | None, names: Sequence[str] | None, batches: Iterable[Batch]) -> None:
    """Write CSV, TSV or xlsx by the suffix of `path`, atomically; or print CSV if it is None."""
    header = [] if names is None else [[np.array([name], object) for name in _distinct(names)]]
    batches = itertools.chain(header, batches)
    if path is None:
        return _write_text(sys.stdout, ",", batches)
    with replacing(path) as file:
        if path.suffix.lower() == ".xlsx":
            return _write_workbook(file, batches)
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        _write_text(text, _DELIMITERS[path.suffix.lower()], batches)
        text.detach()


def _distinct(names: Sequence[str]) -> Iterator[str]:
    """`names`, with a repeated one lengthened. The last keeps its name: results follow ids."""
    later = collections.Counter(names)
    for name in names:
        later[name] -= 1
        yield name + "_" * later[name]


def _strings(column: np.ndarray) -> list[str]:
    if column.dtype.kind in "biuf":
        # These are the shortest digits that read back the same. A masked cell stays empty.
        return np.ma.filled(column.astype(str), "").tolist()
    return [as_cell(str(cell)) for cell in column]


def _write_text(file: IO[str], delimiter: str, batches: Iterable[Batch]) -> None:
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    for batch in batches:
        writer.writerows(zip(*map(_strings, batch), strict=True))


def _write_workbook(file: IO[bytes], batches: Iterable[Batch]) -> None:
    # Not through pandas, which would store a text that starts with "=" as a formula.
    openpyxl = import_extra("openpyxl", "io")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("asx-jax")

    def cells(column: np.ndarray) -> list[Any]:
        if column.dtype.kind in "biuf":
            shortest = column.astype(str).astype(float) if column.dtype.kind == "f" else column
            return shortest.tolist()
        texts = [openpyxl.cell.WriteOnlyCell(sheet, printable(str(cell))) for cell in column]
        for cell in texts:
            cell.data_type, cell.quotePrefix = "s", True
        return texts

    num_rows = 0
    for batch in batches:
        num_rows += len(batch[0])
        if len(batch) > _SHEET_COLUMNS or num_rows > _SHEET_ROWS + 1:
            size = f"{num_rows:,} rows of {len(batch):,} columns"
            raise ValueError(f"a sheet cannot hold {size}; write a .csv file")
        for row in zip(*map(cells, batch), strict=True):
            sheet.append(row)
    book.save(file)
