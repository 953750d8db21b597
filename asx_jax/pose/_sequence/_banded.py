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
from asx_jax.projection import Sequential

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
        previous: Shape (F, n, n): the blocks (f, f - 1).
        second: Shape (F, n, n): the blocks (f, f - 2).
        border: Shape (F, n, g): the transposed blocks of its last row.
        corner: Shape (g, g): the inverse of its last diagonal block.
    """

    inverse: jax.Array
    previous: jax.Array
    second: jax.Array
    border: jax.Array
    corner: jax.Array


def zeros(num_frames: int, n: int, g: int, dtype: DTypeLike) -> Factor:
    """A factor of zeros, to start a loop from."""
    square = jnp.zeros((num_frames, n, n), dtype)
    return Factor(
        square, square, square, jnp.zeros((num_frames, n, g), dtype), jnp.zeros((g, g), dtype)
    )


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
        carry = (inverse, border), (inverse1, border1), previous
        return carry, (inverse, previous, second, border, own[n:, n:])

    nothing = jnp.zeros((n, n), dtype), jnp.zeros((n, g), dtype)
    *blocks, corners = lax.scan(eliminate, (nothing, nothing, nothing[0]), frames)[1]
    corner = jnp.sum(corners - dot(blocks[3].mT, blocks[3]), axis=0)
    return Factor(*blocks, inverse_factor(corner))  # type: ignore[call-arg]


def inverse_factor(matrix: jax.Array) -> jax.Array:
    """The inverse of one symmetric matrix's Cholesky factor, by Gaussian elimination.

    Each turn is one outer product, which also leaves its row operation in the column that it
    clears. `cholesky_and_inverse` is vectorised across matrices, and is slow for a single one.
    """
    index, scale = lax.iota(jnp.int32, len(matrix)), lax.rsqrt(jnp.diag(matrix))
    unit = jnp.eye(len(matrix), dtype=matrix.dtype)

    def clear(pivot: jax.Array, table: jax.Array) -> jax.Array:
        row = Sequential.at(table, pivot)
        multiple = jnp.where(index > pivot, row / Sequential.at(row, pivot), 0)
        row += Sequential.at(unit, pivot)
        # Without the barrier, XLA would divide again for each entry, and copy the table.
        return table - jnp.outer(*lax.optimization_barrier((multiple, row)))

    table = matrix * jnp.outer(scale, scale)  # no pivot exceeds 1, so adding 1 loses nothing
    table = lax.fori_loop(np.int32(0), np.int32(len(matrix) - 1), clear, table)
    return jnp.outer(lax.rsqrt(jnp.diag(table)), scale) * (jnp.tril(table, -1) + unit)


def solve(factor: Factor, frames: jax.Array, shared: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The solution (F, n) and (g,), for a right-hand side of those shapes."""
    start = (jnp.zeros_like(frames[0]),) * 2

    def forward(carry: tuple, row: tuple) -> tuple[tuple, jax.Array]:
        inverse, previous, second, right = row
        x = dot(inverse, right - dot(previous, carry[0]) - dot(second, carry[1]))
        return (x, carry[0]), x

    def backward(carry: tuple, row: tuple) -> tuple[tuple, jax.Array]:
        inverse, previous, second, right = row
        x = dot(right - carry[0], inverse)
        return (carry[1] + dot(x, previous), dot(x, second)), x

    half = lax.scan(forward, start, (*factor[:3], frames))[1]
    shared = dot(factor.corner, shared - einsum("fn,fng->g", half, factor.border))
    shared = dot(shared, factor.corner)
    half -= dot(factor.border, shared)
    return lax.scan(backward, start, (*factor[:3], half), reverse=True)[1], shared


def inverse_diagonal(factor: Factor) -> jax.Array:
    """The frames' diagonal blocks (F, n, n) of the inverse matrix, by Takahashi's recursion.

    A draw x with that covariance solves `L.T @ x = z`, from the last frame to the first. What is
    carried is the covariance of the terms that later frames add to the next two equations, and
    their response to the shared unknowns' z.
    """
    n, g = factor.border.shape[1:]
    dtype = factor.border.dtype

    def step(carry: tuple, row: tuple) -> tuple[tuple, jax.Array]:
        (near, cross, far), (near_response, far_response) = carry
        inverse, previous, second, border = row
        covariance = dot(inverse.T, dot(jnp.eye(n, dtype=dtype) + near, inverse))
        covariance = (covariance + covariance.T) / 2  # rounding's skew part would grow unchecked
        with_far = -dot(inverse.T, cross)
        response = -dot(inverse.T, dot(border, factor.corner.T) + near_response)
        mixed, onward = dot(previous.T, with_far), dot(covariance, second)
        near = far + mixed + mixed.T + dot(previous.T, dot(covariance, previous))
        moments = near, dot(with_far.T, second) + dot(previous.T, onward), dot(second.T, onward)
        responses = far_response + dot(previous.T, response), dot(second.T, response)
        return (moments, responses), covariance + dot(response, response.T)

    start = (jnp.zeros((n, n), dtype),) * 3, (jnp.zeros((n, g), dtype),) * 2
    return lax.scan(step, start, factor[:4], reverse=True)[1]
