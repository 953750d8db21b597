"""The components of the prior, and the rotations, that might explain one frame.

All components are scored from all sides under the coarse model by which `lift` makes its short
list: they share one covariance, which treats x, y and z alike. The scale and the turn within the
image then have closed forms. Only the best few are conditioned exactly, in perspective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import dot, einsum
from asx_jax.density import DEGREES_OF_FREEDOM, log_student_t
from asx_jax.pose._sequence._banded import inverse_factor
from asx_jax.pose._sequence._body import Body
from asx_jax.pose._sequence._problem import turn
from asx_jax.pose._sequence._rays import Observations

AZIMUTHS, _ELEVATIONS = 16, (-69, -46, -23, 0, 23, 46, 69)  # the sides, about the prior's y axis
_COARSE_NOISE, _NOISE = 0.07, 0.03  # radii
_WOBBLE = 0.15  # radians: how far the true rotation may be from the one tried
_REACH = 0.25  # how far the figure may be from its rough place, over its depth
_LEAP = 0.3  # radii: a detection this far from both its neighbours in time counts half
_FAR = 15.0  # radii


class Rays(NamedTuple):
    """One frame's rays: joints at `anchor + x` have the weighted errors `normals @ x - offsets`.

    Attributes:
        normals: Shape (V, J, 2, 3).
        offsets: Shape (V, J, 2).
        anchor: Shape (3,): roughly where the figure is.
        depth: Shape (): its distance from the cameras.
        forward: Shape (3,): the direction in which that grows.
        sight: Shape (3, 3): the axes of the camera that sees most, turned to face the figure.
        image: Shape (J, 2): what it would then show, in radii.
        weight: Shape (J,): of those points.
    """

    normals: jax.Array
    offsets: jax.Array
    anchor: jax.Array
    depth: jax.Array
    forward: jax.Array
    sight: jax.Array
    image: jax.Array
    weight: jax.Array


def as_rays(seen: Observations, centres: jax.Array) -> Rays:
    """Every frame's rays, with less weight on those that leap, for cameras at `centres` (V, 3)."""
    leap = jnp.sum((seen.points - jnp.roll(seen.points, 1, 0)) ** 2, axis=3)
    leap = jnp.where(seen.follows[:, None, None], leap, jnp.inf)
    leap = jnp.minimum(leap, jnp.roll(leap, -1, 0)) * (seen.depth[None, :, None] / _LEAP) ** 2
    weight = seen.confidence / (1 + jnp.minimum(leap**2, 100))
    weight /= jnp.maximum(weight.max(), 1e-30)
    normals = seen.normals * jnp.sqrt(weight)[..., None, None]

    total = weight.sum(axis=2) + 1e-9
    rays = jnp.pad(seen.points, ((0, 0), (0, 0), (0, 0), (0, 1)), constant_values=1)
    middle = (jnp.sum(weight[..., None] * rays, axis=2) / total[..., None]).at[..., 2].set(1)
    places = einsum("fva,vab->fvb", middle * seen.depth[None, :, None], seen.rotation)
    share = total / total.sum(axis=1, keepdims=True)
    anchor = jnp.sum(share[..., None] * (places + centres[None]), axis=1)
    offsets = jnp.sum(normals * (centres[None] - anchor[:, None])[:, :, None, None], axis=4)

    view = total.argmax(axis=1)
    best = np.arange(len(view), dtype=np.int32), view
    axes = jax.vmap(facing)(middle[best])
    turned = dot(rays[best], axes.mT)
    image = seen.depth[view, None, None] * turned[..., :2] / jnp.maximum(turned[..., 2:], 0.1)
    depth, forward = dot(share, seen.depth), dot(share, seen.rotation[:, 2])
    sight = dot(axes, seen.rotation[view])
    return Rays(normals, offsets, anchor, depth, forward, sight, image, weight[best])


def facing(direction: jax.Array) -> jax.Array:
    """The rows (3, 3) of a rotation whose z is along a direction (3,), and whose x is level."""
    forward = direction / jnp.sqrt(jnp.sum(direction**2))
    right = jnp.stack([forward[2], 0 * forward[1], -forward[0]]) / jnp.hypot(*forward[::2])
    return jnp.stack([right, jnp.cross(forward, right), forward])


