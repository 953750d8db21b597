"""Whether values are known, and moving them between the host and their device."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.extend
import numpy as np
from jax.experimental import multihost_utils

Tree = TypeVar("Tree")
Driver = TypeVar("Driver")


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_transformed() -> bool:
    """Whether a transformation is running, though this call may have been given only constants."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != jax.extend.core.get_opaque_trace_state()


def is_readable(value: Any) -> bool:
    """Whether this process can read all of an array's values now."""
    if isinstance(value, jax.Array):
        return not is_traced(value) and (value.is_fully_addressable or value.is_fully_replicated)
    return True


def devices_of(leaf: Any) -> set[jax.Device]:
    """The devices that hold an array; none if it is NumPy's, or traced."""
    return leaf.devices() if isinstance(leaf, jax.Array) and not is_traced(leaf) else set()


def on_accelerator(tree: Any) -> bool:
    """Whether a leaf is known and lies on a GPU or a TPU, from which a copy to the host is slow."""
    return any(device.platform != "cpu" for x in jax.tree.leaves(tree) for device in devices_of(x))


def committed_device(tree: Any) -> jax.Device | None:
    """The one device that the caller has put a leaf on, where results must then stay."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return next(iter(leaf.devices())) if len(leaf.devices()) == 1 else None
    return None


def to_device(tree: Tree, like: Any = None) -> Tree:
    """NumPy leaves as JAX arrays, on the device of the arrays `like`. This compiles nothing."""
    device = committed_device(like)
    return jax.tree.map(
        lambda x: x if isinstance(x, jax.Array) else jax.device_put(x, device), tree
    )


def to_host(tree: Any) -> Any:
    """Whole NumPy views or copies of the leaves. Every process that holds a part must call this."""

    def fetch(leaf: Any) -> np.ndarray:
        if not is_readable(leaf):
            return multihost_utils.process_allgather(leaf, tiled=True)
        with jax.transfer_guard_device_to_host("allow"):
            return np.asarray(leaf)

    return jax.tree.map(fetch, tree)


def known(array: Any, default: Any) -> Any:
    """An array's values in NumPy, or `default` where this process cannot read them now."""
    return to_host(array) if is_readable(array) else default


def decide(choose: Callable[..., Tree], *arrays: Any, otherwise: Tree) -> Tree:
    """A static choice that rests on values: `choose(*arrays)` in NumPy, if they are known."""
    return choose(*to_host(arrays)) if all(map(is_readable, arrays)) else otherwise


def prefer_host(tree: Tree) -> Tree:
    """The same values, in NumPy where that is possible, since indexing there compiles nothing."""
    return jax.tree.map(lambda leaf: known(leaf, leaf), tree)


def compress(keep: Any, rows: Tree) -> Tree:
    """`rows` (n, ...) without the padding that `keep` (n,) marks as False. A trace keeps it."""
    return jax.tree.map(lambda leaf: leaf[known(keep, slice(None))], prefer_host(rows))


def trim(f: Callable[[Any], Any], result: Tree) -> Tree:
    """`result` as `f` shortens it in NumPy. A traced result keeps its padding."""
    return result if is_traced(result) else to_device(f(to_host(result)), result)


@contextlib.contextmanager
def drive(
    on_host: Callable[[Any], contextlib.AbstractContextManager[Driver]],
    in_trace: Callable[[Any], Driver],
    request: Any,
    inputs: Any,
) -> Iterator[Driver]:
    """The driver of a `request`: the host's, which can read files, unless `inputs` are traced."""
    if is_traced(inputs):
        yield in_trace(request)
        return
    with jax.core.eval_context(), on_host(request) as driver:
        yield driver
