"""The host's side of a fit: streams of rows, several processes, checkpoints and progress."""

import contextlib
import dataclasses
import functools
import os
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, Weighted, bucket, call, resize, to_device, to_host
from asx_jax.dictionary import Controls, Run, Settings, Trained, advance_run, start_run, with_room
from asx_jax.model._checkpoint import Checkpoint
from asx_jax.model._coefficients import Summary, pooled
from asx_jax.model._encode import on_sphere
from asx_jax.model._first_pass import FirstPass, first_pass, sample_size
from asx_jax.model._misleading import warn_if_misleading
from asx_jax.model._model import FEWEST_BASES, Model
from asx_jax.model._options import FitOptions, warn_unconverged
from asx_jax.model._process_group import ProcessGroup
from asx_jax.model._progress import Progress
from asx_jax.model._source import Data, Source, digest
from asx_jax.model._stages import Driver, Sample, Summariser, run_stages
from asx_jax.sphere import (
    Kind,
    SphereMap,
    from_moments,
    padded_columns,
    pooled_moments,
    resize_points,
    resize_sphere,
)

_SECONDS_BETWEEN_SAVES = 1.0


class Request(NamedTuple):
    """What a call of `fit` asks for, beside the options that may be traced."""

    key: jax.Array
    data: Data
    sample_weight: ArrayLike | None
    sphere: Kind
    standardize: bool
    settings: Settings
    max_rows: int | None
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None


def fit_on_host(request: Request, options: FitOptions) -> Model:
    """Read the rows once for a sample and its map, and then run the stages."""
    group, key_data = ProcessGroup(request.data), to_host(jax.random.key_data(request.key))
    bars = Progress(request.progress if group.rank == 0 else False)
    with group.alone(), contextlib.closing(bars):
        with group.failing_together():
            source = Source(request.data, request.sample_weight, request.checkpoint is not None)
            rng = np.random.default_rng([group.rank, *key_data.tolist()])
            seen = first_pass(bars.over(source, "reading"), request.max_rows, rng)
        checkpoint = None
        if request.checkpoint is not None:
            digests = group.gather(np.array([[source.digest, digest(seen.rows, seen.weight)]]))
            with group.failing_together():
                identity = _identity(request, options.controls, key_data, digests)
                checkpoint = Checkpoint(request.checkpoint, identity)

        totals = group.gather(np.array([seen.total_weight]))
        means, stds = (group.gather(each[None]) for each in seen.moments)
        moments = pooled_moments(means, stds, totals)
        sphere = from_moments(request.sphere, request.standardize, moments, seen.rows.dtype)
        with group.failing_together():
            sample = sample_on_sphere(sphere, seen, totals.sum())
            warn_if_misleading(seen, sphere, source.feature_names)
        del seen

        enough, width = request.settings.num_bases, sample.points.shape[1]
        num_bases = len(_distinct(group.gather(_distinct(sample.points, enough)), enough))
        surveyed = bucket(request.max_rows or sample_size(len(sphere.center)))
        unpadded = request.settings._replace(num_bases=num_bases, max_surveyed=surveyed)
        settings, room = with_room(unpadded, width, FEWEST_BASES)
        placed = group.place(sample._replace(points=resize(sample.points, (None, room))))
        del sample
        settings = settings._replace(max_surveyed=min(surveyed, len(placed.tree.weight)))
        options = jax.tree.map(lambda x: np.asarray(x, sphere.center.dtype), options)
        options = dataclasses.replace(
            options, controls=options.controls._replace(num_bases=np.int32(num_bases))
        )
        key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(request.key))
        host = _Host(group, bars, source, totals.sum(), checkpoint, (unpadded, width))
        num_rows = int(group.gather(np.array([source.num_rows])).sum())
        driver = Driver(host.train, host.summarise, num_rows)
        model = run_stages(key, sphere, moments, placed, num_bases, settings, options, driver)[0]
        return to_device(
            to_host(dataclasses.replace(model, feature_names=source.feature_names)), request.data
        )


def _identity(
    request: Request, controls: Controls, key_data: np.ndarray, digests: np.ndarray
) -> dict[str, object]:
    """What tells this fit's checkpoint from any other's."""
    return {
        "data": digests[:, 0].tobytes().hex(),
        "sample": digests[:, 1].tobytes().hex(),
        "key": key_data.tolist(),
        "num_bases": request.settings.num_bases,
        "sphere": request.sphere,
        "radius": float(controls.radius),
        "batch_size": request.settings.batch_size,
        "max_steps": request.settings.max_steps,
        "tolerance": float(controls.tolerance),
        "standardize": request.standardize,
        "num_starts": request.settings.num_starts,
    }


