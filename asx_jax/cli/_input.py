"""What the commands read: a saved file, or a user's table, whose places their notes name."""

import contextlib
import dataclasses
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import asx_jax as asx
from asx_jax._archive import as_refusal, read_archive, write_archive
from asx_jax._runtime.checks import listed
from asx_jax._values import MOST_LABELS, Domain, domain_of
from asx_jax.cli._messages import note, warnings_to
from asx_jax.cli._tables import STANDARD_INPUT, read_tables
from asx_jax.cli._tables._samples import Samples, choose_samples
from asx_jax.cli._tables._table import TableFlags
from asx_jax.io import Saved
from asx_jax.sphere import worded

_FEWEST_SEEN = 20  # fewer values do not show what a column can take

# The command's words for the placeholders in a `FitWarning`'s remedy.
_AS_FLAGS = {
    "use_float64": "pass --float64",
    "standardize": "--standardize",
    "normalize": "--sphere normalize",
    "stereographic": "--sphere stereographic",
    "max_steps": "--max-steps",
    "no_tolerance": "--tolerance 0",
}


def read_samples(
    args: Namespace,
    fitted: asx.Model | asx.Classifier | asx.Density | None,
    admit: Callable[[Samples], None] = lambda samples: None,
) -> Iterator[Samples]:
    """The samples of `args.file`, in pieces. An error in reading names the file.

    Args:
        args: The parsed flags.
        fitted: Whose features to read, in its precision; None if the samples are to be fitted.
        admit: Sees the first piece before its values are scanned, to refuse a job at once.
    """
    if fitted is None:
        dtype, width, names = np.dtype(np.float64 if args.float64 else np.float32), None, None
    else:
        center = fitted.center if isinstance(fitted, asx.Density) else fitted.sphere.center
        dtype, width, names = center.dtype, len(center), for_rows(fitted).feature_names
    flags = TableFlags(**{flag: getattr(args, flag) for flag in vars(TableFlags()) if flag in args})
    try:
        tables = read_tables(args.file, flags)
        for samples in choose_samples(tables, flags, dtype, width=width, names=names):
            if not samples.table.continues:
                admit(samples)
            yield samples.checked(flags)
    except (ValueError, MemoryError, ImportError) as error:
        kind = next(k for k in (ValueError, MemoryError, ImportError) if isinstance(error, k))
        raise kind(f"{file_title(args.file)}: {error}") from None


def with_gaps(samples: Samples, to_learn: bool = True) -> np.ndarray:
    """The rows (n, d) in float64. A column that no density can be learned from is refused."""
    rows, table = dataclasses.replace(samples, dtype=np.dtype(float)).gathered(), samples.table
    is_empty = np.isnan(rows).all(axis=0) & to_learn
    crowded = [j for j in samples.categories if len(np.unique(rows[:, j])) > MOST_LABELS + 1]
    for which, cause in [(is_empty, "is no number"), (crowded, f"are over {MOST_LABELS} labels")]:
        if columns := np.array(samples.features)[which].tolist():
            raise ValueError(
                f"there {cause} in {listed([*map(table.column_title, columns)])}; "
                f"pass --ignore {','.join(map(table.argument, columns))}"
            )
    return rows


def save_domains(path: Path, rows: np.ndarray) -> None:
    """Add to a saved density the values that the columns of its rows (n, d) can take."""
    header, arrays = read_archive(path)
    write_archive(path, header | {"domains": [domain_of(x)[:3] for x in rows.T]}, arrays)


def saved_domains(path: Path, rows: np.ndarray) -> list[Domain]:
    """What `save_domains` added. For a density saved from Python, what `rows` (n, d) show."""
    if (saved := read_archive(path)[0].get("domains")) is None:
        return [domain_of(x) if np.isfinite(x).sum() >= _FEWEST_SEEN else Domain() for x in rows.T]
    with as_refusal(f"{path} has damaged domains", TypeError, ValueError):
        return [
            Domain([*map(float, levels)], bool(is_whole), None if least is None else float(least))
            for (levels, is_whole, least), _ in zip(saved, rows.T, strict=True)
        ]


def file_title(path: Path) -> str:
    return "standard input" if path == STANDARD_INPUT else str(path)


@contextlib.contextmanager
def loaded(path: Path) -> Iterator[Saved]:
    """A saved result, with JAX set to compute in the precision that it was saved in."""
    _, arrays = read_archive(path)
    with jax.enable_x64(any(array.dtype == np.float64 for array in arrays.values())):
        yield asx.load(path)


def for_rows(fitted: Saved) -> asx.Model | asx.Classifier:
    """What applies to the rows of a table: for a density or a pose prior, its model."""
    return fitted.model if isinstance(fitted, asx.Density | asx.pose.Prior) else fitted


class Places:
    """Where in the file the rows and the columns of a fit stand, from its first piece on."""

    def __init__(self, first: Samples, owners: np.ndarray | slice = slice(None)) -> None:
        self._table, self._num_rows = first.table, 0
        self._columns = np.array(first.features)[owners].tolist()  # for each column of the fit
        self._runs: list[np.ndarray] = []  # (2, m): each run of rows' first index, and its number
        self.add(first)

    def add(self, piece: Samples) -> Samples:
        """Count in the next piece of the file, and hand it on."""
        rows, used = piece.table.rows, np.flatnonzero(piece.complete)
        numbers = rows.start + used if isinstance(rows, range) else np.asarray(rows)[used]
        starts = np.flatnonzero(np.diff(numbers, prepend=-1) != 1)
        self._runs.append(np.stack([self._num_rows + starts, numbers[starts]]))
        self._num_rows += len(used)
        return piece

    def row(self, index: int) -> str:
        starts, numbers = np.concatenate(self._runs, axis=1)
        run = np.searchsorted(starts, index, side="right") - 1
        word = "column" if self._table.transposed else "row"
        return f"{word} {numbers[run] + index - starts[run]}"

    def column(self, index: int) -> str:
        return self._table.column_title(self._columns[index])

    @contextlib.contextmanager
    def advising(self, only_places: bool = False) -> Iterator[None]:
        """Note each `FitWarning` of the block, with the file's own places and flags as remedies.

        `only_places` drops those about the settings of a fit, for a command that has none.
        """

        def show(warning: Warning | str) -> None:
            if not isinstance(warning, asx.FitWarning):
                note(warning)
            elif not only_places or (warning.row, warning.column) != (None, None):
                note(self._advice(warning))

        with warnings_to(show):
            warnings.simplefilter("default", asx.FitWarning)
            yield

    def _advice(self, warning: asx.FitWarning) -> str:
        table, words, places = self._table, _AS_FLAGS | {"remove_rows": "remove such rows"}, []
        if warning.row is not None:
            places.append(self.row(warning.row))
            words["remove_rows"] += " (see --skip)" * (table.shape is None and not table.transposed)
        if warning.column is not None:
            places.append(self.column(warning.column))
            words["leave_out"] = f"pass --ignore {table.argument(self._columns[warning.column])}"
        if warning.value is not None:
            words["mark_missing"] = f"pass --missing={warning.value:.10g}"
        return worded(warning, ", ".join(places), words)
