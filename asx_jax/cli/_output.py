"""What the commands write: named arrays, a batch at a time, as a table or as NumPy's files."""

import itertools
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from asx_jax._archive import check_writable, replacing
from asx_jax._runtime.checks import import_extra
from asx_jax.cli._memory import check_memory
from asx_jax.cli._tables import STANDARD_INPUT, unrepeated, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg")


class Field(NamedTuple):
    """One array of a batch: (m,), which a table heads by `name`, or (m, c) with c `headings`."""

    name: str
    values: np.ndarray
    headings: Sequence[str] | None = None


def check_output(path: Path | None, *others: Path | None) -> None:
    """Refuse, before any work is done, a file that cannot be written or is needed as it is."""
    if path is None:
        return
    target = check_writable(path)
    for other in filter(None, others):
        other = Path("/dev/stdin") if other == STANDARD_INPUT else other
        exist = target.exists() and other.exists()
        if target.samefile(other) if exist else target == Path(os.path.realpath(other)):
            raise ValueError(f"writing {path} would destroy {other}; choose another name")


def report(path: Path | None, summary: str) -> None:
    """Say what was written to `path`, or with none, keep that apart from the printed table."""
    if path is None:
        print(summary, file=sys.stderr)
    else:
        print(f"{path}: {summary}")


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"{path}: the name must end in one of {', '.join(_PICTURES)}")


def write_picture(path: Path, figure: "Figure") -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150, bbox_inches="tight")


def try_picture(path: Path, draw: Callable[["Figure"], object], **options: Any) -> str:
    """`draw` on a figure with those options; say where the picture is, or why there is none."""
    try:
        figure = import_extra("matplotlib.figure", "plot").Figure(**options)
        check_output(path)
    except (ImportError, OSError) as error:
        return f"none; {error}"
    draw(figure)
    write_picture(path, figure)
    return str(path)


def write_fields(path: Path | None, batches: Iterable[Sequence[Field]], num_rows: int = 0) -> None:
    """Write the batches to `path`, atomically and in the format of its suffix; or print CSV.

    A .npy file holds only the last field, and needs its `num_rows` beforehand.
    """
    first = next(batches := iter(batches))
    batches = itertools.chain([first], batches)
    if path is not None and path.suffix.lower() == ".npz":
        return _write_npz(path, batches)
    if path is not None and path.suffix.lower() == ".npy":
        shape = num_rows, first[-1].values.shape[1]
        return write_npy(path, shape, (batch[-1].values for batch in batches))
    names = [name for field in first for name in field.headings or [field.name]]
    columns = ([c for field in batch for c in np.atleast_2d(field.values.T)] for batch in batches)
    is_bare = any(field.values.ndim == 2 and not field.headings for field in first)
    write_table(path, None if is_bare else names, columns)


def write_npy(path: Path, shape: tuple[int, ...], batches: Iterable[np.ndarray]) -> None:
    """Write an array of that shape from its batches of rows, without holding it."""
    with replacing(path) as file:
        for index, rows in enumerate(batches):
            if index == 0:
                layout = {"descr": rows.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, layout)
            file.write(rows.tobytes())


def _write_npz(path: Path, batches: Iterable[Sequence[Field]]) -> None:
    kept, size = [], 0
    for batch in batches:
        kept.append([np.asarray(field.values) for field in batch])
        size += sum(values.nbytes for values in kept[-1])
        check_memory(size, f"{path}: gathering the arrays", "write a .csv file")
    arrays: dict[str, Any] = {}
    names = unrepeated([*(field.name for field in batch), "file", "allow_pickle"])  # `savez`'s own
    for name, array in zip(names, map(np.concatenate, zip(*kept, strict=True)), strict=False):
        arrays[name] = array.astype(str) if array.dtype == object else array
    with replacing(path) as file:
        np.savez(file, **arrays)
