"""Data parallelism: finding how rows are split over a mesh, and running on each shard."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from asx_jax._runtime import _host
from asx_jax._runtime._padding import num_rows, resize

Axes = tuple[str, ...]
"""The mesh axes that divide some rows; none on one device."""


def pmax(value: jax.Array | int, axes: Axes) -> Any:
    """`lax.pmax`, which by itself refuses to reduce over no axes inside a caller's `shard_map`."""
    return jax.lax.pmax(value, axes) if axes else value


@dataclasses.dataclass(frozen=True)
class Split:
    """Rows divided over some axes of a mesh. With no axes, every device holds them all.

    Rows that are `left` stay as the caller's `vmap` or `shard_map` may have divided them.
    """

    mesh: Any
    axes: Axes
    left: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def run(self, f: Callable[[Any, Any], Any], shared: Any, rows: Any, rows_out: bool) -> Any:
        """`f(shared, shard)` on each device. It returns rows, or else the same value on all."""
        if self.left and self.mesh.manual_axes:
            return _as_if_invariant(f, shared, rows)
        if self.left:  # `shard_map` cannot see an axis that `vmap` has taken, but XLA can divide it
            with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):
                return jax.sharding.auto_axes(f, out_sharding=PartitionSpec())(shared, rows)
        whole, divided = PartitionSpec(), PartitionSpec(self.axes or None)
        out = divided if rows_out else whole
        mapped = jax.shard_map(
            f, mesh=self.mesh, in_specs=(whole, divided), out_specs=out, check_vma=False
        )
        return mapped(self._reshard(shared, ()), self._reshard(rows, self.axes))

    def typed(self, tree: Any) -> Any:
        """Arguments whose gradients stay on this mesh. From `auto_axes` JAX returns them Auto."""
        if not self.left or self.mesh.manual_axes:
            return tree
        with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):
            return jax.tree.map(lambda x: self._reshard(x, ()) if _host.is_traced(x) else x, tree)

    def _reshard(self, tree: Any, axes: Axes) -> Any:
        explicit = self.mesh.explicit_axes
        axes = tuple(axis for axis in axes if axis in explicit)
        sharding = NamedSharding(self.mesh, PartitionSpec(axes) if axes else PartitionSpec())
        return jax.tree.map(lambda x: jax.sharding.reshard(x, sharding), tree) if explicit else tree


def find_split(rows: Any, shared: Any) -> Split | None:
    """How to divide `rows`: as they are divided already, or else over the whole mesh in use.

    None means that there is one device.
    """
    context = jax.sharding.get_abstract_mesh()
    if context.manual_axes:
        return Split(context, (), left=True)
    for sharding in _named_shardings(rows):
        if len(sharding.spec) and (axes := sharding.spec[0]):
            return Split(sharding.mesh, (axes,) if isinstance(axes, str) else tuple(axes))
    mesh = mesh_of((rows, shared))
    if mesh.empty:
        return None
    if not _host.is_traced(rows, shared):
        return Split(mesh, mesh.axis_names)
    # Under jit an Explicit axis tells the truth about the rows, and an Auto axis tells nothing.
    split = Split(mesh, mesh.auto_axes)
    divisible = split.axes and jax.tree.leaves(rows) and num_rows(rows) > 1
    return split if divisible else Split(mesh, (), left=True)


def mesh_of(tree: Any) -> Any:
    """The mesh of some arrays, or else the one in use, which may be empty."""
    return next((each.mesh for each in _named_shardings(tree)), jax.sharding.get_abstract_mesh())


def _named_shardings(tree: Any) -> list[NamedSharding]:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    found = ((jax.typeof(x) if isinstance(x, jax.core.Tracer) else x).sharding for x in arrays)
    return [each for each in found if isinstance(each, NamedSharding) and not each.mesh.empty]


def on_shards(
    *arguments: Any, f: Callable[..., Any], split: Split, at: int, rows_out: bool, **static: Any
) -> Any:
    """`f(*arguments, **static)`, with the rows at position `at` divided over the devices."""

    def on_shard(shared: Any, rows: Any) -> Any:
        return f(*shared[:at], *rows, *shared[at:], **static)

    if static.get("outer_axes"):  # `f` communicates over the caller's axes, so its types are true
        return f(*arguments, **static)
    shared, rows = arguments[:at] + arguments[at + 1 :], arguments[at : at + 1]
    n = num_rows(rows) if split.axes else 0
    if n % split.size == 0:
        return split.run(on_shard, shared, rows, rows_out)
    pad = functools.partial(resize, shape=(n + -n % split.size,), fill=None if rows_out else 0)
    everywhere = Split(split.mesh, ())  # JAX cannot hold rows that are divided unevenly
    rows = everywhere.run(lambda rows, _: jax.tree.map(pad, rows), rows, (), False)
    out = split.run(on_shard, shared, rows, rows_out)
    first = lambda out, _: jax.tree.map(lambda leaf: leaf[:n], out)  # noqa: E731
    return everywhere.run(first, out, (), False) if rows_out else out


def _as_if_invariant(f: Callable[..., Any], *arguments: Any) -> Any:
    """`f(*arguments)`, which must not communicate, inside a caller's `shard_map`.

    There the types say which values vary between devices, and JAX refuses a loop that starts from a
    constant and carries a varying value, as every solver here does. So those types are hidden from
    `f`, and its results are said to vary wherever an argument does.
    """
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(arguments)))

    def hide(leaf: jax.Array) -> jax.Array:
        # This cast is what adds up the devices' gradients in a shared argument.
        leaf = lax.pcast(leaf, tuple(sorted(axes - _varying_axes(leaf))), to="varying")
        return _retype.bind(leaf, axes=frozenset())

    if not axes:
        return f(*arguments)
    return jax.tree.map(lambda x: _retype.bind(x, axes=axes), f(*jax.tree.map(hide, arguments)))


def without_varying_types(trace: Callable[[], Any]) -> Any:
    """`trace()`, as if a caller's `shard_map` had `check_vma=False`. It must only trace.

    Only a `shard_map` can turn the check off, so one is opened again over the same axes.
    """
    mesh, found = jax.sharding.get_abstract_mesh(), []
    if not mesh.manual_axes:
        return trace()
    outside = mesh.update_axis_types(dict.fromkeys(mesh.manual_axes, jax.sharding.AxisType.Auto))
    options: Any = {"in_specs": (), "out_specs": None, "axis_names": set(mesh.manual_axes)}
    with jax.sharding.use_abstract_mesh(outside):
        jax.eval_shape(jax.shard_map(lambda: found.append(trace()), check_vma=False, **options))
    return found[0]


def _varying_axes(array: Any) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying


# Unlike `lax.pcast`, it communicates nothing in either mode of differentiation.
_retype = Primitive("retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(
    lambda x, axes: x.update(manual_axis_type=x.manual_axis_type.update(varying=axes))
)
mlir.register_lowering(_retype, lambda _, x, axes: [x])
ad.deflinear2(_retype, lambda dy, x, axes: [_retype.bind(dy, axes=x.aval.manual_axis_type.varying)])
batching.defvectorized(_retype)
