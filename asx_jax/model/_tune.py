"""Choosing the number of bases, by the held-out error and by the bases' stability."""

import contextlib
import inspect
import itertools
from collections.abc import Sequence
from typing import Any, TypedDict

import jax
import numpy as np

from asx_jax._runtime import (
    ArrayLike,
    Rows,
    Weighted,
    bucket,
    call,
    checks,
    resize,
    run_in_threads,
    to_host,
)
from asx_jax.dictionary import advance_run, finish_run, make_settings, start_run, survey, with_room
from asx_jax.model._driver import sample_on_sphere
from asx_jax.model._fit import fit
from asx_jax.model._misleading import without_outliers
from asx_jax.model._model import FEWEST_BASES
from asx_jax.model._options import PRUNING, check_map, make_options
from asx_jax.model._process_group import FEWEST_ROWS
from asx_jax.model._progress import Progress
from asx_jax.model._source import Data, Sample, Source, first_pass
from asx_jax.sphere import fit_warning, from_moments, weighted_moments

_NUM_BASES = range(1, 13)
_MOST_ROWS = 16384
# Made mixtures bend by over 1.7 and kink by over 2; Gaussian and uniform data, by under 1 and 1.7.
_BEND, _KINK, _LEAST_FALL = 1.4, 1.85, 0.25
_FOR_MIXTURES = "for mixtures of sources, try {normalize}"
_TRAINING = ("optimizer", "batch_size", "max_steps", "num_starts")


class BasesScore(TypedDict):
    """How one number of bases did."""

    num_bases: int
    error: float
    standard_error: float
    stability: float
    elbow: bool


