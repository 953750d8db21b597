"""Where the descent starts: the vertical, each frame's heading, and the poses that go with them.

The objective has a minimum for each way that the figure might face, so those are searched for. With
the prior as one Gaussian, a frame's pose and evidence at a given rotation take one linear solve.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import dot, einsum
from asx_jax.pose._sequence._banded import inverse_factor
from asx_jax.pose._sequence._body import Body
from asx_jax.pose._sequence._objective import about_vertical
from asx_jax.pose._sequence._observations import Observations
from asx_jax.pose._sequence._viterbi import viterbi

_HEADINGS, _COARSE_HEADINGS = 16, 8
_FRAMES_FOR_VERTICAL = 6
_STRIDE = 4  # frames between those whose heading is searched for
_NOISE = 0.1  # in radii; wide, since the rotations tried are coarse
_TAIL = 4  # the evidence's degrees of freedom
_REACH = 0.15  # how far the figure may be from its rough place, over its depth
_LEAP = 0.3  # in radii: a detection this far from both its neighbours in time counts half
_UPRIGHT = 2.0  # the evidence that it takes to believe that a camera lies on its side
_TURN_COST, _BRISK_TURN = 3.0, 8.0  # for each radian; radians a second at which that doubles
_EVIDENCE_RATE = 4.0  # independent frames a second
_FAR = 15.0  # in radii
_FEWEST_JOINTS = 3


class _Rays(NamedTuple):
    """One frame's rays, whitened: joints at `anchor + x` have the errors `normals @ x - offsets`.

    Attributes:
        normals: Shape (V, J, 2, 3).
        offsets: Shape (V, J, 2).
        anchor: Shape (3,): roughly where the figure is.
        depth: Shape (): its distance from the cameras.
        forward: Shape (3,): the direction in which that grows.
    """

    normals: jax.Array
    offsets: jax.Array
    anchor: jax.Array
    depth: jax.Array
    forward: jax.Array


def find_start(
    body: Body,
    seen: Observations,
    centres: jax.Array,
    frame_rate: jax.Array,
    vertical: jax.Array,
    free: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The vertical (3, 3), searched for if `free`, and the frames' unknowns (F, 3 J + 1).

    The cameras stand at `centres` (V, 3), in radii.
    """
    first_camera = seen.rotation[0]
    body, seen, centres, frame_rate = lax.stop_gradient((body, seen, centres, frame_rate))
    rays = _as_rays(seen, centres)
    vertical = jnp.where(free, dot(first_camera.T, _find_vertical(body, seen, rays)), vertical)
    fixed = lax.stop_gradient(vertical)
    heading = _find_headings(body, rays, seen.follows, fixed, frame_rate)
    rotations = dot(fixed, about_vertical(heading))
    joints = lax.map(lambda frame: _condition(body, *frame)[0], (rays, rotations))
    joints = _across_gaps(joints.reshape(len(joints), -1), is_located(seen))
    return vertical, jnp.hstack([joints, heading[:, None]])


def is_located(seen: Observations) -> jax.Array:
    """Shape (F,): whether some camera sees enough joints, not all at one place."""
    detected = seen.confidence > 0
    highest = jnp.where(detected[..., None], seen.points, -jnp.inf).max(axis=2)
    lowest = jnp.where(detected[..., None], seen.points, jnp.inf).min(axis=2)
    enough = detected.sum(axis=2) >= min(_FEWEST_JOINTS, detected.shape[2])
    return jnp.any(enough & (highest > lowest).any(axis=2), axis=1)


def _as_rays(seen: Observations, centres: jax.Array) -> _Rays:
    """Every frame's rays, with less weight on those that leap."""
    leaps = [jnp.sum((seen.points - jnp.roll(seen.points, lag, 0)) ** 2, 3) for lag in (1, -1)]
    leap = jnp.minimum(*leaps) * (seen.depth[None, :, None] / _LEAP) ** 2
    weight = seen.confidence / (1 + jnp.minimum(leap**2, 100))
    weight /= jnp.maximum(weight.max(), 1e-30)
    normals = seen.normals * (jnp.sqrt(weight) / _NOISE)[..., None, None]

    total = weight.sum(axis=2) + 1e-9
    middle = jnp.sum(weight[..., None] * seen.points, axis=2) / total[..., None]
    local = jnp.pad(middle, ((0, 0), (0, 0), (0, 1)), constant_values=1) * seen.depth[None, :, None]
    places = einsum("fva,vab->fvb", local, seen.rotation) + centres[None]
    share = total / total.sum(axis=1, keepdims=True)
    anchor = jnp.sum(share[..., None] * places, axis=1)
    offsets = jnp.sum(normals * (centres[None] - anchor[:, None])[:, :, None, None], axis=4)
    return _Rays(normals, offsets, anchor, dot(share, seen.depth), dot(share, seen.rotation[:, 2]))


