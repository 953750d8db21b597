"""Lower bounds on the distances to single simplices, which let a search skip most of them.

The squared distance to a simplex is that to its affine hull, plus that from the foot of the
perpendicular to the simplex. Any multipliers for the facets bound the second term, by duality, and
a little dual ascent finds good ones.

The bounds read only the points' inner products with the bases, so the dimension costs nothing, and
they allow for all their rounding: at unequal scales they lose their use, but stay true. An *excess*
is a squared distance less the point's own squared length, in the hull's units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import divide, einsum
from asx_jax._runtime import resize
from asx_jax.projection import SEQUENTIAL, Hull, Ops, Schedule, for_each_row

_POINTS_AT_ONCE = 256  # with this many columns, a block of bounds stays in the cache
_RIDGE = 32  # in units of the machine epsilon
_SWEEPS = 2  # on poses these leave 2 simplices to solve for each point; one leaves 4, and none 20


class Factors(NamedTuple):
    """T simplices in k slots. A spare slot repeats a vertex, which leaves the simplex as it is."""

    vertices: jax.Array  # (T, k): indices of bases
    mask: jax.Array  # (T, k): the slots that are not spare
    gram: jax.Array  # (T, k, k): the vertices' inner products
    cosines: jax.Array  # (T, k, k): between the normals of the facets, each opposite its slot
    slopes: jax.Array  # (T, k): one over each vertex's height above its facet; 0 in a spare slot
    heights: jax.Array  # (T, k): the first vertex's height above each facet
    origin: jax.Array  # (T, k): the first vertex's inner products with the edges from it
    error: jax.Array  # (T,): bounds the relative rounding error of what `cosines` gives


def factorise(hull: Hull, vertices: jax.Array, mask: jax.Array) -> Factors:
    """Prepare the simplices with `vertices` and `mask` (T, k), in a multiple of 4 slots."""
    shape = (None, mask.shape[1] + -mask.shape[1] % 4)
    vertices, mask = resize(vertices, shape), resize(mask, shape)
    first = jnp.take_along_axis(vertices, jnp.argmax(mask, axis=1, keepdims=True), axis=1)
    vertices = jnp.where(mask, vertices, first).astype(jnp.int32)
    if hull.gram.right is None:
        gram = hull.gram.left[vertices[:, :, None], vertices[:, None, :]]
    else:
        gram = einsum("tid,tjd->tij", hull.gram.left[vertices], hull.gram.left[vertices])
    slots = jnp.where(mask, jnp.arange(shape[1], dtype=jnp.int32)[None] + 1, 0).max()
    return Factors(vertices, mask, gram, *jax.vmap(_facets, (0, 0, None))(gram, mask, slots))


def _facets(gram: jax.Array, mask: jax.Array, slots: jax.Array) -> tuple[jax.Array, ...]:
    # A ridge makes a flat simplex solid, and raises no squared distance by more than itself.
    eps, identity = jnp.finfo(gram.dtype).eps, jnp.eye(len(mask), dtype=gram.dtype)
    ridge = _RIDGE * eps
    gram = gram + ridge * identity
    origin = gram[0] - gram[0, 0]
    edges = jnp.where(mask[:, None], identity - identity[:1], 0)
    products = jnp.where(mask[:, None] & mask[None], gram - gram[:, :1] - origin[None], 0)

    def eliminate(slot: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """A step of Gram and Schmidt's, on the edges and their inner products."""
        edges, products, inverse = state
        edge, column = edges[slot], products[slot]
        pivot = jnp.maximum(column[slot], ridge / 2)
        outer = lambda a, b: a[:, None] * b[None] / pivot  # noqa: E731
        edges, products = edges - outer(column, edge), products - outer(column, column)
        return edges, products, inverse + outer(edge, edge)

    start = edges, products, jnp.zeros_like(gram)
    _, _, inverse = lax.fori_loop(jnp.int32(1), slots, eliminate, start)
    slopes = jnp.sqrt(jnp.diagonal(inverse))
    condition = jnp.trace(inverse) * jnp.trace(products)
    cosines = divide(inverse, slopes[:, None] * slopes[None])
    return cosines, slopes, divide(identity[0], slopes), origin, 8 * eps * condition


