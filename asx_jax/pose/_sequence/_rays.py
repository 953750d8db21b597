"""From pixels to rays, with the swaps, the noise, the scale and the stillness that they show."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide, dot, einsum
from asx_jax.pose._sequence import _tuned
from asx_jax.pose._sequence._banded import viterbi
from asx_jax.pose._sequence._body import Anatomy, Body
from asx_jax.pose._sequence._pinhole import Cameras, homogeneous, undistort
from asx_jax.pose._sequence._problem import ClipOptions, Observations, Window

NEAREST = 0.1  # the least depth of a joint, over the figure's rough depth
_FORESHORTENING = 0.85  # the typical share of a distance that an image shows
_USUAL_SIZE = 0.1  # focal lengths: the radius of a figure of which nothing is seen
_LEAST_CROSSING = 1e-3  # about twice the squared angle between two rays that fix a point
_FEWEST_JOINTS = 3  # that locate a figure
_LOST = 0.3  # a gap in which it fades below this is a long one: over 1.1 seconds


def normals_of(points: jax.Array, rotation: jax.Array) -> jax.Array:
    """Shape (F, V, J, 2, 3): take a joint's offset from the camera to its error times depth."""
    return rotation[:, :, None, :2] - points[..., None] * rotation[:, :, None, 2:]


def observe(
    body: Body, cameras: Cameras, options: ClipOptions, window: Window, radius: jax.Array
) -> Observations:
    """Undo each camera's lens and its detector's swaps.

    A `radius` of 0 is taken from the caller's height, or else estimated, as is a noise of 0.
    """
    anatomy, noise, frame_rate = body.anatomy, options.noise, options.frame_rate
    mirror, follows = np.array(anatomy.mirror, np.int32), window.follows
    usual = anatomy.stature(body.means, jax.nn.softmax(body.log_probability))
    radius = jnp.where(radius > 0, radius, options.height / usual)
    # The H100's compiler cannot tile this as a matrix product.
    rotation = jnp.sum(cameras.rotation[None, ..., None] * window.rotation[:, None, None], axis=3)
    mounted = -einsum("vab,va->vb", cameras.rotation, cameras.translation)
    centres = dot(mounted[None] - window.translation[:, None], window.rotation)
    origin = centres[0].mean(axis=0)
    centres -= origin[None, None]

    def undo_lens(camera: Cameras, pixels: jax.Array) -> tuple[jax.Array, jax.Array]:
        points, exists = undistort(camera, pixels.reshape(-1, 2))
        return points.reshape(pixels.shape), exists.reshape(pixels.shape[:2])

    points, exists = jax.vmap(undo_lens, (0, 1), 1)(cameras, window.points)
    confidence = jnp.where(exists, window.confidence, 0)
    points = jnp.where(confidence[..., None] > 0, points, 0)
    depth = _FORESHORTENING / jax.vmap(body.size_of, (1, 1, None))(points, confidence, _USUAL_SIZE)
    measured = _triangulated_radius(body, normals_of(points, rotation), confidence > 0, centres)
    radius = jnp.where(radius > 0, radius, measured)

    def drift_of(points: jax.Array) -> jax.Array:
        flow = _camera_flow(points, depth, rotation, centres / radius)
        has_moved = options.moving & follows
        return jnp.cumsum(jnp.where(has_moved[:, None, None, None], flow, 0), axis=0)

    def tracks_of(points: jax.Array, drift: jax.Array) -> jax.Array:
        """In radii, as cameras that stood still would show them from one frame to the next."""
        return depth[None, :, None, None] * (points - drift)

    drift = drift_of(points)
    jitter = jax.vmap(_jitter, (1, 1, None))(tracks_of(points, drift), confidence, follows)
    jitter = jnp.where(noise > 0, noise * depth / cameras.intrinsics[:, 0, 0], jitter)
    # Twins' tracks are compared, so they must drift alike.
    tracks = tracks_of(points, drift.mean(axis=2, keepdims=True))
    evidence = lax.stop_gradient((tracks, confidence > 0, follows, jitter, frame_rate))
    swapped = jax.vmap(_find_swaps, (None, 1, 1, None, 0, None), 1)(anatomy, *evidence)
    swapped &= options.robust
    points = jnp.where(swapped[..., None], points[:, :, mirror], points)
    confidence = jnp.where(swapped, confidence[:, :, mirror], confidence)

    located = _is_located(points, confidence > 0)
    gap = jnp.abs(jnp.stack(nearest_known(located)) - np.arange(len(points), dtype=np.int32)[None])
    in_view = jnp.exp(-((gap.min(axis=0).astype(points.dtype) / (_tuned.FADING * frame_rate)) ** 2))
    run = jnp.cumsum(located, dtype=jnp.int32)  # the frames of one gap share a number
    is_long = jax.ops.segment_max(window.present & (in_view < _LOST), run, len(run) + 1)
    # A caller's term may know of a figure that no camera sees.
    lost = is_long[run] & (confidence == 0).all(axis=(1, 2)) & (not options.has_added)
    stillness = _stillness(tracks_of(points, drift_of(points)), confidence, follows, frame_rate)
    return Observations(
        points=points,
        confidence=confidence,
        swapped=swapped,
        rotation=rotation,
        origin=origin,
        centres=centres,
        radius=radius,
        depth=depth,
        jitter=jitter,
        stillness=jnp.where(options.floor, stillness, 0),
        located=located,
        in_view=in_view,
        lost=lost,
        present=window.present,
        follows=follows,
    )