def _condition(body: Body, rays: _Rays, rotation: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One frame's likeliest joints (J, 3) at a rotation (3, 3), and its negative log evidence."""
    count, dtype = len(body.mean), body.mean.dtype
    normals = dot(rays.normals, rotation)
    errors = rays.offsets - jnp.sum(normals * body.mean[None, :, None], axis=3)
    right = jnp.sum(normals * errors[..., None], axis=(0, 2)).ravel()
    blocks = jnp.sum(normals[..., :, None] * normals[..., None, :], axis=(0, 2))
    data = blocks[:, :, None, :] * np.eye(count, dtype=dtype)[:, None, :, None]
    centroid = np.tile(np.eye(3, dtype=dtype), (count, count)) / (count * _REACH * rays.depth) ** 2
    # From afar the rays say so little of depth that the precision's rounding could outweigh them.
    ridge = 64 * np.finfo(dtype).eps * jnp.clip(rays.depth / _FAR - 1, 0, 1)
    precision = body.precision + ridge * jnp.diag(jnp.diag(body.precision))
    whitener = inverse_factor(precision + centroid + data.reshape(3 * count, -1))
    white = dot(whitener, right)
    pose = dot(body.mean + dot(white, whitener).reshape(count, 3), rotation.T)

    misfit = jnp.maximum(jnp.sum(errors**2) - jnp.sum(white**2), 0)
    observed = jnp.sum(jnp.any(rays.normals != 0, axis=3), dtype=dtype)
    cost = (_TAIL + observed) / 2 * jnp.log1p(misfit / _TAIL) - jnp.log(jnp.diag(whitener)).sum()
    # Rays lie closer together near the camera. This takes the density back to the image.
    recession = jnp.maximum(1 + dot(pose.mean(axis=0), rays.forward) / rays.depth, 0.1)
    return rays.anchor[None] + pose, cost - observed * jnp.log(recession)


def _costs(body: Body, rays: _Rays, rotations: jax.Array) -> jax.Array:
    """The costs (K, R) of K frames at rotations (R, 3, 3)."""

    def of_frame(frame: _Rays) -> jax.Array:
        return lax.map(lambda rotation: _condition(body, frame, rotation)[1], rotations)

    return lax.map(of_frame, rays)


def _circle(count: int, dtype: np.dtype) -> jax.Array:
    return jnp.arange(count, dtype=dtype) * (2 * np.pi / count)


def _verticals() -> np.ndarray:
    """Rotations (26, 3, 3) from the prior's axes to a camera's, over its rolls and pitches."""
    square = itertools.product((0, 90, 180, 270), (-20, 5, 30, 55))
    oblique = itertools.product((45, 135, 225, 315), (-45, 20))
    roll, pitch = np.radians([*square, *oblique, (0, 90), (0, -75)]).T
    side = np.stack([np.cos(roll), np.sin(roll), 0 * roll], axis=1)
    up = np.stack([np.sin(roll) * np.cos(pitch), -np.cos(roll) * np.cos(pitch), -np.sin(pitch)], 1)
    return np.stack([side, up, np.cross(side, up)], axis=2)


def _find_vertical(body: Body, seen: Observations, rays: _Rays) -> jax.Array:
    """The rotation (3, 3) from the prior's axes to the first camera's, but for the heading."""
    dtype = rays.anchor.dtype
    mass = jnp.cumsum(jnp.sum(seen.confidence > 0, axis=(1, 2), dtype=dtype) ** 2)
    levels = (np.arange(_FRAMES_FOR_VERTICAL, dtype=dtype) + 0.5) / _FRAMES_FOR_VERTICAL * mass[-1]
    frames = jnp.sum(mass[None] < levels[:, None], axis=1)

    verticals = jnp.asarray(_verticals(), dtype)
    turns = about_vertical(_circle(_COARSE_HEADINGS, dtype))
    rotations = einsum("ba,ubc,hcd->uhad", seen.rotation[0], verticals, turns).reshape(-1, 3, 3)
    costs = _costs(body, jax.tree.map(lambda leaf: leaf[frames], rays), rotations)
    costs = costs.reshape(len(frames), len(verticals), -1).min(axis=2).mean(axis=0)
    # Cameras tend to be upright, and to look down a little.
    return verticals[jnp.argmin(costs + _UPRIGHT * (verticals[:, 1, 1] + verticals[:, 2, 1] / 4))]


def _find_headings(
    body: Body, rays: _Rays, follows: jax.Array, vertical: jax.Array, frame_rate: jax.Array
) -> jax.Array:
    """Each frame's heading (F,): the path through the evidence that turns little."""
    angles, seconds = _circle(_HEADINGS, vertical.dtype), _STRIDE / frame_rate
    rays, follows = jax.tree.map(lambda leaf: leaf[::_STRIDE], (rays, follows))
    costs = _costs(body, rays, dot(vertical, about_vertical(angles)))
    costs *= jnp.minimum(1, seconds * _EVIDENCE_RATE)
    turn = jnp.abs(wrapped(angles[:, None] - angles[None]))
    turning = _TURN_COST * turn * (1 + turn / (seconds * _BRISK_TURN))
    path = angles[viterbi(jnp.where(follows[:, None, None], turning[None], 0) + costs[:, None])]
    change = jnp.where(jnp.roll(follows, -1), wrapped(jnp.roll(path, -1) - path), 0)
    part = np.arange(_STRIDE, dtype=turn.dtype) / _STRIDE
    return (path[:, None] + change[:, None] * part[None]).ravel()


def wrapped(angle: jax.Array) -> jax.Array:
    """The same angle, from -pi to pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _across_gaps(rows: jax.Array, known: jax.Array) -> jax.Array:
    """Rows (F, n), with those that are not `known` (F,) interpolated, or held at the ends."""
    count = len(known)
    frame = jnp.arange(count, dtype=jnp.int32)
    before = lax.cummax(jnp.where(known, frame, -1))
    after = lax.cummin(jnp.where(known, frame, count), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after < count, after, before)
    part = (frame - before).astype(rows.dtype) / jnp.maximum(after - before, 1).astype(rows.dtype)
    start, end = (rows[jnp.clip(index, 0, count - 1)] for index in (before, after))
    return start + part[:, None] * (end - start)
