"""Data parallelism: finding how rows are split over a mesh, and running on each shard."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from asx_jax._runtime import _host
from asx_jax._runtime._padding import num_rows, resize

Axes = tuple[str, ...]
"""The mesh axes that divide some rows; none on one device."""


@dataclasses.dataclass(frozen=True)
class Split:
    """Rows divided over some axes of a mesh. With no axes, every device holds them all."""

    mesh: Any
    axes: Axes

    @property
    def size(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def run(self, f: Callable[[Any, Any], Any], shared: Any, rows: Any, rows_out: bool) -> Any:
        """`f(shared, shard)` on each device. It returns rows, or else the same value on all."""
        whole, divided = PartitionSpec(), PartitionSpec(self.axes or None)
        out = divided if rows_out else whole
        mapped = jax.shard_map(
            f, mesh=self.mesh, in_specs=(whole, divided), out_specs=out, check_vma=False
        )
        return mapped(self._reshard(shared, ()), self._reshard(rows, self.axes))

    def _reshard(self, tree: Any, axes: Axes) -> Any:
        explicit = _axes_of_type(self.mesh, AxisType.Explicit)
        axes = tuple(axis for axis in axes if axis in explicit)
        sharding = NamedSharding(self.mesh, PartitionSpec(axes) if axes else PartitionSpec())
        return jax.tree.map(lambda x: jax.sharding.reshard(x, sharding), tree) if explicit else tree


def find_split(rows: Any, shared: Any) -> Split | None:
    """How to divide `rows`: as they are divided already, or else over the whole mesh in use.

    None means that there is one device, or that a caller's `shard_map` has divided them.
    """
    context = jax.sharding.get_abstract_mesh()
    if context.manual_axes:
        return None
    for sharding in _named_shardings(rows):
        if len(sharding.spec) and (axes := sharding.spec[0]):
            return Split(sharding.mesh, (axes,) if isinstance(axes, str) else tuple(axes))
    mesh = next((sharding.mesh for sharding in _named_shardings((rows, shared))), context)
    if mesh.empty:
        return None
    # Under jit an Explicit axis tells the truth about the rows, and an Auto axis tells nothing.
    traced = _host.is_traced(rows, shared)
    return Split(mesh, _axes_of_type(mesh, AxisType.Auto) if traced else mesh.axis_names)


def _axes_of_type(mesh: Any, wanted: AxisType) -> Axes:
    kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
    return tuple(name for name, kind in kinds if kind == wanted)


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
