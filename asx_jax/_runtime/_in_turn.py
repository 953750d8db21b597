"""A caller's `vmap` over a solver whose number of steps differs from problem to problem."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from asx_jax._runtime._deferred import cpu_or_else

Result = TypeVar("Result")


def in_turn(f: Callable[..., Result]) -> Callable[..., Result]:
    """`f`, which closes over no traced array and is never differentiated.

    Under `vmap` a CPU solves one problem after another, so that none waits for the slowest. Other
    platforms solve them in lockstep, as does a mesh over which XLA may divide the problems.
    """
    if (mesh := jax.sharding.get_abstract_mesh()).auto_axes:
        return f
    jitted = jax.jit(f)  # which traces it once for all its uses

    def run(*arguments: Any) -> Result:
        with jax.sharding.use_abstract_mesh(mesh):  # JAX's cache tells no mesh from an empty one
            return jitted(*arguments)

    return _mappable(run, run, run)


def _mappable(run: Callable, serial: Callable, lockstep: Callable) -> Callable:
    mappable = jax.custom_batching.custom_vmap(run)

    @mappable.def_vmap
    def rule(_: int, mapped: list, *arguments: Any) -> tuple[Any, Any]:
        (leaves, tree), flags = jax.tree.flatten(arguments), jax.tree.leaves(mapped)
        shared = [None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
        rows = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]

        def one(f: Callable, shared: list, row: list) -> Any:
            whole = (b if a is None else a for a, b in zip(shared, row, strict=True))
            return f(*jax.tree.unflatten(tree, whole))

        def loop(shared: list, rows: list) -> Any:
            return lax.map(functools.partial(one, serial, shared), rows)

        ways = loop, jax.vmap(functools.partial(one, lockstep), (None, 0))
        out = _mappable(functools.partial(cpu_or_else, *ways), *ways)(shared, rows)
        return out, jax.tree.map(lambda _: True, out)

    return mappable
