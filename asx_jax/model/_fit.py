"""From data to a model: sphere map, bases, activation, pruning, coefficients."""

import dataclasses
import functools
import os
import time
from typing import Any

import jax
import numpy as np

from asx_jax import _rows, _sharding
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.complex._prune import check_penalties
from asx_jax.dictionary import _fit as training
from asx_jax.dictionary._step import Optimizer
from asx_jax.model import _coefficients, _simplices
from asx_jax.model._checkpoint import Checkpoint, digest
from asx_jax.model._model import Model
from asx_jax.model._progress import Progress
from asx_jax.model._source import Source
from asx_jax.model._survey import Moments, survey
from asx_jax.model._team import Team
from asx_jax.sphere import SphereMap, to_sphere
from asx_jax.sphere._maps import KINDS, from_moments

_SECONDS_BETWEEN_SAVES = 1.0


def fit(
    key: jax.Array,
    data: Any,
    num_bases: int,
    sphere: str = "center",
    *,
    prune: bool = True,
    radius: float = 1.0,
    sample_weight: ArrayLike | None = None,
    max_simplices: int | None = None,
    simplex_penalty: float | None = None,
    dimension_penalty: float | None = None,
    optimizer: Optimizer | None = None,
    batch_size: int = training.BATCH_SIZE,
    max_steps: int | None = None,
    tolerance: float = training.TOLERANCE,
    max_rows: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Model:
    """Learn a simplicial model of the data.

    It reads the data twice, in chunks. The first pass fits the sphere map and keeps a sample, on
    which `fit_bases`, `activate` and `prune` run. The second gives every row to its nearest
    simplex, and fits the coefficients that `sample` uses. The data set the model's shape, so this
    is the one call that cannot run under `jit`.

    The work is spread over the devices that hold `data`, or those of the mesh set by
    `jax.set_mesh`. Where they span several processes, all must call `fit`, each with a global
    array or with its own share of the rows, and all get the same model.

    Args:
        key: A random key.
        data: Shape (n, d): an array, which may be memory-mapped or sharded by row. Or batches
            (m, d) of any sizes: an iterable that can be read twice, or a function that returns an
            iterator. Rows may come in any order.
        num_bases: How many bases to learn; fewer, if the data has fewer distinct points.
        sphere: "center", "normalize" or "stereographic", as for `fit_sphere`.
        prune: Whether to prune, or to keep every activated simplex.
        radius: Scales the hull. `model.complex.bases` are multiplied by it.
        sample_weight: Shape (n,).
        max_simplices: As for `prune`.
        simplex_penalty: As for `prune`.
        dimension_penalty: As for `prune`.
        optimizer: As for `fit_bases`.
        batch_size: As for `fit_bases`.
        max_steps: As for `fit_bases`.
        tolerance: As for `fit_bases`.
        max_rows: The size of each process's sample, which bounds the memory. By default 262,144
            rows, or fewer beyond 256 columns.
        checkpoint: A file in which training is saved as it goes. If it exists, the same call
            resumes from it, and gives the same model as one that was never stopped. A file of
            other data or settings is refused; of an optimizer, only the state's layout is compared.
        progress: Whether to show progress bars. By default a long fit shows them at a terminal or
            in a notebook.

    Raises:
        ValueError: If the data has no rows, no variety, or a row that is not finite.
    """
    key = checks.as_key(key)
    checks.check_choice(sphere, "sphere", KINDS)
    settings = training.make_settings(num_bases, optimizer, batch_size, max_steps)
    radius = float(checks.as_scalar(radius, "radius", float))
    tolerance = float(checks.as_scalar(tolerance, "tolerance", float, allow_zero=True))
    max_rows = None if max_rows is None else checks.as_count(max_rows, "max_rows")
    pruning = _pruning_options(prune, max_simplices, simplex_penalty, dimension_penalty)
    source, team = Source(data, sample_weight), Team(data)
    bars = Progress(progress if team.rank == 0 else False)

    with team.alone():
        key_data = _sharding.to_host(jax.random.key_data(key))
        rng = np.random.default_rng([team.rank, *key_data.tolist()])
        with team.failing_together():
            moments, (rows, weight) = survey(bars.over(source, "reading", None), max_rows, rng)
        saved = None
        if checkpoint is not None:
            identity = {
                "data": team.gather(digest(rows, weight)).tobytes().hex(),
                "key": key_data.tolist(),
                "num_bases": settings.num_bases,
                "sphere": sphere,
                "radius": radius,
                "batch_size": settings.batch_size,
                "max_steps": settings.max_steps,
                "tolerance": tolerance,
            }
            with team.failing_together():
                saved = Checkpoint(checkpoint, identity)
        moments = _of_all(team, moments)
        spread = np.sqrt(moments.scatter / moments.weight)
        sphere_map = from_moments(sphere, moments.mean, spread, rows.dtype)
        points, weight = _on_sphere(team, sphere_map, rows, weight / moments.weight)
        del rows

        settings = settings._replace(num_bases=_count_distinct(team, points, settings.num_bases))
        placed = team.place(points, weight, settings.batch_size)
        key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(key))
        bases = radius * _train(team, key, placed, settings, radius, tolerance, saved, bars)
        del placed

        with bars.stage("activating" if pruning is None else "activating and pruning"):
            complex = _simplices.activated(team, bases, points, weight)
            if pruning is not None:
                complex = _simplices.pruned(team, complex, points, weight, **pruning)

        with team.failing_together(), team.locally():
            locate = _simplices.by_activation if pruning is None else _simplices.by_search
            chunks = bars.over(source, "assigning", source.num_rows)
            sums = _coefficients.sum_by_simplex(sphere_map, complex, locate(complex), chunks)
        model = _coefficients.make_model(sphere_map, complex, team.total(sums))
    return dataclasses.replace(model, feature_names=source.feature_names)


