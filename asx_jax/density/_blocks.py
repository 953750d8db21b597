"""Working through rows in bounded memory, and once for all where they share a measurement."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._runtime import in_blocks
from asx_jax.projection import Schedule, by_schedule

_Rows = TypeVar("_Rows")
_Result = TypeVar("_Result")

# The floats in a block. A CPU's stay in its cache, and an accelerator's are enough to fill it.
CPU_BLOCK, _ACCELERATOR_BLOCK = 3 * 2**19, 2**27


def map_in_blocks(
    f: Callable[[_Rows], _Result], rows: _Rows, footprint: int, schedule: Schedule
) -> _Result:
    """`vmap(f)(rows)` in bounded memory, where a row works on `footprint` floats."""

    def mapped(rows: _Rows) -> _Result:
        if _count(rows) != 1:
            return jax.vmap(f)(rows)
        # XLA:CPU's reductions are many times slower beside an axis of length 1.
        return jax.tree.map(lambda x: x[None], f(jax.tree.map(lambda x: x[0], rows)))

    small, large = (max(floats // footprint, 1) for floats in (CPU_BLOCK, _ACCELERATOR_BLOCK))
    if _count(rows) <= small:
        return mapped(rows)
    blocks = functools.partial(in_blocks, jax.checkpoint(mapped), rows)
    return by_schedule(schedule, lambda: blocks(small), lambda: blocks(large))


def map_views(
    together: Callable[[_Rows], _Result], apart: Callable[[_Rows], _Result], rows: _Rows, seen: Any
) -> _Result:
    """`together(rows)` if all the rows have the same entries `seen` (n, m), else `apart(rows)`."""
    if _count(rows) < 2:
        return apart(rows)
    return lax.cond(jnp.all(seen == seen[:1]), together, apart, rows)


def _count(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])
