"""Compiling the programs that the library starts itself, outside any `jit` of the caller's."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from asx_jax._runtime import checks

# The solver's loops are a few turns long, so LLVM's higher levels only unroll them in vain. With
# these a projection compiles in half the time, and runs faster too.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}
_MOST_EXECUTABLES = 128

_lock = threading.Lock()


class Program:
    """`jax.jit(f)`, with the options above wherever it is the outermost `jit` on a CPU."""

    def __init__(self, f: Callable[..., Any], **jit_options: Any) -> None:
        self._f, self._jit_options = f, jit_options
        self._nested = jax.jit(f, **jit_options)
        self._executables: dict[Any, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        nested = checks.is_traced(arguments) or is_staging()
        return (self._nested if nested else self._outermost)(*arguments)

    def compiled(self, *arguments: Any) -> Any:
        """The executable for arguments like these."""
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
        key = (structure, types, checks.has_x64())
        if key not in self._executables:
            if len(self._executables) >= _MOST_EXECUTABLES:
                self._executables.clear()
            self._executables[key] = self._outermost.lower(*arguments).compile()
        return self._executables[key]

    @functools.cached_property
    def _outermost(self) -> Any:
        if jax.default_backend() != "cpu":
            return self._nested
        return jax.jit(self._f, compiler_options=_known_options(), **self._jit_options)


def program(f: Callable[..., Any], **static: Any) -> Program:
    """The one `Program` for a module-level `f` with these hashable keyword arguments."""
    with _lock:
        return _program(f, tuple(sorted(static.items())))


@functools.lru_cache(maxsize=256)
def _program(f: Callable[..., Any], static: tuple[tuple[str, Any], ...]) -> Program:
    return Program(functools.update_wrapper(functools.partial(f, **dict(static)), f))


@functools.cache
def _known_options() -> dict[str, Any]:
    """The options that the user has not set, and that this release of XLA accepts."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        if name in os.environ.get("XLA_FLAGS", ""):
            continue
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except (RuntimeError, ValueError):
            continue
        known[name] = value
    return known


def is_staging() -> bool:
    """Whether a caller's `jit` is tracing, though this call may have been given only constants."""
    return checks.is_traced(jax.device_put(np.False_))
