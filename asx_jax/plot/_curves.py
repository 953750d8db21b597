"""How training, pruning and tuning went."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from asx_jax._runtime import checks
from asx_jax.complex import PruningCurve
from asx_jax.dictionary import FitInfo
from asx_jax.plot._axes import Axes, get_axes


def loss(info: FitInfo, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw each training step's minibatch loss.

    Args:
        info: From `fit_bases`. A stack of them, from `vmap`, gives a line each.
        ax: Where to draw.
        style: Passed to `ax.plot`, such as `color` and `label`.

    Example:
        >>> info = FitInfo(np.array([4.0, 2.0, 2.0]), num_steps=2, converged=True, status=0)
        >>> loss(info).lines[0].get_ydata().tolist()
        [4.0, 2.0]
    """
    checks.check_type(info, "info", FitInfo, "fit_bases")
    ax = get_axes(ax)
    runs = np.reshape(np.asarray(info.losses), (-1, info.losses.shape[-1]))
    for losses, num_steps in zip(runs, np.ravel(np.asarray(info.num_steps)), strict=True):
        ax.plot(np.arange(1, num_steps + 1), losses[:num_steps], **style)
    ax.set(xlabel="step", ylabel="mean squared distance")
    if runs.max() > 10 * runs.min() > 0:
        ax.set_yscale("log")
    return ax


def pruning(curve: PruningCurve, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the loss against the number of simplices, with a dot where pruning stopped.

    Args:
        curve: From `prune`.
        ax: Where to draw.
        style: Passed to `ax.plot`, such as `color` and `label`.

    Example:
        >>> losses = np.array([9.0, 5.0, 4.0])
        >>> line, stop = pruning(PruningCurve(np.arange(3), losses, losses, num_kept=2)).lines
        >>> stop.get_xydata().tolist()
        [[2.0, 5.0]]
    """
    checks.check_type(curve, "curve", PruningCurve, "prune")
    if curve.loss.ndim != 1:
        raise ValueError(f"curve must be one curve, not a stack of shape {curve.loss.shape}")
    ax = get_axes(ax)
    losses = np.asarray(curve.loss)[: len(np.unique(np.asarray(curve.order)))]  # less the padding
    (line,) = ax.plot(np.arange(1, len(losses) + 1), losses, **style)
    kept = int(curve.num_kept)
    ax.plot(kept, losses[kept - 1], "o", color=line.get_color())
    ax.set(xlabel="simplices", ylabel="mean squared distance", xscale="log")
    return ax


def tuning(scores: Sequence[Mapping[str, Any]], *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the held-out error against the number of bases, with their stability as bars behind.

    Args:
        scores: From `tune_bases`. A ring marks the elbow, if there is one.
        ax: Where to draw.
        style: Passed to `ax.errorbar`, such as `color` and `label`.

    Returns:
        The axes of the error.

    Example:
        >>> rest = {"standard_error": 0.0, "stability": 1.0, "elbow": False}
        >>> scores = [{"num_bases": p, "error": 1 / p, **rest} for p in (1, 2)]
        >>> tuning(scores).get_title()
        'no elbow'
    """
    names = ("num_bases", "error", "standard_error", "stability", "elbow")
    if not (scores and all(isinstance(x, Mapping) and x.keys() >= set(names) for x in scores)):
        raise ValueError("scores must be the list that tune_bases returns after its settings")
    sizes, error, spread, stability, elbow = (np.array([x[name] for x in scores]) for name in names)
    ax = get_axes(ax)
    bars = ax.twinx()
    bars.bar(sizes, stability, color="0.88")
    bars.set(ylim=(0, 1), ylabel="stability of the bases (bars)")
    line = ax.errorbar(sizes, error, spread, **{"marker": ".", **style})[0]
    ax.plot(sizes[elbow], error[elbow], "o", ms=12, mfc="none", color=line.get_color())
    ax.set(xlabel="bases", ylabel="held-out mean squared distance", xticks=sizes)
    ax.set(
        zorder=bars.get_zorder() + 1, facecolor="none", yscale="log" if error.all() else "linear"
    )
    ax.set_title(f"an elbow at {sizes[elbow][0]} bases" if elbow.any() else "no elbow")
    return ax