def sample_on_sphere(sphere: SphereMap, seen: FirstPass, total_weight: float) -> Sample:
    """The rows of the sample that have a direction."""
    kind, num_columns = sphere.kind, len(sphere.center)
    points, length = on_sphere(resize_sphere(sphere, padded_columns(kind, num_columns)), seen.rows)
    points, length = to_host((resize_points(kind, points, num_columns), length))
    if not np.isfinite(length).all():
        raise ValueError(f"data has rows whose lengths are too large for {points.dtype}")
    if not length.any():
        same = f"equal to the mean in {points.dtype} (are all the same?)"
        cause = "zero" if kind == "normalize" else same
        raise ValueError(f"every row of data is {cause}, so none has a direction on the sphere")
    sample = Sample(points, (seen.weight / total_weight).astype(points.dtype), length)
    return sample if length.all() else Sample(*(leaf[length > 0] for leaf in sample))


def _distinct(points: Any, enough: int) -> np.ndarray:
    """The distinct ones of points (n, d), but no more than `enough`."""
    seen: dict[bytes, np.ndarray] = {}
    for point in points:
        seen[(point + 0).tobytes()] = point  # adding 0 turns -0.0 into 0.0
        if len(seen) == enough:
            break
    return np.array(list(seen.values()))


@dataclasses.dataclass
class _Host:
    """Trains a round at a time, so that it can be watched and saved, and reads rows in chunks."""

    group: ProcessGroup
    bars: Progress
    source: Source
    total_weight: float
    checkpoint: Checkpoint | None
    unpadded: tuple[Settings, int]  # the settings and the points' width, as a checkpoint has them

    def train(
        self, key: jax.Array, rows: Weighted, controls: Controls, settings: Settings
    ) -> Trained:
        run = call(start_run, key, rows, controls, settings=settings, light=True)
        due = time.monotonic()
        advance = functools.partial(call, advance_run, settings=settings)
        if self.checkpoint is not None:
            shapes = self._shapes(key, controls)
            with self.group.failing_together():
                run = _resized(self.checkpoint.restore(_resized(run, shapes)), run)
            if np.ptp(self.group.gather(to_host(run.state.step)[None]), axis=0).any():
                raise ValueError("checkpoint must be one file, which every process can read")

        bar = self.bars.begin("learning bases", unit="steps")
        while not _is_finished(run, settings.max_steps):
            step = to_host(run.state.step).max()
            run, _ = advance(run, rows, controls, step + np.int32(1), np.False_)
            if not np.isfinite(to_host(run.state.bases)).all():
                raise ValueError(f"optimizer made the bases NaN or infinite after step {step}")
            if self.checkpoint is not None:
                is_due = _is_finished(run, settings.max_steps) or time.monotonic() >= due
                with self.group.failing_together():
                    if self.group.rank == 0 and is_due:
                        self.checkpoint.save(_resized(run, shapes))
                        due = time.monotonic() + _SECONDS_BETWEEN_SAVES
            bar.set_postfix(loss=f"{to_host(run.monitored).min():.4g}", refresh=False)
            bar.update(int(to_host(run.state.step).max() - step))

        self.bars.begin("choosing simplices")
        _, trained = advance(run, rows, controls, np.int32(0), np.True_)
        if not to_host(trained.info.converged):
            warn_unconverged(controls, settings.max_steps)
        return to_host(trained)

    def _shapes(self, key: jax.Array, controls: Controls) -> Run:
        """Those of a run with no padding."""
        (settings, width), dtype = self.unpadded, controls.radius.dtype
        rows = jax.ShapeDtypeStruct((1, width), dtype), jax.ShapeDtypeStruct((1,), dtype)
        return jax.eval_shape(lambda *x: start_run(*x, settings=settings), key, rows, controls)

    def summarise(self, f: Summariser) -> Summary:
        total: list[Summary] = []
        with self.group.failing_together(), self.group.locally():
            for rows, weight in self.bars.over(self.source, "assigning", self.source.num_rows):
                part = to_host(f(rows, (weight / self.total_weight).astype(rows.dtype)))  # type: ignore[arg-type]
                total = [
                    pooled(Summary(*(np.array(x, float) for x in zip(part, *total, strict=True))))
                ]
        everyone = pooled(Summary(*(self.group.gather(leaf[None]) for leaf in total[0])))
        return Summary(*(leaf.astype(part.mass.dtype) for leaf in everyone))


def _resized(run: Run, like: Run) -> Run:
    """A run's padding is all zero, so cutting it off loses nothing."""
    return jax.tree.map(
        lambda x, y: x if np.shape(x) == np.shape(y) else resize(x, y.shape), run, like
    )


def _is_finished(run: Run, max_steps: int) -> bool:
    return bool(np.all(to_host(run.converged) | (to_host(run.state.step) == max_steps)))
