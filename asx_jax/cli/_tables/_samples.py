"""From a table of cells to finite rows of numbers, with their labels and ids."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from asx_jax._runtime.checks import listed
from asx_jax._text.cells import any_number, distinct, is_blank, is_missing, names_a_total, to_texts
from asx_jax.cli._messages import counted, note, quoted
from asx_jax.cli._tables._columns import assign
from asx_jax.cli._tables._table import Table, TableFlags

_BATCH_VALUES, _BATCH_ROWS = 2**21, 2**14
_ROUNDING = 0.01  # how far a written total may be from the true one, as a share of it


@dataclasses.dataclass(frozen=True)
class Samples:
    """A table's features, read a batch at a time so that a mapped file stays on the disk."""

    table: Table
    source: np.ndarray  # numbers of shape (N, D), of which `features` are the columns in use
    features: list[int]
    dtype: np.dtype  # what batches are converted to
    names: tuple[str, ...] | None  # the features' names, if each has its own
    labels: np.ndarray | None  # (N,), or None
    ids: dict[str, np.ndarray]  # columns of shape (N,) to copy to the output, by name
    complete: np.ndarray  # (N,): whether a row is in use
    decimal: str  # the decimal mark of the table's text
    codes: list[float]  # the numbers that mark a gap in `source`
    categories: range  # which of the features hold labels, each as a number of its own

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.complete.sum()), len(self.features)

    def values(self, rows: slice | np.ndarray) -> np.ndarray:
        """The features (m, d) of those rows of `source`."""
        given = self.source[rows].take(self.features, axis=1)
        with np.errstate(over="ignore"):  # `checked` names the infinity that this gives
            values = np.asarray(given, self.dtype)
        for code in self.codes:
            values[given == code] = np.nan
        return values

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs of row indices (m,) and those rows' features (m, d)."""
        size = min(max(_BATCH_VALUES // self.source.shape[1], 1), _BATCH_ROWS)
        for start in range(0, len(self.source), size):
            keep = np.flatnonzero(self.complete[start : start + size])
            if keep.size:
                values = self.values(slice(start, start + size))
                yield start + keep, values if keep.size == len(values) else values[keep]

    def gathered(self) -> np.ndarray:
        """All the features (n, d), in memory."""
        rows, filled = np.empty(self.shape, self.dtype), 0
        for batch in self:
            rows[filled : filled + len(batch)] = batch
            filled += len(batch)
        return rows

    def __iter__(self) -> Iterator[np.ndarray]:
        return (values for _, values in self.batches())

    def checked(self, flags: TableFlags) -> "Samples":
        """These samples once every value and label is known to be there, or `flags` excuse it."""
        is_bad = np.isinf if flags.fill_gaps else lambda values: ~np.isfinite(values)
        complete = ~np.concatenate([is_bad(values).any(axis=1) for values in self])
        if self.labels is not None and self.labels.dtype.kind in "Uf":
            is_text = self.labels.dtype.kind == "U"
            complete &= self.labels != "" if is_text else np.isfinite(self.labels)
        if complete.all():
            return self
        bad = np.flatnonzero(~complete)
        can_skip = complete.any() or self.table.continues
        if not (flags.skip_incomplete and can_skip):
            values = self.values(bad[:1])[0]
            fault, is_gap = self._first_fault(bad[0], values, is_bad(values))
            such = f"the {len(bad):,} such rows" if len(bad) > 1 else "that row"
            can_fill = is_gap and flags.fill_gaps is not None and flags.label is None
            remedies = ["--fill-gaps to learn from incomplete rows"] if can_fill else []
            if can_skip and flags.skip_incomplete is not None:
                remedies.append(f"--skip-incomplete to leave out {such}")
            advice = f"; mend it, or pass {', or '.join(remedies)}" if remedies else ""
            raise ValueError(fault + ", and no row is complete" * (not can_skip) + advice)
        rows = listed([self.table.rows[row] for row in bad[:8]]) + ", ..." * (len(bad) > 8)
        note(f"left out {counted(len(bad), 'incomplete row')}: {rows}")
        return dataclasses.replace(self, complete=complete)

    def _first_fault(self, row: int, values: np.ndarray, is_bad: np.ndarray) -> tuple[str, bool]:
        """What is wrong with a row, whose features are `values` (d,), and whether it is a gap."""
        if not is_bad.any():
            return f"{self.table.row_title(row)} has no label", False
        column = self.features[is_bad.argmax()]
        cell, place = self.table.cells[row, column], self.table.place(row, column)
        if np.isnan(values[is_bad.argmax()]):
            return f"{place} is {'empty' if is_blank(cell) else 'marked as missing'}", True
        if np.isfinite(self.source[row, column]):
            return f"{place}: {cell} is too large for {self.dtype} (fit has --float64)", False
        if isinstance(cell, str) and np.isfinite(any_number(cell)):
            return f"{place}: {quoted(cell)} has the other decimal mark (see --decimal)", False
        flags = f"--ignore {self.table.argument(column)} for labels, and --missing for a gap"
        return f"{place}: {quoted(cell)} is not a finite number (there is {flags})", False


def choose_samples(
    tables: Iterator[Table],
    flags: TableFlags,
    dtype: np.dtype,
    *,
    width: int | None = None,
    names: Sequence[str] | None = None,
) -> Iterator[Samples]:
    """The samples to fit, or with `width` and `names` those for a model. Call `checked` on each.

    The first of `tables`, the pieces of one file, settles the columns' roles for all.
    """
    tables = (_mark_gaps(piece, flags.missing) for piece in tables)
    table = next(tables)
    features, categories, label_columns, id_columns = assign(table, flags, names, width)
    ids = {name: _beside(table, name) for name in flags.id if name in table.beside}
    if any(values.ndim > 1 for values in ids.values()):
        raise ValueError("--id needs an array with one value for each sample")
    copied = id_columns if width else []
    titles = distinct([*ids, *(table.name(j) or f"column_{table.columns[j]}" for j in copied)])
    own_names = None if width or flags.pass_through else _feature_names(table, features)
    decimal = "." if table.cells.dtype != object else flags.decimal or table.decimal_mark(features)

    sums, counts = np.zeros((2, len(features)))  # of the rows so far, in all pieces
    for piece in itertools.chain([table], tables):
        source = piece.numbers(features, decimal)
        if piece.shape is None and not piece.transposed:
            is_known = np.isfinite(source)
            sums += source.sum(axis=0, where=is_known)[features]
            counts += is_known.sum(axis=0)[features]
            _refuse_total(piece, source[-1, features], sums, counts)
        is_text = piece.cells.dtype == object
        if is_text:
            for column in categories:
                source[:, column] = _numbered(piece.cells[:, column])
        id_cells = [*ids.values(), *(to_texts(piece.written([j])[:, 0]) for j in copied)]
        yield Samples(
            table=piece,
            source=source,
            features=features + categories,
            categories=range(len(features), len(features + categories)),
            dtype=dtype,
            names=own_names,
            labels=None if flags.label is None else _labels(piece, flags, label_columns),
            ids=dict(zip(titles, id_cells, strict=True)),
            complete=np.broadcast_to(True, len(source)),
            decimal=decimal,
            codes=[] if is_text else [*map(any_number, flags.missing)],
        )


def _are_codes(cells: np.ndarray, codes: Sequence[str]) -> np.ndarray:
    """Which `cells`, of any shape, spell one of `codes` or have the value of one."""
    values = [x for x in map(any_number, codes) if np.isfinite(x)]
    is_code = functools.cache(lambda cell: str(cell).strip() in codes or any_number(cell) in values)
    return np.vectorize(is_code, otypes=[bool])(cells)


def _mark_gaps(table: Table, codes: Sequence[str]) -> Table:
    """`table` with NaN for `codes`. An array of numbers may be mapped, so `values` does that."""
    if codes and table.cells.dtype == object:
        table.cells[_are_codes(table.cells, codes)] = np.nan
    return table


def _numbered(cells: np.ndarray) -> list[float]:
    """A number for each label in a column (n,), and NaN for a gap. "None" is a label."""
    texts = to_texts(cells)
    labels = [x for x in np.unique(texts) if not is_missing(x) or x.lower() == "none"]
    numbers = {label: index for index, label in enumerate(labels)}
    return [numbers.get(text, np.nan) for text in texts]


def _refuse_total(table: Table, last: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> None:
    """Refuse a last row that calls itself the total or the mean of the others, and is.

    Its features are `last` (d,). The columns' `sums` (d,) and `counts` (d,) include it.
    """
    is_known = np.isfinite(last)
    sums, counts = (sums - last)[is_known], counts[is_known] - 1
    agrees = np.isclose(last[is_known], [sums, sums / np.maximum(counts, 1)], _ROUNDING, atol=0)
    if 2 * (agrees.any(axis=0) & (counts > 1)).sum() < is_known.sum():
        return
    for column, word in enumerate(table.cells[-1]):
        if names_a_total(word) and word not in table.cells[:-1, column]:  # or it is a class
            row = table.rows[-1]
            raise ValueError(
                f"row {row} ({quoted(word)}) seems to sum up the rows above it; pass --skip {row}"
            )


def _feature_names(table: Table, features: list[int]) -> tuple[str, ...] | None:
    names = tuple(table.name(column) for column in features)
    if table.names and (not all(names) or len(set(names)) < len(names)):
        note("column names are missing or repeated, so the model will match columns by position")
        return None
    return names if table.names else None


def _beside(table: Table, name: str) -> np.ndarray:
    """Another array of the file, as (N,) or (N, m)."""
    array = np.atleast_1d(table.beside[name]().squeeze())
    if array.ndim == 2 and table.transposed:
        array = array.T
    if array.ndim > 2 or len(array) != len(table.cells) or array.dtype.kind not in "biufSU":
        raise ValueError(
            f"the array {quoted(name)} is {array.dtype} of shape {array.shape}, not one number or "
            f"text for each of {counted(len(table.cells), 'sample')} (see --samples-in)"
        )
    return array.astype(object) if array.dtype.kind in "SU" else array


def _labels(table: Table, flags: TableFlags, columns: list[int]) -> np.ndarray:
    """The labels (N,) in those columns, or else that array: "" or NaN where one is missing."""
    if not columns:
        cells = _beside(table, str(flags.label))
    else:
        cells = table.cells[:, columns] if columns[1:] else table.written(columns)[:, 0]
    if cells.ndim == 2:
        return _one_hot(table, cells, columns)
    texts = to_texts(cells)
    texts[_are_codes(texts, flags.missing)] = ""
    values = {text: _label_value(text) for text in set(texts)}
    if None in values.values():
        spellings = collections.Counter(text.casefold() for text in values)
        if alike := sorted(quoted(text) for text in values if spellings[text.casefold()] > 1):
            note(f"labels that differ only in case are separate classes: {listed(alike)}")
        return texts.astype(str)
    numbers = np.array([values[text] for text in texts], float)
    is_whole = np.isfinite(numbers).all() and not (numbers % 1).any()
    return numbers.astype(np.int64) if is_whole else numbers


def _label_value(text: str) -> float | None:
    """A label as a number, NaN if it is missing, or None if a number would lose its spelling."""
    if text.lower() in ("", "nan"):
        return np.nan
    plain = re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][+-]?[01]?\d)?", text)
    return float(text) if plain and abs(float(text)) < 1e15 else None


def _one_hot(table: Table, cells: np.ndarray, columns: list[int]) -> np.ndarray:
    marks = np.vectorize(any_number, otypes=[float])(cells)
    valid = np.isin(marks, (0, 1)).all(axis=1) & (marks.sum(axis=1) == 1)
    if not valid.all():
        raise ValueError(
            f"--label names {cells.shape[1]} columns, so each row needs one 1 among 0s there, "
            f"and {table.row_title(int(np.argmin(valid)))} has not"
        )
    names = [table.name(column) for column in columns]
    is_named = len(set(names) - {""}) == cells.shape[1]
    return np.array(names if is_named else range(cells.shape[1]))[marks.argmax(axis=1)]
