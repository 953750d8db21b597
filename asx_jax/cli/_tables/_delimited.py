"""Delimited text. NumPy reads plain numbers, with no extra; pandas reads the rest."""

import csv
import dataclasses
import io
import re
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from asx_jax._runtime.checks import import_extra
from asx_jax.cli._memory import check_memory, format_size
from asx_jax.cli._messages import counted, listed, note, quoted
from asx_jax.cli._tables._cells import is_number, to_number
from asx_jax.cli._tables._grid import column_names, note_passed_over, rest_of_table, table_in_grid
from asx_jax.cli._tables._header import HEAD_ROWS, find_header
from asx_jax.cli._tables._lines import Lines, read_lines
from asx_jax.cli._tables._table import Layout, Table

_PIECE_BYTES = 2**22
_COMMENT_SIGNS = ("#", "%", "```")
_BYTES_PER_STRING = 80  # a short Python string, and the pointers to it


def read_text(path: Path, layout: Layout, stream: bool) -> Iterator[Table]:
    """The table in a text file: whole, or in pieces that follow the layout of the first."""
    size = path.stat().st_size
    if not stream:
        check_memory(5 * size, f"reading {format_size(size)} of text")
    elif layout.samples_in == "columns":
        raise ValueError("text with --samples-in columns cannot be read with --stream")
    pieces = read_lines(path, layout.encoding, _PIECE_BYTES if stream else -1)
    lines = next(pieces)
    delimiter, width = _dialect(lines, layout)
    rows = _data_rows(lines, delimiter, width, layout)
    if not rows:
        raise ValueError("it has only comments")
    check_memory(16 * len(rows) * width, f"reading {len(rows):,} rows of {width:,} fields")
    first = _plain_table(lines, rows, delimiter, layout) or table_in_grid(
        _grid(lines, rows, delimiter), layout, delimiter, lines.is_last
    )
    yield first
    for lines in pieces:
        if rows := _data_rows(lines, delimiter, width, layout):
            plain = first.cells.dtype != object and _with_numbers(first, lines, rows, delimiter)
            piece = plain or rest_of_table(
                first, _grid(lines, rows, delimiter), lines.before, delimiter, lines.is_last
            )
            if len(piece.cells):
                yield dataclasses.replace(piece, continues=True)


