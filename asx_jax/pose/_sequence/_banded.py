"""Problems that are banded in time: positive definite systems, and the cheapest path of states.

Each of F frames has n unknowns, which meet those of the two frames on either side, and g unknowns
that meet every frame's. The frames form blocks of m unknowns, and a block Cholesky factorisation
eliminates those in rounds. Each block has two neighbours left when its turn comes, in either of
two orders: cyclic reduction, of logarithmic depth, or on a CPU, one frame after another.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from asx_jax._linalg import cholesky_and_inverse, dot, einsum
from asx_jax._runtime import resize

# Cyclic reduction does several times the arithmetic, which a CPU cannot hide.
_ORDERS = {"cpu": "serial", "default": "cyclic"}


class BlockRow(NamedTuple):
    """One frame's blocks of the matrix. The shared unknowns' block is the sum of all frames'."""

    own: jax.Array  # (n + g, n + g): its unknowns and then the shared ones, against the same
    previous: jax.Array  # (n, n): its unknowns against those of the frame before
    second: jax.Array  # (n, n): against those of the frame before that


class BandedFactor(NamedTuple):
    """The Cholesky factor, as a back substitution of R rounds of B blocks.

    The platform is not known until compiling, so there is an entry for each order. The other
    platform's holds zeros, and the compiler drops it.
    """

    inverses: dict[str, jax.Array]  # (R, B, m, m): of the factor's diagonal blocks
    gains: dict[str, jax.Array]  # (R, B, m, 2 m + g): of a block, in its neighbours and the shared
    corner: jax.Array  # (g, g): the inverse of the factor's last diagonal block


class _Fronts(NamedTuple):
    """The indices (R, B) of each round's blocks and of what they meet, from the last round back."""

    block: jax.Array
    later: jax.Array  # of its two neighbours
    earlier: jax.Array
    to_later: jax.Array  # among the links: that of blocks i > j is at i + j + 2, with i's rows
    to_earlier: jax.Array
    between: jax.Array  # the two neighbours


class _Ordering(NamedTuple):
    """An order of elimination. A last, spare block stands for any that is missing."""

    name: str
    span: int  # frames in a block
    num_blocks: int  # with the spare one
    fronts: _Fronts

    def oriented(self, links: jax.Array) -> jax.Array:
        """Links (B, m, m) to the later neighbour, turned from or to the eliminated block's rows."""
        return links.mT if self.name == "cyclic" else links


