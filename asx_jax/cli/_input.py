"""What the commands read: a user's table, and a saved file."""

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import asx_jax as asx
from asx_jax._archive import read_archive
from asx_jax.cli._messages import listed
from asx_jax.cli._tables import STANDARD_INPUT, Layout, Roles, Samples, choose_samples, read_tables
from asx_jax.io import Saved


def read_samples(
    args: Namespace,
    fitted: asx.Model | asx.Classifier | asx.Density | None,
    admit: Callable[[Samples], None] = lambda samples: None,
    *,
    keep_gaps: bool = False,
    pass_through: bool = False,
) -> Iterator[Samples]:
    """The samples of `args.file`, in pieces. An error in reading names the file.

    Args:
        args: The parsed flags.
        fitted: Whose features to read, in its precision; None if the samples are to be fitted.
        admit: Sees the first piece before its values are scanned, to refuse a job at once.
        keep_gaps: Whether a missing cell stays, as NaN.
        pass_through: Whether columns of text are passed over, and not refused.
    """
    if fitted is None:
        dtype, width, names = np.dtype(np.float64 if args.float64 else np.float32), None, None
    else:
        center = fitted.center if isinstance(fitted, asx.Density) else fitted.sphere.center
        dtype, width, names = center.dtype, len(center), for_rows(fitted).feature_names
    layout = Layout(**{flag: getattr(args, flag) for flag in vars(Layout())})
    roles = Roles(tuple(args.columns), tuple(args.ignore), tuple(args.id), args.label, pass_through)
    can_fill = args.command == "fit" and args.label is None
    try:
        tables = read_tables(args.file, layout, {args.label, *args.id}, args.stream)
        for samples in choose_samples(tables, roles, dtype, width=width, names=names):
            if not samples.table.continues:
                admit(samples)
            yield samples.checked(args.skip_incomplete, keep_gaps, can_fill)
    except (ValueError, MemoryError, ImportError) as error:
        kind = next(k for k in (ValueError, MemoryError, ImportError) if isinstance(error, k))
        raise kind(f"{file_title(args.file)}: {error}") from None


def check_gaps(samples: Samples) -> np.ndarray:
    """The rows (n, d) to learn a density from. A column with no number is refused by its name."""
    rows = samples.gathered()
    if empty := [samples.features[j] for j in np.flatnonzero(np.isnan(rows).all(axis=0))]:
        table = samples.table
        raise ValueError(
            f"there is no number in {listed([*map(table.column_title, empty)])}; "
            f"pass --ignore {','.join(map(table.argument, empty))}"
        )
    return rows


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