def _camera_flow(
    points: jax.Array, depth: jax.Array, rotation: jax.Array, centres: jax.Array
) -> jax.Array:
    """Shape (F, V, J, 2): how far the cameras' last step has moved points at their `depth` (V,)."""
    travel = (centres - jnp.roll(centres, 1, 0)) / depth[None, :, None]
    before = dot(homogeneous(points), rotation) + travel[:, :, None]
    before = dot(before, jnp.roll(rotation, 1, 0).mT)
    return points - before[..., :2] / jnp.maximum(before[..., 2:], NEAREST)


def _triangulated_radius(
    body: Body, normals: jax.Array, detected: jax.Array, centres: jax.Array
) -> jax.Array:
    """The figure's rough radius in the world's unit, or the prior's if no two rays cross."""
    if centres.shape[1] == 1:
        return body.radius
    normals = jnp.where(detected[..., None, None], normals, 0)
    moments = jnp.sum(normals[..., :, None] * normals[..., None, :], axis=3)
    right = jnp.sum(moments * centres[:, :, None, None], axis=(1, 4))
    a, b, c = jnp.unstack(moments.sum(axis=1), axis=2)
    adjugate = jnp.stack([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)], axis=2)
    determinant = jnp.sum(a * adjugate[:, :, 0], axis=2)
    weight = jnp.maximum(determinant - _LEAST_CROSSING, 0)  # 0 for one ray, and for parallel ones
    determinant = jnp.where(weight > 0, determinant, 1)
    points = jnp.sum(adjugate * right[:, :, None], axis=3) / determinant[..., None]
    return body.size_of(points, weight, body.radius)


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


_LEAST_INSTANT = 0.7  # frames: the least deviation of the window for speeds
_LAGS = np.arange(-12, 13, dtype=np.int32)  # the frames in that window
_LEAST_INFORMATION = 0.02  # on a slope, where a well seen joint has about 1. With less it is moving
_EMPTY = 1e-3  # keeps the line finite where nothing is seen


def _stillness(
    points: jax.Array, weight: jax.Array, follows: jax.Array, rate: jax.Array
) -> jax.Array:
    """Shape (F, J): from the slopes of lines fitted about each frame of tracks (F, V, J, 2).

    A joint must stay slow for a while, since a foot on a treadmill also stops as it turns back.
    """
    count, width = len(points), jnp.maximum(_tuned.INSTANT * rate, _LEAST_INSTANT)
    frames = np.arange(count, dtype=np.int32)[:, None] + _LAGS
    around, run = frames.clip(0, count - 1), jnp.cumsum(~follows, dtype=jnp.int32)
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
    information = second - first**2 / (mass + _EMPTY)
    slope = (mass * trend - first * total) / (mass * second - first**2 + _EMPTY)
    known = information.sum(axis=(1, 3)) + _LEAST_INFORMATION
    squared = jnp.sum(information * slope**2, axis=(1, 3)) / known * (rate / width) ** 2
    slow = (1 - _LEAST_INFORMATION / known) / (1 + (squared / _tuned.STILL_SPEED**2) ** 2)
    sampled = _tuned.INSTANT * rate / width  # below 1 if the frames are too far apart to tell
    return sampled * slow * einsum("fl,flj->fj", kernel, slow[around]) ** 2


