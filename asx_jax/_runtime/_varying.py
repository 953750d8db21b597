"""Running inside a caller's `shard_map`, whose types say which values vary between devices.

JAX refuses a loop that starts from a constant and carries a varying value, as every solver here
does. Code that never communicates needs no such types, so they are hidden from it.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def as_if_invariant(f: Callable[..., Any], *arguments: Any) -> Any:
    """`f(*arguments)`, which must not communicate. Its results vary wherever an argument does."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(arguments)))

    def hide(leaf: jax.Array) -> jax.Array:
        # This cast is what adds up the devices' gradients in a shared argument.
        leaf = lax.pcast(leaf, tuple(sorted(axes - _varying_axes(leaf))), to="varying")
        return _retype.bind(leaf, axes=frozenset())

    if not axes:
        return f(*arguments)
    return jax.tree.map(lambda x: _retype.bind(x, axes=axes), f(*jax.tree.map(hide, arguments)))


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
