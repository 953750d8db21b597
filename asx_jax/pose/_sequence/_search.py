"""Searching the images for where the descent starts: the vertical, and each frame's pose.

The objective has a minimum for each way that the figure might face or lie. So in key frames, all
components are scored from all sides under a coarse model, as for the short list of `lift`: they
share one covariance, which treats x, y and z alike. Here no camera is given, and the scale and the
turn within the image have closed forms. The best from each side is conditioned exactly, in
perspective, and Viterbi's algorithm joins those candidates into a motion.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import dot, einsum, norm
from asx_jax.density import DEGREES_OF_FREEDOM, log_student_t
from asx_jax.pose._geometry import aligning, turn
from asx_jax.pose._sequence import _tuned
from asx_jax.pose._sequence._banded import inverse_factor, viterbi
from asx_jax.pose._sequence._body import Body
from asx_jax.pose._sequence._pinhole import homogeneous
from asx_jax.pose._sequence._problem import Observations
from asx_jax.pose._sequence._rays import NEAREST, nearest_known, normals_of

_AZIMUTHS, _ELEVATIONS = 16, (-69, -46, -23, 0, 23, 46, 69)  # the sides, about the prior's y axis
_ANYWHERE = 4.0  # squared radii: a variance that leaves the coarse model's translation free
_FAR = 15.0  # radii


def search(
    body: Body, seen: Observations, frame_rate: jax.Array, known: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """The vertical (3,) unless `known`, its ambiguity, joints (F, J, 3) and rotations (F, 3, 3)."""
    rays = _as_rays(seen)
    up, ambiguity = _find_vertical(body, seen, rays)
    up = jnp.where(known.any(), known, up)
    up /= norm(up)
    path = _find_path(body, seen, rays, up, frame_rate)
    return up, jnp.where(known.any(), 0, ambiguity), *_between_keys(rays, seen.located, *path)


class Rays(NamedTuple):
    """One frame's rays: joints at `anchor + x` have the weighted errors `normals @ x - offsets`."""

    normals: jax.Array  # (V, J, 2, 3)
    offsets: jax.Array  # (V, J, 2)
    anchor: jax.Array  # (3,): roughly where the figure is
    depth: jax.Array  # (): its distance from the cameras
    forward: jax.Array  # (3,): the direction in which that grows
    sight: jax.Array  # (3, 3): the axes of the camera that sees most, turned to face the figure
    image: jax.Array  # (J, 2): what it would then show, in radii
    weight: jax.Array  # (J,): of those points
    drift: jax.Array  # (): the detector's likely slow error


def _as_rays(seen: Observations) -> Rays:
    """Every frame's rays."""
    centres, weight = seen.centres / seen.radius, seen.confidence
    weight /= jnp.maximum(weight.max(), 1e-30)
    normals = normals_of(seen.points, seen.rotation) * jnp.sqrt(weight)[..., None, None]

    total = weight.sum(axis=2) + 1e-9
    rays = homogeneous(seen.points)
    middle = (jnp.sum(weight[..., None] * rays, axis=2) / total[..., None]).at[..., 2].set(1)
    places = einsum("fva,fvab->fvb", middle * seen.depth[None, :, None], seen.rotation)
    share = total / total.sum(axis=1, keepdims=True)
    anchor = jnp.sum(share[..., None] * (places + centres), axis=1)
    offsets = jnp.sum(normals * (centres - anchor[:, None])[:, :, None, None], axis=4)

    view = total.argmax(axis=1)
    best = np.arange(len(view), dtype=np.int32), view
    axes = jax.vmap(_facing)(middle[best])
    turned = dot(rays[best], axes.mT)
    image = seen.depth[view, None, None] * turned[..., :2] / jnp.maximum(turned[..., 2:], NEAREST)
    depth, forward = dot(share, seen.depth), einsum("fv,fva->fa", share, seen.rotation[:, :, 2])
    sight = dot(axes, seen.rotation[best])
    drift = _tuned.DRIFT_PER_JITTER * dot(share, seen.jitter)
    return Rays(normals, offsets, anchor, depth, forward, sight, image, weight[best], drift)


def _facing(direction: jax.Array) -> jax.Array:
    """The rows (3, 3) of a rotation whose z is along a direction (3,), and whose x is level."""
    forward = direction / jnp.sqrt(jnp.sum(direction**2))
    right = jnp.stack([forward[2], 0 * forward[1], -forward[0]]) / jnp.hypot(*forward[::2])
    return jnp.stack([right, jnp.cross(forward, right), forward])


