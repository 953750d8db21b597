"""The wrapper that every public function calls its numerical function through."""

import collections
import contextlib
import dataclasses
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._runtime import _compile, _host, _mesh, _padding

Item = TypeVar("Item")


@dataclasses.dataclass(frozen=True)
class Rows:
    """Marks an argument whose rows are independent. The function gets, and returns, (n, ...)."""

    tree: Any  # of arrays (*batch, ...)
    batch_ndim: int = 1  # how many leading axes count rows. The result gets them back
    # The ascending sizes that an eager call cuts or pads the rows to. Costly rows want small ones.
    chunks: tuple[int, ...] = (64, 1024)
    accelerator_chunks: tuple[int, ...] = (64, 1024, 8192, 65536)

    def chunk_size(self, n: int, on_cpu: bool) -> int:
        """The size that ends soonest. Chunks start in turn, each at the cost of the smallest."""
        sizes = self.chunks if on_cpu else self.accelerator_chunks
        cores = num_threads() if on_cpu else 1

        def duration(size: int) -> int:
            num_chunks = math.ceil(n / size)
            return num_chunks * sizes[0] + math.ceil(num_chunks / cores) * size

        return min(sizes, key=duration)


@dataclasses.dataclass(frozen=True)
class Weighted:
    """Marks an argument whose rows are combined, and among which a row of zeros has no weight."""

    tree: Any  # of arrays (n, ...), the weights among them
    smallest: int = 64  # known rows are padded to a power of two, and to at least this many
    # Whether the function can take one shard. It then gets `axes`, and must combine over those.
    divided: bool = True

    def placed(self, parts: int = 1) -> "Weighted":
        """These rows padded and on their device, so that many calls need not do that again."""
        leaves, n = jax.tree.leaves(self.tree), _padding.num_rows(self.tree)
        size = _padding.bucket(n, self.smallest)
        is_spread = any(len(_host.devices_of(leaf)) > 1 for leaf in leaves)
        if is_spread or _host.is_traced(leaves) or (n == size and parts == 1):
            tree = self.tree
        elif parts == 1 and _host.on_accelerator(leaves):
            tree = jax.tree.map(lambda leaf: _padding.resize(leaf, (size,)), self.tree)
        else:
            pad = functools.partial(_padding.pad_evenly, parts=parts, size=-(-size // parts))
            tree = jax.tree.map(pad, _host.to_host(self.tree))
        return dataclasses.replace(self, tree=_host.to_device(tree, self.tree))


def call(f: Callable[..., Any], /, *arguments: Any, light: Any = False, **static: Any) -> Any:
    """`jax.jit(f)(*arguments, **static)`, on whichever devices hold the arguments.

    An eager call does three more things. It pads or cuts the marked rows, so that any number of
    them shares a few programs. On a CPU it shares their chunks among threads, since XLA runs a loop
    on one core, and sets the compiler's options. And any call may first clear JAX's caches, if the
    process is running out of memory mappings.

    Args:
        f: Plain JAX, and defined in a module, so that JAX finds its compilations again.
        arguments: Pytrees of arrays. One may be marked as `Rows` or as `Weighted`.
        light: Whether `f` computes so little that optimising it would cost more than it saves. On
            a CPU an eager call then compiles three times as fast, and its own loops run up to ten
            times as slowly. Matrix products lose nothing.
        static: Hashable options. An eager call knows its platform, so it settles
            `schedule="auto"`, by which `f` may choose a whole loop.
    """
    marks = ((at, x) for at, x in enumerate(arguments) if isinstance(x, Rows | Weighted))
    at, marked = next(marks, (len(arguments), None))
    before, after = arguments[:at], arguments[at + 1 :]
    rows = None if marked is None else marked.tree
    if isinstance(marked, Rows) and marked.batch_ndim != 1:
        batch = jax.tree.leaves(rows)[0].shape[: marked.batch_ndim]
        rows = _reshape(rows, len(batch), (math.prod(batch),))
        flat = dataclasses.replace(marked, tree=rows, batch_ndim=1)
        return _reshape(call(f, *before, flat, *after, light=light, **static), 1, batch)

    split = _mesh.find_split(rows, (before, after))
    device = _host.committed_device((rows, arguments))
    eager, on_cpu = not _host.is_transformed(), _is_cpu(device)
    if eager and static.get("schedule") == "auto":
        static["schedule"] = "sequential" if on_cpu else "batched"
    if split and (marked is None or (isinstance(marked, Weighted) and not marked.divided)):
        split = dataclasses.replace(split, axes=())
    if isinstance(marked, Weighted):
        rows = marked.placed(split.size if split else 1).tree
        static |= {"axes": split.axes if split else ()} if marked.divided else {}
    if split:
        static |= {"f": f, "split": split, "at": at, "rows_out": isinstance(marked, Rows)}
        f, (before, rows, after) = _mesh.on_shards, split.typed((before, rows, after))
    program = _compile.jitted(f, static, eager and on_cpu, bool(light))
    _compile.make_room()

    # Options and padding are made on the host. And like one of JAX's own operations, a call stays
    # compiled under `disable_jit`: the solver's loops would take minutes one operation at a time.
    with jax.transfer_guard_host_to_device("allow"), jax.disable_jit(False):
        if marked is None:
            return program(*before, **static)
        if split or not eager or isinstance(marked, Weighted):
            return program(*before, rows, *after, **static)
        return _in_chunks(program, before, marked, after, static, device)


def _in_chunks(
    program: Any, before: Any, rows: Rows, after: Any, static: Any, device: jax.Device | None
) -> Any:
    """The rows in chunks of one size. NumPy cuts and joins them, which compiles nothing.

    Rows on an accelerator stay there, at the price of a few tiny programs for each number of them.
    """
    n, on_cpu = _padding.num_rows(rows.tree), _is_cpu(device)
    size = rows.chunk_size(n, on_cpu)
    if n == size:
        return program(*before, rows.tree, *after, **static)
    stays = n > 0 and _host.on_accelerator(rows.tree)
    tree = rows.tree if stays else _host.to_host(rows.tree)
    if n > size:  # so that a large array is not copied for each chunk
        before, after = jax.tree.map(
            lambda x: jax.device_put(x, device) if isinstance(x, np.ndarray) and x.ndim else x,
            (before, after),
        )

    def arguments(start: int) -> tuple[Any, ...]:
        chunk = jax.tree.map(lambda x: x[start : start + size], tree)
        if start + size > n:  # repeating the last row makes the padding as valid as the data
            chunk = jax.tree.map(lambda x: _padding.resize(x, (size,), None), chunk)
        return (*before, chunk if device is None else jax.device_put(chunk, device), *after)

    if stays:
        parts = [program(*arguments(start), **static) for start in range(0, n, size)]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:n], *parts)
    if n < size:
        out = _host.to_host(program(*arguments(0), **static))
        return jax.device_put(jax.tree.map(lambda leaf: leaf[:n], out), device)

    # JAX's switches belong to a thread, so it is this one that asks JAX for the executable.
    compiled, shapes = _compile.executable(program, arguments(0), static, device)
    out = [_padding.aligned((n, *x.shape[1:]), x.dtype) for x in shapes]

    def fill(start: int) -> None:
        with jax.transfer_guard("allow"):
            for whole, part in zip(out, jax.tree.leaves(compiled(*arguments(start))), strict=True):
                whole[start : start + size] = np.asarray(part)[: n - start]

    run_in_threads(fill, range(0, n, size))
    return compiled.out_tree.unflatten(jax.device_put(out, device))


