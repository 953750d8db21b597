"""Derivatives by a rule, for values that a solver has already found.

`jax.custom_jvp` is not used, because JAX discards its rule when it linearises a `scan` or a
`lax.map` around it, and every higher derivative is then silently wrong. A primitive keeps its rule.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Value = TypeVar("Value")


def with_tangents(rule: Callable[[Value, Any, Any], Value], value: Value, inputs: Any) -> Value:
    """`value`, as a function of `inputs` with derivatives of every order, in both modes.

    Args:
        rule: `rule(value, inputs, input_tangents)` returns the tangent of `value`. It is linear in
            the tangents, is itself differentiable, and closes over no traced array.
        value: A pytree of float arrays. How it was computed is not differentiated.
        inputs: A pytree of arrays.
    """
    values, value_tree = jax.tree.flatten(lax.stop_gradient(value))
    leaves, tree = jax.tree.flatten(inputs)

    def flat(values: list, leaves: list, tangents: list) -> list:
        arguments = map(jax.tree.unflatten, (value_tree, tree, tree), (values, leaves, tangents))
        return jax.tree.leaves(rule(*arguments))

    values = _identity.bind(*values, *leaves, count=len(values), rule=flat)
    return jax.tree.unflatten(value_tree, values)


def _jvp(primals: tuple, tangents: tuple, *, count: int, rule: Callable) -> tuple[list, list]:
    values = _identity.bind(*primals, count=count, rule=rule)
    tangents_in = [ad.instantiate_zeros(tangent) for tangent in tangents[count:]]
    return values, rule(list(values), list(primals[count:]), tangents_in)


def _batch(operands: tuple, axes: tuple, *, count: int, rule: Callable) -> tuple[list, list]:
    values = jax.vmap(lambda *operands: operands[:count], tuple(axes))(*operands)
    rule = jax.vmap(rule, (0, list(axes[count:]), list(axes[count:])))
    return _identity.bind(*values, *operands[count:], count=count, rule=rule), [0] * count


_identity = Primitive("with_tangents")
_identity.multiple_results = True
_identity.def_impl(lambda *operands, count, rule: operands[:count])
_identity.def_abstract_eval(_identity.impl)
mlir.register_lowering(_identity, lambda _, *operands, count, rule: operands[:count])
ad.primitive_jvps[_identity] = _jvp
batching.primitive_batchers[_identity] = _batch
