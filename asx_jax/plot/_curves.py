"""How training and pruning went."""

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

    Returns:
        The axes.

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

    Returns:
        The axes.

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
