"""Training as a host drives it: a round at a time, so that it can be watched and saved."""

import time

import jax
import numpy as np

from asx_jax._runtime import call, to_host
from asx_jax.dictionary import FitInfo, Run, Settings, advance_run, finish_run, start_run
from asx_jax.model._checkpoint import Checkpoint
from asx_jax.model._pipeline import Options
from asx_jax.model._process_group import ProcessGroup
from asx_jax.model._progress import Progress
from asx_jax.model._source import Chunk

_SECONDS_BETWEEN_SAVES = 1.0


def train_in_rounds(
    group: ProcessGroup,
    bars: Progress,
    checkpoint: Checkpoint | None,
    points: Chunk,
    key: jax.Array,
    settings: Settings,
    options: Options,
) -> tuple[jax.Array, FitInfo]:
    """`learn_bases` on the `points` of every process."""
    scalars = (options.radius, options.tolerance)
    rows = group.place(points, settings.batch_size)
    run, due = call(start_run, key, rows, settings=settings), time.monotonic()
    if checkpoint is not None:
        with group.failing_together():
            run = checkpoint.restore(run)
        if np.ptp(group.gather(to_host(run.state.step)[None]), axis=0).any():
            raise ValueError("checkpoint must be one file, which every process can read")

    bar = bars.begin("learning bases", unit="steps")
    while not _is_finished(run, settings.max_steps):
        step = to_host(run.state.step).max()
        run = call(advance_run, run, rows, *scalars, step + np.int32(1), settings=settings)
        if not np.isfinite(to_host(run.state.bases)).all():
            raise ValueError(f"optimizer made the bases NaN or infinite after step {step}")
        if checkpoint is not None:
            is_due = _is_finished(run, settings.max_steps) or time.monotonic() >= due
            with group.failing_together():
                if group.rank == 0 and is_due:
                    checkpoint.save(run)
                    due = time.monotonic() + _SECONDS_BETWEEN_SAVES
        bar.set_postfix(loss=f"{to_host(run.monitored).min():.4g}", refresh=False)
        bar.update(int(to_host(run.state.step).max() - step))
    bars.close()
    return to_host(call(finish_run, run, rows, options.radius, settings=settings))


def _is_finished(run: Run, max_steps: int) -> bool:
    return bool(np.all(to_host(run.converged) | (to_host(run.state.step) == max_steps)))
