"""Tracing a function only when it is compiled, if at all.

It must be neither differentiated nor mapped, so it belongs within a `custom_vmap`.
"""

import functools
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


def deferred(f: Callable[..., Any], like: Callable[..., Any], *arguments: Any) -> Any:
    """`f(*arguments)` as one opaque operation, whose result has the types of `like`'s."""
    traced, tree = jax.jit(like).trace(*arguments), jax.tree.structure(arguments)

    @jax.enable_x64(jax.dtypes.canonicalize_dtype(float) == "float64")  # as when it was called
    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(f(*jax.tree.unflatten(tree, leaves)))

    results = _deferred.bind(*jax.tree.leaves(arguments), f=flat, types=(*traced.jaxpr.out_avals,))
    return traced.out_tree.unflatten(results)


def cpu_or_else(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *arguments: Any) -> Any:
    """`lax.platform_dependent`, without tracing `elsewhere` for a CPU, which can be slow."""
    later = functools.partial(deferred, elsewhere, on_cpu)
    return lax.platform_dependent(*arguments, cpu=jax.jit(on_cpu), default=later)
