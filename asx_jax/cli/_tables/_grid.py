"""From every cell of a text file or a sheet to the table among them, and its header."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from asx_jax._runtime.checks import listed
from asx_jax._text.cells import any_number, is_blank, is_number, is_text, to_text
from asx_jax.cli._messages import counted, note, quoted
from asx_jax.cli._tables._table import Table, TableFlags

HEAD_ROWS = 60
"""How many rows that are not empty are looked at."""


def table_in_grid(grid: np.ndarray, flags: TableFlags, delimiter: str | None = None) -> Table:
    """The table in `grid`, objects of shape (rows, columns) with "" for an empty cell."""
    rows = [i + 1 for i, row in enumerate(grid) if not all(map(is_blank, row))]
    if not rows:
        raise ValueError("it has no rows")
    grid, columns = grid[np.array(rows) - 1], list(range(1, grid.shape[1] + 1))
    transposed = flags.samples_in == "columns"
    if transposed:
        width = max(map(_num_filled, grid[:HEAD_ROWS]))
        start = next(i for i, row in enumerate(grid) if 2 * _num_filled(row) > width)
        note_passed_over(grid[:start], rows)
        used = [j for j in range(grid.shape[1]) if _num_filled(grid[start:, j])]
        grid, rows, columns = grid[start:, used].T, [columns[j] for j in used], rows[start:]

    by_spaces = delimiter == " " and not transposed
    header, start = find_header(grid[:HEAD_ROWS], rows[:HEAD_ROWS], flags.header, by_spaces)
    note_passed_over(grid[:start], rows, header)
    header_row, cells, rows = rows[header or 0], grid[start:], rows[start:]
    if not rows:
        raise ValueError("it has no rows below its header")
    names = None if header is None else column_names(list(grid[header]))
    if delimiter and not transposed:
        if names and _lacks_first_name(names, cells):
            note("the header is one field short, so the first column is read as row names")
            names = ("", *names[:-1])
        named = max((j + 1 for j, name in enumerate(names or ()) if name), default=0)
        _check_widths(cells, rows, named, f"the header (row {header_row}) has", delimiter)

    used = [j for j in range(len(columns)) if (names and names[j]) or not all(cells[:, j] == "")]
    columns, names = [columns[j] for j in used], names and tuple(names[j] for j in used)
    table = Table(cells[:, used], rows, columns, names, delimiter, transposed)
    return dataclasses.replace(table, header=header_row if names else None)


def continued(first: Table, grid: np.ndarray, before: int) -> Table:
    """More rows of the table that starts with `first`, from a `grid` that follows `before` rows."""
    filled = [i for i, row in enumerate(grid) if not all(map(is_blank, row))]
    rows, width = [before + i + 1 for i in filled], first.columns[-1]
    cells = np.full((len(rows), max(width, grid.shape[1])), "", object)
    cells[:, : grid.shape[1]] = grid[filled]
    _check_widths(cells, rows, width, "the first rows have", first.delimiter or "")
    for column in set(range(1, width)) - set(first.columns):
        if (used := cells[:, column - 1] != "").any():
            row = rows[np.argmax(used)]
            raise ValueError(f"row {row} has a value in column {column}, which began empty")
    cells = cells[:, np.array(first.columns) - 1]
    return dataclasses.replace(first, cells=cells, rows=rows, spelling=None)


def column_names(header: Sequence[Any]) -> tuple[str, ...]:
    """A header's cells as names, without the comment sign that `numpy.savetxt` puts first."""
    first, *others = map(to_text, header)
    return (first.removeprefix("# "), *others)


def note_passed_over(above: Iterable[Any], rows: Sequence[int], header: int | None = None) -> None:
    """Say which of the rows `above` the samples, though not empty, are not the header either."""
    starts = [next((cell for cell in row if not is_blank(cell)), "") for row in above]
    if shown := [f"row {rows[i]} ({quoted(cell)})" for i, cell in enumerate(starts) if i != header]:
        note(f"read neither as names nor as samples: {listed(shown, 4)}")


def _num_filled(cells: np.ndarray) -> int:
    return sum(not is_blank(cell) for cell in cells)


def _lacks_first_name(names: tuple[str, ...], cells: np.ndarray) -> bool:
    """Whether the header has no field above a column of row names, as R writes it."""
    width = len(names) - names.count("")
    if width == len(names) or not all(names[:width]) or (cells[:, width] == "").any():
        return False
    first = cells[:, 0].tolist()
    counts = first == [str(i + 1) for i in range(len(first))]
    return counts or (len(set(first)) == len(first) and all(map(is_text, first)))


def _check_widths(
    cells: np.ndarray, rows: list[int], width: int, whose: str, delimiter: str
) -> None:
    """Refuse a row of a text file whose fields may have slid into the wrong columns."""
    widths = cells.shape[1] - np.argmax(cells[:, ::-1] != "", axis=1)
    if not width:
        width, whose = int(np.median(widths)), "most rows have"
    wrong = (widths != width) if delimiter == " " else (widths > width)
    if wrong.any():
        row, found = rows[np.argmax(wrong)], widths[np.argmax(wrong)]
        cause = {",": "a comma inside a number or text", " ": "a gap, or a space inside a text,"}
        raise ValueError(
            f"row {row} has {counted(found, 'field')} but {whose} {width}; "
            f"{cause.get(delimiter, 'a delimiter inside a text')} needs quotes. Mend the row, "
            f"or pass --skip {row}, or --delimiter or --header if those were misjudged"
        )