def tune_bases(
    key: jax.Array,
    data: Data,
    *,
    num_bases: int | Sequence[int] | None = None,
    num_splits: int = 2,
    sample_weight: ArrayLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> tuple[dict[str, Any], list[BasesScore]]:
    """Suggest a number of bases: the elbow of the curve of the held-out error.

    The rows, or a sample of up to 16,384, are split into random halves. Each half learns bases, and
    the other measures the mean squared distance to their hull, on the sphere. The elbow is where
    that error's logarithm stops falling fast, at or before its point farthest below the chord.
    Mixtures of m sources have one at m under "normalize". Under "center" they fill a sphere, and
    need not have any. It chooses a shape, so it does not run under `jit`.

    Args:
        key: A random key, for the splits and the training.
        data: Shape (n, d), dense or sparse, or batches, as for `fit`.
        num_bases: The candidates. By default 1 to 12, as far as half of the rows allow.
        num_splits: How many times the rows are halved. Each split gives two fits.
        sample_weight: Shape (n,). It weighs both the training and the errors.
        progress: Whether to show a bar. By default a long search does, at a terminal or in a
            notebook.
        **options: Other keywords of `fit`, such as `sphere`, the same for all candidates.

    Returns:
        The keywords for `fit(key, data, **settings)`; and a dict for each candidate, in ascending
        order, which `pandas.DataFrame` and `plot.tuning` read. It has `num_bases`, the median
        `error` of the fits, its `standard_error`, whether this is the `elbow`, and `stability`.
        That is 1 less the distance between two fits' matched bases over the distance between two
        rows, both as root mean squares: 1 if the bases repeat exactly.

    Warns:
        FitWarning: If the curve has no elbow. The settings then have the number of least error.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> mixtures = rng.dirichlet([0.2] * 3, 400) @ rng.random((3, 20))
        >>> data = mixtures + rng.normal(0, 0.005, (400, 20))
        >>> settings, scores = tune_bases(jax.random.key(0), data, sphere="normalize")
        >>> settings, len(scores)
        ({'num_bases': 3, 'sphere': 'normalize'}, 12)
    """
    key, num_splits = checks.as_key(key), checks.as_count(num_splits, "num_splits")
    key_data = jax.random.key_data(key)
    inputs = key_data, data if isinstance(data, jax.Array) else None, sample_weight
    checks.refuse_traced("tune_bases chooses a shape, so it cannot run under jit or vmap", inputs)
    call_of_fit = inspect.signature(fit).bind(key, data, 1, **options)
    call_of_fit.apply_defaults()
    given, rng = call_of_fit.arguments, np.random.default_rng(to_host(key_data).tolist())
    check_map(given["sphere"], given["nonnegative"])

    seen = first_pass(Source(data, sample_weight), None, rng, _MOST_ROWS)
    if given["standardize"] and not given["keep_outliers"]:
        seen, _ = without_outliers(seen)
    sphere = from_moments(given["sphere"], given["standardize"], seen.moments, seen.rows.dtype)
    sample = sample_on_sphere(sphere, seen, seen.total_weight)
    sizes = _candidates(num_bases, len(sample.points) // 2)
    splits = [np.array_split(rng.permutation(len(sample.points)), 2) for _ in range(num_splits)]
    pairs = [pair for halves in splits for pair in (halves, halves[::-1])]
    keys, found = rng.integers(2**32, size=(len(pairs), 2), dtype=np.uint32), {}

    def run(job: tuple[int, int]) -> None:
        size, pair = job
        own_key = jax.random.wrap_key_data(jax.device_put(keys[pair]), impl="threefry2x32")
        found[job] = _fit_and_test(own_key, sample, pairs[pair], size, given)
        bar.update()

    first, *others = itertools.product(sizes, range(len(pairs)))
    with contextlib.closing(Progress(progress)) as bars, jax.set_mesh(None):
        bar = bars.begin("tuning the bases", 1 + len(others), "fits")
        run(first)  # which compiles for the rest
        run_in_threads(run, others)

    spread = np.sqrt(2) * np.linalg.norm(weighted_moments(sample.points, sample.weight).std)
    scores = [_score([found[p, i] for i in range(len(pairs))], float(spread)) for p in sizes]
    errors = np.array([score["error"] for score in scores])
    best = find_elbow(np.array(sizes), errors, float(np.finfo(seen.rows.dtype).eps))
    if best is None:
        advice = "" if sphere.kind == "normalize" else _FOR_MIXTURES
        cause = f"the held-out error has no elbow from {sizes[0]} to {sizes[-1]} bases"
        checks.warn(fit_warning(f"{cause}, so the data suggest no number", advice))
    else:
        scores[best]["elbow"] = True
    return {"num_bases": sizes[errors.argmin() if best is None else best]} | options, scores


def _candidates(given: int | Sequence[int] | None, most: int) -> list[int]:
    if most < 1:
        raise ValueError("data has one row, so none can be held out")
    if given is None:
        return [p for p in _NUM_BASES if p <= most]
    sizes = sorted({checks.as_count(p, "num_bases") for p in np.ravel(given)})
    if not sizes:
        raise ValueError("num_bases has no candidates")
    if sizes[-1] > most:
        raise ValueError(f"num_bases has {sizes[-1]}, but half of the data is only {most} rows")
    return sizes


def _fit_and_test(
    key: jax.Array, sample: Sample, halves: list[np.ndarray], num_bases: int, given: dict[str, Any]
) -> tuple[np.ndarray, float]:
    """The bases (p, width) of one half, and their error on the other, by `fit`'s programs."""
    (count, width), pruning = sample.points.shape, [given[name] for name in PRUNING]
    numbers = num_bases, given["radius"], given["tolerance"], given["prune"]
    dtype, nonnegative = sample.points.dtype, given["nonnegative"]
    controls = make_options(dtype, *numbers, pruning, nonnegative=nonnegative).controls
    size = bucket(count, FEWEST_ROWS)
    settings = make_settings(num_bases, *(given[name] for name in _TRAINING))
    settings, room = with_room(settings, width, FEWEST_BASES)
    training, held_out = (
        Weighted((resize(sample.points[half], (None, room)), sample.weight[half]), size).placed()
        for half in halves
    )
    run = call(start_run, key, training, controls, settings=settings, light=True)
    until = np.int32(settings.max_steps)
    run = call(advance_run, run, training, controls, until, settings=settings)
    light = settings.num_starts == 1  # of several starts, the training half chooses the best
    bases, _ = to_host(call(finish_run, run, training, controls, settings=settings, light=light))
    rows = Rows(held_out.tree, 1, (FEWEST_ROWS,))
    found = to_host(call(survey, bases, rows, controls.radius, schedule="auto"))
    if not np.isfinite(bases).all():
        raise ValueError("optimizer made the bases NaN or infinite")
    return bases[:num_bases, :width], float(found.error.sum() / found.weight.sum())


def _score(fits: list[tuple[np.ndarray, float]], spread: float) -> BasesScore:
    from scipy.optimize import linear_sum_assignment  # slow to import, and needed only here

    def mismatch(one: np.ndarray, other: np.ndarray) -> float:
        sq_distances = np.square(one[:, None] - other[None]).sum(axis=2)
        return float(sq_distances[linear_sum_assignment(sq_distances)].mean())

    bases, errors = zip(*fits, strict=True)
    halves = zip(bases[::2], bases[1::2], strict=True)
    distance = np.sqrt(np.mean([mismatch(one, other) for one, other in halves]))
    return BasesScore(
        num_bases=len(bases[0]),
        error=float(np.median(errors)),
        standard_error=float(np.std(errors, ddof=1) / np.sqrt(len(errors))),
        stability=float(max(0, 1 - distance / spread)) if spread else 1.0,
        elbow=False,
    )


def find_elbow(sizes: np.ndarray, errors: np.ndarray, eps: float) -> int | None:
    """Where, if anywhere, the `errors` (m,) of ascending `sizes` (m,) stop falling fast.

    Data with no natural number follow a power law, whose logarithm lies below its chord too. So
    there must be a kink up to the point farthest below the chord, or the law's exponent must
    change there.
    """
    logs = np.log(np.maximum(errors, 10 * eps))
    at = int(np.argmax(np.interp(sizes, sizes[[0, -1]], logs[[0, -1]]) - logs))
    if not 0 < at < len(sizes) - 1 or logs[0] - logs[at] < _LEAST_FALL:
        return None
    slopes = -np.diff(logs) / np.diff(sizes)
    floor = slopes.max() / 10  # so that a small step before a flat tail is no kink
    kinks = [slopes[i] / (max(*slopes[i + 1 :], 0) + floor) for i in range(at)]
    if max(kinks) > _KINK:
        return int(np.argmax(kinks)) + 1
    before, after = -np.diff(logs[[0, at, -1]]) / np.diff(np.log(sizes[[0, at, -1]]))
    return at if before > _BEND * after else None
