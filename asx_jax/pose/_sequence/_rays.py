"""From pixels to rays, with the noise, the scale and the stillness that they show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide, einsum
from asx_jax.pose._sequence._body import Anatomy, Body
from asx_jax.pose._sequence._pinhole import Cameras, undistort
from asx_jax.pose._sequence._swaps import find_swaps

_FORESHORTENING = 0.85  # the typical share of a distance that an image shows
_USUAL_JITTER, _MOST_JITTER = 0.02, 0.08  # radii
_FEWEST_JOINTS = 3  # that locate a figure
_FADING = 0.5  # seconds without one, over which it counts as lost

_STILL_SPEED = 0.8  # radii a second, in the image: a joint that is slower counts as still
_INSTANT, _LEAST_INSTANT = 0.045, 0.7  # the deviation of the window for speeds: seconds; frames
_LAGS = np.arange(-12, 13, dtype=np.int32)  # the frames in that window


class Clip(NamedTuple):
    """F frames of the prior's J joints, seen by V cameras.

    Attributes:
        points: Shape (F, V, J, 2), in pixels.
        confidence: Shape (F, V, J).
        present: Shape (F,), bool: false for padding.
        follows: Shape (F,), bool: whether a frame comes straight after the one before.
    """

    points: jax.Array
    confidence: jax.Array
    present: jax.Array
    follows: jax.Array


class Observations(NamedTuple):
    """A clip's detections as rays, along the world's axes.

    Attributes:
        points: Shape (F, V, J, 2): where each ray meets its camera's plane z = 1.
        confidence: Shape (F, V, J): 0 where a joint is missing.
        swapped: Shape (F, V, J), bool: whether the ray is the one detected for the joint's twin.
        rotation: Shape (V, 3, 3): of each camera.
        depth: Shape (V,): the figure's rough distance from each camera, in radii.
        jitter: Shape (V,): the noise of a coordinate at confidence 1, in radii at that depth.
        stillness: Shape (F, J): from 0 to 1, how surely a joint stays at one place in the images.
        located: Shape (F,), bool: whether some camera sees enough joints, not all at one place.
        in_view: Shape (F,): 1 in such a frame, and fading to 0 with the time to the nearest one.
        present: Shape (F,): as in the clip.
        follows: Shape (F,): as in the clip.
    """

    points: jax.Array
    confidence: jax.Array
    swapped: jax.Array
    rotation: jax.Array
    depth: jax.Array
    jitter: jax.Array
    stillness: jax.Array
    located: jax.Array
    in_view: jax.Array
    present: jax.Array
    follows: jax.Array

    @property
    def normals(self) -> jax.Array:
        """Shape (F, V, J, 2, 3): take a joint's offset from the camera to its error times depth."""
        rows = self.rotation[None, :, None]
        return rows[..., :2, :] - self.points[..., None] * rows[..., 2:, :]


def observe(
    body: Body,
    anatomy: Anatomy,
    cameras: Cameras,
    clip: Clip,
    noise: jax.Array,
    frame_rate: jax.Array,
    robust: jax.Array,
) -> Observations:
    """Undo each camera's lens and its detector's swaps. A `noise` of 0 is estimated."""
    mirror = np.array(anatomy.mirror, np.int32)

    def one(camera: Cameras, pixels: jax.Array, confidence: jax.Array) -> tuple[jax.Array, ...]:
        points, exists = undistort(camera, pixels.reshape(-1, 2))
        points = points.reshape(pixels.shape)
        confidence = jnp.where(exists.reshape(confidence.shape), confidence, 0)
        depth = _depth(body, points, confidence)
        given = noise * depth / camera.intrinsics[0, 0]
        jitter = jnp.where(noise > 0, given, _jitter(depth * points, confidence, clip.follows))
        tracks = lax.stop_gradient(
            (depth * points, confidence > 0, clip.follows, jitter, frame_rate)
        )
        swapped = find_swaps(anatomy, *tracks) & robust
        points = jnp.where(swapped[..., None], points[:, mirror], points)
        confidence = jnp.where(swapped, confidence[:, mirror], confidence)
        return points, confidence, swapped, camera.rotation, depth, jitter

    fields = jax.vmap(one, (0, 1, 1), (1, 1, 1, 0, 0, 0))(cameras, clip.points, clip.confidence)
    points, confidence, _, _, depth, _ = fields
    stillness = _stillness(depth[None, :, None, None] * points, confidence, clip, frame_rate)
    located = _is_located(points, confidence > 0)
    gap = jnp.abs(jnp.stack(nearest_known(located)) - np.arange(len(points), dtype=np.int32)[None])
    in_view = jnp.exp(-((gap.min(axis=0).astype(points.dtype) / (_FADING * frame_rate)) ** 2))
    return Observations._make((*fields, stillness, located, in_view, clip.present, clip.follows))


def _is_located(points: jax.Array, detected: jax.Array) -> jax.Array:
    highest = jnp.where(detected[..., None], points, -jnp.inf).max(axis=2)
    lowest = jnp.where(detected[..., None], points, jnp.inf).min(axis=2)
    enough = detected.sum(axis=2) >= min(_FEWEST_JOINTS, detected.shape[2])
    return jnp.any(enough & (highest > lowest).any(axis=2), axis=1)


