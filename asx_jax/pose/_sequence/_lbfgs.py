"""The memory of L-BFGS, and its direction (Nocedal and Wright, "Numerical Optimization", 7.2).

optax's version cannot start from a matrix of the caller's, which here holds most of the curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import divide, dot
from asx_jax.projection import Sequential

_PAIRS = 8
_SLOTS = _PAIRS + 1  # one is spare, so that a pair may be written whether or not it is kept
_LEAST_CURVATURE = 0.2

Operator = Callable[[jax.Array], jax.Array]


class Memory(NamedTuple):
    """The last steps in N unknowns, in a ring of m slots.

    Attributes:
        moves: Shape (m, N).
        changes: Shape (m, N): the gradient's. Each pair is scaled to an inner product of 1.
        num_pairs: Shape (): how many have been kept.
    """

    moves: jax.Array
    changes: jax.Array
    num_pairs: jax.Array

    @classmethod
    def empty(cls, x: jax.Array) -> "Memory":
        """For unknowns like x (N,)."""
        ring = jnp.zeros((_SLOTS, len(x)), x.dtype)
        return cls(ring, ring, jnp.int32(0))

    def cleared(self, condition: jax.Array) -> "Memory":
        """The memory, with no pairs if the `condition` holds."""
        return self._replace(num_pairs=jnp.where(condition, 0, self.num_pairs))

    def with_step(
        self, move: jax.Array, before: jax.Array, after: jax.Array, taken: jax.Array
    ) -> "Memory":
        """The memory after a `move` (N,) between two gradients (N,), if that was `taken`.

        Where the objective is flat or curves down, the record shows a share of the curvature that
        was expected (Powell's damping), so that the next step in that direction is longer.
        """
        curvature, expected = dot(move, after - before), -dot(move, before)
        lacking = jnp.maximum(_LEAST_CURVATURE * expected - curvature, 0)
        change = after - before - divide(lacking, expected) * before
        kept, slot = taken & (expected > 0), self.num_pairs % _SLOTS
        scale = lax.rsqrt(jnp.where(kept, curvature + lacking, 1))
        moves = Sequential.put(self.moves, slot, scale * move)
        changes = Sequential.put(self.changes, slot, scale * change)
        return Memory(moves, changes, self.num_pairs + kept)

    def direction(self, precondition: Operator, gradient: jax.Array) -> jax.Array:
        """The step (N,) from a gradient (N,), by the two-loop recursion."""
        count = jnp.minimum(self.num_pairs, _PAIRS)

        def pair(age: jax.Array) -> tuple[jax.Array, jax.Array]:
            slot = (self.num_pairs - 1 - age) % _SLOTS
            return Sequential.at(self.moves, slot), Sequential.at(self.changes, slot)

        def remove(age: jax.Array, state: tuple) -> tuple:
            (vector, alphas), (move, change) = state, pair(age)
            alpha = dot(move, vector)
            return vector - alpha * change, Sequential.put(alphas, age, alpha)

        def restore(index: jax.Array, vector: jax.Array) -> jax.Array:
            move, change = pair(age := count - 1 - index)
            return vector + (Sequential.at(alphas, age) - dot(change, vector)) * move

        start = -gradient, jnp.zeros(_PAIRS, self.moves.dtype)
        vector, alphas = lax.fori_loop(0, count, remove, start)
        return lax.fori_loop(0, count, restore, precondition(vector))
