"""The table in a text file, among its titles and comments: whole, or in pieces."""

import dataclasses
import functools
import re
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asx_jax._limits import format_size
from asx_jax._runtime.checks import listed
from asx_jax._text import decode, encoding_of
from asx_jax._text.cells import is_number, to_number
from asx_jax._text.delimited import fields, find_delimiter, plain_numbers, records
from asx_jax.cli._messages import note, quoted
from asx_jax.cli._tables import _grid
from asx_jax.cli._tables._grid import HEAD_ROWS, column_names, find_header, note_passed_over
from asx_jax.cli._tables._table import Table, TableFlags, TextFile, check_room, padded

_PIECE_BYTES = 2**22
_COMMENT_SIGNS = ("#", "%", "```")
_BYTES_PER_STRING = 80  # a short Python string, and the pointers to it


class Lines(NamedTuple):
    """Some whole records of a file."""

    texts: list[str]
    before: int  # how many lines precede them
    is_last: bool

    def filled(self) -> list[int]:
        """The file's numbers, from 1, for the lines that are not blank."""
        return [row for row, text in enumerate(self.texts, self.before + 1) if text.strip()]

    def get(self, row: int) -> str:
        return self.texts[row - self.before - 1]

    def put(self, row: int, text: str) -> None:
        self.texts[row - self.before - 1] = text


def _read_lines(path: Path, encoding: str, size: int) -> Iterator[Lines]:
    """The lines in pieces of about `size` characters, or with -1 in one."""
    before, pending = 0, ""
    with open(path, "rb") as file:
        for text, is_last in decode(file, encoding, "it", size):
            lines = (pending + text).split("\n")
            whole = len(lines) if is_last else _num_whole(lines)
            lines, pending = lines[:whole], "\n".join(lines[whole:])
            if lines:
                yield Lines(_without_nul(lines, before), before, is_last)
            before += whole


def _num_whole(lines: list[str]) -> int:
    """How many lines hold whole records: not the last, nor those after a quote that is open."""
    odd = [index for index, line in enumerate(lines[:-1]) if line.count('"') % 2]
    return odd[-1] if len(odd) % 2 and odd[-1] else len(lines) - 1


def _without_nul(lines: list[str], before: int) -> list[str]:
    """Fixed-width exports pad a field's end with NUL. Anywhere else it is damage."""
    for index in (index for index, line in enumerate(lines) if "\0" in line):
        lines[index] = re.sub(r'(?<=[^\d\0.,;])\0+(?=[,;\t"]|$)', "", lines[index])
        if "\0" in lines[index]:
            row = before + index + 1
            raise ValueError(f"row {row} has NUL bytes: the file is damaged, or is not a table")
    return lines


def read_delimited(path: Path, flags: TableFlags) -> Iterator[Table]:
    """The table in a text file: whole, or in pieces that follow the layout of the first."""
    size = path.stat().st_size
    if not flags.stream:
        check_room(5 * size, f"{format_size(size)} of text")
    elif flags.samples_in == "columns":
        raise ValueError("text with --samples-in columns cannot be read with --stream")
    with open(path, "rb") as file:
        encoding = encoding_of(file, flags.encoding, "it")
    pieces = _read_lines(path, encoding, _PIECE_BYTES if flags.stream else -1)
    lines = next(pieces)
    delimiter, width = _dialect(lines, flags)
    rows = _data_rows(lines, delimiter, width, flags)
    if not rows:
        raise ValueError("it has only comments")
    check_room(16 * len(rows) * width, f"{len(rows):,} rows of {width:,} fields")
    first = _plain_table(lines, rows, delimiter, flags)
    first = first or _grid.table_in_grid(_cells(lines, delimiter), flags, delimiter)
    source = functools.partial(TextFile, path, encoding, delimiter, lines.texts)
    yield dataclasses.replace(first, source=source)
    for lines in pieces:
        if rows := _data_rows(lines, delimiter, width, flags):
            plain = first.cells.dtype != object and _with_numbers(first, lines, rows, delimiter)
            piece = plain or _grid.continued(first, _cells(lines, delimiter), lines.before)
            if len(piece.cells):
                yield dataclasses.replace(piece, continues=True)


