"""What a call of `fit` asks for, and the options that it shares with `fit_classifier`."""

import dataclasses
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, checks
from asx_jax.complex import MAX_POINTS, SimplexComplex, check_penalties, prune_checked
from asx_jax.dictionary import Controls, Settings, WeightedPoints, make_controls
from asx_jax.model._source import Data
from asx_jax.projection import Schedule
from asx_jax.sphere import KINDS, Kind, fit_warning

PRUNING = ("max_simplices", "simplex_penalty", "dimension_penalty")
_SLACK = 1.0  # halves the time of the greedy choice, and on poses raises its objective by 0.02%


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitOptions:
    """The arrays change with no new compilation. A penalty of None takes its default."""

    controls: Controls
    penalties: tuple[jax.Array | None, ...]
    max_simplices: int | None = dataclasses.field(metadata={"static": True})
    prune: bool = dataclasses.field(metadata={"static": True})

    def astype(self, dtype: np.dtype) -> "FitOptions":
        """The options with their floats in the dtype of the data."""
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, self)


class Request(NamedTuple):
    """The arguments of `fit`."""

    key: jax.Array
    data: Data
    sample_weight: ArrayLike | None
    sphere: Kind
    standardize: bool
    keep_outliers: bool
    settings: Settings
    options: FitOptions
    max_rows: int | None
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None


def check_map(sphere: Kind, nonnegative: bool) -> None:
    """Refuse a sphere map that does not exist, or under which the bases' signs mean nothing."""
    checks.check_choice(sphere, "sphere", KINDS)
    if nonnegative and sphere != "normalize":
        raise ValueError(
            f'nonnegative=True needs sphere="normalize": "{sphere}" subtracts the mean, '
            "so the bases of data that is never negative have both signs"
        )


def make_options(
    dtype: np.dtype,
    num_bases: int,
    radius: ArrayLike,
    tolerance: ArrayLike,
    prune: bool,
    pruning: Sequence[ArrayLike | None],
    whole_hull: bool = False,
    nonnegative: bool = False,
) -> FitOptions:
    """Check the options before any work is done. `pruning` holds those that `PRUNING` names."""
    prune = bool(prune and not whole_hull)
    given = [name for name, value in zip(PRUNING, pruning, strict=True) if value is not None]
    if given and not prune:
        needs = "prune=True and whole_hull=False" if whole_hull else "prune=True"
        raise ValueError(f"{given[0]} is an option of pruning, and those need {needs}")
    limit, simplex_penalty, dimension_penalty = pruning
    return FitOptions(
        make_controls(num_bases, radius, tolerance, dtype, nonnegative),
        check_penalties(simplex_penalty, dimension_penalty, dtype),
        None if limit is None else checks.as_count(limit, "max_simplices"),
        prune,
    )


def prune_by(
    options: FitOptions, complex: SimplexComplex, rows: WeightedPoints, schedule: Schedule = "auto"
) -> SimplexComplex:
    """The complex, pruned to suit the rows if the options ask for that."""
    if not options.prune:
        return complex
    # Slack pays only on a large table, and under a cap each of the few choices matters.
    points, _ = rows
    slack = _SLACK if len(points) >= MAX_POINTS and options.max_simplices is None else 0.0
    pruned, _ = prune_checked(
        complex, rows, options.penalties, options.max_simplices, slack=slack, schedule=schedule
    )
    return pruned


def warn_unconverged(controls: Controls, max_steps: int, which: str = "") -> None:
    """Say that training ran out of steps, unless a tolerance of 0 asked for just that."""
    if controls.tolerance > 0:
        cause = f"training{which} did not converge in {max_steps} steps"
        remedy = "raise {max_steps}, or pass {no_tolerance} to take that many on purpose"
        checks.warn(fit_warning(cause, remedy))
