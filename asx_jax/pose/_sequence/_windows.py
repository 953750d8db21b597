"""Cutting a clip into windows of a few fixed sizes, and joining their results."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax import _runtime
from asx_jax.pose._sequence._rays import Clip
from asx_jax.pose._sequence._solve import Frames

SIZES = (32, 64, 128, 192, 256, 320, 384, 512, 640, 768, 896, 1024)
_WINDOW, _OVERLAP, _EXCERPT = 512, 64, 64


def whole(points: jax.Array, confidence: jax.Array, used: jax.Array) -> Clip:
    """A clip of which the first `used` frames count, as a stack of one padded window."""
    size = next((size for size in SIZES if size >= len(points)), -(-len(points) // 256) * 256)
    frame = np.arange(size, dtype=np.int32)[None]
    padded = [_runtime.resize(array, (size,))[None] for array in (points, confidence)]
    return Clip._make([*padded, used > frame, (used > frame) & (frame > 0)])


def excerpts(points: jax.Array, confidence: jax.Array, used: jax.Array) -> Clip:
    """A stack of one window, made of short runs that are spread over the clip's detections."""
    seen = (points == points).all(axis=3) & (confidence > 0)  # NaN is not itself
    mass = (seen.mean(axis=(1, 2)) * (used > np.arange(len(points), dtype=np.int32))).cumsum()
    count = _WINDOW // _EXCERPT
    levels = mass[-1] * ((np.arange(count) + 0.5) / count).astype(mass.dtype)
    middles = (mass[None] < levels[:, None]).sum(axis=1).astype(np.int32)
    starts = (middles - _EXCERPT // 2).clip(None, used - _EXCERPT).clip(0, len(points) - _EXCERPT)
    frames = (starts[:, None] + np.arange(_EXCERPT, dtype=np.int32)[None]).reshape(1, -1)
    chosen = [frames.__array_namespace__().asarray(x)[frames] for x in (points, confidence)]
    follows = np.arange(_WINDOW)[None] % _EXCERPT > 0
    return Clip._make([*chosen, used > frames, (used > frames) & follows])


def window_starts(num_frames: int) -> np.ndarray:
    """The first frames of evenly spaced, overlapping windows that cover a long clip."""
    count = math.ceil((num_frames - _OVERLAP) / (_WINDOW - _OVERLAP))
    return np.linspace(0, num_frames - _WINDOW, count).round().astype(np.int32)


def windows(points: jax.Array, confidence: jax.Array, used: jax.Array, starts: np.ndarray) -> Clip:
    """The stack of the windows that begin at `starts`."""
    frames = starts[:, None] + np.arange(_WINDOW, dtype=np.int32)
    follows = (used > frames) & (frames > starts[:, None])
    return Clip(points[frames], confidence[frames], used > frames, follows)


def join(stack: Frames, num_frames: int) -> Frames:
    """The clip's frames, from its windows'.

    Across an overlap the pose fades from one window to the next, and leans to the one that is surer
    of it, such as one that sees both ends of a gap. The other fields change over in the middle.
    """
    frame, starts = np.arange(num_frames), window_starts(num_frames)
    later = np.searchsorted(starts, frame, side="right") - 1
    earlier = np.where((later > 0) & (frame < starts[later - 1] + _WINDOW), later - 1, later)
    overlap = starts[earlier] + _WINDOW - starts[later]
    ramp = ((frame - starts[later] + 0.5) / overlap).astype(stack.pose.dtype)

    def take(leaf: jax.Array, window: np.ndarray) -> jax.Array:
        return jnp.asarray(leaf)[window, frame - starts[window]]

    variance = stack.covariance.trace(axis1=3, axis2=4).sum(axis=2)
    old, new = (1 - ramp) ** 2 / take(variance, earlier), ramp**2 / take(variance, later)
    first, second = take(stack.pose, earlier), take(stack.pose, later)
    pose = first + (new / (old + new))[:, None, None] * (second - first)
    nearer = np.where(ramp < 0.5, earlier, later)
    return Frames(*(take(leaf, nearer) for leaf in stack))._replace(pose=pose)
