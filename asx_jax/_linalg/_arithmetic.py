"""Products at full precision, and lengths that are safe at zero."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array = TypeVar("Array", np.ndarray, jax.Array)

# The default is bfloat16 on a TPU and TF32 on a GPU. Either would wreck the solver.
dot = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


def norm(vectors: jax.Array) -> jax.Array:
    """The lengths (...,) of vectors (..., d), without overflow, and with gradient 0 at 0."""
    largest = jax.lax.stop_gradient(jnp.abs(vectors).max(axis=-1))
    zero = largest == 0
    squared = jnp.sum((vectors / jnp.where(zero, 1, largest)[..., None]) ** 2, axis=-1)
    return largest * jnp.sqrt(jnp.where(zero, 1, squared))


def divide(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """The quotient, or 0 where the denominator is 0, with no NaN in value or gradient."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def relative(weight: Array, largest: Array) -> Array:
    """Weights as fractions of the `largest`, so that their sums stay finite; 0 if that is 0.

    Huge ones are shrunk first, since XLA may take a divisor's reciprocal, or merge it with another.
    """
    huge = (largest > 2.0**64).astype(weight.dtype)
    shrink = (1 - huge) + huge * 2.0**-64
    return shrink * weight / (shrink * largest + (largest == 0).astype(weight.dtype))