def rounding(target: jax.Array) -> jax.Array:
    """Bounds the error of an excess, given the point's largest inner product in size."""
    return jnp.finfo(target.dtype).eps * (_RIDGE + 32 * (1 + target))


def as_columns(targets: jax.Array, lengths: jax.Array) -> jax.Array:
    """Points as blocks (blocks, p + 2, width), from their `targets` (n, p) and `lengths` (n,)."""
    num_blocks = max(1, round(len(targets) / _POINTS_AT_ONCE))
    width = max(1, -(-len(targets) // num_blocks))
    margin = rounding(jnp.abs(targets).max(axis=1))
    columns = jnp.column_stack([targets, lengths * lengths, margin])
    return resize(columns, (num_blocks * width,)).reshape(num_blocks, width, -1).swapaxes(1, 2)


def bound_table(factors: Factors, columns: jax.Array, schedule: Schedule) -> jax.Array:
    """Bounds (T, blocks * width) on the excesses of points `as_columns`; infinite for padding."""
    footprint = 3 * factors.mask.shape[1] * columns.shape[2]
    table = for_each_row(_bounds_of, columns, factors, schedule=schedule, footprint=footprint)
    return table.reshape(len(table), -1)


def _bounds_of(ops: Ops, columns: jax.Array, simplex: Factors) -> jax.Array:
    """One simplex's bounds (blocks, n), for the points in `columns` (blocks, p + 2, n)."""
    count = ops.count_slots(simplex.mask)
    (num_blocks, height, width), lowest = columns.shape, -jnp.finfo(columns.dtype).max / 4

    def block(index: jax.Array, bounds: jax.Array) -> jax.Array:
        def read(row: jax.Array | int) -> jax.Array:
            return SEQUENTIAL.at(columns.reshape(-1, width), index * height + row)

        corner = simplex.gram[0, 0] - 2 * read(simplex.vertices[0])
        error = 2 * simplex.error * jnp.abs(corner + read(height - 2)) + read(height - 1)
        bound = corner - _most_gain(ops, simplex, count, read) - error
        trusted = (simplex.error < 0.25) & (bound > lowest)
        return SEQUENTIAL.put(bounds, index, jnp.where(trusted, bound, lowest))

    nothing = jnp.full_like(simplex.error, jnp.inf, shape=(num_blocks, width))
    return lax.fori_loop(jnp.int32(0), jnp.minimum(count, 1) * num_blocks, block, nothing)


def _most_gain(
    ops: Ops, simplex: Factors, count: jax.Array, targets: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """Bounds (n,) on how much nearer than its first vertex a simplex comes to each point.

    For scores s, any z >= s gives the bound `z @ cosines @ z + 2 (z - s) @ heights`, where z - s
    are the facets' multipliers. Hildreth's method lowers it one facet at a time.
    """
    at, slots = SEQUENTIAL.at, lax.iota(jnp.int32, len(simplex.mask))
    zero, first = jnp.int32(0), targets(simplex.vertices[0])

    def score(slot: jax.Array) -> jax.Array:
        edge = targets(at(simplex.vertices, slot)) - first - at(simplex.origin, slot)
        return edge * at(simplex.slopes, slot)

    def ascend(turn: jax.Array, z: jax.Array) -> jax.Array:
        slot = lax.rem(turn, jnp.maximum(count, 1))
        others = jnp.where(slots != slot, at(simplex.cosines, slot), 0)
        best = -ops.mix(z, (slots, others, count)) - at(simplex.heights, slot)
        return SEQUENTIAL.put(z, slot, jnp.where(best > score(slot), best, score(slot)))

    def add(slot: jax.Array, total: jax.Array) -> jax.Array:
        earlier = ops.mix(z, (slots, jnp.where(slots < slot, at(simplex.cosines, slot), 0), slot))
        own = at(z, slot)
        total += own * (own + 2 * earlier)
        return total + 2 * (own - score(slot)) * at(simplex.heights, slot)

    z = jnp.zeros_like(first, shape=(len(slots), len(first)))
    z = lax.fori_loop(zero, count, lambda slot, z: SEQUENTIAL.put(z, slot, score(slot)), z)
    z = lax.fori_loop(zero, _SWEEPS * count, ascend, z)
    return lax.fori_loop(zero, count, add, jnp.zeros_like(first))
