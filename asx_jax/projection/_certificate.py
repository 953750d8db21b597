"""When each stage's answer may be called optimal. docs/exactness.md states what that promises."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax.projection._frame import Foot, extended, perpendicular, toward
from asx_jax.projection._ops import Ops
from asx_jax.projection._wolfe import Evidence, Solution

WEIGHT_TOLERANCE = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-8}
POINT_TOLERANCE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-11}
_MARGIN = 1.6  # errors of up to 1.25 times their estimate have been seen
_TWIN = 64  # vertices within this many rounding errors of each other are copies of one
_THIN = 5e-3  # beside a relative height below this, the rank of the vertices is not clear


def score_error(width: int, length: jax.Array) -> jax.Array:
    """How far rounding moves a score, for a point at `length` from the centre, in hull units."""
    return jnp.finfo(length.dtype).eps * (0.5 + math.sqrt(width) / 16) * (1 + length)


def reaches(ops: Ops, residual: jax.Array, spread: jax.Array) -> jax.Array:
    """Whether in every column a residual (d,) is negligible beside the sizes of its terms."""
    return ~ops.any(~(jnp.abs(residual) <= POINT_TOLERANCE[residual.dtype] * spread))


def is_certain(
    ops: Ops, solution: Solution, evidence: Evidence, width: int, length: jax.Array
) -> jax.Array:
    """Whether errors in the scores can neither have changed the support nor moved a weight far.

    The scores of the support would be level, and the weights sum to 1, so what they are off by is
    measured, and added to the rounding of the inner products. The inverse Gram matrix of the
    support carries that to the weights. Every other vertex must lie clearly below the level.
    """
    used = lax.iota(jnp.int32, len(solution.indices)) < solution.size
    uneven = ops.max(jnp.where(used, jnp.abs(evidence.own), 0))
    uneven += jnp.abs(1 - ops.sum(solution.weights))
    error = uneven + score_error(width, length)
    inverse = ops.sum_rows(jnp.square, solution.size - 1, evidence.factor)  # its diagonal
    largest = ops.max(inverse)
    steady = error * jnp.sqrt(largest * ops.sum(inverse)) <= WEIGHT_TOLERANCE[error.dtype]
    rivals = ops.sum((evidence.scores >= -error * (2 + jnp.sqrt(largest) / 2)).astype(jnp.int32))
    level = uneven <= 20 * jnp.finfo(error.dtype).eps * (1 + length)
    return level & steady & (rivals == solution.size)


class _Audit(NamedTuple):
    indices: jax.Array
    frame: jax.Array
    slot: jax.Array
    waiting: jax.Array  # (p,): 2 for the support, 1 for its rivals, and 0 once looked at
    residual: jax.Array  # (d,): the part of the point's that the frame does not span
    variance: jax.Array  # (slots,): of the weights
    dependent: jax.Array
    thin: jax.Array


def weights_are_determined(
    ops: Ops, vertices: jax.Array, mask: jax.Array, solution: Solution, frame: jax.Array, last: Foot
) -> jax.Array:
    """Whether rounding leaves each weight within the tolerance, given the point's perpendicular.

    The frame is built again, over the support and over each rival that rounding may have kept out,
    and the error of each row's score is carried to the weights. A vertex that depends on the others
    makes the weights a matter of choice. It is passed over, provided that the rank is clear.
    """
    indices, weights, *_ = solution
    eps, slots = jnp.finfo(weights.dtype).eps, lax.iota(jnp.int32, len(indices))
    residual, error = last.height * last.normal, last.error
    edges = vertices - ops.at(vertices, indices[0])[None]
    bounds = 8 * len(error) * ops.max(jnp.abs(edges))
    rivals = ops.sum(edges * (residual / ops.max(error))[None]) >= -bounds
    everyone = lax.iota(jnp.int32, len(vertices))
    in_support = ops.any((everyone[:, None] == indices[None]) & (weights > 0)[None])

    def look(audit: _Audit) -> _Audit:
        index = ops.argmax(audit.waiting)
        vertex = ops.at(vertices, index)
        foot = perpendicular(ops, vertices, audit.indices, audit.frame, audit.slot, vertex)
        given = eps * ops.sum(jnp.abs(foot.normal * vertex))  # the rounding of its coordinates
        twin = foot.height_error <= eps * _TWIN * given
        flat = twin | ~(
            foot.height > 4 * foot.height_error + given * ops.sum(jnp.abs(foot.weights))
        )

        # The weight that the vertex would gain, and the standard error of that.
        height = jnp.where(flat, 1, foot.height)
        score = ops.sum(audit.residual * foot.normal)
        gain, rest = score / height, audit.residual - score * foot.normal
        noise = error * jnp.abs(foot.normal) + jnp.abs(rest) * (foot.error / height)
        spread = jnp.sqrt(ops.sq_length(noise / height))
        kept = ~flat & ~(gain < -4 * spread)
        shift = jnp.where(kept, (jnp.maximum(gain, 0) + spread) * toward(audit.slot, foot), 0)
        return _Audit(
            indices=jnp.where(slots == audit.slot, index, audit.indices),
            frame=extended(ops, audit.frame, audit.slot, foot),
            slot=audit.slot + kept.astype(jnp.int32),
            waiting=jnp.where(everyone == index, 0, audit.waiting),
            residual=jnp.where(kept, rest, audit.residual),
            variance=audit.variance + shift * shift,
            dependent=audit.dependent | (flat & ~twin),
            thin=audit.thin | (~flat & (eps * foot.height < _THIN * foot.height_error)),
        )

    waiting = mask & (everyone != indices[0]) & (rivals | in_support)
    priority = jnp.where(waiting, 1 + in_support.astype(weights.dtype), 0)
    no, one = solution.size < 0, jnp.ones_like(solution.size)
    audit = _Audit(indices, frame, one, priority, residual, jnp.zeros_like(weights), no, no)
    audit = lax.while_loop(lambda audit: ops.max(audit.waiting) > 0, look, audit)
    steady = _MARGIN**2 * ops.max(jnp.abs(audit.variance)) <= WEIGHT_TOLERANCE[weights.dtype] ** 2
    return steady & ~(audit.dependent & audit.thin)