def _sides(dtype: np.dtype) -> jax.Array:
    """Shape (N, 3, 3): the axes of cameras all around the prior, by azimuth and then elevation."""
    azimuth, elevation = np.meshgrid(
        np.arange(_AZIMUTHS) * 2 * np.pi / _AZIMUTHS, np.radians(_ELEVATIONS), indexing="ij"
    )
    forward = np.stack([np.sin(azimuth), np.tan(elevation), np.cos(azimuth)], axis=2)
    return jax.vmap(_facing)(jnp.asarray(forward.reshape(-1, 3), dtype))


class Scores(NamedTuple):
    """How well each of T components explains a frame, from each of N sides."""

    cost: jax.Array  # (N, T): the negative log evidence, up to a constant
    cos: jax.Array  # (N, T): of the turn within the image
    sin: jax.Array  # (N, T)
    sight: jax.Array  # (3, 3): as in the rays

    def tilt(self, up: jax.Array) -> jax.Array:
        """Shape (N, T): the squared distance from each one's y axis to the unit vector `up`."""
        _, down, forward = _sides(up.dtype)[:, :, 1].T[..., None]  # the first is 0
        x, y, z = dot(self.sight, up)
        return 2 - 2 * (down * (x * self.sin + y * self.cos) + z * forward)

    def rotation(self, side: jax.Array, component: jax.Array) -> jax.Array:
        """Shape (3, 3): from the prior's axes to the world's."""
        right, down, forward = _sides(self.cost.dtype)[side]
        cos, sin = self.cos[side, component], self.sin[side, component]
        rows = jnp.stack([cos * right + sin * down, cos * down - sin * right, forward])
        return dot(self.sight.T, rows)


def _score(body: Body, rays: Rays) -> Scores:
    """The coarse evidence of one frame's best view."""
    root, sides = jnp.sqrt(rays.weight), _sides(body.mean.dtype)
    covariance = root[:, None] * (body.pooled + _ANYWHERE) * root[None]
    noise = (_tuned.COARSE_NOISE**2 + rays.drift**2) * jnp.eye(len(root), dtype=root.dtype)
    whitener = inverse_factor(covariance + noise) * root[None]
    # Under `vmap` these stay plain matrix products: a GPU's compiler fails to tile an einsum's.
    means = dot(whitener, lax.collapse(jnp.moveaxis(body.means, 0, 2), 1))
    image = dot(whitener, rays.image)
    cross, means = dot(image.T, means).reshape(6, -1), means.reshape(len(root), 3, -1)
    gram = jnp.sum(means[:, :, None] * means[:, None], axis=0)
    plane, quarter = sides[:, :2], jnp.stack([sides[:, 1], -sides[:, 0]], axis=1)
    along, across = (dot(lax.collapse(rows, 1), cross) for rows in (plane, quarter))
    size = dot(lax.collapse(dot(plane.mT, plane), 1), gram.reshape(9, -1)) + 1e-6
    along += 1e-6
    matched = along**2 + across**2
    unexplained = jnp.maximum(size - matched / (jnp.sum(image**2) + 1e-6), 0)
    cost = jnp.sum(root > 0, dtype=root.dtype) * jnp.log((DEGREES_OF_FREEDOM + unexplained) / size)
    length = jnp.sqrt(matched)
    return Scores(cost - body.log_probability[None], along / length, across / length, rays.sight)


