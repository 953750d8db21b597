"""What the start shows of the ground. These are discrete choices, so they have no derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import dot, norm
from asx_jax.pose._sequence._body import Anatomy
from asx_jax.pose._sequence._rays import Observations

_LOW = 0.6  # radii above a frame's lowest joint, within which another may touch the floor too
_STANDING, _LEANING = 1.2, 0.9  # radii from that joint up to the centroid; radians of tilt
_STEP, _SLOPE = 0.25, 0.15  # radii, and a gradient: two footholds that differ by more are uneven
_MOST_UNEVEN = 0.12  # of the pairs of footholds on a level floor
_QUANTILE, _GRID = 0.3, 0.02  # of the lowest joints' heights; radii


class Ground(NamedTuple):
    """Where a floor may be.

    Attributes:
        floor: Shape (): the height of a joint that rests on it, roughly.
        level: Shape (), bool: false on stairs, a ladder or a hill.
        low: Shape (F, J), bool: the joints that are low enough in the body to touch it.
        standing: Shape (F,), bool: the frames that show the vertical well.
    """

    floor: jax.Array
    level: jax.Array
    low: jax.Array
    standing: jax.Array


def find_ground(
    anatomy: Anatomy, seen: Observations, up: jax.Array, rotations: jax.Array, joints: jax.Array
) -> Ground:
    """The ground under joints (F, J, 3) with `rotations` (F, 3, 3), for a rough vertical (3,)."""
    heights, axes = dot(joints, up), rotations[:, :, 1]
    lowest = np.arange(len(joints), dtype=np.int32), heights.argmin(axis=1)
    above = heights - heights[lowest][:, None]
    standing = (above.mean(axis=1) > _STANDING) & (norm(axes - up[None]) < _LEANING)
    weight = jnp.where(seen.located, seen.stillness[lowest] + 0.01, 0)
    floor = _GRID * jnp.round(lowest_level(heights[lowest], weight) / _GRID)

    # The search's verticals are too few to tell a slope, so the standing body's is taken.
    finer = up + jnp.where((standing & seen.located)[:, None], axes, 0).sum(axis=0)
    footholds, weight = joints[lowest][::2], jnp.where(standing, seen.stillness[lowest], 0)[::2]
    apart = footholds[:, None] - footholds[None]
    uneven = jnp.abs(dot(apart, finer / norm(finer))) > _STEP + _SLOPE * norm(apart)
    pairs = weight[:, None] * weight[None]
    level = jnp.where(uneven, pairs, 0).sum() < _MOST_UNEVEN * (
        pairs.sum() + 6
    )  # a few prove nothing
    return Ground(floor, level, above < _LOW, standing | (not anatomy.chain))


def lowest_level(heights: jax.Array, weight: jax.Array) -> jax.Array:
    """A low quantile of heights (F,) with weights (F,)."""
    order = jnp.argsort(lax.stop_gradient(heights))
    mass = jnp.cumsum(weight[order])
    return heights[order[jnp.argmax(mass > _QUANTILE * mass[-1])]]
