"""A fitted result in a few lines of text: what it is, and how well it does."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import asx_jax as asx
from asx_jax._runtime.checks import listed
from asx_jax.cli._messages import Facts, counted, quoted
from asx_jax.cli._tables._samples import Samples
from asx_jax.io import Saved

Rows = np.ndarray | Samples
"""Shape (n, d): in memory, or mapped from a file."""

_REPORTED_ROWS = 2048
_HELD_OUT_EVERY = 5
_MOST_REFITTED = 16_384  # bounds what the second fit adds to the wait
_FEWEST_ROWS = 10


def describe(fitted: Saved) -> Facts:
    """The facts about a model, a classifier, a density or a pose prior."""
    if isinstance(fitted, asx.Model):
        return {"kind": "model", **_columns(fitted), **_complex(fitted.complex)}
    if isinstance(fitted, asx.Classifier):
        about = {"kind": "classifier", **_classes(fitted)}
        return about | _columns(fitted) | _complex(fitted.complexes)
    if isinstance(fitted, asx.Density):
        shares = ", ".join(f"{share:.3g}" for share in np.asarray(fitted.smoothing))
        smoothing = f"{shares}, at the temperature {float(fitted.temperature):.3g}"
        return describe(fitted.model) | {"kind": "density", "smoothing": smoothing}
    about = {"kind": "pose prior", "joints": str(fitted.num_joints)}
    about["skeleton"] = _skeleton(fitted.skeleton)
    return about | _columns(fitted.model) | _complex(fitted.model.complex)


def _skeleton(skeleton: "asx.pose.Skeleton | None") -> str:
    """A line for each chain of joints, such as pelvis > left_hip > left_knee."""
    if skeleton is None:
        return "none, so joints are matched by position"
    names = [name if name.isprintable() else quoted(name) for name in skeleton.names]
    chains: list[str] = []
    for joint, parent in enumerate(skeleton.parents):
        if joint and parent == joint - 1:
            chains[-1] += f" > {names[joint]}"
        else:
            chains.append(names[joint] if parent is None else f"{names[parent]} > {names[joint]}")
    return "\n".join(chains)


def _columns(fitted: asx.Model | asx.Classifier) -> Facts:
    center, names = fitted.sphere.center, fitted.feature_names
    shown = f" ({listed([*map(quoted, names)])})" if names else ""
    return {
        "features": f"{len(center):,}{shown}",
        "precision": str(center.dtype),
        "sphere": fitted.sphere.kind + ", standardized" * (fitted.sphere.column_scale is not None),
    }


def _classes(classifier: asx.Classifier) -> Facts:
    labels = [quoted(x) if isinstance(x, str) else x for x in classifier.labels]
    facts = {"classes": f"{len(labels):,} ({listed(labels, 12)})"}
    if (members := classifier.complexes.mask.shape[1]) > 1:
        facts["ensemble"] = f"{members} complexes for each class"
    if classifier.snippet_length is not None:
        facts["snippets"] = f"{classifier.snippet_length} frames"
    return facts


def _complex(complex: asx.SimplexComplex) -> Facts:
    """The sizes of one complex, or of a classifier's stack of them."""
    sizes = np.asarray(complex.mask).sum(axis=-1)
    dimensions = sizes[sizes > 0] - 1
    counts = zip(*np.unique(dimensions, return_counts=True), strict=True)
    each, in_all = (" for each class", " in all") if sizes.ndim > 1 else ("", "")
    return {
        "bases": f"{complex.bases.shape[-2]:,}{each}",
        "simplices": f"{len(dimensions):,}{in_all}, of mean dimension {dimensions.mean():.2f}",
        "by dimension": ", ".join(f"{count:,} of {dimension}" for dimension, count in counts),
    }


def model_facts(model: asx.Model, rows: Rows, title: Callable[[int], str]) -> Facts:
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


def training_accuracy(classifier: asx.Classifier, rows: np.ndarray, labels: np.ndarray) -> str:
    indices, which = _some(len(rows))
    return f"{_accuracy(classifier, rows[indices], labels[indices])} on {which}"


def reconstruction_error(model: asx.Model, rows: np.ndarray) -> str:
    """How far `rows` (n, d) lie from the model, and how that compares with their own spread."""
    return _error(*_by_column(model, rows))


def held_out(
    fit: Callable[..., Any], rows: Rows, seed: int, labels: np.ndarray | None = None
) -> str:
    """The error of a second `fit` on rows that are kept from it; or with `labels`, its accuracy."""
    train, test = split(np.broadcast_to(0, rows.shape[0]) if labels is None else labels, seed)
    if rows.shape[0] < _FEWEST_ROWS or not len(test):
        return "too few rows to tell"
    seen, unseen = _take(rows, train), _take(rows, test)
    try:
        with warnings.catch_warnings(action="ignore", category=asx.FitWarning):  # said already
            if labels is None:
                result = reconstruction_error(fit(seen), unseen) + ","
            else:
                result = _accuracy(fit(seen, labels[train]), unseen, labels[test])
    except ValueError as error:  # the rows that were left may be all alike
        return f"not measured, as a second fit on {len(train):,} rows failed: {error}"
    return f"{result} on {counted(len(test), 'row')}, from a second fit on {len(train):,} others"


def split(labels: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Random rows to fit and to hold out: a fifth of each class, but never its first row."""
    size = min(len(labels), _MOST_REFITTED + _REPORTED_ROWS)
    chosen = np.random.default_rng(seed).choice(len(labels), size, replace=False)
    chosen = chosen[np.argsort(labels[chosen], kind="stable")]
    is_held = np.arange(1, size + 1) % max(_HELD_OUT_EVERY, size // _REPORTED_ROWS) == 0
    is_held[np.unique(labels[chosen], return_index=True)[1]] = False
    return np.sort(chosen[~is_held]), np.sort(chosen[is_held])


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
