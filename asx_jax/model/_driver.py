"""Where a fit gets its rows: from the host in chunks, or from an array inside a trace.

`fit` runs the same stages with either driver. The host's is there for what a trace cannot do: read
a stream, share the work among processes, save checkpoints, show progress, and warn.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import relative
from asx_jax._runtime import Weighted, call, checks, resize, to_device, to_host
from asx_jax.dictionary import FitInfo, advance_run, finish_run, learn_bases, start_run, with_room
from asx_jax.model._checkpoint import Checkpoint, resized
from asx_jax.model._encode import on_sphere
from asx_jax.model._misleading import warn_if_misleading, warn_if_negative, without_outliers
from asx_jax.model._model import FEWEST_BASES, Model
from asx_jax.model._options import FitOptions, Request, warn_unconverged
from asx_jax.model._process_group import ProcessGroup
from asx_jax.model._progress import Progress
from asx_jax.model._source import FirstPass, Sample, Source, digest, first_pass, is_stream
from asx_jax.projection import Status
from asx_jax.sphere import (
    Moments,
    SphereMap,
    column_moments,
    from_moments,
    padded_columns,
    pooled_moments,
    resize_points,
    resize_sphere,
)

_SECONDS_BETWEEN_SAVES = 1.0
_NO_DERIVATIVE = (
    "fit makes discrete choices, so it has no derivative; pass its inputs through "
    "jax.lax.stop_gradient, and differentiate train_step or the calls that use the model"
)


class Mapped(NamedTuple):
    """The data on the sphere."""

    sphere: SphereMap
    moments: Moments  # of the data's columns
    sample: Weighted  # a `Sample`, on its devices
    width: int  # of its points, without padding
    num_rows: int  # of the data, in all processes
    num_bases: int  # as many as were asked for, or as there are distinct points
    options: FitOptions  # in the data's dtype

    @property
    def points(self) -> Weighted:
        """The sample's points and their weights."""
        sample = self.sample.tree
        return dataclasses.replace(self.sample, tree=(sample.points, sample.weight))


class TraceDriver:
    """Has all the rows at hand. It cannot raise on a value, so it spoils the model instead."""

    def __init__(self, request: Request) -> None:
        if request.checkpoint is not None or is_stream(request.data):
            raise ValueError(
                "under jit or vmap, fit needs its data in one array, and no checkpoint"
            )
        rows = checks.as_matrix(request.data, "data")  # type: ignore[arg-type]
        weight = checks.as_sample_weight(request.sample_weight, len(rows), rows.dtype)
        given = rows, weight, request.options.astype(rows.dtype)
        rows, weight, options = checks.refuse_derivative(_NO_DERIVATIVE, given)
        good = jnp.isfinite(rows).all(axis=1) & jnp.isfinite(weight) & (weight > 0)
        controls = options.controls
        scalars = options.penalties, controls.tolerance, controls.radius
        numbers = jnp.stack(jax.tree.leaves(scalars))
        self._valid = (good | (weight == 0)).all() & (controls.radius > 0)
        self._valid &= (jnp.isfinite(numbers) & (numbers >= 0)).all()
        weight = jnp.where(good, weight, 0)
        self._rows, self._weight = jnp.where(good[:, None], rows, 0), relative(weight, weight.max())
        self._request = request._replace(options=options)

    def map_to_sphere(self) -> Mapped:
        request, rows, weight = self._request, self._rows, self._weight
        moments = call(column_moments, Weighted((rows, weight)))
        sphere = from_moments(request.sphere, request.standardize, moments, rows.dtype)
        points, length = on_sphere(sphere, rows)
        self._valid &= jnp.isfinite(length).all()
        sample = Weighted(Sample(points, jnp.where(length > 0, weight, 0), length))
        width, num_bases = points.shape[1], request.settings.num_bases
        return Mapped(sphere, moments, sample, width, len(rows), num_bases, request.options)

    def learn_bases(self, mapped: Mapped) -> tuple[jax.Array, FitInfo]:
        key, settings = self._request.key, self._request.settings
        return call(learn_bases, key, mapped.points, mapped.options.controls, settings=settings)

    def agreed(self, result: Any) -> Any:
        return result

    def summarise(self, f: Callable[..., Any], pool: Callable[[Any], Any]) -> Any:
        return f(self._rows, self._weight)

    def finish(self, model: Model, info: FitInfo) -> Model:
        valid = self._valid & (info.status != Status.INVALID.value)

        def spoiled(leaf: jax.Array) -> jax.Array:
            return jnp.where(valid, leaf, jnp.nan) if leaf.dtype.kind == "f" else leaf

        names = checks.column_names(self._request.data)
        return dataclasses.replace(jax.tree.map(spoiled, model), feature_names=names)


