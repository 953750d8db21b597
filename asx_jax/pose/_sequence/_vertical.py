"""The vertical that the descent starts from: the picture's, unless the body clearly denies it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import dot, norm
from asx_jax.pose._sequence._body import Body
from asx_jax.pose._sequence._candidates import Rays, score
from asx_jax.pose._sequence._rays import Observations

_FRAMES = 8  # that are asked
_TILT, _TILT_POWER = 0.3, 5.0  # radians; nats. Wider than the objective's, as the search is coarse.
_SIDEWAYS, _STEEP = 11.0, 10.0  # nats a frame, against a camera that is not upright, or not level


def tilt_cost(squared: jax.Array) -> jax.Array:
    """The cost of a body whose y axis is at these squared distances from the vertical."""
    return _TILT_POWER * jnp.log1p(jnp.maximum(squared, 0) / _TILT**2)


def _verticals() -> np.ndarray:
    """Shape (U, 3): verticals in a camera's frame, over its rolls and downward pitches."""
    square = itertools.product((0, 90, 180, 270), (-20, 5, 30, 55))
    oblique = itertools.product((45, 135, 225, 315), (-45, 20))
    roll, pitch = np.radians([*square, *oblique, (0, 90), (0, -75)]).T
    return np.stack(
        [np.sin(roll) * np.cos(pitch), -np.cos(roll) * np.cos(pitch), -np.sin(pitch)], 1
    )


def find_vertical(body: Body, seen: Observations, rays: Rays, is_person: bool) -> jax.Array:
    """The vertical (3,) in the first camera's frame, among a few."""
    dtype = rays.anchor.dtype
    mass = jnp.cumsum(jnp.sum(seen.confidence > 0, axis=(1, 2), dtype=dtype) ** 2)
    levels = (np.arange(_FRAMES, dtype=dtype) + 0.5) / _FRAMES * mass[-1]
    frames = jnp.sum(mass[None] < levels[:, None], axis=1)
    verticals = _verticals().astype(dtype)

    def costs_of(frame: Rays) -> jax.Array:
        scores = score(body, frame)
        in_world = dot(verticals, seen.rotation[0])
        return lax.map(lambda up: jnp.min(scores.cost + tilt_cost(scores.tilt(up))), in_world)

    costs = lax.map(costs_of, jax.tree.map(lambda leaf: leaf[frames], rays)).mean(axis=0)
    x, y, z = verticals.T
    sideways = ((np.abs(x) > 0.1) | (y > -0.7)).astype(dtype) * (1 + np.maximum(y, 0))
    shown = jnp.mean(rays.weight[frames] > 0, dtype=dtype)  # fewer joints give less evidence
    unusual = shown * (_SIDEWAYS * sideways + _STEEP * (z + 0.15) ** 2)
    return jnp.asarray(verticals)[jnp.argmin(costs + (1 if is_person else 0.3) * unusual)]


def vertical_along(known: jax.Array, found: jax.Array, camera: jax.Array) -> jax.Array:
    """The rotation (3, 3) from the prior's axes to the world's, with z towards a camera (3, 3).

    Its y is along the vertical `known` (3,), or along `found` (3,) if that is zero.
    """
    up = jnp.where(known.any(), known, found)
    up /= norm(up)
    side = jnp.cross(camera[2], up)
    side = jnp.where(norm(side) > 1e-3, side, camera[0] - dot(camera[0], up) * up)  # from overhead
    side /= norm(side)
    return jnp.stack([side, up, jnp.cross(side, up)], axis=1)