def _sides(dtype: np.dtype) -> jax.Array:
    """Shape (N, 3, 3): the axes of cameras all around the prior, by azimuth and then elevation."""
    azimuth, elevation = np.meshgrid(
        np.arange(AZIMUTHS) * 2 * np.pi / AZIMUTHS, np.radians(_ELEVATIONS), indexing="ij"
    )
    forward = np.stack([np.sin(azimuth), np.tan(elevation), np.cos(azimuth)], axis=2)
    return jax.vmap(facing)(jnp.asarray(forward.reshape(-1, 3), dtype))


class Scores(NamedTuple):
    """How well each of T components explains a frame, from each of N sides.

    Attributes:
        cost: Shape (N, T): the negative log evidence, up to a constant.
        cos: Shape (N, T): of the turn within the image.
        sin: Shape (N, T).
        sight: Shape (3, 3): as in the rays.
    """

    cost: jax.Array
    cos: jax.Array
    sin: jax.Array
    sight: jax.Array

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


def score(body: Body, rays: Rays) -> Scores:
    """The coarse evidence of one frame's best view."""
    root, sides = jnp.sqrt(rays.weight), _sides(body.mean.dtype)
    covariance = root[:, None] * (body.pooled + 4) * root[None]  # 4 leaves the translation free
    noise = _COARSE_NOISE**2 * jnp.eye(len(root), dtype=root.dtype)
    whitener = inverse_factor(covariance + noise) * root[None]
    image, means = dot(whitener, rays.image), einsum("ij,tja->iat", whitener, body.means)
    cross = einsum("ia,ibt->abt", image, means)
    gram = jnp.sum(means[:, :, None] * means[:, None], axis=0)
    plane, quarter = sides[:, :2], jnp.stack([sides[:, 1], -sides[:, 0]], axis=1)
    along, across = (einsum("nab,abt->nt", rows, cross) for rows in (plane, quarter))
    size = einsum("nab,abt->nt", dot(plane.mT, plane), gram) + 1e-6
    along += 1e-6
    matched = along**2 + across**2
    unexplained = jnp.maximum(size - matched / (jnp.sum(image**2) + 1e-6), 0)
    cost = jnp.sum(root > 0, dtype=root.dtype) * jnp.log((DEGREES_OF_FREEDOM + unexplained) / size)
    length = jnp.sqrt(matched)
    return Scores(cost - body.log_probability[None], along / length, across / length, rays.sight)


def condition(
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
    turns = _WOBBLE * jnp.cross(identity[:, None], mean[None]).reshape(3, -1)
    turn_whitener = inverse_factor(identity + dot(turns, dot(precision, turns.T)))
    loose = dot(turn_whitener, dot(turns, precision))
    # From afar the rays say so little of depth that the precision's rounding could outweigh them.
    ridge = 64 * np.finfo(dtype).eps * jnp.clip(rays.depth / _FAR - 1, 0, 1)
    precision += ridge * jnp.diag(jnp.diag(precision)) - dot(loose.T, loose)
    precision += (
        np.tile(np.eye(3, dtype=dtype), (count, count)) / (count * _REACH * rays.depth) ** 2
    )

    normals = dot(rays.normals, rotation) / _NOISE
    errors = rays.offsets / _NOISE - jnp.sum(normals * mean[None, :, None], axis=3)
    right = jnp.sum(normals * errors[..., None], axis=(0, 2)).ravel()
    blocks = einsum("vjia,vjib->jab", normals, normals)
    data = blocks[:, :, None, :] * np.eye(count, dtype=dtype)[:, None, :, None]
    whitener = inverse_factor(precision + data.reshape(3 * count, -1))
    white = dot(whitener, right)
    change = dot(white, whitener)
    pose = dot(mean + change.reshape(count, 3), rotation.T)
    rotation = dot(rotation, turn(_WOBBLE * dot(dot(loose, change), turn_whitener)))

    misfit = jnp.maximum(jnp.sum(errors**2) - jnp.sum(white**2), 0)
    observed = jnp.sum(jnp.any(rays.normals != 0, axis=3), dtype=dtype)
    cost = -log_student_t(misfit, observed) - body.log_peak[component]
    cost -= jnp.log(jnp.diag(whitener)).sum() + jnp.log(jnp.diag(turn_whitener)).sum()
    # Rays lie closer together near the camera. This takes the density back to the image.
    recession = jnp.maximum(1 + dot(pose.mean(axis=0), rays.forward) / rays.depth, 0.1)
    return rays.anchor[None] + pose, rotation, cost - observed * jnp.log(recession)