class HostDriver:
    """Reads the rows twice, in chunks, and trains a round at a time to watch and save the run."""

    def __init__(self, request: Request, group: ProcessGroup, bars: Progress) -> None:
        self._request, self._group, self._bars = request, group, bars
        self._key_data = to_host(jax.random.key_data(request.key))
        self._checkpoint: Checkpoint | None = None
        self._mend: Callable[[np.ndarray], np.ndarray] = lambda rows: rows
        with group.failing_together():
            hashed = request.checkpoint is not None
            self._source = Source(request.data, request.sample_weight, hashed)

    def map_to_sphere(self) -> Mapped:
        request, group, source = self._request, self._group, self._source
        with group.failing_together():
            rng = np.random.default_rng([group.rank, *self._key_data.tolist()])
            seen = first_pass(self._bars.over(source, "reading"), request.max_rows, rng)
            seen = seen._replace(names=source.feature_names)
            if request.standardize and not request.keep_outliers:
                seen, self._mend = without_outliers(seen)
        if request.checkpoint is not None:
            digests = group.gather(np.array([[source.digest, digest(seen.rows, seen.weight)]]))
            with group.failing_together():
                self._checkpoint = Checkpoint(request.checkpoint, request, digests)

        totals = group.gather(np.array([seen.total_weight]))
        means, stds = (group.gather(each[None]) for each in seen.moments)
        moments, self._total_weight = pooled_moments(means, stds, totals), totals.sum()
        sphere = from_moments(request.sphere, request.standardize, moments, seen.rows.dtype)
        with group.failing_together():
            sample = sample_on_sphere(sphere, seen, self._total_weight)
            warn_if_misleading(seen, sphere)
            if request.options.controls.floor == 0:
                warn_if_negative(sample.points)
        del seen  # which is as large as the sample

        enough, width = request.settings.num_bases, sample.points.shape[1]
        num_bases = len(_distinct(group.gather(_distinct(sample.points, enough)), enough))
        _, room = with_room(request.settings, width, FEWEST_BASES)
        placed = group.place(sample._replace(points=resize(sample.points, (None, room))))
        num_rows = int(group.gather(np.array([source.num_rows])).sum())
        options = request.options.astype(sphere.center.dtype)
        return Mapped(sphere, moments, placed, width, num_rows, num_bases, options)

    def learn_bases(self, mapped: Mapped) -> tuple[jax.Array, FitInfo]:
        group, checkpoint, rows = self._group, self._checkpoint, mapped.points
        key = jax.random.wrap_key_data(self._key_data, impl=jax.random.key_impl(self._request.key))
        controls = mapped.options.controls._replace(num_bases=np.int32(mapped.num_bases))  # type: ignore[arg-type]
        unpadded = self._request.settings._replace(num_bases=mapped.num_bases)
        settings, _ = with_room(unpadded, mapped.width, FEWEST_BASES)
        run = call(start_run, key, rows, controls, settings=settings, light=True)
        if checkpoint is not None:
            # A checkpoint holds no padding, so that a release that pads otherwise can resume it.
            one_row = np.ones((1, mapped.width), controls.radius.dtype), controls.radius[None]
            start = functools.partial(start_run, settings=unpadded)
            shapes = jax.eval_shape(start, key, one_row, controls)
            with group.failing_together():
                run = resized(checkpoint.restore(resized(run, shapes)), run)
            if np.ptp(group.gather(to_host(run.state.step)[None]), axis=0).any():
                raise ValueError("checkpoint must be one file, which every process can read")

        bar, due = self._bars.begin("learning bases", unit="steps"), time.monotonic()
        while not run.is_finished(settings.max_steps):
            step = to_host(run.state.step).max()
            run = call(advance_run, run, rows, controls, step + np.int32(1), settings=settings)
            if not np.isfinite(to_host(run.state.bases)).all():
                raise ValueError(f"optimizer made the bases NaN or infinite after step {step}")
            if checkpoint is not None:
                is_due = run.is_finished(settings.max_steps) or time.monotonic() >= due
                with group.failing_together():
                    if group.rank == 0 and is_due:
                        checkpoint.save(resized(run, shapes))
                        due = time.monotonic() + _SECONDS_BETWEEN_SAVES
            bar.set_postfix(loss=f"{to_host(run.monitored).min():.4g}", refresh=False)
            bar.update(int(to_host(run.state.step).max() - step))

        self._bars.begin("choosing simplices")
        light = settings.num_starts == 1  # and so there is no best start to find
        bases, info = to_host(call(finish_run, run, rows, controls, settings=settings, light=light))
        if not info.converged:
            warn_unconverged(controls, settings.max_steps)
        return bases, info

    def agreed(self, result: Any) -> Any:
        """The first process's `result`, since another may have rounded its way to another."""
        return self._group.from_first(result)

    def summarise(self, f: Callable[..., Any], pool: Callable[[Any], Any]) -> Any:
        """`f(rows, weight)` for all the data. `pool` merges results that are stacked on axis 0."""
        total: list[Any] = []  # of the chunks so far, in float64
        with self._group.failing_together(), self._group.locally():
            for rows, weight in self._bars.over(self._source, "assigning", self._source.num_rows):
                share = (weight / self._total_weight).astype(rows.dtype)
                part = to_host(f(self._mend(rows), share))
                total = [pool(jax.tree.map(lambda *both: np.array(both, float), part, *total))]
        everyone = pool(jax.tree.map(lambda leaf: self._group.gather(leaf[None]), total[0]))
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), everyone, part)

    def finish(self, model: Model, info: FitInfo) -> Model:
        named = dataclasses.replace(self.agreed(model), feature_names=self._source.feature_names)
        return to_device(to_host(named), self._request.data)


Driver = TraceDriver | HostDriver


@contextlib.contextmanager
def host_driver(request: Request) -> Iterator[Driver]:
    """The host's driver, in a context where work stays on one device unless it is spread."""
    group = ProcessGroup(request.data)
    bars = Progress(request.progress if group.rank == 0 else False)
    with group.alone(), contextlib.closing(bars):
        yield HostDriver(request, group, bars)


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
