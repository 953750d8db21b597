"""What every reader is told, what it checks, and what it returns."""

import dataclasses
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asx_jax._limits import check_memory
from asx_jax._text.cells import decimal_mark, is_missing, to_numbers
from asx_jax._text.delimited import fields, records
from asx_jax.cli._messages import counted, note, quoted


def check_room(num_bytes: float, what: str) -> None:
    """Refuse to read `what` if it needs more memory than is free."""
    advice = "--stream reads text, Parquet and .npy files in pieces"
    check_memory(num_bytes, f"reading {what}", advice)


@dataclasses.dataclass(frozen=True)
class TableFlags:
    """What the user said about a table. Each field is a flag, or the command's own setting."""

    # How the file is laid out. None leaves it to be detected.
    array: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None  # the row of the names, from 1; 0 if there is none
    skip: tuple[range, ...] | None = None
    samples_in: str | None = None
    stream: bool = False  # whether text and Parquet may come in several pieces

    # What its columns hold.
    columns: Sequence[str] = ()
    ignore: Sequence[str] = ()
    id: Sequence[str] = ()
    label: str | None = None
    categories: Sequence[str] = ()
    pass_through: bool = False  # whether a column that may be no feature is left out, not refused

    # What becomes of a gap. A switch is None if the command lacks it, and then no error names it.
    missing: Sequence[str] = ()  # what marks one, besides the usual signs
    skip_incomplete: bool | None = None  # whether its row is left out, not refused
    fill_gaps: bool | None = None  # whether it may stay, as NaN

    def skips(self, row: int) -> bool:
        return any(row in rows for rows in self.skip or ())

    def check_skip(self, num_rows: int) -> None:
        if (last := max((rows.start for rows in self.skip or ()), default=0)) > num_rows:
            raise ValueError(f"--skip names row {last}, but it has {counted(num_rows, 'row')}")


def padded(rows: Sequence[list[Any]], absent: str | None = "") -> np.ndarray:
    width = max(map(len, rows))
    return np.array([row + [absent] * (width - len(row)) for row in rows], object)


class Workbook(NamedTuple):
    """The workbook that holds a table, and the sheet that it is on."""

    path: Path
    sheet: str
    grid: np.ndarray  # every cell, in its own type


class TextFile:
    """The text file that holds a table. `parsed` are its lines, less comments and skipped ones."""

    def __init__(self, path: Path, encoding: str, delimiter: str, parsed: list[str]) -> None:
        content = path.read_bytes()
        if encoding in ("utf_16", "utf_32"):  # which would be written in this machine's byte order
            encoding += "_le" if content.startswith(b"\xff") else "_be"
        self.path, self.encoding, self.delimiter = path, encoding, delimiter
        text = content.decode(encoding)
        self.mark = "\ufeff" * text.startswith("\ufeff")
        lines = iter(re.split(r"(\r*\n|\r|\x1a\Z)", text.removeprefix(self.mark)))
        self.records, self.comments = [], set()  # each record's text and its line end
        for row, cells in enumerate(records(parsed, delimiter, 0)):
            parts = [next(lines, "") for _ in range(2 + 2 * "".join(cells).count("\n"))]
            self.records += [("".join(parts[:-1]), parts[-1])] * any(parts)
            if not cells and parts[0].startswith(("#", "%")):
                self.comments.add(row)
        self.grid = padded([fields(text, delimiter) for text, _ in self.records], None)


@dataclasses.dataclass(frozen=True)
class Table:
    """A file's cells, one sample to a row."""

    cells: np.ndarray  # (n, d): numbers, perhaps memory-mapped, or objects that are text or numbers
    rows: Sequence[int]  # the file's own number for each row, from 1
    columns: Sequence[int]  # the same for each column
    names: tuple[str, ...] | None = None  # the header, with "" for a column that it leaves unnamed
    delimiter: str | None = None  # what separates the fields of a text file
    transposed: bool = False  # whether `rows` are the file's columns
    # An array's shape in its file; None for text and workbooks.
    shape: tuple[int, ...] | None = None
    # The file's other arrays by name, each loaded by a call.
    beside: Mapping[str, Callable[[], np.ndarray]] = dataclasses.field(default_factory=dict)
    # Gives columns as the file spells them, where `cells` has lost that ("007").
    spelling: Callable[[list[int]], np.ndarray] | None = None
    continues: bool = False  # whether these rows follow an earlier piece of the same file
    header: int | None = None  # the file's own number for the row of `names`, if it has one
    # Gives the whole file, for a copy of it. A path is a Parquet file's.
    source: Callable[[], TextFile | Workbook | Path | None] = lambda: None

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def written(self, columns: list[int]) -> np.ndarray:
        """Those k columns' cells (n, k), as close to the file's spelling as they can be had."""
        return self.spelling(columns) if self.spelling else self.cells[:, columns]

    def decimal_mark(self, columns: list[int]) -> str:
        mark, doubtful = decimal_mark(row[column] for row in self.cells for column in columns)
        # 1.234 is in doubt only among semicolons, which go with decimal commas.
        if doubtful is not None and (mark == "," or self.delimiter == ";"):
            row, column = doubtful // len(columns), columns[doubtful % len(columns)]
            raise ValueError(
                f"{self.place(row, column)}: {quoted(self.cells[row, column])} has either a "
                "decimal mark or a thousands mark; pass --decimal comma or --decimal point"
            )
        return mark

    def numbers(self, columns: list[int], decimal: str) -> np.ndarray:
        """The cells (n, d) as numbers, at least in those columns: NaN for a gap, inf for a word."""
        if self.cells.dtype != object:
            return self.cells
        numbers = np.zeros(self.cells.shape)
        for column in columns:
            numbers[:, column] = to_numbers(self.cells[:, column], decimal)
        unread = np.isnan(numbers)
        numbers[unread] = [np.nan if is_missing(cell) else np.inf for cell in self.cells[unread]]
        bracketed = (x for x in self.cells[numbers < 0] if isinstance(x, str) and "(" in x)
        if not self.continues and (cell := next(bracketed, None)):
            note(f"numbers in parentheses, such as {quoted(cell)}, are read as negative")
        return numbers

    def place(self, row: int, column: int) -> str:
        return f"{self.row_title(row)}, {self.column_title(column)}"

    def row_title(self, row: int) -> str:
        return f"{'column' if self.transposed else 'row'} {self.rows[row]}"

    def column_title(self, column: int) -> str:
        which = quoted(self.name(column)) if self.name(column) else self.columns[column]
        return f"{'row' if self.transposed else 'column'} {which}"

    def argument(self, column: int) -> str:
        """What to type after a flag to mean that column."""
        name = self.name(column)
        usable = name and name.isprintable() and (self.names or ()).count(name) == 1
        is_plain = not name.startswith("-") and "," not in name
        return shlex.quote(name) if usable and is_plain else str(self.columns[column])
