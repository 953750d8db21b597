"""Driving any optax transformation from a compiled loop."""

import inspect
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import optax

from asx_jax.dictionary._block_coordinate import block_coordinate

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps


def as_optimizer(optimizer: Optimizer | None) -> Optimizer:
    if optimizer is None:
        return block_coordinate()
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be like optax.adam(0.01), not {optimizer!r}")
    return optimizer


def apply_optimizer(
    optimizer: Optimizer, bases: jax.Array, state: optax.OptState, **extra: object
) -> tuple[jax.Array, optax.OptState]:
    """The next bases and state. `extra` has the `value`, `grad` and `value_fn` of a line search."""
    if isinstance(state, optax.LookaheadState):
        raise ValueError("optimizer cannot be optax.lookahead, which needs two copies of the bases")
    gradient = extra["grad"]
    # The type does not tell: `MultiSteps` takes keywords, and is no `ExtraArgs` transformation.
    taken = inspect.signature(optimizer.update).parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken.values()):
        extra = {name: value for name, value in extra.items() if name in list(taken)[3:]}
    change, new = optimizer.update(gradient, state, bases, **extra)  # type: ignore[arg-type]
    return cast(jax.Array, optax.apply_updates(bases, change)), jax.tree.map(_as_before, new, state)


def _as_before(leaf: jax.Array, old: jax.Array) -> jax.Array:
    """A loop's state must keep its precision, which an optimizer may change after `init`."""
    dtype = jax.typeof(old).dtype
    return jnp.asarray(leaf, dtype) if jnp.issubdtype(dtype, jnp.floating) else leaf