def _ordering(name: str, num_frames: int) -> _Ordering:
    span = 2 if name == "cyclic" else 1  # pairs of frames make the matrix block tridiagonal
    spare = -(-num_frames // span)
    if name == "cyclic":
        # Rounds of one width share a loop's code. At this one, there are at most twice as many as
        # levels, and at most half of their work is idle.
        strides = 2 ** np.arange(spare.bit_length())
        width, levels = -(-spare // len(strides)), []
        for stride in strides:
            block = np.arange(stride - 1, spare, 2 * stride)
            level = np.stack([block, block + stride, block - stride])
            levels.append(np.pad(level, ((0, 0), (0, -len(block) % width)), constant_values=-1))
        blocks = np.hstack(levels[::-1]).reshape(3, -1, width)
    else:
        blocks = np.arange(spare)[:, None] - np.arange(3)[:, None, None]
    real, (i, j) = (blocks >= 0) & (blocks < spare), np.triu_indices(3, 1)
    links = np.where(real[i] & real[j], blocks[i] + blocks[j] + 2, 2 * spare)
    indices = np.concatenate([np.where(real, blocks, spare), links]).astype(np.int32)
    return _Ordering(name, span, spare + 1, _Fronts(*indices))


def _in_platforms_order(f: Callable[[_Ordering], Any], num_frames: int) -> Any:
    ways = {on: functools.partial(f, _ordering(name, num_frames)) for on, name in _ORDERS.items()}
    return lax.platform_dependent(**ways)


def _put(array: jax.Array, index: jax.Array, blocks: jax.Array) -> jax.Array:
    """`array.at[index].set(blocks)`. For one block, a scatter's bounds check would slow a CPU."""
    if len(index) > 1:
        return array.at[index].set(blocks)
    return lax.dynamic_update_slice_in_dim(array, blocks, index[0], 0, allow_negative_indices=False)


def zeros(num_frames: int, n: int, g: int, dtype: DTypeLike) -> BandedFactor:
    """A factor of zeros, to start a loop from."""
    inverses, gains = {}, {}
    for order in (_ordering(name, num_frames) for name in _ORDERS.values()):
        rounds, m = order.fronts.block.shape, order.span * n
        inverses[order.name] = jnp.zeros((*rounds, m, m), dtype)
        gains[order.name] = jnp.zeros((*rounds, m, 2 * m + g), dtype)
    return BandedFactor(inverses, gains, jnp.zeros((g, g), dtype))


def inverse_factor(matrix: jax.Array) -> jax.Array:
    """The inverse of the Cholesky factor of one matrix (m, m)."""
    return cholesky_and_inverse(matrix[None])[1][0]


def factorize(
    block_row: Callable[[Any], BlockRow], frames: Any, damping: jax.Array
) -> BandedFactor:
    """Factor the matrix whose rows `block_row` builds, its diagonal scaled by `1 + damping`."""

    @jax.jit  # so that the two orders trace it once
    def damped(frame: Any) -> BlockRow:
        row = block_row(frame)
        return row._replace(
            own=row.own * (1 + damping * jnp.eye(len(row.own), dtype=row.own.dtype))
        )

    row = jax.eval_shape(damped, jax.tree.map(lambda leaf: leaf[0], frames))
    num_frames, n = len(jax.tree.leaves(frames)[0]), row.previous.shape[0]
    empty = zeros(num_frames, n, row.own.shape[0] - n, row.own.dtype)

    def run(order: _Ordering) -> BandedFactor:
        if order.name == "cyclic":
            corner, (inverses, gains) = _cyclic_reduction(order, jax.vmap(damped)(frames))
        else:
            corner, (inverses, gains) = _frame_by_frame(damped, frames, n, empty.corner)
        found = empty.inverses | {order.name: inverses}, empty.gains | {order.name: gains}
        return BandedFactor(*found, inverse_factor(corner))

    return _in_platforms_order(run, num_frames)


def _eliminate(pivot: jax.Array, beside: jax.Array) -> tuple[jax.Array, tuple]:
    """What blocks (B, m, m) with the rows `beside` them take from the rest, and their factor."""
    inverse = cholesky_and_inverse(pivot)[1]
    whitened = dot(inverse, beside)
    return dot(whitened.mT, whitened), (inverse, dot(-inverse.mT, whitened))


def _frame_by_frame(
    block_row: Callable[[Any], BlockRow], frames: Any, n: int, corner: jax.Array
) -> tuple[jax.Array, tuple]:
    """The shared block's Schur complement, and the rounds. It never holds the whole matrix."""

    def one_round(state: tuple, frame: Any) -> tuple[tuple, tuple]:
        # What the later frames take from this one's row, and from that of the frame before.
        (near, far, corner), row = state, block_row(frame)
        near = jnp.hstack([row.own[:n, :n], row.previous, row.own[:n, n:]]) - near
        beside = jnp.hstack([near[:, n : 2 * n], row.second, near[:, 2 * n :]])
        (taken,), factor = _eliminate(near[None, :, :n], beside[None])
        near = taken[:n] + jnp.hstack([far[:, :n], jnp.zeros_like(row.second), far[:, n:]])
        corner += row.own[n:, n:] - taken[2 * n :, 2 * n :]
        return (near, taken[n : 2 * n, n:], corner), factor

    near, far = (jnp.zeros((n, k * n + len(corner)), corner.dtype) for k in (2, 1))
    (*_, corner), factor = lax.scan(one_round, (near, far, corner), frames, reverse=True)
    return corner, factor


def _cyclic_reduction(order: _Ordering, rows: BlockRow) -> tuple[jax.Array, tuple]:
    """The same, for all the frames' stacked `rows`."""
    num_frames, n, _ = rows.previous.shape
    m, corner, size = 2 * n, rows.own[:, n:, n:].sum(axis=0), 2 * order.num_blocks
    rows = jax.tree.map(lambda leaf: resize(leaf, (size,)), rows)
    own = rows.own[:, :n].at[num_frames:, :, :n].set(jnp.eye(n, dtype=corner.dtype))
    previous, second, nothing = rows.previous, rows.second, jnp.zeros_like(rows.second[::2])
    top, bottom = [own[::2, :, :n], previous[1::2].mT, own[::2, :, n:]], [previous[1::2], own[1::2]]
    links = jnp.block([[second[::2], previous[::2]], [nothing, second[1::2]]])
    links = lax.collapse(jnp.stack([jnp.zeros_like(links), links], axis=1), 0, 2)

    def one_round(matrix: tuple, at: _Fronts) -> tuple[tuple, tuple]:
        own, links, corner = matrix
        pivot, border = jnp.split(own[at.block], [m], axis=2)
        beside = jnp.dstack([links[at.to_later].mT, links[at.to_earlier], border])
        taken, factor = _eliminate(pivot, beside)
        later, earlier, shared = slice(m), slice(m, 2 * m), slice(2 * m, None)
        for index, part in ((at.later, later), (at.earlier, earlier)):
            change = jnp.dstack([taken[:, part, part], taken[:, part, shared]])
            own = _put(own, index, own[index] - change)
        links = _put(links, at.between, -taken[:, later, earlier])
        return (own, links, corner - taken[:, shared, shared].sum(axis=0)), factor

    (*_, corner), factor = lax.scan(
        one_round, (jnp.block([top, bottom]), links, corner), order.fronts, reverse=True
    )
    return corner, factor


def solve(
    factor: BandedFactor, frames: jax.Array, shared: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The solution (F, n) and (g,), for a right-hand side of those shapes."""

    def forward(right: tuple, row: tuple) -> tuple[tuple, None]:
        (x, shared), (at, gain), m = right, row, right[0].shape[1]
        later, earlier, rest = jnp.split(einsum("bi,bij->bj", x[at.block], gain), [m, 2 * m], 1)
        x = _put(x, at.later, x[at.later] + later)
        return (_put(x, at.earlier, x[at.earlier] + earlier), shared + rest.sum(axis=0)), None

    def backward(shared: jax.Array, x: jax.Array, row: tuple) -> tuple[jax.Array, None]:
        at, gain, alone = row
        known = jnp.hstack([x[at.later], x[at.earlier], lax.broadcast(shared, at.block.shape)])
        return _put(x, at.block, alone + einsum("bij,bj->bi", gain, known)), None

    def run(order: _Ordering) -> tuple[jax.Array, jax.Array]:
        inverses, rows = factor.inverses[order.name], (order.fronts, factor.gains[order.name])
        x = jnp.pad(frames, ((0, order.span * order.num_blocks - len(frames)), (0, 0)))
        x = x.reshape(order.num_blocks, -1)
        (x, rest), _ = lax.scan(forward, (x, shared), rows, reverse=True)
        rest = dot(dot(factor.corner, rest), factor.corner)
        white = einsum("rbij,rbj->rbi", inverses, x[order.fronts.block])
        alone = einsum("rbi,rbij->rbj", white, inverses)
        x = lax.scan(functools.partial(backward, rest), jnp.zeros_like(x), (*rows, alone))[0]
        return x.reshape(-1, frames.shape[1])[: len(frames)], rest

    return _in_platforms_order(run, len(frames))


def inverse_diagonal(factor: BandedFactor) -> jax.Array:
    """The frames' diagonal blocks (F, n, n) of the inverse matrix, by Takahashi's recursion.

    A draw with that covariance is the back substitution of white noise. So a block's covariances
    follow from its neighbours', and are kept where the matrix kept its entries.
    """
    num_frames, _, n, _ = factor.inverses["serial"].shape
    corner = dot(factor.corner.T, factor.corner)

    def substitute(order: _Ordering, covariance: tuple, row: tuple) -> tuple[tuple, None]:
        (own, links), (at, inverse, gain) = covariance, row
        m, between = own.shape[1], links[at.between]
        later, later_shared = jnp.split(own[at.later], [m], axis=2)
        earlier, earlier_shared = jnp.split(own[at.earlier], [m], axis=2)
        known = [
            [later, between, later_shared],
            [between.mT, earlier, earlier_shared],
            [later_shared.mT, earlier_shared.mT, lax.broadcast(corner, at.block.shape)],
        ]
        cross = dot(gain, jnp.block(known))
        block = dot(inverse.mT, inverse) + dot(cross, gain.mT)
        # Adding a transpose keeps it symmetric: rounding's skew part would grow unchecked.
        own = _put(own, at.block, jnp.dstack([(block + block.mT) / 2, cross[..., 2 * m :]]))
        links = _put(links, at.to_later, order.oriented(cross[..., :m]))
        return (own, _put(links, at.to_earlier, cross[..., m : 2 * m])), None

    def run(order: _Ordering) -> jax.Array:
        rows = order.fronts, factor.inverses[order.name], factor.gains[order.name]
        m = order.span * n
        shapes = (order.num_blocks, m, m + len(corner)), (2 * order.num_blocks, m, m)
        start = tuple(jnp.zeros(shape, corner.dtype) for shape in shapes)
        own, _ = lax.scan(functools.partial(substitute, order), start, rows)[0]
        blocks = [own[:, at : at + n, at : at + n] for at in range(0, m, n)]
        return jnp.stack(blocks, axis=1).reshape(-1, n, n)[:num_frames]

    return _in_platforms_order(run, num_frames)


def viterbi(cost: jax.Array) -> jax.Array:
    """The states (F,) of least total cost, by two associative scans that double their reach.

    `lax.associative_scan` would compile each level by itself.

    Args:
        cost: Shape (F, S, S): of reaching the last axis's state at each frame, from the middle
            axis's state at the frame before.
    """
    frame = jnp.arange(len(cost), dtype=jnp.int32)
    strides = 2 ** jnp.arange(len(cost).bit_length(), dtype=jnp.int32)

    def extend(runs: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
        joined = jnp.min(runs[frame - stride][..., None] + runs[:, None], axis=2)
        runs = jnp.where((frame >= stride)[:, None, None], joined, runs)
        return runs - runs.min(axis=(1, 2), keepdims=True), None  # small sums round less

    def follow(origins: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
        return origins[frame[:, None], origins[jnp.minimum(frame + stride, frame[-1])]], None

    # The least cost of ending in each state; then the best state, given the next frame's.
    total = lax.scan(extend, cost, strides)[0].min(axis=1)
    origins = lax.argmin(total[..., None] + jnp.pad(cost[1:], ((0, 1), (0, 0), (0, 0))), 1, "int32")
    return lax.scan(follow, origins, strides)[0][:, 0]
