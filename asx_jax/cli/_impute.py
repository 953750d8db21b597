"""`asx-jax impute`: a user's table back as it was, with its gaps filled."""

import contextlib
import decimal
import math
import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import asx_jax as asx
from asx_jax._runtime.checks import listed, muted
from asx_jax._values import coded, domain_of, fill_gaps, owners
from asx_jax.cli._copy import Copy
from asx_jax.cli._input import Places, loaded, read_samples, saved_domains, with_gaps
from asx_jax.cli._messages import counted, note, report
from asx_jax.cli._output import TABLES, check_output, suffix_of, write_npy
from asx_jax.cli._tables._samples import Samples
from asx_jax.cli._tables._table import TableFlags

_FOR_LEARNING = ("num_bases", "no_standardize", "keep_outliers", "float64", "categories")
_DIGITS = 3  # of a deviation. A filled cell is written to the same decimal place
_OPPOSITES = {"True": "False", "TRUE": "FALSE", "true": "false"}
_OPPOSITES |= {no: yes for yes, no in _OPPOSITES.items()}


def run(args: Namespace) -> None:
    check_output(args.output, args.file, args.model, suffixes=(*TABLES, ".npy"))
    if args.model and any(getattr(args, name) for name in _FOR_LEARNING):
        flags = "--bases, --no-standardize, --keep-outliers, --float64 and --categories"
        raise ValueError(f"{flags} do not go with --model")

    def admit(samples: Samples) -> None:
        check_output(args.output, num_rows=len(samples.source))
        has_text = samples.table.cells.dtype == object
        if suffix_of(args.output) == ".npy" and (has_text or args.deviations or args.log_density):
            raise ValueError("a .npy file cannot hold its text or the added columns; write a .csv")

    source = loaded(args.model) if args.model else contextlib.nullcontext()
    with jax.enable_x64(args.float64), source as density:
        if not isinstance(density, asx.Density | None):
            raise ValueError(f"{args.model} holds no density; make one by asx-jax fit --fill-gaps")
        for samples in read_samples(args, density, admit):  # once, with the file still at hand
            _impute(args, samples, density)


def _impute(args: Namespace, samples: Samples, density: asx.Density | None) -> None:
    key, table = jax.random.key(args.seed), samples.table
    rows = with_gaps(samples, to_learn=density is None)
    if density is None:
        domains = [domain_of(x, j in samples.categories) for j, x in enumerate(rows.T)]
        with Places(samples, owners(domains)).advising(only_places=True):
            options = {"standardize": not args.no_standardize, "keep_outliers": args.keep_outliers}
            density = asx.fit_density(key, coded(domains, rows), args.num_bases, **options)
    else:
        domains = saved_domains(args.model, rows)

    copy = None if suffix_of(args.output) == ".npy" else Copy(table)
    # pandas writes a row of gaps as empty cells. Beside ids or text, such a row is only a spacer.
    if copy and len(samples.features) == len(table.columns):
        empty = [row for row in copy.empty_rows() if not TableFlags(skip=args.skip).skips(row + 1)]
        copy.rows = np.append(copy.rows, empty).astype(int)
        rows = np.pad(rows, ((0, len(empty)), (0, 0)), constant_values=np.nan)
    with Places(samples).advising() if args.model else muted(asx.FitWarning):  # the fit has warned
        filled, deviations, scores = fill_gaps(key, density, domains, rows, args.fill)
    if (is_far := np.isnan(filled).any(axis=1)).any():
        row = table.row_title(int(is_far.argmax()))
        raise ValueError(f"{row} lies too far from all the others to be filled; mend it")
    gaps = np.isnan(rows)
    if (is_unknown := gaps.all(axis=1)).any():
        which = listed(sorted(np.compress(is_unknown, copy.rows + 1 if copy else table.rows)))
        note(f"{counted(is_unknown.sum(), 'row')} had no value at all to be filled from: {which}")
    if copy is None:
        _write_array(args, samples, filled)
    else:
        for j in np.argsort(samples.features).tolist():
            column, is_gap = samples.features[j], gaps[:, j]
            spell = _speller(samples, copy.grid[copy.rows, copy.columns[column]], rows[:, j])
            is_rounded = ~np.isin(filled[is_gap, j], domains[j].levels)
            cells = [*map(spell, filled[is_gap, j], deviations[is_gap, j] * is_rounded)]
            copy.put(copy.rows[is_gap], column, cells)
            if args.deviations and is_gap.any() and not domains[j].is_label:
                cells = [_number(samples, _rounded(x, x)) if x else "" for x in deviations[:, j]]
                copy.append(f"{table.name(column) or table.columns[column]}_sd", cells)
        if args.log_density:
            copy.append("log_density", [_number(samples, round(float(x), 3)) for x in scores])
        copy.write(args.output, samples.decimal)
    where = f"{counted(int(gaps.any(axis=1).sum()), 'row')} of {len(rows):,}"
    report(args.output, f"filled {counted(int(gaps.sum()), 'cell')}, in {where}")


def _write_array(args: Namespace, samples: Samples, filled: np.ndarray) -> None:
    table = samples.table
    cells = np.array(table.cells)
    if cells.dtype.kind != "f" and (filled.astype(cells.dtype) != filled).any():
        cells = cells.astype(float)
    own = cells[:, samples.features]
    cells[:, samples.features] = np.where(np.isnan(samples.gathered()), filled, own)
    cells = cells.T if table.transposed else cells
    shape = table.shape if table.shape and math.prod(table.shape) == cells.size else cells.shape
    write_npy(args.output, shape, [cells])


def _speller(samples: Samples, cells: np.ndarray, values: np.ndarray) -> Callable[..., Any]:
    """From a fill and its deviation to a cell like a column's own `cells`, which have `values`."""
    is_seen = ~np.isnan(values)
    known = dict(zip(values[is_seen].tolist(), cells[is_seen], strict=True))
    example = next(iter(known.values()), cells[0] if samples.table.delimiter else 0.0)
    zeros = {x[0] if (x := re.search(r"[.,]0+\s*$", str(c))) else "" for c in known.values()}

    def spell(value: float, deviation: float) -> Any:
        if value in known:
            return known[value]
        value = _rounded(value, deviation)
        if str(example) in _OPPOSITES and value in (0, 1):  # a saved density knows of the other
            return _OPPOSITES[example] if isinstance(example, str) else bool(value)
        if isinstance(example, decimal.Decimal):
            return decimal.Decimal(repr(value)).quantize(example)
        if not isinstance(example, str):
            return int(value) if isinstance(example, int) and value % 1 == 0 else value
        text = repr(value).removesuffix(".0").replace(".", samples.decimal)
        return text + min(zeros, default="") * text.lstrip("-").isdigit()

    return spell


def _rounded(value: float, deviation: float) -> float:
    """`value` to the third digit of its deviation or of itself, whichever is finer."""
    places = _DIGITS - 1 - math.floor(math.log10(min(deviation, abs(value)) or 1e-38))
    return round(float(value), max(places, 0)) + 0.0


def _number(samples: Samples, value: float) -> float | str:
    """A number for an added column."""
    text = repr(value).removesuffix(".0").replace(".", samples.decimal)
    return text if samples.table.delimiter else value