def _is_cpu(device: jax.Device | None) -> bool:
    place = device or jax.default_device.value or jax.default_backend()
    return getattr(place, "platform", place) == "cpu"


def _reshape(tree: Any, num_axes: int, leading: tuple[int, ...]) -> Any:
    """Replace the first axes of each leaf. NumPy does so without compiling for each shape."""

    def reshape(leaf: Any) -> Any:
        shape = (*leading, *leaf.shape[num_axes:])
        if len(_host.devices_of(leaf)) == 1 and not _host.on_accelerator(leaf):
            return _host.to_device(_host.to_host(leaf).reshape(shape), leaf)
        return leaf.reshape(shape)

    return jax.tree.map(reshape, tree)


def num_threads() -> int:
    """The cores that this process may use, or fewer if `OMP_NUM_THREADS` says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores or 1, int(limit)) if limit.isdecimal() and int(limit) else cores or 1


def run_in_threads(task: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Call `task` on each item, in a thread for each core, under this thread's x64 setting."""
    waiting = collections.deque(items)
    errors: list[BaseException] = []

    def work() -> None:
        try:
            while not errors:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                task(item)
        except BaseException as error:  # Ctrl-C too, which must not wait for the queue
            errors.append(error)

    helpers = []
    with contextlib.suppress(RuntimeError):  # no thread starts while Python is shutting down
        for _ in range(min(num_threads(), len(waiting)) - 1):
            helper = threading.Thread(target=jax.enable_x64(jax.enable_x64.value)(work))
            helper.start()
            helpers.append(helper)
    work()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
