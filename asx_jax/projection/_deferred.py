"""Tracing a function only if its platform is the one compiled for.

`lax.platform_dependent` traces every branch, and the accelerator's schedule takes several times as
long to trace as the CPU's. As one opaque operation, it is traced when it is lowered, or never.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_impl(lambda *leaves, f, types: f(*leaves))
_deferred.def_abstract_eval(lambda *leaves, f, types: types)
mlir.register_lowering(_deferred, mlir.lower_fun(_deferred.impl))


def cpu_or_else(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *arguments: Any) -> Any:
    """`lax.platform_dependent`, for a call that is neither differentiated nor mapped."""
    on_cpu = jax.jit(on_cpu)  # which traces it once for both uses
    traced, tree = on_cpu.trace(*arguments), jax.tree.structure(arguments)

    @jax.enable_x64(jax.dtypes.canonicalize_dtype(float) == "float64")  # as when it was called
    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(elsewhere(*jax.tree.unflatten(tree, leaves)))

    def later(*arguments: Any) -> Any:
        results = _deferred.bind(
            *jax.tree.leaves(arguments), f=flat, types=(*traced.jaxpr.out_avals,)
        )
        return traced.out_tree.unflatten(results)

    return lax.platform_dependent(*arguments, cpu=on_cpu, default=later)
