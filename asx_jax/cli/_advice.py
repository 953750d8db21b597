"""The library's warnings, in the command's words: its flags, and the file's rows and columns."""

import contextlib
import re
import warnings
from collections.abc import Iterator

import numpy as np

import asx_jax as asx
from asx_jax.cli._messages import note
from asx_jax.cli._tables import Samples

_FLAGS = {
    r"\b(standardize|whole_hull)=True": lambda match: as_flag(match[1]),
    r'\b(sphere|tolerance|radius)="?([\w.]*\w)"?': lambda match: f"--{match[1]} {match[2]}",
    r"\b(max_steps|max_rows|batch_size|num_bases|num_starts)\b=?": lambda match: as_flag(match[1]),
    r"set jax_enable_x64": lambda _: "pass --float64",
}


def as_flag(keyword: str) -> str:
    """The flag for a keyword of `fit` or `fit_classifier`."""
    return "--" + keyword.removeprefix("num_").replace("_", "-")


class Places:
    """Where in the file the rows and the columns of a fit stand, from its first piece on."""

    def __init__(self, first: Samples) -> None:
        self._first, self._num_rows = first, 0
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
        word = "column" if self._first.table.transposed else "row"
        return f"{word} {numbers[run] + index - starts[run]}"

    def column(self, index: int) -> str:
        return self._first.table.column_title(self._first.features[index])

    def reword(self, message: str) -> str:
        """A warning about rows and columns that count from 0, as advice on the command line."""
        for pattern, flag in _FLAGS.items():
            message = re.sub(pattern, flag, message)
        if culprit := re.match(r"(row|column) (\d+)", message):
            index, rest, table = int(culprit[2]), message[culprit.end() :], self._first.table
            if culprit[1] == "column":
                ignore = f"pass --ignore {table.argument(self._first.features[index])}"
                return self.column(index) + rest.replace("leave it out", ignore)
            can_skip = table.shape is None and not table.transposed
            return self.row(index) + rest + " (see --skip)" * can_skip
        return message


@contextlib.contextmanager
def advice_as_notes(places: Places) -> Iterator[None]:
    """Show each `FitWarning` of the block at once, reworded."""
    show = warnings.showwarning

    def reworded(message: Warning | str, *place: object) -> None:
        if isinstance(message, asx.FitWarning):
            note(places.reword(str(message)))
        else:
            show(message, *place)  # type: ignore[arg-type]

    with warnings.catch_warnings(action="default", category=asx.FitWarning):
        warnings.showwarning = reworded  # type: ignore[assignment]
        yield