def find_header(
    head: np.ndarray, rows: Sequence[int], chosen: int | None, by_spaces: bool
) -> tuple[int | None, int]:
    """The index in `head` of the names, if there are any, and that of the first sample.

    Args:
        head: The first cells of a grid, of shape (m, d).
        rows: The file's number for each of those m rows.
        chosen: The user's number for the row of names; 0 for none, None to detect it.
        by_spaces: Whether spaces split the cells, so that a title comes as several of them.
    """
    numbering = np.array([_is_numbering(row) for row in head])[:, None]
    numbers = np.vectorize(is_number, otypes=[bool])(head) & ~numbering
    if not numbers.any() and head.shape[1] > 1:  # labels, unlike names, recur in their column
        numbers = ((head[:, None] == head).sum(axis=1) > 1) & np.vectorize(is_text)(head)
    if not numbers.any():
        if len(head) == 1:
            raise ValueError(f"it has only row {rows[0]}, and no rows of numbers below")
        raise ValueError(
            f"its first rows hold no numbers (row {rows[-1]} starts with {quoted(head[-1, 0])}); "
            "pass --delimiter if fields are not split, or --skip ROWS to pass a long preamble"
        )
    filled = ~np.vectorize(is_blank, otypes=[bool])(head)
    words = (np.vectorize(is_text, otypes=[bool])(head) & ~numbers) | (numbering & filled)
    # The later rows with numbers are surely data. They tell which columns are numeric.
    later = np.flatnonzero(numbers.any(axis=1))
    later = later[len(later) // 2 :]
    numeric = numbers[later].sum(axis=0) > words[later].sum(axis=0)
    if not numeric.any():
        numeric = numbers[later].any(axis=0)
    is_data = 2 * (filled & ~words)[:, numeric].sum(axis=1) > numeric.sum()
    first = int(np.argmax(is_data)) if is_data.any() else int(later[0])
    # A header has a word for each column, or as R writes it, for each but the first.
    is_prose = by_spaces & ~np.isin(filled[first].sum() - filled.sum(axis=1), (0, 1))
    is_rule = np.array([_is_rule(row) for row in head])

    if chosen is None:
        wide = 2 * filled[:first, numeric].sum(axis=1) >= numeric.sum()
        wide &= filled[:first].sum(axis=1) >= min(2, filled[first].sum())
        wide &= (words.any(axis=1) & ~is_prose & ~is_rule)[:first]
        header = _widest(np.flatnonzero(wide), filled, rows)
        has_numbers = any(map(is_number, head[first]))
        if (
            header is None
            and has_numbers
            and _numbers_are_names(head[first:, numeric], rows[first])
        ):
            header = first
    elif chosen and chosen not in rows:
        raise ValueError(f"--header {chosen} is an empty or skipped row, or too far down")
    else:
        header = list(rows).index(chosen) if chosen else None

    # A title or a row of units is passed over. A row that might be a damaged sample is not.
    if header is None:
        has_title = words.any(axis=1) & (is_prose | (2 * filled.sum(axis=1) <= filled[first].sum()))
        return None, next((i for i in range(first) if not has_title[i]), first)
    has_units = (words[:, numeric].any(axis=1) | is_rule) & ~numbers.any(axis=1)
    below = range(header + 1, len(head))
    return header, next((i for i in below if not has_units[i]), header + 1)


def _widest(candidates: np.ndarray, filled: np.ndarray, rows: Sequence[int]) -> int | None:
    """The candidate that names the most columns. An empty row sets a preamble apart."""
    if not len(candidates):
        return None
    widths = filled[candidates].sum(axis=1)
    *others, last = candidates[widths == widths.max()].tolist()
    if others and rows[last] - rows[others[-1]] == 1:
        above, below = rows[others[-1]], rows[last]
        raise ValueError(
            f"rows {above} and {below} could both hold the column names; "
            f"pass --header {above} or --header {below}"
        )
    return last


def _numbers_are_names(cells: np.ndarray, row: int) -> bool:
    """Whether the first of `cells` (m, d), mostly numbers, is a header such as 0, 1, 2."""
    first = [value for cell in cells[0] if np.isfinite(value := any_number(cell))]
    rest = np.vectorize(any_number, otypes=[float])(cells[1:])
    rest = np.where(np.isfinite(rest), rest, 0)
    word = next((cell for cell in cells[0] if is_text(cell)), None)
    stands_out = all(map(_is_written_whole, cells[0])) and bool((rest % 1).any())
    counts = len(first) > 1 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    if counts and (word or is_blank(cells[0, 0]) or (stands_out and len(first) > 2)):
        return True
    rises = all(a < b for a, b in itertools.pairwise(first))  # as years and wavelengths do
    rest_rises = (np.diff(rest) > 0).all(axis=1).any()
    if (
        word
        or (counts and (stands_out or len(first) > 4))
        or (rises and not rest_rises and len(rest) and len(first) > (2 if stands_out else 7))
    ):
        shown = quoted(word or ", ".join(map(str, cells[0])))
        raise ValueError(
            f"row {row}, with {shown}, could be column names or a sample; "
            f"pass --header {row} or --header none (or --samples-in columns, if they lie so)"
        )
    return False


def _is_numbering(cells: np.ndarray) -> bool:
    """Whether a row numbers the columns as (1), (2), (3), which are no negative numbers."""
    marks = [str(cell).strip() for cell in cells if is_number(cell)]
    return len(marks) > 1 and all(mark == f"({i})" for i, mark in enumerate(marks, 1))


def _is_rule(cells: np.ndarray) -> bool:
    """Whether a row is only dashes, as for "no unit" or in a line under the names."""
    return set("".join(map(str, cells))) - {" "} == {"-"}


def _is_written_whole(cell: Any) -> bool:
    return cell.strip().isdigit() if isinstance(cell, str) else cell % 1 == 0
