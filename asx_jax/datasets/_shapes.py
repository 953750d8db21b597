"""The paper's low-dimensional shapes.

Each is one uniform draw and a formula, with no loop, so that it compiles quickly.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._runtime import ArrayLike, call, checks

_ROLL_START, _ROLL_END = 1.5 * math.pi, 4.5 * math.pi


def torus(key: jax.Array, n: int, *, tube_radius: float = 0.4) -> jax.Array:
    """Points (n, 3) on a torus around the unit circle of the xy plane, uniform by area.

    Its Betti numbers are 1, 2, 1.

    Args:
        key: A random key.
        n: The number of points.
        tube_radius: The surface's distance from the unit circle, between 0 and 1.

    Example:
        >>> torus(jax.random.key(0), 20_000).shape
        (20000, 3)
    """
    radius = checks.as_scalar(tube_radius, "tube_radius", checks.float_dtype(float))
    checks.require(_check_tube, radius)
    return draw(_torus, 3, key, n, radius)


def hemisphere(key: jax.Array, n: int) -> jax.Array:
    """Points (n, 3) on the half of the unit sphere with z >= 0, uniform by area.

    Its Betti numbers are 1, 0, 0, and its boundary is the rim at z = 0.

    Example:
        >>> bool(hemisphere(jax.random.key(0), 20_000)[:, 2].min() >= 0)
        True
    """
    return draw(_hemisphere, 2, key, n)


def swiss_roll_and_plane(key: jax.Array, n: int) -> jax.Array:
    """Points (n, 3) on a swiss roll and on a rectangle that cuts it, uniform by area.

    The roll winds one and a half times around the z axis, from radius 1/3 to 1. The rectangle is
    y = 0, |x| <= 1, and crosses it three times. Both span |z| <= 1/2. The Betti numbers of their
    union are 1, 2, 0. The points on the rectangle have y exactly 0.

    Example:
        >>> swiss_roll_and_plane(jax.random.key(0), 20_000).shape
        (20000, 3)
    """
    return draw(_swiss_roll_and_plane, 3, key, n)


def ribbon_and_circle(key: jax.Array, n: int) -> jax.Array:
    """Points (n, 3) on a bent ribbon and on a circle that it passes through without touching.

    A point falls on the unit circle of the xy plane with probability 1/3, uniform by length, and
    otherwise on the ribbon, uniform by area. The ribbon is 3 long and 0.6 wide, and follows the z
    axis at a distance below 0.5. The Betti numbers are 2, 1, 0.

    Example:
        >>> points = ribbon_and_circle(jax.random.key(0), 20_000)
        >>> on_circle = jnp.hypot(points[:, 0], points[:, 1]) > 0.75
        >>> bool((points[on_circle, 2] == 0).all())
        True
    """
    return draw(_ribbon_and_circle, 3, key, n)


def elbow_arc(key: jax.Array, n: int) -> jax.Array:
    """Poses (n, 3, 3) of an arm whose elbow bends uniformly between 0 (straight) and 150 degrees.

    The shoulder stays at (0, 1, 0) and the elbow at the origin, so the hand moves on an arc of the
    unit circle in the xy plane, starting at (0, -1, 0). Those are the three joints, in order.

    Example:
        >>> hand = elbow_arc(jax.random.key(0), 20_000)[:, 2]
        >>> hand.shape
        (20000, 3)
    """
    return draw(_elbow_arc, 1, key, n)


def draw(
    shape: Callable[..., jax.Array], width: int, key: jax.Array, n: int, *sizes: ArrayLike
) -> jax.Array:
    """`shape(uniform, *sizes)` for `n` independent draws of `uniform` (width,) from [0, 1)."""
    size = checks.as_count(n, "n", minimum=0), width
    return call(_draw, checks.as_key(key), *sizes, shape=shape, size=size)


def _draw(
    key: jax.Array, *sizes: jax.Array, shape: Callable[..., jax.Array], size: tuple[int, int]
) -> jax.Array:
    return jax.vmap(lambda uniform: shape(uniform, *sizes))(jax.random.uniform(key, size))


def _check_tube(radius: np.ndarray) -> None:
    if radius > 1:
        raise ValueError(f"tube_radius must be at most 1, the ring's radius, not {radius:g}")


def _around_z(radius: jax.Array | float, angle: jax.Array, z: jax.Array | float) -> jax.Array:
    return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle), z])


def _torus(uniform: jax.Array, tube_radius: jax.Array) -> jax.Array:
    ring_angle, tube_angle = 2 * jnp.pi * uniform[:2]
    outward = tube_radius * jnp.cos(tube_angle)
    # Area grows as 1 + outward. Mirroring a point across the tube's centre line with probability
    # (1 - outward) / 2 gives exactly that density, with no rejection loop.
    outward = jnp.where(2 * uniform[2] < 1 + outward, outward, -outward)
    return _around_z(1 + outward, ring_angle, tube_radius * jnp.sin(tube_angle))


def _hemisphere(uniform: jax.Array) -> jax.Array:
    turn, height = uniform  # slices of a sphere that are equally thick have equal areas
    return _around_z(jnp.sqrt(1 - height**2), 2 * jnp.pi * turn, height)


def _spiral_length(angle: jax.Array | float) -> jax.Array:
    """The length of the spiral radius = angle, from its centre."""
    return (angle * jnp.sqrt(1 + angle**2) + jnp.arcsinh(angle)) / 2


def _spiral_angle(length: jax.Array) -> jax.Array:
    """The inverse of `_spiral_length` on the roll, to rounding error, by Newton's method."""
    angle = jnp.sqrt(2 * length)
    for _ in range(4):
        angle -= (_spiral_length(angle) - length) / jnp.sqrt(1 + angle**2)
    return angle


def _swiss_roll_and_plane(uniform: jax.Array) -> jax.Array:
    part, along, across = uniform
    start, end = _spiral_length(_ROLL_START), _spiral_length(_ROLL_END)
    angle = _spiral_angle(start + along * (end - start))
    roll = _around_z(angle / _ROLL_END, angle, across - 0.5)
    plane = jnp.array([2 * along - 1, 0, across - 0.5])
    roll_area, plane_area = (end - start) / _ROLL_END, 2
    return jnp.where(part * (roll_area + plane_area) < roll_area, roll, plane)


def _ribbon_and_circle(uniform: jax.Array) -> jax.Array:
    part, along, across = uniform
    bend = 1.5 * (along - 0.5)  # the ribbon is an arc of 1.5 radians of a cylinder of radius 2
    ribbon = jnp.stack([2 * jnp.cos(bend) - 1.8, 0.6 * (across - 0.5), 2 * jnp.sin(bend)])
    return jnp.where(part < 1 / 3, _around_z(1, 2 * jnp.pi * along, 0.0), ribbon)


def _elbow_arc(uniform: jax.Array) -> jax.Array:
    bend = math.radians(150) * uniform[0]
    return jnp.array([[0, 1, 0], [0, 0, 0], [jnp.sin(bend), -jnp.cos(bend), 0]])
