"""Symmetric positive definite systems that are banded in time, with a few shared unknowns.

Each of F frames has n unknowns, which meet those of the two frames on either side, and g unknowns
that meet every frame's. Factoring, solving and inverting the diagonal all take time linear in F.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from asx_jax._linalg import dot, einsum
from asx_jax._runtime import resize
from asx_jax.projection import Ops, for_each_row, whole_lanes

Frame = TypeVar("Frame")


class BlockRow(NamedTuple):
    """One frame's blocks of the matrix.

    Attributes:
        own: Shape (n + g, n + g): its unknowns and then the shared ones, against the same. The
            matrix's shared block is the sum of all the frames'.
        previous: Shape (n, n): its unknowns against those of the frame before.
        second: Shape (n, n): against those of the frame before that.
    """

    own: jax.Array
    previous: jax.Array
    second: jax.Array


class Factor(NamedTuple):
    """The block Cholesky factor L.

    Attributes:
        inverse: Shape (F, n, n): the inverses of its diagonal blocks.
        bands: Shape (F, n, 2 n): those times the blocks (f, f - 1) and (f, f - 2), so that a
            substitution takes one product for each frame.
        border: Shape (F, n, g): the transposed blocks of its last row.
        corner: Shape (g, g): the inverse of its last diagonal block.
    """

    inverse: jax.Array
    bands: jax.Array
    border: jax.Array
    corner: jax.Array


def zeros(num_frames: int, n: int, g: int, dtype: DTypeLike) -> Factor:
    """A factor of zeros, to start a loop from."""
    blocks = (jnp.zeros((num_frames, n, width), dtype) for width in (n, 2 * n, g))
    return Factor._make([*blocks, jnp.zeros((g, g), dtype)])


def factorize(block_row: Callable[[Frame], BlockRow], frames: Frame, damping: jax.Array) -> Factor:
    """Factor the matrix whose rows `block_row` builds, its diagonal scaled by `1 + damping`."""
    shapes = jax.eval_shape(block_row, jax.tree.map(lambda leaf: leaf[0], frames))
    n, dtype = shapes.previous.shape[0], shapes.own.dtype
    g = shapes.own.shape[0] - n

    def eliminate(carry: tuple, frame: Frame) -> tuple[tuple, tuple]:
        (inverse1, border1), (inverse2, border2), previous1 = carry
        row = block_row(frame)
        own = row.own * (1 + damping * jnp.eye(n + g, dtype=dtype))
        second = dot(row.second, inverse2.T)
        previous = dot(row.previous - dot(second, previous1.T), inverse1.T)
        rest = own[:n] - dot(previous, jnp.hstack([previous.T, border1]))
        rest -= dot(second, jnp.hstack([second.T, border2]))
        inverse = inverse_factor(rest[:, :n])
        border = dot(inverse, rest[:, n:])
        bands = jnp.hstack([dot(inverse, previous), dot(inverse, second)])
        carry = (inverse, border), (inverse1, border1), previous
        return carry, (inverse, bands, border, own[n:, n:])

    nothing = jnp.zeros((n, n), dtype), jnp.zeros((n, g), dtype)
    *blocks, corners = lax.scan(eliminate, (nothing, nothing, nothing[0]), frames)[1]
    border = lax.collapse(blocks[2], 0, 2)
    return Factor._make([*blocks, inverse_factor(corners.sum(axis=0) - dot(border.T, border))])


def inverse_factor(matrix: jax.Array) -> jax.Array:
    """The inverse of one symmetric matrix's Cholesky factor. It has no derivative.

    `cholesky_and_inverse` is vectorised across matrices, and is slow for a few.
    """
    return for_each_row(_eliminate, (), matrix[None], schedule="auto", footprint=3 * matrix.size)[0]


def _eliminate(ops: Ops, _: tuple, matrix: jax.Array) -> jax.Array:
    """Gaussian elimination by rows, which leaves each row operation in the entry that it clears."""
    size = len(matrix)
    index = lax.iota(jnp.int32, whole_lanes(size))
    # At this scale no pivot exceeds 1, so adding 1 to it loses nothing.
    scale = resize(lax.rsqrt(jnp.where(np.eye(size, dtype=bool), matrix, 0).sum(0)), index.shape)
    matrix = resize(matrix, (size, len(index)))

    def extend(pivot: jax.Array, tables: tuple) -> tuple:
        table, inverse = tables
        row = ops.at(matrix, pivot) * scale * ops.at(scale, pivot)
        row -= ops.sum_rows(lambda above: ops.at(above, pivot) * above, pivot, table)
        unit, root = (index == pivot).astype(row.dtype), lax.rsqrt(ops.at(row, pivot))
        operations = root * scale * jnp.where(index < pivot, row, unit)
        return ops.put(table, pivot, root * (row + unit)), ops.put(inverse, pivot, operations)

    start = (jnp.zeros_like(matrix),) * 2
    return lax.fori_loop(np.int32(0), np.int32(size), extend, start)[1][:, :size]


def solve(factor: Factor, frames: jax.Array, shared: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The solution (F, n) and (g,), for a right-hand side of those shapes."""
    n = frames.shape[1]
    start = jnp.zeros_like(frames, shape=2 * n)

    def forward(before: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        x = row[1] - dot(row[0], before)
        return jnp.concatenate([x, before[:n]]), x

    def backward(owed: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        x = row[1] - owed[:n]
        return jnp.pad(owed[n:], (0, n)) + dot(x, row[0]), x

    half = einsum("fij,fj->fi", factor.inverse, frames)
    half = lax.scan(forward, start, (factor.bands, half))[1]
    shared = dot(factor.corner, shared - einsum("fn,fng->g", half, factor.border))
    shared = dot(shared, factor.corner)
    half -= dot(factor.border, shared)
    whole = lax.scan(backward, start, (factor.bands, half), reverse=True)[1]
    return einsum("fi,fij->fj", whole, factor.inverse), shared


def inverse_diagonal(factor: Factor) -> jax.Array:
    """The frames' diagonal blocks (F, n, n) of the inverse matrix, by Takahashi's recursion.

    A draw with that covariance is `solve`'s backward substitution of white noise. What is carried
    is the covariance of the terms that later frames owe to the next two equations, and their
    response to the shared unknowns' noise.
    """
    n, g = factor.border.shape[1:]
    dtype = factor.border.dtype

    def step(carry: tuple, row: tuple) -> tuple[tuple, jax.Array]:
        (owed, owed_response), (inverse, bands, border) = carry, row
        own = jnp.eye(n, dtype=dtype) + owed[:n, :n]
        response = -dot(border, factor.corner.T) - owed_response[:n]
        covariance = dot(inverse.T, dot(own + dot(response, response.T), inverse))
        half = dot(bands.T, dot(own, bands) / 2 - jnp.pad(owed[:n, n:], ((0, 0), (0, n))))
        # Adding a transpose keeps it symmetric: rounding's skew part would grow unchecked.
        owed = jnp.pad(owed[n:, n:], (0, n)) + (half + half.T)
        owed_response = jnp.pad(owed_response[n:], ((0, n), (0, 0))) + dot(bands.T, response)
        return (owed, owed_response), (covariance + covariance.T) / 2

    start = jnp.zeros((2 * n, 2 * n), dtype), jnp.zeros((2 * n, g), dtype)
    return lax.scan(step, start, factor[:3], reverse=True)[1]