def nearest_known(known: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The last frame that is `known` (F,), and the next. At an end, one stands for both."""
    count = len(known)
    frame = jnp.arange(count, dtype=jnp.int32)
    before = lax.cummax(jnp.where(known, frame, -1))
    after = lax.cummin(jnp.where(known, frame, count), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after < count, after, before)
    return jnp.where(known.any(), before, frame), jnp.where(known.any(), after, frame)


def _stillness(points: jax.Array, weight: jax.Array, clip: Clip, rate: jax.Array) -> jax.Array:
    """Shape (F, J): from the slopes of lines fitted about each frame of tracks (F, V, J, 2).

    A joint must stay slow for a while, since a foot on a treadmill also stops as it turns back.
    """
    count, width = len(points), jnp.maximum(_INSTANT * rate, _LEAST_INSTANT)
    frames = np.arange(count, dtype=np.int32)[:, None] + _LAGS
    around, run = frames.clip(0, count - 1), jnp.cumsum(~clip.follows, dtype=jnp.int32)
    time = _LAGS.astype(points.dtype)[None] / width
    kernel = jnp.where(
        (around == frames) & (run[around] == run[:, None]), jnp.exp(-(time**2) / 2), 0
    )
    kernel /= kernel.sum(axis=1, keepdims=True)

    weight = weight[..., None]
    values = jnp.concatenate([weight, weight * points], axis=3)[around]
    moments = einsum(
        "kfl,flvjc->kfvjc", jnp.stack([kernel, kernel * time, kernel * time**2]), values
    )
    (mass, first, second), (total, trend, _) = moments[..., :1], moments[..., 1:]
    information = second - first**2 / (mass + 1e-3)
    slope = (mass * trend - first * total) / (mass * second - first**2 + 1e-3)
    known = information.sum(axis=(1, 3)) + 0.02
    squared = jnp.sum(information * slope**2, axis=(1, 3)) / known * (rate / width) ** 2
    slow = (1 - 0.02 / known) / (1 + (squared / _STILL_SPEED**2) ** 2)
    sampled = _INSTANT * rate / width  # below 1 if the frames are too far apart to tell
    return sampled * slow * einsum("fl,flj->fj", kernel, slow[around]) ** 2


def _size(
    body: Body, points: jax.Array, weight: jax.Array, default: jax.Array | float
) -> jax.Array:
    """How many times the prior's size points (F, J, d) are: a geometric mean over long pairs."""
    axes = jnp.unstack(points, axis=2)
    squared = sum((x[:, :, None] - x[:, None]) ** 2 for x in axes)
    pairs = (
        jnp.where(squared > 0, weight[:, :, None] * weight[:, None], 0) * body.distances[None] ** 2
    )
    ratios = jnp.log(jnp.where(squared > 0, squared, 1)) / 2 - jnp.log(body.distances)[None]
    return jnp.where(
        pairs.sum() > 0, jnp.exp(divide(jnp.sum(pairs * ratios), pairs.sum())), default
    )


def _depth(body: Body, points: jax.Array, confidence: jax.Array) -> jax.Array:
    return _FORESHORTENING / _size(body, points, confidence, 0.1)


def _jitter(points: jax.Array, confidence: jax.Array, follows: jax.Array) -> jax.Array:
    """The white noise of tracks (F, J, 2), from third differences, in which little motion is left.

    It is the scale of a Student-t, which wrong detections hardly move.
    """
    taps = (1, -3, 3, -1)
    third = sum(tap * jnp.roll(points, lag, 0) for lag, tap in enumerate(taps))
    inverse = divide(jnp.ones_like(confidence), confidence)
    gain = sum(tap**2 * jnp.roll(inverse, lag, 0) for lag, tap in enumerate(taps))
    unbroken = (confidence > 0) & (jnp.roll(confidence, 1, 0) > 0) & follows[:, None]
    usable = unbroken & jnp.roll(unbroken, 1, 0) & jnp.roll(unbroken, 2, 0)
    squared = jnp.where(usable, divide(jnp.sum(third**2, axis=2), jnp.asarray(2 * gain)), 0)
    counts = jnp.where(usable, 1 / (1 + gain / 2000), 0)  # fades below a confidence of 0.01

    def refine(variance: jax.Array, _: None) -> tuple[jax.Array, None]:
        bounded = 2.48 * squared * variance / (variance + squared)  # unbiased for a Gaussian
        return (jnp.sum(counts * bounded) + _USUAL_JITTER**2) / (counts.sum() + 1), None

    variance = lax.scan(refine, jnp.asarray(_USUAL_JITTER**2, squared.dtype), length=8)[0]
    return lax.rsqrt(1 / variance + 1 / _MOST_JITTER**2)


def camera_centres(cameras: Cameras) -> jax.Array:
    """Shape (V, 3): where the cameras stand in the world."""
    return -einsum("vab,va->vb", cameras.rotation, cameras.translation)


def triangulated_radius(body: Body, seen: Observations, centres: jax.Array) -> jax.Array:
    """The figure's rough radius in the world's unit, or the prior's if no two rays cross."""
    if len(centres) == 1:
        return body.radius
    normals = seen.normals * (seen.confidence > 0)[..., None, None].astype(centres.dtype)
    moments = jnp.sum(normals[..., :, None] * normals[..., None, :], axis=3)
    right = jnp.sum(moments * centres[None, :, None, None], axis=(1, 4))
    a, b, c = jnp.unstack(moments.sum(axis=1), axis=2)
    adjugate = jnp.stack([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)], axis=2)
    determinant = jnp.sum(a * adjugate[:, :, 0], axis=2)
    weight = jnp.maximum(determinant - 1e-3, 0)  # 0 for one ray, and for parallel ones
    points = (
        jnp.sum(adjugate * right[:, :, None], axis=3)
        / jnp.where(weight > 0, determinant, 1)[..., None]
    )
    return _size(body, points, weight, body.radius)
