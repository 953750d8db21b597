"""Running a function of one point over many, in the way that suits the platform."""

import functools
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._runtime import cpu_or_else, in_blocks, on_each_device
from asx_jax.projection import _kernel
from asx_jax.projection._ops import Batched, Ops, Sequential

Schedule = Literal["auto", "sequential", "batched"]
SCHEDULES = get_args(Schedule)

_LARGEST_BLOCK = 8192
_BLOCK_FLOATS = 2**25  # the working memory of one batched block
_TILE = 128  # a TPU pads the last axis to this
_RESUMED_ONE_IN = 32  # on real data, hardly any point needs a second stage

PointFunction = Callable[[Ops, Any, Any], Any]


def by_schedule(
    schedule: Schedule, sequential: Callable[..., Any], batched: Callable[..., Any], *arguments: Any
) -> Any:
    """Call the function that `schedule` names. For "auto", compiling makes the choice."""
    if schedule == "auto":
        return lax.platform_dependent(*arguments, cpu=sequential, default=batched)
    return (sequential if schedule == "sequential" else batched)(*arguments)


def for_each_row(
    f: PointFunction,
    shared: Any,
    rows: Any,
    *,
    schedule: Schedule,
    footprint: int,
    resume: PointFunction | tuple[PointFunction, ...] = (),
    resume_footprint: int = 1,
) -> Any:
    """Stack `f(ops, shared, row)` over the leading axis of `rows`. It has no derivative.

    Args:
        f: A function of one row that closes over no array.
        shared: A pytree that every row reads.
        rows: A pytree of arrays of shape (n, ...).
        schedule: One of `SCHEDULES`.
        footprint: About how many floats `f` holds at once.
        resume: A costly second stage that few rows need. With it, `f` returns `(result,
            unfinished, progress)`, and `resume(ops, shared, (row, progress))` the final result.
            Of several such stages, each but the last returns what `f` does.
        resume_footprint: About how many floats `resume` holds at once.
    """
    stages = resume if isinstance(resume, tuple) else (resume,)
    sequential = functools.partial(_one_by_one, f, stages)
    batched = functools.partial(_in_lockstep, f, stages, footprint, resume_footprint)
    auto = functools.partial(cpu_or_else, sequential, batched)
    run = {"auto": auto, "sequential": sequential, "batched": batched}[schedule]
    one_group = jax.tree.map(lambda leaf: leaf[None], lax.stop_gradient((shared, rows)))
    return jax.tree.map(lambda leaf: leaf[0], _absorbing_vmap(run)(*one_group))


def _one_by_one(f: PointFunction, stages: tuple[PointFunction, ...], shared: Any, rows: Any) -> Any:
    def one(shared: Any, row: Any) -> Any:
        outcome = f(Sequential, shared, row)
        for stage in stages:
            kept = outcome[0] if stage is stages[-1] else outcome
            resumed = functools.partial(stage, Sequential, shared, (row, outcome[2]))
            outcome = lax.cond(outcome[1], resumed, lambda kept=kept: kept)
        return outcome

    def group(inputs: tuple[Any, Any]) -> Any:
        return lax.map(functools.partial(one, inputs[0]), inputs[1])

    def groups(inputs: tuple[Any, Any]) -> Any:
        return lax.map(group, inputs)

    def kernel(inputs: tuple[Any, Any]) -> Any:
        return on_each_device(lambda *shard: wrap(group)(shard), *inputs)

    wrap = _kernel.as_one_kernel if 0 not in _leading_shape(rows) else lambda g: g
    if _leading_shape(rows)[0] == 1:
        return _without_group_axis(kernel, (shared, rows))
    return on_each_device(lambda _, shard: wrap(groups)(shard), (), (shared, rows))


def _in_lockstep(
    f: PointFunction,
    stages: tuple[PointFunction, ...],
    footprint: int,
    resume_footprint: int,
    shared: Any,
    rows: Any,
) -> Any:
    size = max(1, min(_LARGEST_BLOCK, _BLOCK_FLOATS // footprint))
    num_groups, num_rows = _leading_shape(rows)

    def block(shared: Any, rows: Any) -> Any:
        outcome = jax.vmap(functools.partial(f, Batched, shared))(rows)
        for stage in stages:
            n, kept = len(outcome[1]), outcome[0] if stage is stages[-1] else outcome
            few = min(n, max(_TILE, n // _RESUMED_ONE_IN), _BLOCK_FLOATS // resume_footprint or 1)
            resumed = jax.vmap(functools.partial(stage, Batched, shared))
            outcome = _where_needed(resumed, (rows, outcome[2]), outcome[1], kept, few)
        return outcome

    def group(inputs: tuple[Any, Any]) -> Any:
        return in_blocks(functools.partial(block, inputs[0]), inputs[1], size)

    if num_groups == 1:
        return _without_group_axis(group, (shared, rows))
    return in_blocks(jax.vmap(group), (shared, rows), max(1, size // max(num_rows, 1)))


def _where_needed(
    f: Callable[[Any], Any], rows: Any, needed: jax.Array, results: Any, size: int
) -> Any:
    """`results` (n, ...), replaced where `needed` (n,) by `f` of those rows, `size` at a time.

    The last block is padded with a row that is not needed, if there is one, which `f` may skip.
    """
    if size == 0:
        return results
    so_far = jnp.cumsum(needed, dtype=jnp.int32)
    padding = lax.argmin(needed.astype(jnp.int32), 0, jnp.int32)

    def fill(block: jax.Array, results: Any) -> Any:
        ranks = block * size + jnp.arange(size, dtype=jnp.int32)
        places = jnp.searchsorted(so_far, ranks, "right")
        sources = jnp.where(places < len(needed), places, padding)
        found = f(jax.tree.map(lambda leaf: leaf.at[sources].get(mode="clip"), rows))
        return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), results, found)

    return lax.fori_loop(0, (so_far[-1] + size - 1) // size, fill, results)


def _absorbing_vmap(run: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Let a caller's `vmap` add rows, or groups of rows, to `run` and leave its schedule whole.

    `run` takes shared arrays (groups, ...) and rows (groups, n, ...). A plain `vmap` would turn
    the sequential schedule into lockstep loops, which are over ten times slower on a CPU.
    """
    absorbing = jax.custom_batching.custom_vmap(run)

    @absorbing.def_vmap
    def rule(size: int, mapped: Any, shared: Any, rows: Any) -> tuple[Any, Any]:
        def spread(leaf: jax.Array, is_mapped: bool) -> jax.Array:
            return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

        rows = jax.tree.map(spread, rows, mapped[1])
        groups, n = jax.tree.leaves(rows)[0].shape[1:3]
        if any(jax.tree.leaves(mapped[0])):
            shared = jax.tree.map(spread, shared, mapped[0])
            out = absorbing(*jax.tree.map(lambda x: lax.collapse(x, 0, 2), (shared, rows)))
            out = jax.tree.map(lambda x: x.reshape(size, groups, *x.shape[1:]), out)
        else:
            rows = jax.tree.map(lambda x: lax.collapse(x.swapaxes(0, 1), 1, 3), rows)
            out = jax.tree.map(
                lambda x: x.reshape(groups, size, n, *x.shape[2:]).swapaxes(0, 1),
                absorbing(shared, rows),
            )
        return out, jax.tree.map(lambda _: True, out)

    return absorbing


def _leading_shape(rows: Any) -> tuple[int, ...]:
    return jax.tree.leaves(rows)[0].shape[:2]


def _without_group_axis(f: Callable[[Any], Any], inputs: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], f(jax.tree.map(lambda leaf: leaf[0], inputs)))
