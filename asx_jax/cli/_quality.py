"""How well a fit does: on its own rows, and on rows that a second fit has not seen."""

import math
import warnings
from collections.abc import Callable

import numpy as np

import asx_jax as asx
from asx_jax.cli._messages import counted
from asx_jax.cli._tables import Samples

Rows = np.ndarray | Samples
"""Shape (n, d): in memory, or mapped from a file."""

_REPORTED_ROWS = 2048
_HELD_OUT_EVERY = 5
_MOST_REFITTED = 16_384  # bounds what the second fit adds to the wait
_FEWEST_ROWS = 10


def model_facts(model: asx.Model, rows: Rows, title: Callable[[int], str]) -> dict[str, str]:
    """The error on some training rows, in all and in the worst column, which has a `title`."""
    indices, which = _some(rows.shape[0])
    squares, variance = _by_column(model, _take(rows, indices))
    facts = {"error": f"{_error(squares, variance)}, on {which}"}
    if variance.any():
        missed = np.divide(squares, variance, np.full_like(squares, -1), where=variance > 0)
        worst = int(missed.argmax())
        error = _error(squares[[worst]], variance[[worst]], "its")
        facts["worst column"] = f"{title(worst).removeprefix('column ')}, {error}"
    return facts


def classifier_facts(
    classifier: asx.Classifier, rows: np.ndarray, labels: np.ndarray
) -> dict[str, str]:
    indices, which = _some(len(rows))
    return {"accuracy": f"{_accuracy(classifier, rows[indices], labels[indices])} on {which}"}


def reconstruction_error(model: asx.Model, rows: np.ndarray) -> str:
    """How far `rows` (n, d) lie from the model, and how that compares with their own spread."""
    return _error(*_by_column(model, rows))


def held_out_error(fit: Callable[[np.ndarray], asx.Model], rows: Rows, seed: int) -> str:
    def measure(train: np.ndarray, test: np.ndarray) -> str:
        return reconstruction_error(fit(_take(rows, train)), _take(rows, test)) + ","

    return _held_out(measure, np.broadcast_to(0, rows.shape[0]), seed)


def held_out_accuracy(
    fit: Callable[[np.ndarray, np.ndarray], asx.Classifier],
    rows: np.ndarray,
    labels: np.ndarray,
    seed: int,
) -> str:
    def measure(train: np.ndarray, test: np.ndarray) -> str:
        return _accuracy(fit(rows[train], labels[train]), rows[test], labels[test])

    return _held_out(measure, labels, seed)


def split(labels: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Random rows to fit and to hold out: a fifth of each class, but never its first row."""
    size = min(len(labels), _MOST_REFITTED + _REPORTED_ROWS)
    chosen = np.random.default_rng(seed).choice(len(labels), size, replace=False)
    chosen = chosen[np.argsort(labels[chosen], kind="stable")]
    is_held = np.arange(1, size + 1) % max(_HELD_OUT_EVERY, size // _REPORTED_ROWS) == 0
    is_held[np.unique(labels[chosen], return_index=True)[1]] = False
    return np.sort(chosen[~is_held]), np.sort(chosen[is_held])


def _held_out(
    measure: Callable[[np.ndarray, np.ndarray], str], labels: np.ndarray, seed: int
) -> str:
    train, test = split(labels, seed)
    if len(labels) < _FEWEST_ROWS or not len(test):
        return "too few rows to tell"
    try:
        with warnings.catch_warnings(action="ignore", category=asx.FitWarning):  # said already
            result = measure(train, test)
    except ValueError as error:  # the rows that were left may be all alike
        return f"not measured, as a second fit on {len(train):,} rows failed: {error}"
    return f"{result} on {counted(len(test), 'row')}, from a second fit on {len(train):,} others"


def _some(num_rows: int) -> tuple[np.ndarray, str]:
    """A few evenly spaced indices, and what to call those rows."""
    indices = np.arange(0, num_rows, math.ceil(num_rows / _REPORTED_ROWS))
    return indices, f"{len(indices):,} of " * (len(indices) < num_rows) + "the training rows"


def _take(rows: Rows, indices: np.ndarray) -> np.ndarray:
    if isinstance(rows, Samples):
        return rows.values(np.flatnonzero(rows.complete)[indices])
    return np.array(rows[indices])


def _by_column(model: asx.Model, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean squared error (d,), and its variance (d,)."""
    exact = rows.astype(np.float64)
    squares = np.mean((np.asarray(asx.reconstruct(model, rows)) - exact) ** 2, axis=0)
    return squares, (exact - exact[0]).var(axis=0)


def _error(squares: np.ndarray, variance: np.ndarray, whose: str = "the") -> str:
    part = f" ({squares.sum() / variance.sum():.2%} of {whose} variance)" if variance.any() else ""
    return f"root mean square {np.sqrt(squares.sum()):.4g}{part}"


def _accuracy(classifier: asx.Classifier, rows: np.ndarray, labels: np.ndarray) -> str:
    return f"{np.mean(np.asarray(asx.classify(classifier, rows)) == labels):.1%}"
