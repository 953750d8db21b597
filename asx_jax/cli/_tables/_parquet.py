"""Parquet files, through PyArrow."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from asx_jax._archive import as_damage
from asx_jax._runtime.checks import import_extra
from asx_jax._text.cells import to_text
from asx_jax.cli._memory import check_memory
from asx_jax.cli._tables._table import Layout, Table

if TYPE_CHECKING:
    import pyarrow

_PIECE_VALUES = 2**20
_BYTES_PER_CELL = 48  # a Python number, the pointer to it, and two copies as float64


def read_parquet(path: Path, layout: Layout, stream: bool) -> Iterator[Table]:
    """The table in a Parquet file: whole, or in pieces."""
    arrow, parquet = import_extra("pyarrow", "io"), import_extra("pyarrow.parquet", "io")
    if layout.samples_in == "columns":
        raise ValueError("--samples-in columns does not apply to a Parquet file")
    with open(path, "rb") as source, as_damage(arrow.ArrowException, OSError):
        file = parquet.ParquetFile(source)
        num_rows, width = file.metadata.num_rows, file.metadata.num_columns
        if not (num_rows and width):
            raise ValueError("it has no rows")
        if not stream:
            size = _BYTES_PER_CELL * num_rows * width
            check_memory(size, f"reading {num_rows:,} rows of {width:,} fields")
        before = 0
        for piece in file.iter_batches(_PIECE_VALUES // width + 1) if stream else [file.read()]:
            yield _as_table(piece, before, layout)
            before += piece.num_rows


def _as_table(piece: "pyarrow.Table | pyarrow.RecordBatch", before: int, layout: Layout) -> Table:
    types = import_extra("pyarrow", "io").types

    def written(columns: list[int]) -> np.ndarray:
        cells = (cell for column in columns for cell in piece.column(column).to_pylist())
        plain = (x if type(x) in (int, float) else "" if x is None else to_text(x) for x in cells)
        return np.fromiter(plain, object).reshape(len(columns), -1).T

    if all(
        (types.is_integer(column.type) or types.is_floating(column.type)) and not column.null_count
        for column in piece.columns
    ):
        cells = np.stack([np.asarray(column, float) for column in piece.columns], axis=1)
    else:
        cells = written(list(range(piece.num_columns)))
    rows, columns = range(before + 1, before + len(cells) + 1), range(1, piece.num_columns + 1)
    names = tuple(map(to_text, piece.schema.names))
    return Table(
        cells, rows, columns, names, layout.decimal, spelling=written, continues=before > 0
    )
