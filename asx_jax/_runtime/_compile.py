"""How a call is compiled: its `jax.jit`, the compiler's options, and room for the program.

JAX keeps every program that it compiles, and on a CPU each holds dozens of memory mappings. Beyond
Linux's `vm.max_map_count` of them XLA crashes, so JAX's caches are cleared well before that.
"""

import contextlib
import functools
import gc
import os
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from asx_jax._runtime import _host

_LEVEL = "xla_backend_optimization_level"
# The solver's loops are a few turns long, so LLVM's higher levels only unroll them in vain. With
# these a projection compiles in half the time, and runs faster too.
_CPU_OPTIONS: dict[str, Any] = {
    _LEVEL: 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,  # with AVX-512, a search's bounds cost a quarter less
    "xla_cpu_parallel_codegen_split_count": 4,  # each part holds memory mappings, which Linux caps
}

_Wrapper = Callable[[Callable[..., Any]], Callable[..., Any]]
_wrappers: list[_Wrapper] = []

# By jaxpr, so that an executable lives only as long as JAX's own caches keep its trace.
_executables: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_USUAL_LIMIT = 65530


@contextlib.contextmanager
def tracing_through(wrapper: _Wrapper) -> Iterator[None]:
    """Have eager calls on a CPU, in any thread, trace `wrapper(f)`. For the command's cache."""
    _wrappers.append(wrapper)
    try:
        yield
    finally:
        _wrappers.pop()


def jitted(
    f: Callable[..., Any], static: dict[str, Any], outermost_on_cpu: bool, light: bool
) -> Any:
    """`jax.jit(f)`, whose keywords are `static`. Only an outermost `jit` may carry options."""
    if _host.is_transformed() and _closes_over_tracer(tuple(static.values()), set()):
        # As an optimizer with a traced rate does. A cache would keep that tracer alive.
        return lambda *arguments, **_: jax.jit(functools.partial(f, **static))(*arguments)
    if not outermost_on_cpu:
        return _jit(f, tuple(static))
    options = _known_options()
    if light and _LEVEL in options:
        options = options | {_LEVEL: 0}
    return _jit(f, tuple(static), *_wrappers, **options)


@functools.cache
def _jit(f: Callable[..., Any], names: tuple[str, ...], *wrappers: _Wrapper, **options: Any) -> Any:
    for wrapper in wrappers:
        f = wrapper(f)
    return jax.jit(f, static_argnames=names, compiler_options=options or None)


def executable(program: Any, arguments: Any, static: dict[str, Any], device: Any) -> Any:
    """The compiled `program`, for any thread to call, and the shapes of its result's leaves.

    It is kept, since asking JAX again and its first call each take as long as 500 projections.
    """
    traced = program.trace(*arguments, **static)
    known = _executables.setdefault(traced.jaxpr, {})
    key = program, device, jax.default_device.value
    if key not in known:
        compiled = traced.lower().compile()
        known[key] = compiled, jax.tree.leaves(compiled.out_info)
    return known[key]


@functools.cache
def _known_options() -> dict[str, Any]:
    """The options that the user has not set, and that this release of XLA accepts."""
    known, nothing = {}, jax.jit(lambda: None).lower()
    for name, value in _CPU_OPTIONS.items():
        if name not in os.environ.get("XLA_FLAGS", ""):
            with contextlib.suppress(RuntimeError, ValueError):
                nothing.compile({name: value})
                known[name] = value
    return known


def _closes_over_tracer(value: Any, seen: set[int]) -> bool:
    if id(value) in seen or isinstance(value, type | jax.Array | type(os)):
        return isinstance(value, jax.core.Tracer)
    seen.add(id(value))
    parts = list(value.values() if isinstance(value, dict) else ())
    parts += value if isinstance(value, tuple | list) else ()
    parts += getattr(value, "__dict__", {}).values()
    for name in ("__self__", "__defaults__", "__kwdefaults__", "func", "args", "keywords"):
        parts.append(getattr(value, name, None))
    for cell in getattr(value, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # an empty cell
            parts.append(cell.cell_contents)
    return any(_closes_over_tracer(part, seen) for part in parts)


class _Watch:
    """Counts the mappings after each compilation, since nothing else that JAX does adds many."""

    def __init__(self) -> None:
        self.has_compiled = True
        self.floor = 0  # what was left after the last clearing, and so is not JAX's
        self.limit = int(_LIMIT.read_text()) if _LIMIT.exists() else _USUAL_LIMIT
        jax.monitoring.register_event_duration_secs_listener(self._notice)

    def _notice(self, event: str, duration_secs: float, **_: object) -> None:
        self.has_compiled |= event.endswith("backend_compile_duration")


@functools.cache
def _watch() -> _Watch | None:
    try:
        _count()
        return _Watch()
    except OSError:  # not Linux, or /proc is closed
        return None


def _count() -> int:
    return _MAPS.read_bytes().count(b"\n")


def make_room() -> None:
    """Free the compiled programs if they have taken half of the mappings that were to spare."""
    watch = _watch()
    if watch is None or not watch.has_compiled:
        return
    watch.has_compiled = False
    if 2 * _count() > watch.floor + watch.limit:
        jax.clear_caches()
        gc.collect()
        watch.floor = _count()