def _pruning_options(
    prune: bool, max_simplices: Any, simplex_penalty: Any, dimension_penalty: Any
) -> dict[str, Any] | None:
    """The options of `prune`, checked before any work is done; None for no pruning."""
    check_penalties(simplex_penalty, dimension_penalty, float)
    options = {
        "max_simplices": max_simplices,
        "simplex_penalty": simplex_penalty,
        "dimension_penalty": dimension_penalty,
    }
    given = [name for name, value in options.items() if value is not None]
    if given and not prune:
        raise ValueError(f"{given[0]} is an option of pruning, but prune is False")
    if max_simplices is not None:
        checks.as_count(max_simplices, "max_simplices")
    return options if prune else None


def _of_all(team: Team, moments: Moments) -> Moments:
    rows = team.gather(np.hstack([moments.weight, moments.scatter, moments.mean])[None])
    return functools.reduce(Moments.merge, (Moments(row[0], row[2:], row[1]) for row in rows))


def _on_sphere(
    team: Team, sphere: SphereMap, rows: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows (n, d) that have a direction, on the sphere, and their weights."""
    points, length = _sharding.to_host(to_sphere(sphere, rows))
    with team.failing_together():
        if not np.isfinite(length).all():
            raise ValueError(f"data has rows whose lengths are too large for {rows.dtype}")
        if not length.any():
            cause = (
                "zero" if sphere.kind == "normalize" else "equal to the mean (are all the same?)"
            )
            raise ValueError(f"every row of data is {cause}, so none has a direction on the sphere")
    if not length.all():
        points, weight = points[length > 0], weight[length > 0]
    return points, weight.astype(points.dtype)


def _count_distinct(team: Team, points: np.ndarray, enough: int) -> int:
    """How many distinct points all the processes have, counting no further than `enough`."""
    seen: set[bytes] = set()
    for point in points:
        seen.add((point + 0).tobytes())  # adding 0 turns -0.0 into 0.0
        if len(seen) == enough:
            break
    mine = np.frombuffer(b"".join(seen), points.dtype).reshape(len(seen), -1)
    return min(enough, len({point.tobytes() for point in team.gather(mine)}))


def _train(
    team: Team,
    key: jax.Array,
    rows: _rows.Placed,
    settings: training.Settings,
    radius: float,
    tolerance: float,
    checkpoint: Checkpoint | None,
    bars: Progress,
) -> np.ndarray:
    """`fit_bases`, a round at a time, so that it can be watched, saved and interrupted."""
    run = _sharding.to_host(training.start(key, rows, settings))
    if checkpoint is not None:
        with team.failing_together():
            run = checkpoint.restore(run)
        if np.ptp(team.gather(np.atleast_1d(run.state.step))):
            raise ValueError("checkpoint must be one file, which every process can read")
    scalars = (np.asarray(radius, run.losses.dtype), np.asarray(tolerance, run.losses.dtype))
    due = time.monotonic()
    with bars.stage("learning bases", unit="steps") as bar:
        while not (run.converged or run.state.step == settings.max_steps):
            step = int(run.state.step)
            run = _sharding.to_host(training.advance(run, rows, settings, *scalars, step + 1))
            if not np.isfinite(run.state.bases).all():
                raise ValueError(f"optimizer made the bases NaN or infinite after step {step}")
            last = run.converged or run.state.step == settings.max_steps
            if checkpoint is not None and team.rank == 0 and (last or time.monotonic() >= due):
                checkpoint.save(run)
                due = time.monotonic() + _SECONDS_BETWEEN_SAVES
            bar.set_postfix(loss=f"{run.monitored:.4g}", refresh=False)
            bar.update(int(run.state.step) - bar.n)
    return np.asarray(run.state.bases)
