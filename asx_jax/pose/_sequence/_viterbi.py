"""The cheapest sequence of discrete states."""

import jax
import jax.numpy as jnp
from jax import lax


def viterbi(cost: jax.Array) -> jax.Array:
    """The states (F,) of least total cost.

    Args:
        cost: Shape (F, S, S): of reaching the last axis's state at each frame, from the middle
            axis's state at the frame before.
    """

    def forward(total: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        paths = (total - total.min())[:, None] + step
        return paths.min(axis=0), lax.argmin(paths, 0, jnp.int32)

    total, origins = lax.scan(forward, jnp.zeros_like(cost[0, 0]), cost)
    last = lax.argmin(total, 0, jnp.int32)
    return lax.scan(lambda state, origin: (origin[state], state), last, origins, reverse=True)[1]