_MOST_GAIN = 2000.0  # of a third difference's variance: it fades below a confidence of 0.01
_UNBIASED = 2.48  # makes the bounded squares average to the variance, for a Gaussian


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
    counts = jnp.where(usable, 1 / (1 + gain / _MOST_GAIN), 0)

    def refine(variance: jax.Array, _: None) -> tuple[jax.Array, None]:
        bounded = _UNBIASED * squared * variance / (variance + squared)
        return (jnp.sum(counts * bounded) + _tuned.USUAL_JITTER**2) / (counts.sum() + 1), None

    variance = lax.scan(refine, jnp.asarray(_tuned.USUAL_JITTER**2, squared.dtype), length=8)[0]
    return lax.rsqrt(1 / variance + 1 / _tuned.MOST_JITTER**2)


def _find_swaps(
    anatomy: Anatomy,
    points: jax.Array,
    seen: jax.Array,
    follows: jax.Array,
    noise: jax.Array,
    frame_rate: jax.Array,
) -> jax.Array:
    """Which of one camera's `points` (F, J, 2), in radii, are `seen` (F, J) in their twin's place.

    An exchange of left and right shows as a jump in both tracks where it starts and where it ends.
    So the labelling with the smoothest tracks wins, at a small price for each frame in which it
    overrules the detector.
    """
    limbs = _limbs(anatomy).astype(points.dtype)
    if not len(limbs):
        return jnp.zeros_like(seen)
    mirror = np.array(anatomy.mirror, np.int32)
    either = jnp.stack([points, points[:, mirror]], axis=1)
    paired = seen & seen[:, mirror]

    # The axes are the frame, then whether it is exchanged two frames ago, one ago and now.
    before, last = (jnp.roll(either, lag, axis=0) for lag in (2, 1))
    bend = before[:, :, None, None] - 2 * last[:, None, :, None] + either[:, None, None, :]
    usable = paired & jnp.roll(paired, 1, 0) & jnp.roll(paired, 2, 0)
    usable &= (follows & jnp.roll(follows, 1))[:, None]
    variance = 6 * noise**2 + (_tuned.ACCELERATION / frame_rate**2) ** 2
    roughness = 2 * jnp.log1p(jnp.sum(bend**2, axis=-1) / (4 * variance))
    cost = dot(jnp.where(usable[:, None, None, None], roughness, 0), limbs.T)

    cost = _tuned.MOST_ROUGHNESS * jnp.log1p(cost / _tuned.MOST_ROUGHNESS)
    _, was, now = np.indices((2, 2, 2), points.dtype)
    price = _tuned.SWITCH_COST * np.abs(now - was) + now * _tuned.SWAP_COST / frame_rate
    # A state is a pair of successive labels, so two states in a row must agree on one.
    agree = np.eye(2, dtype=bool)[None, None, None, :, :, None]
    cost = jnp.moveaxis(cost, -1, 0) + price[None, None]
    cost = jnp.where(agree, cost[:, :, :, :, None, :], jnp.inf).reshape(len(limbs), -1, 4, 4)
    exchanged = jax.vmap(viterbi)(cost) % 2
    return dot(exchanged.T.astype(points.dtype), limbs) > 0


def _limbs(anatomy: Anatomy) -> np.ndarray:
    """Masks (G, J) of the joints that are exchanged together, such as those of both legs."""
    mirror = np.array(anatomy.mirror)
    joints = np.arange(len(mirror))
    group = np.minimum(joints, mirror)
    for parent, child in anatomy.bones:
        if mirror[parent] != parent and mirror[child] != child:
            group[group == group[child]] = group[parent]
    return np.unique(group[mirror != joints])[:, None] == group
