"""Choosing a classifier's settings by cross-validation."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, checks, to_host
from asx_jax.classifier._classifier import Labels, class_distances, encode_labels
from asx_jax.classifier._fit import class_sizes, fit_classifier
from asx_jax.model import PRUNING, Progress
from asx_jax.sphere import KINDS, FitWarning, Kind, as_rounded

_NUM_BASES = (4, 12, 36, 108)  # few, since each compiles its own programs
_MAPS_KEPT = 2
_SHORT_TRAINING = {"max_steps": 32, "tolerance": 0.0}

Score = dict[str, Any]  # a candidate's settings, and how it did on the held-out rows


class _Candidate(NamedTuple):
    standardize: bool
    sphere: Kind
    num_bases: int
    radius: float
    whole_hull: bool


class _Folds(NamedTuple):
    """The rows that have weight."""

    data: np.ndarray  # (n, d)
    classes: np.ndarray  # (n,), counted from 0
    weight: np.ndarray  # (n,), at most 1
    fold: np.ndarray  # (n,): which fold holds each row out; none, for the only row of a class


def tune_classifier(
    key: jax.Array,
    data: ArrayLike,
    labels: Labels,
    *,
    standardize: bool | Sequence[bool] = (False, True),
    sphere: Kind | Sequence[Kind] = KINDS,
    num_bases: int | Sequence[int] | None = None,
    radius: float | Sequence[float] = (1.0, 1.5, 3.0),
    whole_hull: bool | Sequence[bool] = (True, False),
    num_folds: int = 5,
    sample_weight: ArrayLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> tuple[dict[str, Any], list[Score]]:
    """Choose the settings of `fit_classifier` by stratified cross-validation.

    Each of the five settings takes a list of candidates, or one value that fixes it. The search
    has three stages: every scaling and sphere map; every number of bases and radius, for the best
    two of those; and the choices of `whole_hull`, for the best so far. Accuracy decides, and a
    smooth loss breaks ties. It runs on the host, so not under `jit`.

    Args:
        key: A random key, for the folds and the training.
        data: Shape (n, d).
        labels: Shape (n,): strings, numbers or booleans. A class of one row is never held out.
        standardize, sphere: As for `fit_classifier`.
        num_bases: By default 4, 12, 36 and 108, as far as the largest class has rows for them.
        radius: As for `fit_classifier`. The first stage takes the first.
        whole_hull: As for `fit_classifier`. The first two stages take the first.
        num_folds: How many parts are held out in turn.
        sample_weight: Shape (n,). It weighs both the training and the scores.
        progress: Whether to show a bar. By default a long search does, at a terminal or in a
            notebook.
        **options: Other keywords of `fit_classifier`, the same for all candidates. Training takes
            32 steps unless they hold `max_steps`, `tolerance` or `optimizer`. An option of
            pruning rules out the whole hull.

    Returns:
        The keywords of the best candidate, for `fit_classifier(key, data, labels, **settings)`;
        and a dict for each candidate, the best first, which `pandas.DataFrame` reads. It has the
        five settings, `accuracy` (0 to 1), its `standard_error`, and `loss`. The best accuracy is
        optimistic, since it was chosen for being so.

    Example:
        >>> data = [[0.0, 1.0], [0.2, 0.9], [0.1, 0.8], [1.0, 0.0], [0.9, 0.3], [0.8, 0.1]]
        >>> labels = ["up"] * 3 + ["right"] * 3
        >>> settings, scores = tune_classifier(
        ...     jax.random.key(0), data, labels, sphere="center", num_bases=4, whole_hull=True
        ... )
        >>> settings["num_bases"], len(scores), scores[0]["accuracy"]
        (4, 6, 1.0)
    """
    key = checks.as_key(key)
    checks.refuse_traced("tune_classifier cannot run under jit or vmap", key, data, sample_weight)
    num_folds = checks.as_count(num_folds, "num_folds", 2)
    table = _make_table(key, data, labels, sample_weight, num_folds)
    if num_bases is None:
        num_bases = [p for p in _NUM_BASES if p * p <= 27 * np.bincount(table.classes).max()]
    scalings = _candidates(standardize, "standardize", _as_switch)
    maps = itertools.product(scalings, _candidates(sphere, "sphere", _as_kind))
    sizes = sorted(_candidates(num_bases, "num_bases", checks.as_count))
    radii = _candidates(radius, "radius", lambda r, name: float(checks.as_scalar(r, name, float)))
    hulls = _candidates(whole_hull, "whole_hull", _as_switch)
    if any(options.get(name) is not None for name in PRUNING) and not all(hulls):
        hulls = [False]
    if all(options.get(name) is None for name in ("max_steps", "tolerance", "optimizer")):
        options |= _SHORT_TRAINING
    scores: dict[_Candidate, Score] = {}

    def ranked(stage: str, candidates: Iterable[_Candidate]) -> list[_Candidate]:
        new = [candidate for candidate in dict.fromkeys(candidates) if candidate not in scores]
        bar = bars.begin(f"tuning {stage}", len(new), "candidates")
        for candidate in new:
            scores[candidate] = _cross_validate(key, table, candidate, options)
            bar.update()
        return sorted(scores, key=lambda c: (-round(scores[c]["accuracy"], 9), scores[c]["loss"]))

    # Poor candidates are tried on purpose.
    with contextlib.closing(Progress(progress)) as bars, checks.muted(FitWarning):
        middle = sizes[min(len(sizes) // 2, 1)]
        order = ranked("the map", (_Candidate(*m, middle, radii[0], hulls[0]) for m in maps))
        grid = itertools.product(order[:_MAPS_KEPT], sizes, radii)
        order = ranked("the bases", (c._replace(num_bases=p, radius=r) for c, p, r in grid))
        grid = itertools.product(order[:1], hulls, (order[0].radius, radii[0]))
        order = ranked("the hull", (c._replace(whole_hull=h, radius=r) for c, h, r in grid))
    return order[0]._asdict() | options, [scores[candidate] for candidate in order]


def _candidates(given: Any, name: str, check: Callable[[Any, str], Any]) -> list[Any]:
    values = [check(value, name) for value in (given if np.ndim(given) else [given])]
    if not values:
        raise ValueError(f"{name} has no candidates")
    return values


def _as_switch(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True, False or a list of those, not {value!r}")
    return bool(value)


def _as_kind(value: object, name: str) -> str:
    checks.check_choice(value, name, KINDS)
    return str(value)


def _make_table(
    key: jax.Array, data: ArrayLike, labels: Labels, weight: ArrayLike | None, num_folds: int
) -> _Folds:
    rows = to_host(checks.as_matrix(as_rounded(data), "data"))
    weights = to_host(checks.as_sample_weight(weight, len(rows), rows.dtype))
    names, classes = encode_labels(labels, len(rows), "row")
    sizes = class_sizes(classes[weights > 0], names)
    if len(names) < 2:
        raise ValueError("labels has one class, so there is nothing to tell apart")
    if sizes.max() < 2:
        raise ValueError("every class has one row, so none can be held out")
    # Rows that are shuffled within each class go to the folds in turn.
    rng = np.random.default_rng(to_host(jax.random.key_data(key)).tolist())
    order = rng.permutation(np.flatnonzero(weights))
    order = order[np.argsort(classes[order], kind="stable")]
    fold = np.where(sizes[classes[order]] > 1, np.arange(len(order)) % num_folds, -1)
    return _Folds(rows[order], classes[order], weights[order] / weights.max(), fold)


def _cross_validate(
    key: jax.Array, table: _Folds, candidate: _Candidate, options: dict[str, Any]
) -> Score:
    data, classes, weight, fold = table
    settings = candidate._asdict() | options
    sq_distance = np.zeros((len(data), classes.max() + 1))
    for held in np.unique(fold[fold >= 0])[:, None] == fold:
        classifier = fit_classifier(
            key, data[~held], classes[~held], sample_weight=weight[~held], **settings
        )
        sq_distance[held] = to_host(class_distances(classifier, data[held]).sq_distance)
    scored = fold >= 0
    measures = _measures(sq_distance[scored], classes[scored], weight[scored].astype(float))
    return candidate._asdict() | measures


def _measures(sq_distance: np.ndarray, classes: np.ndarray, weight: np.ndarray) -> dict[str, float]:
    """The scores of distances (n, C). The loss is logistic, of margins in units of their mean."""
    accuracy = np.average(sq_distance.argmin(axis=1) == classes, weights=weight)
    weight, own = weight / weight.sum(), classes[:, None] == np.arange(sq_distance.shape[1])
    margin = np.where(own, np.inf, sq_distance).min(axis=1) - sq_distance[own]
    scale = 0.15 * weight @ np.abs(margin) or 1.0
    return {
        "accuracy": float(accuracy),
        "standard_error": float(np.sqrt(accuracy * (1 - accuracy) * (weight @ weight))),
        "loss": float(weight @ np.logaddexp(0, -margin / scale)),
    }
