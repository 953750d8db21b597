"""Cutting a sequence of frames into overlapping snippets.

The lines use the array's own namespace, so that known sequences of ragged lengths compile nothing.
Under `jit` the number of snippets is fixed, and a mask says which of them are real.
"""

import functools
import math
from typing import Any, TypeAlias

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, checks, compress, prefer_host

Array: TypeAlias = jax.Array | np.ndarray


def snippets(sequence: ArrayLike, length: int = 11) -> Array:
    """Stack each frame of a sequence with the `length - 1` frames that follow it.

    NaN marks what was not tracked, be it a whole frame or one joint. A gap is bridged by linear
    interpolation. Frames of NaN at either end are left out, so they can pad a batch. A sequence
    shorter than `length` is stretched in time to make one snippet.

    Args:
        sequence: (frames, ...), where a frame has any shape and F numbers in all.
        length: The number of frames in a snippet.

    Returns:
        (n, length * F), with n = max(frames - length + 1, 1), not counting frames of NaN at the
        ends. Under `jit` they do count, and the spare rows, which come last, are NaN.

    Example:
        >>> import asx_jax as asx
        >>> asx.snippets([0.0, 1.0, float("nan"), 3.0], 3).tolist()
        [[0.0, 1.0, 2.0], [1.0, 2.0, 3.0]]
        >>> asx.snippets([0.0, 1.0], 3).tolist()
        [[0.0, 0.5, 1.0]]
    """
    rows, real = cut(as_frames(sequence, "sequence"), checks.as_count(length, "length"))
    return compress(real, namespace(rows).where(real[:, None], rows, np.nan))


def namespace(array: Array) -> Any:
    """The module whose functions work on `array`."""
    return array.__array_namespace__()


def as_frames(sequence: ArrayLike, name: str) -> Array:
    """`sequence` as floats of shape (frames, F), with every column known in some frame."""
    frames = checks.as_float(sequence, name)
    if frames.ndim == 0 or 0 in frames.shape:
        raise ValueError(f"{name} must have shape (frames, ...) and some data, not {frames.shape}")
    frames = prefer_host(frames).reshape(len(frames), math.prod(frames.shape[1:]))
    checks.require(functools.partial(_check_frames, name), frames)
    return frames


def _check_frames(name: str, frames: np.ndarray) -> None:
    if (infinite := np.isinf(frames).any(axis=1)).any():
        raise ValueError(f"{name} has infinity in frame {infinite.argmax()}; mark gaps with NaN")
    if (unknown := np.isnan(frames).all(axis=0)).any():
        which = "every column" if unknown.all() else f"column {unknown.argmax()}"
        raise ValueError(f"{name} is NaN in all frames of {which}")


def tracked_span(frames: Array) -> tuple[Array, Array]:
    """The first and the last of `frames` (frames, F) that is not all NaN."""
    tracked = ~namespace(frames).isnan(frames).all(axis=1)
    return tracked.argmax(), len(frames) - 1 - tracked[::-1].argmax()


def cut(frames: Array, length: int) -> tuple[Array, Array]:
    """The snippets (n, length * F) of `frames` (frames, F), and which of them (n,) are real."""
    xp, (first, last) = namespace(frames), tracked_span(frames)
    starts = first + xp.arange(max(len(frames) - length + 1, 1))
    real = (starts == first) | (starts + length - 1 <= last)

    # A snippet spans length - 1 steps, or the whole sequence. Integers keep whole frames exact.
    steps = max(length - 1, 1)
    whole, part = xp.divmod(xp.arange(length) * xp.minimum(last - first, steps), steps)
    index = starts[:, None] + whole
    filled = fill_gaps(frames)
    before, after = filled[xp.minimum(index, last)], filled[xp.minimum(index + 1, last)]
    rows = before + (part.astype(frames.dtype) / steps)[None, :, None] * (after - before)
    return rows.reshape(len(starts), -1), real


def fill_gaps(frames: Array) -> Array:
    """Interpolate each column across its NaNs, holding its first and last known values."""
    xp = namespace(frames)
    found, time = ~xp.isnan(frames), xp.arange(len(frames))[:, None]
    first, last = found.argmax(axis=0), len(frames) - 1 - found[::-1].argmax(axis=0)
    previous = xp.maximum.accumulate(xp.where(found, time, first[None]), axis=0)
    following = xp.minimum.accumulate(xp.where(found, time, last[None])[::-1], axis=0)[::-1]
    before, after = (xp.take_along_axis(frames, at, axis=0) for at in (previous, following))
    gap = xp.maximum(following - previous, 1).astype(frames.dtype)
    return before + (time - previous).astype(frames.dtype) / gap * (after - before)
