"""What a projection returns."""

import dataclasses
import enum
from typing import TypeVar

import jax

Result = TypeVar("Result")


class Status(enum.IntEnum):
    """How the work on one row ended. Results hold these as int32 arrays.

    Attributes:
        OPTIMAL: The answer is certified for this row, as docs/exactness.md states.
        STEP_LIMIT: `max_steps` ran out. Raise it, or pass the result back as `warm_start`.
        SUPPORT_LIMIT: The answer needs more vertices than `max_support` allows.
        STALLED: The dtype cannot settle the answer, as with the weights of bases that are nearly
            dependent. It is the best that rounding allows. Use float64.
        INVALID: An input held NaN or infinity, or overflowed. The distance is infinite.
        DEGENERATE: The input cannot determine an answer, as with a camera of rank below 2.
    """

    OPTIMAL = 0
    STEP_LIMIT = 1
    SUPPORT_LIMIT = 2
    STALLED = 3
    INVALID = 4
    DEGENERATE = 5


def register_result(cls: type[Result]) -> type[Result]:
    """Make a dataclass that holds only arrays a pytree, which `jax.export` can serialise."""
    return jax.export.register_pytree_node_serialization(
        jax.tree_util.register_dataclass(cls),
        serialized_name=f"asx_jax.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
        from_children=lambda _, children: cls(*children),
    )


@register_result
@dataclasses.dataclass(frozen=True)
class Code:
    """Points of a convex hull, each a combination of a few bases.

    Whatever the status, the weights are feasible. Unless it is `INVALID`, `sq_distance` is their
    true squared distance, and the optimum lies within `gap` below it.

    Attributes:
        indices: Shape (..., k), int32: which bases. A spare slot holds a valid index.
        weights: Shape (..., k): none negative, summing to the radius, exactly 0 in a spare slot.
        sq_distance: Shape (...,): the squared distance from each point to its projection.
        gap: Shape (...,): the Frank-Wolfe duality gap of `sq_distance`. Its derivative is 0.
        status: Shape (...,), int32: a `Status`.
    """

    indices: jax.Array
    weights: jax.Array
    sq_distance: jax.Array
    gap: jax.Array
    status: jax.Array
