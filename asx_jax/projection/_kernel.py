"""The hint that makes XLA:CPU compile a whole loop as one kernel.

Without it XLA:CPU dispatches each op of a loop body by itself, which costs the solver several
times its arithmetic. The hint is experimental in JAX, so this is the only module that knows it,
and where JAX lacks it the same code runs unhinted.
"""

import importlib
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

_HOMES = ("jax.experimental.xla_metadata", "jax.experimental.scheduling_groups")


def _find_hint() -> Callable[..., Any] | None:
    for home in _HOMES:
        try:
            return importlib.import_module(home).xla_metadata_call
        except (ImportError, AttributeError):
            continue
    return None


def as_one_kernel(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`f`, marked to become one CPU kernel. It must hold no large matmul or reduction."""
    hint = _find_hint()
    if hint is None:
        return f

    # XLA aborts the process on a kernel with an operand that it never reads, so read them all.
    # The barrier stops it from folding a constant one into the kernel, which would leave it unread.
    def reading_all(inputs: Any) -> tuple[Any, list[jax.Array]]:
        return f(inputs), [leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(inputs)]

    kernel = hint(reading_all, xla_cpu_small_call="true", inlineable="false")
    return lambda inputs: kernel(lax.optimization_barrier(inputs))[0]
