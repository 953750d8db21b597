"""Cholesky factors of many small matrices, with their inverses.

`jax.lax.linalg` would call LAPACK on a CPU. There two batched calls at once can wait for each
other's threads for ever (jaxlib 0.10.2), and OpenBLAS's idle threads halve the speed of `lift`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg._arithmetic import dot
from asx_jax._linalg._tangents import with_tangents

Factors = tuple[jax.Array, jax.Array]

_LARGEST_ELIMINATED = 20  # beyond this size, matrix products do the work faster


def cholesky_and_inverse(matrices: jax.Array) -> Factors:
    """For matrices (T, m, m), the lower factors L with `L @ L.T = matrix`, and their inverses."""
    return with_tangents(_tangents, _factorize(lax.stop_gradient(matrices)), matrices)


def _tangents(factors: Factors, _: jax.Array, d_matrices: jax.Array) -> Factors:
    lower, inverse = factors
    change = dot(dot(inverse, d_matrices), inverse.mT)
    size, dtype = lower.shape[-1], lower.dtype
    change *= (jnp.tri(size, dtype=dtype) - jnp.eye(size, dtype=dtype) / 2)[None]
    return dot(lower, change), -dot(change, inverse)


@jax.custom_batching.custom_vmap
def _factorize(matrices: jax.Array) -> Factors:
    return _by_halves(matrices)


@_factorize.def_vmap
def _as_more_matrices(_: int, __: object, matrices: jax.Array) -> tuple[Factors, tuple[bool, bool]]:
    """A caller's `vmap` lengthens the one axis of matrices, and so fills the vector lanes."""
    lower, inverse = _factorize(lax.collapse(matrices, 0, 2))
    return (lower.reshape(matrices.shape), inverse.reshape(matrices.shape)), (True, True)


def _by_halves(matrices: jax.Array) -> Factors:
    size = matrices.shape[-1]
    if size <= _LARGEST_ELIMINATED:
        return _by_elimination(matrices)
    half = size // 2
    top, top_inverse = _by_halves(matrices[:, :half, :half])
    left = dot(matrices[:, half:, :half], top_inverse.mT)
    bottom, bottom_inverse = _by_halves(matrices[:, half:, half:] - dot(left, left.mT))
    left_inverse, zeros = -dot(bottom_inverse, dot(left, top_inverse)), jnp.zeros_like(left.mT)
    lower = jnp.block([[top, zeros], [left, bottom]])
    return lower, jnp.block([[top_inverse, zeros], [left_inverse, bottom_inverse]])


def _by_elimination(matrices: jax.Array) -> Factors:
    """Gaussian elimination, which records its row operations in the entries that it clears."""
    size = matrices.shape[-1]
    row, column = (lax.broadcasted_iota(jnp.int32, (size, size, 1), axis) for axis in (0, 1))

    def clear(pivot: jax.Array, table: jax.Array) -> jax.Array:
        pivot_row = lax.dynamic_index_in_dim(table, pivot, 0)
        multiple = lax.dynamic_index_in_dim(table, pivot, 1)
        multiple /= lax.dynamic_index_in_dim(pivot_row, pivot, 1)
        cleared = jnp.where(column == pivot, -multiple, table - multiple * pivot_row)
        return jnp.where(row > pivot, cleared, table)

    # The matrices lie along the last axis, where the vector lanes are.
    table = lax.fori_loop(np.int32(0), np.int32(size - 1), clear, jnp.moveaxis(matrices, 0, 2))
    scale = lax.rsqrt(jnp.where(row == column, table, 0).sum(axis=1, keepdims=True))
    upper = scale * jnp.where(column >= row, table, 0)
    inverse = scale * jnp.where(column < row, table, (column == row).astype(table.dtype))
    return upper.T, jnp.moveaxis(inverse, 2, 0)
