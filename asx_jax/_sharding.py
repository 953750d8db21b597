"""Data parallelism: finding how rows are split over a mesh, and running on each shard."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from asx_jax._compile import Program, is_staging
from asx_jax._runtime import checks


@dataclasses.dataclass(frozen=True)
class Split:
    """Rows divided over some axes of a mesh. With no axes, every device holds them all."""

    mesh: Any
    axes: tuple[str, ...]

    @property
    def size(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def spec(self) -> PartitionSpec:
        return PartitionSpec(self.axes or None)


def find_split(rows: Any, shared: Any = None) -> Split | None:
    """How to divide `rows`: as they are divided already, or else over the whole mesh in use.

    None means that there is one device, or that a caller's `shard_map` has divided them.
    """
    context = jax.sharding.get_abstract_mesh()
    if context.manual_axes:
        return None
    for leaf in jax.tree.leaves(rows):
        sharding = _named_sharding(leaf)
        if sharding is not None and len(sharding.spec) and sharding.spec[0]:
            axes = sharding.spec[0]
            return Split(sharding.mesh, (axes,) if isinstance(axes, str) else tuple(axes))
    shardings = map(_named_sharding, jax.tree.leaves((rows, shared)))
    mesh = next((sharding.mesh for sharding in shardings if sharding is not None), context)
    if mesh.empty:
        return None
    if mesh is context and not (checks.is_traced(rows, shared) or is_staging()):
        mesh = jax.sharding.get_mesh()
    # Under jit an Explicit axis tells the truth about the rows, and an Auto axis tells nothing.
    kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
    traced = checks.is_traced(rows, shared)
    return Split(mesh, tuple(name for name, kind in kinds if kind == AxisType.Auto or not traced))


def _named_sharding(leaf: Any) -> NamedSharding | None:
    if not isinstance(leaf, jax.Array):
        return None
    sharding = jax.typeof(leaf).sharding if checks.is_traced(leaf) else leaf.sharding
    return sharding if isinstance(sharding, NamedSharding) and not sharding.mesh.empty else None


@functools.partial(Program, static_argnums=(0, 1, 2))
def on_shards(
    f: Callable[[Any, Any], Any], split: Split, rows_out: bool, shared: Any, rows: Any
) -> Any:
    """`f(shared, shard)` on each device. It returns rows, or else the same value everywhere."""

    def place(tree: Any, spec: PartitionSpec) -> Any:
        kinds = dict(zip(split.mesh.axis_names, split.mesh.axis_types, strict=True))
        if AxisType.Explicit not in kinds.values():
            return tree
        axes = tuple(axis for axis in split.axes if spec and kinds[axis] == AxisType.Explicit)
        sharding = NamedSharding(split.mesh, PartitionSpec(axes) if axes else PartitionSpec())
        return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, sharding), tree)

    mapped = jax.shard_map(
        f,
        mesh=split.mesh,
        in_specs=(PartitionSpec(), split.spec),
        out_specs=split.spec if rows_out else PartitionSpec(),
        check_vma=False,
    )
    return mapped(place(shared, PartitionSpec()), place(rows, split.spec))


def pad_rows(rows: Any, multiple: int, mode: str = "edge") -> Any:
    """Pad each leaf (n, ...) to a multiple of rows. Host data stays on the host."""

    def pad(leaf: Any) -> Any:
        missing = -len(leaf) % multiple
        xp = np if isinstance(leaf, np.ndarray) else jnp
        padding = [(0, missing)] + [(0, 0)] * (leaf.ndim - 1)
        return xp.pad(leaf, padding, mode=mode) if missing else leaf

    return jax.tree.map(pad, rows)


def map_shards(f: Callable[[Any, Any], Any], split: Split, shared: Any, rows: Any) -> Any:
    """`f(shared, rows)` for a row-wise `f`, with no communication."""
    n = len(jax.tree.leaves(rows)[0])
    out = on_shards(f, split, True, shared, pad_rows(rows, split.size))
    return out if n % split.size == 0 else _trim(out, split, n)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _trim(rows: Any, split: Split, n: int) -> Any:
    """The first n rows, on every device: JAX cannot hold rows that are divided unevenly."""
    whole = Split(split.mesh, ())
    first = lambda rows, _: jax.tree.map(lambda leaf: leaf[:n], rows)  # noqa: E731
    return on_shards(first, whole, False, rows, None)


def put(rows: Any, split: Split) -> Any:
    """Host rows on their devices. Under `jit` they are left for the compiler to place."""
    if isinstance(split.mesh, jax.sharding.AbstractMesh):
        return rows
    return jax.device_put(rows, NamedSharding(split.mesh, split.spec))


def to_host(tree: Any) -> Any:
    """Whole NumPy copies of the leaves. Every process that holds a part must call this."""

    def fetch(leaf: Any) -> np.ndarray:
        if checks.is_readable(leaf):
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(fetch, tree)
