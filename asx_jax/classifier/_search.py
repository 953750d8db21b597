"""Searching the complexes of all the classes, or only those of the classes that can win."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import divide, dot
from asx_jax._runtime import bucket
from asx_jax.complex import SearchIndex, SimplexComplex, index_complex, search
from asx_jax.projection import Schedule, register_result

_FRANK_WOLFE_STEPS = 5
_BLOCKS = 16  # fewer would solve more rows in vain, and more would idle an accelerator
_ROUNDING = 1e-4  # of a squared distance from inner products, in units of the largest of those

_State = tuple[jax.Array, jax.Array, jax.Array]  # a table (C, n), where it is solved, and statuses


@register_result
@dataclasses.dataclass(frozen=True)
class ClassDistances:
    """How far rows, or sequences, lie from each class.

    Attributes:
        sq_distance: Shape (..., C), in the order of `Classifier.labels`, measured on the sphere.
            It is infinite where the status is `INVALID`.
        status: Shape (...,), int32: the highest `Status` among the projections.
    """

    sq_distance: jax.Array
    status: jax.Array


def index_classes(complexes: SimplexComplex) -> SearchIndex:
    """Prepare complexes with the leading axes (C, R). A class with no simplices is padding."""
    return jax.vmap(jax.vmap(index_complex))(complexes)


def search_all(index: SearchIndex, points: jax.Array, *, schedule: Schedule) -> ClassDistances:
    """From points (n, d) on the sphere to every class."""

    def solve(members: SearchIndex) -> tuple[jax.Array, jax.Array]:
        return _search_class(members, points, schedule, True)

    def skip(_: SearchIndex) -> tuple[jax.Array, jax.Array]:
        return jnp.full_like(points[:, 0], jnp.inf), jnp.zeros_like(points[:, 0], jnp.int32)

    sq_distance, status = lax.map(lambda c: lax.cond(c.factors.mask.any(), solve, skip, c), index)
    return ClassDistances(sq_distance.T, status.max(axis=0))


def _search_class(
    members: SearchIndex, points: jax.Array, schedule: Schedule, certify: bool
) -> tuple[jax.Array, jax.Array]:
    """The mean squared distances (n,) to an ensemble, and the highest statuses (n,)."""
    hits = lax.map(
        lambda member: search(member, points, schedule=schedule, certify=certify), members
    )
    return hits.sq_distance.mean(axis=0), hits.status.max(axis=0)


def search_contenders(
    index: SearchIndex, points: jax.Array, *, top: int, schedule: Schedule, certify: bool
) -> ClassDistances:
    """`search_all` for each row's `top` nearest classes. For another, a lower bound may stand in.

    It replaces the lowest bounds by distances, a block of rows and one class at a time, until each
    row's lowest entries are all distances. It has no derivative.
    """
    index, points = lax.stop_gradient((index, points))
    fewest = bucket(index.bases.shape[2], 32)  # a block prepares its class's hull
    size = min(len(points), max(fewest, len(points) // _BLOCKS))

    def bounds_of(members: SearchIndex) -> jax.Array:
        return lax.map(lambda bases: _hull_bound(bases, points), members.bases).mean(axis=0)

    def pending(table: jax.Array, solved: jax.Array) -> jax.Array:
        last = table.min(axis=0) if top == 1 else -lax.top_k(-table.T, top)[0][:, -1]
        return ~solved & (table <= last[None])

    def solve_block(state: _State) -> _State:
        table, solved, status = state
        waiting = pending(table, solved)
        c = waiting.sum(axis=1, dtype=jnp.int32).argmax()
        rows = lax.top_k(waiting[c].astype(table.dtype), size)[1]
        members = jax.tree.map(lambda leaf: leaf[c], index)
        sq_distance, new = _search_class(members, points[rows], schedule, certify)
        return (
            table.at[c, rows].set(sq_distance),
            solved.at[c, rows].set(True),
            status.at[rows].max(new),
        )

    infinite = lambda _: jnp.full_like(points[:, 0], jnp.inf)  # noqa: E731
    table = lax.map(lambda c: lax.cond(c.factors.mask.any(), bounds_of, infinite, c), index)
    table = jnp.where(jnp.isnan(table), -jnp.inf, table)  # so the search finds what is invalid
    start = table, table == jnp.inf, jnp.zeros_like(points[:, 0], jnp.int32)
    table, _, status = lax.while_loop(lambda s: pending(*s[:2]).any(), solve_block, start)
    return ClassDistances(table.T, status)


def _hull_bound(bases: jax.Array, points: jax.Array) -> jax.Array:
    """Lower bounds (n,) on the squared distances to the hull of bases (p, d), by Frank-Wolfe.

    The hull lies behind the plane, normal to a step's residual, through the vertex that enters.
    Of the current point x only its inner products are kept: with the bases, with y and with itself.
    """
    gram, targets = dot(bases, bases.T), dot(points, bases.T)
    sq_lengths, y_y = jnp.diagonal(gram), jnp.sum(points**2, axis=1)

    def at(table: jax.Array, vertex: jax.Array) -> jax.Array:
        return jnp.take_along_axis(table, vertex[:, None], axis=1, mode="clip")[:, 0]

    def step(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x_bases, x_y, x_x, bound = state
        vertex = (targets - x_bases).argmax(axis=1)
        v_x, v_y, v_v = at(x_bases, vertex), at(targets, vertex), sq_lengths[vertex]
        gap, sq_residual = jnp.maximum(v_y - v_x - x_y + x_x, 0), y_y - 2 * x_y + x_x
        beyond = jnp.maximum(sq_residual - gap, 0)
        t = jnp.clip(divide(gap, v_v - 2 * v_x + x_x), 0, 1)
        return (
            x_bases + t[:, None] * (gram[vertex] - x_bases),
            x_y + t * (v_y - x_y),
            (1 - t) ** 2 * x_x + 2 * t * (1 - t) * v_x + t**2 * v_v,
            jnp.maximum(bound, beyond * divide(beyond, sq_residual)),
        )

    first = targets.argmax(axis=1)
    start = gram[first], at(targets, first), sq_lengths[first], jnp.zeros_like(y_y)
    bound = lax.fori_loop(0, _FRANK_WOLFE_STEPS, step, start)[3]
    return bound - _ROUNDING * (1 + sq_lengths.max())