def _condition(
    body: Body, rays: Rays, component: jax.Array, rotation: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One frame under one component, turned by about a rotation (3, 3).

    Unlike `density`'s conditioning, it solves for the joints and not for the detections, so that
    further cameras cost nothing and a distant one stays accurate.

    Returns:
        The likeliest joints (J, 3), the likeliest rotation, and the negative log evidence.
    """
    mean, precision = body.means[component], body.precisions[component]
    count, dtype = len(mean), mean.dtype
    identity = jnp.eye(3, dtype=dtype)
    # A small turn of the mean widens the covariance by three directions (Woodbury's identity).
    turns = _tuned.WOBBLE * jnp.cross(identity[:, None], mean[None]).reshape(3, -1)
    turn_whitener = inverse_factor(identity + dot(turns, dot(precision, turns.T)))
    loose = dot(turn_whitener, dot(turns, precision))
    # From afar the rays say so little of depth that the precision's rounding could outweigh them.
    ridge = 64 * np.finfo(dtype).eps * jnp.clip(rays.depth / _FAR - 1, 0, 1)
    precision += ridge * jnp.diag(jnp.diag(precision)) - dot(loose.T, loose)
    precision += (
        np.tile(np.eye(3, dtype=dtype), (count, count)) / (count * _tuned.REACH * rays.depth) ** 2
    )

    noise = jnp.hypot(_tuned.FINE_NOISE, rays.drift)
    normals = dot(rays.normals, rotation) / noise
    errors = rays.offsets / noise - jnp.sum(normals * mean[None, :, None], axis=3)
    right = jnp.sum(normals * errors[..., None], axis=(0, 2)).ravel()
    blocks = einsum("vjia,vjib->jab", normals, normals)
    data = blocks[:, :, None, :] * np.eye(count, dtype=dtype)[:, None, :, None]
    whitener = inverse_factor(precision + data.reshape(3 * count, -1))
    white = dot(whitener, right)
    change = dot(white, whitener)
    pose = dot(mean + change.reshape(count, 3), rotation.T)
    rotation = dot(rotation, turn(_tuned.WOBBLE * dot(dot(loose, change), turn_whitener)))

    misfit = jnp.maximum(jnp.sum(errors**2) - jnp.sum(white**2), 0)
    observed = jnp.sum(jnp.any(rays.normals != 0, axis=3), dtype=dtype)
    cost = -log_student_t(misfit, observed) - body.log_peak[component]
    cost -= jnp.log(jnp.diag(whitener)).sum() + jnp.log(jnp.diag(turn_whitener)).sum()
    # Rays lie closer together near the camera. This takes the density back to the image.
    recession = jnp.maximum(1 + dot(pose.mean(axis=0), rays.forward) / rays.depth, NEAREST)
    return rays.anchor[None] + pose, rotation, cost - observed * jnp.log(recession)


_ASKED = 8  # frames, for the vertical
_WHOLE = 0.7  # of the joints, as a detector shows. Fewer give less evidence of it
_USUAL_Z = -0.15  # of the vertical in a camera's frame: it looks a little down
_APART = 0.7  # radians: the descent does not pass between two verticals that differ by more


def _tilt_cost(squared: jax.Array) -> jax.Array:
    """The cost of a body whose y axis is at these squared distances from the vertical."""
    return _tuned.COARSE_TILT_POWER * jnp.log1p(jnp.maximum(squared, 0) / _tuned.COARSE_TILT**2)


def _verticals() -> tuple[np.ndarray, np.ndarray]:
    """Verticals (U, 3) in a camera's frame, and how far (U,) it is rolled: 1 on its side."""
    angles = [*itertools.product(range(-180, 180, 30), (-20, 5, 30, 55)), (0, 90), (0, -75)]
    roll, pitch = np.radians(angles).T
    verticals = [np.sin(roll) * np.cos(pitch), -np.cos(roll) * np.cos(pitch), -np.sin(pitch)]
    rolled = np.sqrt(np.minimum(np.abs(roll) / (np.pi / 2), 1)) + np.maximum(-np.cos(roll), 0)
    return np.stack(verticals, axis=1), np.where(np.abs(pitch) > 1, 1, rolled)


def _find_vertical(body: Body, seen: Observations, rays: Rays) -> tuple[jax.Array, jax.Array]:
    """The vertical (3,), among a few, and the mean squared angle to its distant rivals.

    It is the picture's, unless the body and the direction in which it travels clearly deny that.
    """
    dtype = rays.anchor.dtype
    mass = jnp.cumsum(jnp.sum(seen.confidence > 0, axis=(1, 2), dtype=dtype) ** 2)
    levels = (np.arange(_ASKED, dtype=dtype) + 0.5) / _ASKED * mass[-1]
    frames = jnp.sum(mass[None] < levels[:, None], axis=1)
    verticals, rolled = (each.astype(dtype) for each in _verticals())
    in_world = dot(verticals, seen.reference)

    def costs_of(frame: Rays) -> jax.Array:
        scores = _score(body, frame)
        return lax.map(lambda up: jnp.min(scores.cost + _tilt_cost(scores.tilt(up))), in_world)

    costs = lax.map(costs_of, jax.tree.map(lambda leaf: leaf[frames], rays)).mean(axis=0)
    shown = jnp.minimum(jnp.mean(rays.weight[frames] > 0, dtype=dtype) / _WHOLE, 1)
    unusual = shown * (_tuned.SIDEWAYS * rolled + _tuned.STEEP * (verticals[:, 2] - _USUAL_Z) ** 2)
    unusual += _tuned.CLIMB * jnp.log1p(dot(rays.anchor[frames], in_world.T).var(axis=0))
    unusual *= 1 if body.anatomy.chain else _tuned.OTHER_FIGURES
    up = in_world[jnp.argmin(costs + unusual)]
    # Someone who lies flat looks just like someone who stands, however rare that is in the prior.
    chances = jax.nn.softmax(-jnp.minimum(costs - costs.min(), _tuned.SIDEWAYS) - unusual)
    angles = jnp.arccos(jnp.clip(dot(in_world, up), -1, 1))
    return up, dot(chances, jnp.where(angles > _APART, angles**2, 0))


_STRIDE = 4  # frames for each key frame
_KEYS_AT_ONCE = 8  # divides their number in every window
_IMPOSSIBLE = 1e6  # nats, for a candidate that rounding has spoilt


def _find_path(
    body: Body, seen: Observations, rays: Rays, up: jax.Array, frame_rate: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One key frame (K,) in every `_STRIDE`, with joints (K, J, 3) and rotations (K, 3, 3)."""
    detected = jnp.sum(seen.confidence > 0, axis=(1, 2), dtype=up.dtype).reshape(-1, _STRIDE)
    central = np.abs(np.arange(_STRIDE, dtype=up.dtype) - _STRIDE / 2)[None] / _STRIDE
    keys = _STRIDE * np.arange(len(detected), dtype=np.int32) + (detected - central).argmax(axis=1)

    def candidates(frame: Rays) -> tuple[jax.Array, ...]:
        scores = _score(body, frame)
        cost = (scores.cost + _tilt_cost(scores.tilt(up))).reshape(_AZIMUTHS, -1)
        best = cost.shape[1] * np.arange(_AZIMUTHS, dtype=np.int32) + _argmin(cost)
        side, component = jnp.divmod(best, len(body.means))
        rotation = jax.vmap(scores.rotation)(side, component)
        joints, rotation, cost = jax.vmap(_condition, (None, None, 0, 0))(
            body, frame, component, rotation
        )
        cost += _tilt_cost(jnp.sum((rotation[:, :, 1] - up[None]) ** 2, axis=1))
        return rotation, joints, cost

    frames = jax.tree.map(lambda x: x[keys], rays)
    rotation, joints, cost = lax.map(candidates, frames, batch_size=_KEYS_AT_ONCE)
    seconds, located = _STRIDE / frame_rate, seen.located[keys]
    cost = jnp.where(located[:, None], jnp.nan_to_num(cost, nan=_IMPOSSIBLE), 0)
    now = joints - joints.mean(axis=2, keepdims=True)
    squared = jnp.sum((jnp.roll(now, 1, 0)[:, :, None] - now[:, None]) ** 2, axis=4)
    moving = _tuned.CHANGE_COST * jnp.sqrt(squared.mean(axis=3))
    moving = jnp.where(seen.follows[::_STRIDE, None, None], moving, 0)
    path = viterbi(moving + jnp.minimum(1, seconds * _tuned.EVIDENCE_RATE) * cost[:, None])
    chosen = np.arange(len(path), dtype=np.int32), path
    return keys, joints[chosen], rotation[chosen]


def _argmin(costs: jax.Array) -> jax.Array:
    """Of each row of costs (n, m). XLA:CPU's own would work out every cost in a scalar loop."""
    index = lax.broadcasted_iota(jnp.int32, costs.shape, 1)
    costs = lax.optimization_barrier(costs)
    return jnp.where(costs > costs.min(axis=1, keepdims=True), index.shape[1], index).min(axis=1)


def _between_keys(
    rays: Rays, located: jax.Array, keys: jax.Array, joints: jax.Array, rotations: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """All frames' joints (F, J, 3) and rotations (F, 3, 3), from those of the key frames."""
    frame = np.arange(len(located), dtype=np.int32)
    before, after = nearest_known(located & (keys[frame // _STRIDE] == frame))
    part = jnp.divide(*jnp.array([frame - before, jnp.maximum(after - before, 1)], joints.dtype))
    first, second = joints[before // _STRIDE], joints[after // _STRIDE]
    moved = first + part[:, None, None] * (second - first)
    # Each joint then goes towards its rays, as far as they are believed.
    errors = jnp.sum(rays.normals * (moved - rays.anchor[:, None])[:, None, :, None], axis=4)
    pulls = rays.normals * (rays.offsets - errors)[..., None]
    moved += pulls.sum(axis=3).mean(axis=1)
    nearer = jnp.where(part < 0.5, before, after) // _STRIDE
    return moved, dot(jax.vmap(aligning)(joints[nearer], moved), rotations[nearer])