def _dialect(lines: Lines, layout: Layout) -> tuple[str, int]:
    """The delimiter, and the usual number of fields."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines.get(1))  # Excel's first line
    if declared:
        lines.put(1, "")
    texts = [lines.get(row) for row in lines.filled() if not layout.skips(row)]
    sample = ([text for text in texts if not _is_remark(text)] or texts)[:HEAD_ROWS]
    if not sample:
        raise ValueError("it has no rows")
    sample = sample[len(sample) // 2 :]
    delimiter = layout.delimiter or (declared[1] if declared else _find_delimiter(sample))
    if delimiter == "," and not layout.delimiter and _is_one_column(texts[0], sample, layout):
        delimiter = ";"
    return delimiter, statistics.median_high(map(len, _split(sample, delimiter)))


def _split(lines: Iterable[str], delimiter: str) -> list[list[str]]:
    """Each line's fields. The delimiter " " stands for any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    try:
        return [next(csv.reader([x], delimiter=delimiter, skipinitialspace=True)) for x in lines]
    except csv.Error:  # a field too long for the csv module: this is not the delimiter
        return [[""]]


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that splits `lines` into the largest share of numbers."""
    shares = {}
    for delimiter in "\t;,| ":
        records = _split(lines, delimiter)
        if statistics.median_high(map(len, records)) > 1:
            fields = [field for record in records for field in record[:100] if field.strip()]
            shares[delimiter] = sum(map(is_number, fields)) / max(len(fields), 1)
    if shares.get("\t") and shares.get(" ", 1) < 1:  # the spaces are inside texts: "Room 12"
        del shares[" "]
    return max(shares, key=shares.__getitem__, default=" ")


def _is_one_column(first: str, lines: list[str], layout: Layout) -> bool:
    """Whether `lines` such as 1,25 are single numbers, and not pairs."""
    if layout.decimal == "." or not all(re.fullmatch(r"[+-]?\d+,\d+\s*", x) for x in lines):
        return False
    if not layout.decimal and "," not in first and not _is_remark(first):
        raise ValueError(
            f"{quoted(lines[0])} below {quoted(first)} could be one number or two; "
            "pass --decimal comma or --delimiter comma"
        )
    return layout.decimal == ","


def _is_remark(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_SIGNS)


def _data_rows(lines: Lines, delimiter: str, width: int, layout: Layout) -> list[int]:
    """Empty the skipped lines and the comments, and return the numbers of those that remain.

    A line with the table's own number of fields is no comment: "#12" is an id, "# x,y" a header.
    """
    if lines.is_last:
        layout.check_skip(lines.before + len(lines.texts))
    comments = []
    for row in lines.filled():
        if layout.skips(row):
            lines.put(row, "")
        elif _is_remark(line := lines.get(row).lstrip()):
            fields = _split([line], delimiter)[0]
            if row == layout.header and delimiter == " ":
                lines.put(row, line.lstrip("#% "))
            elif row != layout.header and (
                len(fields) != width
                or (delimiter == " " and (len(fields[0]) == 1 or not any(map(is_number, fields))))
            ):
                comments.append(row)
                lines.put(row, "")
    if comments:
        note(f"read as comments: {'rows' if comments[1:] else 'row'} {listed(comments)}")
    return lines.filled()


def _plain_table(lines: Lines, rows: list[int], delimiter: str, layout: Layout) -> Table | None:
    """The table, if below any header it holds only numbers with decimal points."""
    head = _split(map(lines.get, rows[:HEAD_ROWS]), delimiter)
    width = len(head[-1])
    if layout.decimal == "," or not all(is_number(field) for field in head[-1]):
        return None
    if delimiter == ";" and not layout.decimal:  # only a later look can settle 1.234
        dotted = [field for field in head[-1] if "." in field]
        if all(np.isfinite(to_number(field, ",")) for field in dotted):
            return None
    transposed = layout.samples_in == "columns"
    widest = max(map(len, head))
    grid = np.array([record + [""] * (widest - len(record)) for record in head], object)
    header, start = find_header(grid, rows[:HEAD_ROWS], layout.header, delimiter == " ")
    if (transposed and start) or (header is not None and len(head[header]) != width):
        return None
    names = None if header is None else column_names(head[header])
    empty = Table(np.empty((0, width)), [], range(1, width + 1), names)
    if not (table := _with_numbers(empty, lines, rows[start:], delimiter)):
        return None
    passed = [i for i in range(start) if i != header]
    note_passed_over([head[i] for i in passed], [rows[i] for i in passed])
    return Table(table.cells.T, table.columns, rows, transposed=True) if transposed else table


def _with_numbers(table: Table, lines: Lines, rows: list[int], delimiter: str) -> Table | None:
    """`table` with those rows in place of its own, if they are plain numbers of its width."""

    def load(dtype: type, column: int | None = None) -> np.ndarray:
        body, separator = map(lines.get, rows), None if delimiter == " " else delimiter
        return np.loadtxt(body, dtype, comments=None, delimiter=separator, usecols=column, ndmin=2)

    try:
        cells = load(float) if rows else None
    except ValueError:
        return None
    if cells is None or cells.shape[1] != len(table.columns):
        return None
    return dataclasses.replace(
        table, cells=cells, rows=rows, spelling=lambda column: load(object, column)[:, 0]
    )


def _grid(lines: Lines, rows: list[int], delimiter: str) -> np.ndarray:
    """Every field as a string, with one row for each record, the empty ones too."""
    try:
        pandas = import_extra("pandas", "io")
    except ImportError as error:
        raise ImportError(f"{_first_obstacle(lines, rows, delimiter)}; {error}") from None
    text = "\n".join(lines.texts)
    width = max(len(line.split(None if delimiter == " " else delimiter)) for line in lines.texts)
    size = _BYTES_PER_STRING * len(lines.texts) * width
    check_memory(size, f"reading {len(rows):,} rows of {width:,} fields")
    if any(line.count('"') % 2 for line in lines.texts):  # a record may span several lines
        width *= 2
    try:
        frame = pandas.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pandas.errors.ParserError as error:
        if opened := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            row = lines.before + int(opened[1]) + 1
            raise ValueError(f"row {row} opens a quote that never closes") from None
        raise ValueError(f"it cannot be split into fields: {str(error).strip()}") from None
    return frame.to_numpy(object)


def _first_obstacle(lines: Lines, rows: list[int], delimiter: str) -> str:
    """Why the text is not plain numbers."""
    width = None
    for row in rows[1:] or rows:
        fields = lines.get(row).split(None if delimiter == " " else delimiter)
        for field in fields:
            try:
                float(field)
            except ValueError:
                return f"row {row} has {quoted(field)}, which is not a plain number"
        if len(fields) != (width := width or len(fields)):
            return f"row {row} has {counted(len(fields), 'field')}, not {width}"
    return "it is not a plain table of numbers"
