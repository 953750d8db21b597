"""The objective's Gauss-Newton matrix, which is banded in time, and the covariance from it."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from asx_jax._linalg import dot, einsum
from asx_jax.pose._sequence import _banded
from asx_jax.pose._sequence._objective import (
    Problem,
    Squares,
    Unknowns,
    joints_of,
    local_costs,
    motion_forms,
    residuals,
    shared_precision,
    squares,
)

# A compressed bone buckles, which would make the matrix indefinite. So this share of
# its force counts as tension instead, and every bone has some, in standard deviations.
_PUSH, _LEAST_TENSION = 0.5, 0.05
_RIDGE = 1e-4  # what nothing determines has a standard deviation of 100 radii


def gauss_newton(
    problem: Problem, x: Unknowns, blur: jax.Array, damping: jax.Array
) -> _banded.Factor:
    """The factored Hessian of the squares, each linearised and at its present weight."""
    weight = jax.grad(lambda s: 2 * local_costs(problem, s, blur).sum())(squares(problem, x))
    bands = _motion_bands(problem, weight).at[:, 0].add(_tension(problem, x, weight.stretch))
    (count, n), dtype = x.frames.shape, x.frames.dtype
    precisions = problem.body.precisions
    weight = weight._replace(pose=dot(weight.pose, precisions.reshape(len(precisions), -1)))
    shared = shared_precision(problem) / count

    def block_row(row: tuple[jax.Array, jax.Array, Squares, jax.Array]) -> _banded.BlockRow:
        frame, normals, weight, bands = row
        own, previous, second = (
            jnp.pad(jnp.kron(band, jnp.eye(3, dtype=dtype)), (0, 1)) for band in bands
        )
        own = block_diag(own + _RIDGE * jnp.eye(n, dtype=dtype), shared)
        own += _frame_block(problem, jnp.concatenate([frame, x.shared]), normals, weight)
        return _banded.BlockRow(own, previous, second)

    rows = x.frames, problem.seen.normals, weight, bands
    return _banded.factorize(block_row, rows, damping)


def _frame_block(problem: Problem, x: jax.Array, normals: jax.Array, weight: Squares) -> jax.Array:
    """`J.T @ W @ J` in one frame's unknowns and the shared ones. `weight.pose` is a flat matrix."""
    n = problem.body.mean.size + 1
    jacobian = jax.jacfwd(lambda x: residuals(problem, x[n:], x[:n], normals))(x)
    weighted = jacobian._replace(
        image=weight.image[:, :, None, None] * jacobian.image,
        pose=dot(weight.pose.reshape(n - 1, n - 1), jacobian.pose),
        stretch=weight.stretch[:, None] * jacobian.stretch,
        pitch=weight.pitch[:, None] * jacobian.pitch,
    )
    left, right = (
        jnp.vstack([r.reshape(-1, len(x)) for r in each]) for each in (jacobian, weighted)
    )
    return dot(left.T, right)


def _motion_bands(problem: Problem, weight: Squares) -> jax.Array:
    """Shape (F, 3, J, J): how a coordinate meets itself, and the same one and two frames before."""
    bend = einsum("fk,kij->fij", weight.bend, motion_forms(problem.body))
    step = weight.step[:, None, None] * jnp.eye(bend.shape[1], dtype=bend.dtype)[None]
    next_bend, last_bend, next_step = (
        jnp.roll(bend, -1, 0),
        jnp.roll(bend, -2, 0),
        jnp.roll(step, -1, 0),
    )
    own = bend + 4 * next_bend + last_bend + step + next_step
    return jnp.stack([own, -2 * (bend + next_bend) - step, bend], axis=1)


def _tension(problem: Problem, x: Unknowns, weight: jax.Array) -> jax.Array:
    """Shape (F, J, J): how the bones resist turning, which linearising their lengths leaves out.

    Without it, steps overshoot in depth wherever a limb lies across the view.
    """
    lengths = problem.anatomy.bones_of(joints_of(x.frames))[1]
    stretch = lengths - problem.subject_at(x.shared).lengths[None]
    force = weight * jnp.maximum(stretch, -_PUSH * stretch) + _LEAST_TENSION * jnp.sqrt(weight)
    incidence = problem.anatomy.incidence.astype(lengths.dtype)
    return einsum("fb,bi,bj->fij", force / jnp.maximum(lengths, 0.01), incidence, incidence)


def covariances(factor: _banded.Factor) -> tuple[jax.Array, jax.Array]:
    """The Laplace covariances of joints about their centroid (F, J, 3, 3), and of it (F, 3, 3)."""

    def split(block: jax.Array) -> tuple[jax.Array, jax.Array]:
        count = len(block) // 3
        joints = block[:-1, :-1].reshape(count, 3, count, 3)
        with_centroid = joints.mean(axis=2)
        centroid = with_centroid.mean(axis=0)
        own = jnp.moveaxis(jnp.diagonal(joints, axis1=0, axis2=2), 2, 0)
        return own - with_centroid - with_centroid.mT + centroid[None], centroid

    return jax.vmap(split)(_banded.inverse_diagonal(factor))
