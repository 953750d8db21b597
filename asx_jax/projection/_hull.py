"""A hull in the form that the first stage reads: centred, of unit size, and as inner products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from asx_jax._linalg import dot, norm
from asx_jax._runtime import resize
from asx_jax.projection._ops import SEQUENTIAL, Ops, Support

BARRED = -1e30  # added to the inner product of a vertex that may not be used
_LARGEST_GRAM = 2048  # beyond this many vertices the Gram matrix is left as a product


class Gram(NamedTuple):
    """The inner products (p, p) of the vertices: `left`, or `left @ right` for a very large p."""

    left: jax.Array
    right: jax.Array | None = None

    def mix(self, ops: Ops, support: Support) -> jax.Array:
        """Each vertex's inner product with a combination of vertices."""
        mixed = ops.mix(self.left, support)
        return mixed if self.right is None else ops.matmul(mixed, self.right)

    def edge(
        self, ops: Ops, indices: jax.Array, start: jax.Array, end: jax.Array, size: jax.Array
    ) -> jax.Array:
        """The inner products of `indices[:size]` with the edge from one vertex to another."""
        edge = ops.at(self.left, end) - ops.at(self.left, start)
        if self.right is None:
            return ops.take(edge, indices)
        return ops.products(self.left, indices, edge, size)


class Hull(NamedTuple):
    """Vertices, and their inner products about a centre, in units of the square of `scale`."""

    vertices: jax.Array  # (p, d), as given, and then the last again to fill the lanes
    # (p,): `BARRED` for that padding, and for any vertex that repeats the first or the one before
    # it, as other padding does. Otherwise 0.
    bar: jax.Array
    # (1, d): the mean, or the origin if that is as central. A distant origin would lose the hull.
    center: jax.Array
    scale: jax.Array  # the largest distance from `center`
    gram: Gram
    sq_lengths: jax.Array  # (p,): the diagonal of `gram`

    def normalised(self, points: jax.Array) -> jax.Array:
        """Points (n, d) about the centre, in units of `scale`."""
        return (points - self.center) / self.scale

    def targets(self, points: jax.Array) -> jax.Array:
        """The inner products (n, p) of points (n, d) with the vertices."""
        return dot(self.normalised(points), self.normalised(self.vertices).T)


def make_hull(vertices: jax.Array) -> Hull:
    """Prepare vertices (p, d)."""
    center = vertices[:1] + jnp.sum((vertices - vertices[:1]) / len(vertices), 0, keepdims=True)
    center = jnp.where(4 * norm(center[0]) < norm(vertices).max(), 0, center)
    vertices = resize(vertices, (SEQUENTIAL.lanes(len(vertices)),), None)
    new = (vertices[1:] != vertices[:-1]).any(axis=1) & (vertices[1:] != vertices[:1]).any(axis=1)
    longest = norm(vertices - center).max()
    scale = jnp.where(longest > 0, longest, 1)
    unit = (vertices - center) / scale
    if len(unit) <= _LARGEST_GRAM:
        gram = Gram(dot(unit, unit.T))
    else:
        unit = resize(unit, (None, whole_lanes(unit.shape[1])))
        gram = Gram(unit, unit.T)
    bar = jnp.pad(~new, (1, 0)).astype(unit.dtype) * BARRED
    return Hull(vertices, bar, center, scale, gram, jnp.sum(unit**2, axis=1))


def whole_lanes(size: int) -> int:
    """`size`, rounded up to whole SIMD registers."""
    return size + -size % 8
