"""Running a function of one point over many, in the way that suits the platform."""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._runtime import cpu_or_else, in_blocks, on_each_device
from asx_jax.projection._ops import BATCHED, SEQUENTIAL

Schedule = Literal["auto", "sequential", "batched"]
SCHEDULES = get_args(Schedule)

_LARGEST_BLOCK = 8192
_BLOCK_FLOATS = 2**27  # the working memory of one batched block. Fewer blocks launch fewer kernels
# A TPU's compiler unrolls each kernel over a block, at a few seconds for each million floats. Its
# kernels start too quickly to need larger blocks.
_TPU_BLOCK_FLOATS = 9_000_000
_TILE = 128  # a TPU pads the last axis to this
_RESUMED_ONE_IN = 32  # on real data, hardly any point needs a second stage
_HOMES_OF_HINT = ("jax.experimental.xla_metadata", "jax.experimental.scheduling_groups")


class Attempt(NamedTuple):
    """What one stage found for a row, and whether the next stage should go on from there."""

    result: Any
    unfinished: jax.Array


class _Work(NamedTuple):
    """The arguments of `for_each_row` that are not arrays."""

    f: Callable[..., Any]
    resume: tuple[Callable[..., Attempt], ...]
    schedule: Schedule
    footprint: int
    resume_footprint: int
    grouped: bool = False  # whether each row is itself a pair of shared arrays and their rows


def by_schedule(
    schedule: Schedule, sequential: Callable[..., Any], batched: Callable[..., Any], *arguments: Any
) -> Any:
    """Call the function that `schedule` names. For "auto", compiling makes the choice."""
    if schedule == "auto":
        return lax.platform_dependent(*arguments, cpu=sequential, default=batched)
    return (sequential if schedule == "sequential" else batched)(*arguments)


def for_each_row(
    f: Callable[..., Any],
    shared: Any,
    rows: Any,
    *,
    schedule: Schedule,
    footprint: int,
    resume: tuple[Callable[..., Attempt], ...] = (),
    resume_footprint: int = 1,
) -> Any:
    """Stack `f(ops, shared, row)` over the leading axis of `rows`. It has no derivative.

    Args:
        f: A function of one row that closes over no array. It gives its result, or an `Attempt`.
        shared: A pytree that every row reads.
        rows: A pytree of arrays of shape (n, ...).
        schedule: One of `SCHEDULES`.
        footprint: About how many floats `f` holds at once.
        resume: Costly stages that few rows need. For as long as a row is unfinished, each in turn
            makes another `Attempt`, as `stage(ops, shared, row, result)`.
        resume_footprint: About how many floats those hold at once.
    """
    work = _Work(f, resume, schedule, footprint, resume_footprint)
    return _scheduled(work, *lax.stop_gradient((shared, rows)))


def _one_by_one(work: _Work, shared: Any, rows: Any) -> Any:
    """A CPU's schedule: one loop over the rows, which is compiled as one kernel."""

    def one_row(shared: Any, row: Any) -> Any:
        found = work.f(SEQUENTIAL, shared, row)
        for stage in work.resume:
            resumed = functools.partial(stage, SEQUENTIAL, shared, row, found.result)
            found = lax.cond(found.unfinished, resumed, lambda found=found: found)
        return found.result if isinstance(found, Attempt) else found

    def one_group(_: Any, group: Any) -> Any:
        shared, rows = group
        return lax.map(functools.partial(one_row, shared), rows)

    def kernel(shared: Any, rows: Any) -> tuple[Any, list[jax.Array]]:
        results = lax.map(functools.partial(one, shared), rows)
        # XLA aborts the process on a kernel with an operand that it never reads, so read them all.
        return results, [leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves((shared, rows))]

    one = one_group if work.grouped else one_row
    if any(leaf.size == 0 for leaf in jax.tree.leaves(rows)):
        return lax.map(functools.partial(one, shared), rows)
    # The barrier stops XLA from folding a constant into the kernel, which would leave it unread.
    results, _ = _as_one_kernel(kernel)(*lax.optimization_barrier((shared, rows)))
    return results