def _dialect(lines: Lines, flags: TableFlags) -> tuple[str, int]:
    """The delimiter, and the usual number of fields."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines.get(1))  # Excel's first line
    if declared:
        lines.put(1, "")
    texts = [lines.get(row) for row in lines.filled() if not flags.skips(row)]
    sample = ([text for text in texts if not _is_remark(text)] or texts)[:HEAD_ROWS]
    if not sample:
        raise ValueError("it has no rows")
    sample = sample[len(sample) // 2 :]
    delimiter = flags.delimiter or (declared[1] if declared else find_delimiter(sample))
    if delimiter == "," and not flags.delimiter and _is_one_column(texts[0], sample, flags):
        delimiter = ";"
    return delimiter, statistics.median_high(len(fields(x, delimiter)) for x in sample)


def _is_one_column(first: str, lines: list[str], flags: TableFlags) -> bool:
    """Whether `lines` such as 1,25 are single numbers, and not pairs."""
    if flags.decimal == "." or not all(re.fullmatch(r"[+-]?\d+,\d+\s*", x) for x in lines):
        return False
    if not flags.decimal and "," not in first and not _is_remark(first):
        raise ValueError(
            f"{quoted(lines[0])} below {quoted(first)} could be one number or two; "
            "pass --decimal comma or --delimiter comma"
        )
    return flags.decimal == ","


def _is_remark(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_SIGNS)


def _data_rows(lines: Lines, delimiter: str, width: int, flags: TableFlags) -> list[int]:
    """Empty the skipped lines and the comments, and return the numbers of those that remain.

    A line with the table's own number of fields is no comment: "#12" is an id, "# x,y" a header.
    """
    if lines.is_last:
        flags.check_skip(lines.before + len(lines.texts))
    comments = []
    for row in lines.filled():
        if flags.skips(row):
            lines.put(row, "")
        elif _is_remark(line := lines.get(row).lstrip()):
            cells = fields(line, delimiter)
            if row == flags.header and delimiter == " ":
                lines.put(row, line.lstrip("#% "))
            elif row != flags.header and (
                len(cells) != width
                or (delimiter == " " and (len(cells[0]) == 1 or not any(map(is_number, cells))))
            ):
                comments.append(row)
                lines.put(row, "")
    if comments:
        note(f"read as comments: {'rows' if comments[1:] else 'row'} {listed(comments)}")
    return lines.filled()


def _plain_table(lines: Lines, rows: list[int], delimiter: str, flags: TableFlags) -> Table | None:
    """The table, if below any header it holds only numbers with decimal points."""
    head = [fields(lines.get(row), delimiter) for row in rows[:HEAD_ROWS]]
    width = len(head[-1])
    if flags.decimal == "," or not all(is_number(field) for field in head[-1]):
        return None
    if delimiter == ";" and not flags.decimal:  # only a later look can settle 1.234
        dotted = [field for field in head[-1] if "." in field]
        if all(np.isfinite(to_number(field, ",")) for field in dotted):
            return None
    transposed = flags.samples_in == "columns"
    header, start = find_header(padded(head), rows[:HEAD_ROWS], flags.header, delimiter == " ")
    if (transposed and start) or (header is not None and len(head[header]) != width):
        return None
    names = None if header is None else column_names(head[header])
    empty = Table(np.empty((0, width)), [], range(1, width + 1), names, delimiter)
    empty = dataclasses.replace(empty, header=None if header is None else rows[header])
    if not (table := _with_numbers(empty, lines, rows[start:], delimiter)):
        return None
    note_passed_over(head[:start], rows, header)
    if transposed:
        return Table(table.cells.T, table.columns, rows, delimiter=delimiter, transposed=True)
    return table


def _with_numbers(table: Table, lines: Lines, rows: list[int], delimiter: str) -> Table | None:
    """`table` with those rows in place of its own, if they are plain numbers of its width."""
    cells = plain_numbers(map(lines.get, rows), delimiter) if rows else None
    if cells is None or cells.shape[1] != len(table.columns):
        return None

    def spelling(columns: list[int]) -> np.ndarray:
        return plain_numbers(map(lines.get, rows), delimiter, dtype=object, usecols=columns)

    return dataclasses.replace(table, cells=cells, rows=rows, spelling=spelling)


def _cells(lines: Lines, delimiter: str) -> np.ndarray:
    """Every field as a string, with one row for each record, the empty ones too."""
    width = max(len(line.split(None if delimiter == " " else delimiter)) for line in lines.texts)
    size = _BYTES_PER_STRING * len(lines.texts) * width
    check_room(size, f"{len(lines.texts):,} rows of up to {width:,} fields")
    return padded(records(lines.texts, delimiter, lines.before))
