"""Weak-perspective cameras that show a rigid shape as an image: orthographic Procrustes.

Many shapes lie along the last axis. Sums over the short axes are written out, since XLA:CPU then
fuses them with their neighbours, and would otherwise take ten times as long.
"""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import divide, dot, einsum, norm

_STEPS = 6
_LEAN = 1e-4
_SQUARINGS = 3


def procrustes(shapes: jax.Array, image: jax.Array) -> jax.Array:
    """The cameras (2, 3, T) that best show centred shapes (J, 3, T) as a centred image (J, 2).

    With a row of the rotation missing there is no closed form. Each step lowers a bound on the
    squared error (majorisation), at the scale that makes the two images equally large.
    """
    size = norm(image.ravel())
    cross = einsum("ji,jat->iat", divide(image, size), shapes)
    gram = _sum(joint[:, None] * joint[None] for joint in shapes)
    bound = _root_of_sum(gram**2)  # on the largest eigenvalue

    def shown(rotation: jax.Array) -> tuple[jax.Array, jax.Array]:
        product = _sum(rotation[:, axis, None] * gram[None, axis] for axis in range(3))
        return product, _root_of_sum(product * rotation)

    def step(_: int, rotation: jax.Array) -> jax.Array:
        product, shown_size = shown(rotation)
        return orthonormal(shown_size * cross + bound * rotation - product)

    # An image on a line gives `cross` a rank of 1. Every step would keep that, and multiply the
    # derivative by 1e9. So the start leans a little towards the front view.
    lean = _LEAN * jnp.sqrt(bound) * jnp.eye(2, 3, dtype=image.dtype)[:, :, None]
    rotation = lax.fori_loop(0, _STEPS, step, orthonormal(cross + lean))
    return rotation * size / shown(rotation)[1]


def orthonormal(matrix: jax.Array) -> jax.Array:
    """The nearest matrix (2, 3, ...) with orthonormal rows: the polar factor, in closed form."""
    first, second = matrix / _root_of_sum(matrix**2)
    normal = jnp.cross(first, second, axis=0)
    normal /= _root_of_sum(normal[None] ** 2)[0]
    rows = jnp.stack(
        [first + jnp.cross(second, normal, axis=0), second + jnp.cross(normal, first, axis=0)]
    )
    return 2**0.5 * rows / _root_of_sum(rows**2)


def mirrored_in_depth(camera: jax.Array, shape: jax.Array) -> jax.Array:
    """The other camera (2, 3) that would give the same image, if the shape (J, 3) were flat."""
    unit = divide(shape, norm(shape.ravel()))
    gram = dot(unit.T, unit)
    # Powers of the adjugate tend to the projector on the direction in which the shape is thinnest.
    projector = jnp.cross(jnp.roll(gram, -1, axis=0), jnp.roll(gram, -2, axis=0))
    projector += 1e-4 * jnp.eye(3, dtype=gram.dtype)
    for _ in range(_SQUARINGS):
        projector = dot(projector, projector)
        projector /= jnp.trace(projector)
    return camera - 2 * dot(camera, projector)


def _sum(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.add, terms)


def _root_of_sum(squares: jax.Array) -> jax.Array:
    """Over the first two axes, which stay. It is never 0, so its derivative is finite."""
    total = jnp.maximum(_sum(_sum(squares)), 0)[None, None]
    return jnp.sqrt(total + float(jnp.finfo(squares.dtype).tiny) ** 0.5)