def _as_one_kernel(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, marked to become one CPU kernel. It must hold no large matmul or reduction.

    Without the hint XLA:CPU dispatches each operation of a loop by itself, which costs the solver
    several times its arithmetic. It is experimental in JAX; where JAX lacks it, `f` runs unhinted.
    """
    for home in _HOMES_OF_HINT:
        try:
            hint = importlib.import_module(home).xla_metadata_call
        except (ImportError, AttributeError):
            continue
        return hint(f, xla_cpu_small_call="true", inlineable="false")
    return f


def _in_lockstep(work: _Work, shared: Any, rows: Any) -> Any:
    """An accelerator's schedule: blocks of rows under `vmap`."""
    usual = functools.partial(_in_blocks_of, _BLOCK_FLOATS, work)
    on_tpu = functools.partial(_in_blocks_of, _TPU_BLOCK_FLOATS, work)
    count = math.prod(jax.tree.leaves(rows)[-1].shape[: 1 + work.grouped])
    if min(count, _LARGEST_BLOCK) * work.footprint <= _TPU_BLOCK_FLOATS:  # so trace only one
        return usual(shared, rows)
    return lax.platform_dependent(shared, rows, tpu=on_tpu, default=usual)


def _in_blocks_of(floats: int, work: _Work, shared: Any, rows: Any) -> Any:
    size = max(1, min(_LARGEST_BLOCK, floats // work.footprint))

    def block(shared: Any, rows: Any) -> Any:
        found = jax.vmap(functools.partial(work.f, BATCHED, shared))(rows)
        for stage in work.resume:
            n, most = len(found.unfinished), floats // work.resume_footprint or 1
            few = min(n, max(_TILE, n // _RESUMED_ONE_IN), most)
            found = _resumed(jax.vmap(functools.partial(stage, BATCHED, shared)), rows, found, few)
        return found.result if isinstance(found, Attempt) else found

    def one_group(group: Any) -> Any:
        shared, rows = group
        return in_blocks(functools.partial(block, shared), rows, size)

    if not work.grouped:
        return one_group((shared, rows))
    rows_in_each = jax.tree.leaves(rows)[-1].shape[1]
    return in_blocks(jax.vmap(one_group), rows, max(1, size // max(rows_in_each, 1)))


def _resumed(stage: Callable[[Any, Any], Attempt], rows: Any, found: Attempt, size: int) -> Attempt:
    """`found` (n, ...), with its unfinished rows put through `stage`, `size` at a time.

    The last block is padded with a finished row, if there is one, which `stage` may skip.
    """
    if size == 0:
        return found
    so_far = jnp.cumsum(found.unfinished, dtype=jnp.int32)
    padding = lax.argmin(found.unfinished.astype(jnp.int32), 0, jnp.int32)

    def fill(block: jax.Array, attempts: Attempt) -> Attempt:
        ranks = block * size + jnp.arange(size, dtype=jnp.int32)
        places = jnp.searchsorted(so_far, ranks, "right")
        sources = jnp.where(places < len(so_far), places, padding)
        chosen = jax.tree.map(lambda leaf: leaf.at[sources].get(mode="clip"), (rows, found.result))
        again = stage(*chosen)
        return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), attempts, again)

    return lax.fori_loop(0, (so_far[-1] + size - 1) // size, fill, found)


def _scheduled(work: _Work, shared: Any, rows: Any) -> Any:
    """Run the loop over `rows`, which a caller's `vmap` only lengthens.

    A plain `vmap` would turn the sequential schedule into lockstep loops, which are over ten times
    slower on a CPU. A `vmap` over the shared arrays makes groups of rows. The loop then shares
    nothing, and runs over pairs of shared arrays (groups, ...) and rows (groups, n, ...).
    """
    arguments = ((), (shared, rows)) if work.grouped else (shared, rows)
    sequential = on_each_device(functools.partial(_one_by_one, work), arguments)
    batched = functools.partial(_in_lockstep, work)
    auto = functools.partial(cpu_or_else, sequential, batched)
    loops: dict[str, Any] = {"auto": auto, "sequential": sequential, "batched": batched}
    loop = jax.custom_batching.custom_vmap(loops[work.schedule])

    @loop.def_vmap
    def rule(size: int, mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        def spread(leaf: jax.Array, is_mapped: bool) -> jax.Array:
            return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

        shared, rows = arguments[-1] if work.grouped else arguments
        shared_mapped, rows_mapped = mapped[-1] if work.grouped else mapped
        rows = jax.tree.map(spread, rows, rows_mapped)
        more_groups = any(jax.tree.leaves(shared_mapped))
        if more_groups:
            shared = jax.tree.map(spread, shared, shared_mapped)
        if more_groups and not work.grouped:
            out = _scheduled(work._replace(grouped=True), shared, rows)
        else:
            # The mapped axis is merged into that of the groups, or into that of the rows.
            axis = int(work.grouped and not more_groups)
            count = jax.tree.leaves(rows)[0].shape[axis + 1]

            def merge(leaf: jax.Array) -> jax.Array:
                return lax.collapse(leaf.swapaxes(0, axis), axis, axis + 2)

            def split(leaf: jax.Array) -> jax.Array:
                shape = (*leaf.shape[:axis], size, count, *leaf.shape[axis + 1 :])
                return leaf.reshape(shape).swapaxes(0, axis)

            shared = jax.tree.map(merge, shared) if more_groups else shared
            out = jax.tree.map(split, _scheduled(work, shared, jax.tree.map(merge, rows)))
        return out, jax.tree.map(lambda _: True, out)

    return loop(*arguments)
