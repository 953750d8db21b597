"""Loops within one program: in blocks, over devices, and in turn or in lockstep by platform."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from asx_jax._runtime._host import is_transformed
from asx_jax._runtime._mesh import Split, mesh_of, on_shards
from asx_jax._runtime._padding import num_rows, resize

_deferred_p = Primitive("deferred")
_deferred_p.multiple_results = True
_deferred_p.def_impl(lambda *leaves, f, types: f(*leaves))
_deferred_p.def_abstract_eval(lambda *leaves, f, types: types)
mlir.register_lowering(_deferred_p, mlir.lower_fun(_deferred_p.impl))

Result = TypeVar("Result")


def in_blocks(f: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """`f(rows)` within one program, on at most `size` rows at a time, to bound its memory."""
    n = num_rows(rows)
    if n <= size:
        return f(rows)
    num_blocks = -(-n // size)
    size = -(-n // num_blocks)

    def cut(leaf: jax.Array) -> jax.Array:
        return resize(leaf, (num_blocks * size,), None).reshape(num_blocks, size, *leaf.shape[1:])

    blocks = lax.map(f, jax.tree.map(cut, rows))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:n], blocks)


def on_each_device(f: Callable[[Any, Any], Any], arguments: Any) -> Callable[[Any, Any], Any]:
    """`f(shared, rows)`, divided by row over any axes of the `arguments`' mesh that XLA may divide.

    It is for a loop over rows, which XLA would have every device run through, or fail to compile.
    """
    mesh = mesh_of(arguments)
    if not mesh.auto_axes:
        return f
    split = Split(mesh, mesh.auto_axes)
    divided = functools.partial(on_shards, f=f, split=split, at=1, rows_out=True)
    # A `vmap` over an Explicit axis forbids `shard_map` that axis, until its tracing has ended.
    return functools.partial(_deferred, divided, f)


def _deferred(f: Callable[..., Any], like: Callable[..., Any], *arguments: Any) -> Any:
    """`f(*arguments)` as one opaque operation, whose result has the types of `like`'s.

    `f` is traced only when it is compiled, if at all. It must be neither differentiated nor mapped,
    so it belongs within a `custom_vmap`.
    """
    traced, tree = jax.jit(like).trace(*arguments), jax.tree.structure(arguments)

    @jax.enable_x64(jax.dtypes.canonicalize_dtype(float) == "float64")  # as when it was called
    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(f(*jax.tree.unflatten(tree, leaves)))

    leaves, types = jax.tree.leaves(arguments), tuple(traced.jaxpr.out_avals)
    return traced.out_tree.unflatten(_deferred_p.bind(*leaves, f=flat, types=types))


def cpu_or_else(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *arguments: Any) -> Any:
    """`lax.platform_dependent`, without tracing `elsewhere` for a CPU, which can be slow."""
    later = functools.partial(_deferred, elsewhere, on_cpu)
    return lax.platform_dependent(*arguments, cpu=jax.jit(on_cpu), default=later)


def in_turn(f: Callable[..., Result]) -> Callable[..., Result]:
    """A solver `f`, which closes over no traced array and is never differentiated.

    Under `vmap` a CPU solves one problem after another, so that none waits for the slowest. Other
    platforms solve them in lockstep, as does a mesh that may divide the problems.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.auto_axes or not is_transformed():
        return f
    jitted = jax.jit(f)  # which traces it once for all its uses

    def run(*arguments: Any) -> Result:
        with jax.sharding.use_abstract_mesh(mesh):  # JAX's cache tells no mesh from an empty one
            return jitted(*arguments)

    def solve(*arguments: Any) -> Result:
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
        if any(each.explicit_axes for each in meshes):  # JAX cannot loop over such an axis
            return f(*arguments)
        return _mappable(run, run, run)(*arguments)

    return solve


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
