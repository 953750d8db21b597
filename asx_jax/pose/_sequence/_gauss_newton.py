"""The objective's Gauss-Newton matrix, which is banded in time, and the covariance from it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.linalg import block_diag

from asx_jax._linalg import cholesky_and_inverse, dot, einsum
from asx_jax.pose._sequence import _banded, _objective
from asx_jax.pose._sequence._body import incidence, limbs_of
from asx_jax.pose._sequence._objective import FrameConstants, Residuals, Squares, residuals, squares
from asx_jax.pose._sequence._problem import PLACES, RADIUS, TILTS, ClipProblem, Unknowns, joints_of

# A compressed bone buckles, which would make the matrix indefinite. So this share of
# its force counts as tension instead, and every bone has some, in standard deviations.
_PUSH, _LEAST_TENSION = 0.5, 0.05
_SHORTEST = 0.01  # radii: a shorter bone resists turning no more than this one
_RIDGE = 1e-4  # what nothing determines has a standard deviation of 100 radii
_PROBES = 8  # products with a penalty's Hessian, to estimate its size
_SETTLING_BLURS = 8.0, 3.0, 1.0, 1.0  # one for each step of `settled`


class GaussNewton(NamedTuple):
    """The factored matrix H, in which the radius is an unknown like any other.

    A caller's height makes it a function of every frame instead, which is not banded. It is one
    linear constraint `a @ step = 0`, and the solution under it needs only `inv(H) @ a`.
    """

    banded: _banded.BandedFactor
    tie: Unknowns  # inv(H) @ a, over the root of a @ inv(H) @ a; or 0 with no height
    kept: jax.Array  # (g,): 0 for the radius's unknown if a height replaces it, and otherwise 1

    @classmethod
    def zeros(cls, x: Unknowns) -> "GaussNewton":
        """To start a loop from."""
        (count, n), zeros = x.frames.shape, optax.tree.zeros_like(x)
        return cls(_banded.zeros(count, n, len(x.shared), x.shared.dtype), zeros, zeros.shared)

    @classmethod
    def of(cls, banded: _banded.BandedFactor, problem: ClipProblem, x: Unknowns) -> "GaussNewton":
        """The factor of H, with the problem's constraint, linearised at x."""

        def mismatch(x: Unknowns) -> jax.Array:
            return x.shared[RADIUS] - jnp.log(problem.subject_at(x).radius)

        def tied() -> Unknowns:
            normal = jax.grad(mismatch)(x)
            tie = Unknowns(*_banded.solve(banded, *normal))
            return optax.tree.scale(lax.rsqrt(_inner(normal, tie)), tie)

        tie = lax.cond(problem.is_scaled, tied, lambda: optax.tree.zeros_like(x))
        return cls(banded, tie, jnp.ones_like(x.shared).at[RADIUS].set(~problem.is_scaled))

    def solve(self, right: Unknowns) -> Unknowns:
        """The solution for a right-hand side."""
        right = right._replace(shared=self.kept * right.shared)
        step = Unknowns(*_banded.solve(self.banded, *right))
        step = optax.tree.add_scale(step, -_inner(self.tie, right), self.tie)
        return step._replace(shared=self.kept * step.shared)


def _inner(a: Unknowns, b: Unknowns) -> jax.Array:
    return jnp.sum(a.frames * b.frames) + jnp.sum(a.shared * b.shared)


class _Linearized(NamedTuple):
    """A caller's weighted residuals (m,), in the s spans that hold a frame, latest first."""

    frames: jax.Array  # (s, s, n, m): their transposed Jacobian in each frame of the span
    shared: jax.Array  # (s, g, m): and in the shared unknowns


def _shared_block(problem: ClipProblem, slopes: Squares) -> jax.Array:
    """The part (G, G) of the matrix that the prior on the shared unknowns gives."""
    limbs = _objective.limb_deviations(problem)
    gaussian = jnp.maximum(2 * slopes.shared, _RIDGE) * _objective.shared_precision(problem)
    return gaussian + 2 * slopes.limb_deviations * dot(limbs.T, limbs)


def gauss_newton(
    problem: ClipProblem, x: Unknowns, slopes: Squares, damping: jax.Array
) -> GaussNewton:
    """The factored Hessian of the squares, each linearised, and weighted by its cost's slope."""
    weight = jax.tree.map(lambda slope: 2 * slope, slopes)
    bands = _motion_bands(problem, weight).at[:, 0].add(_tension(problem, x, weight.own.stretch))
    (count, n), dtype = x.frames.shape, x.frames.dtype
    shared = _shared_block(problem, slopes) / count
    near = _near(problem, x)
    terms = [_linearize(problem, x, name, weight.added[name]) for name in problem.options.terms]

    def block_row(row: tuple) -> _banded.BlockRow:
        frame, constants, weight, bands, terms, stiffness = row
        own, previous, second = (
            jnp.pad(jnp.kron(band, jnp.eye(3, dtype=dtype)), (0, 3)) for band in bands
        )
        own = block_diag(own + _RIDGE * jnp.eye(n, dtype=dtype), shared)
        unknowns = jnp.concatenate([frame, x.shared])
        directions = jnp.eye(len(unknowns), dtype=dtype)
        own += _frame_block(near, unknowns, directions, constants, weight)
        if stiffness is not None:
            own += _penalty_block(near, unknowns, stiffness)
        blocks = _banded.BlockRow(own, previous, second)
        return functools.reduce(_with_term, terms, blocks)

    own, stiffness = _with_precisions(problem, weight.own), _stiffness(problem, x)
    rows = x.frames, _objective.frame_constants(problem), own, bands, terms, stiffness
    return GaussNewton.of(_banded.factorize(block_row, rows, damping), problem, x)


def _near(problem: ClipProblem, x: Unknowns) -> ClipProblem:
    """The problem whose `moved` gives the subject near x, with the radius that a height sets."""
    ratio = problem.subject_at(x).radius / problem.moved(x.shared).radius
    subject = problem.subject._replace(radius=ratio * problem.subject.radius)
    return problem._replace(subject=subject)


def _with_precisions(problem: ClipProblem, weight: Residuals) -> Residuals:
    """The weights, with those of the components (F, T) summed into flat matrices (F, D * D)."""
    return weight._replace(pose=dot(weight.pose, lax.collapse(problem.body.precisions, 1)))


def _frame_block(
    problem: ClipProblem,
    x: jax.Array,
    directions: jax.Array,
    constants: FrameConstants,
    weight: Residuals,
) -> jax.Array:
    """`J.T @ W @ J` along `directions` (k, n + g) in one frame's unknowns and the shared ones."""
    size = problem.body.mean.size
    n = size + 3
    push = jax.linearize(lambda x: residuals(problem, problem.moved(x[n:]), x[:n], constants), x)[1]
    # The Jacobian is kept transposed: XLA:CPU is several times slower at a small `a.T @ b`.
    jacobian = jax.vmap(push)(directions)
    weighted = jax.tree.map(
        lambda w, part: lax.broadcast_to_rank(w, part.ndim) * part,
        weight._replace(pose=None),  # type: ignore[arg-type]
        jacobian._replace(pose=None),
    )._replace(pose=dot(jacobian.pose, weight.pose.reshape(size, size)))
    left, right = (
        jnp.hstack([lax.collapse(part, 1) for part in each]) for each in (jacobian, weighted)
    )
    return dot(left, right.T)


def _linearize(problem: ClipProblem, x: Unknowns, name: str, weight: jax.Array) -> _Linearized:
    """Every frame's part in the caller's term of that name, whose spans have weights (F,)."""
    term, near = problem.options.terms[name], _near(problem, x)
    applies = term.applies(problem.seen.present, problem.seen.follows)

    def of_span(frames: jax.Array, row: Any, weight: jax.Array) -> _Linearized:
        def weighted(frames: jax.Array, shared: jax.Array) -> jax.Array:
            poses = problem.placed(near.moved(shared), frames)
            return jnp.sqrt(weight) * term.residuals(poses, row)

        by_frames, by_shared = jax.jacrev(weighted, (0, 1))(frames, x.shared)
        return _Linearized(jnp.moveaxis(by_frames, 0, 2), by_shared.T)

    spans = term.spans(x.frames, applies)
    each = jax.vmap(of_span)(spans, problem.rows[name], jnp.where(applies, weight, 0))
    # What wraps round from the end has no weight, since no whole span starts there.
    return jax.tree.map(
        lambda leaf: jnp.stack([jnp.roll(leaf, lag, 0) for lag in range(term.span)], axis=1), each
    )


def _with_term(blocks: _banded.BlockRow, term: _Linearized) -> _banded.BlockRow:
    """A frame's blocks, plus a caller's term's. It is frame k of the span that began k before."""
    own, previous, second = blocks
    n = len(previous)
    for k, (by_frames, by_shared) in enumerate(zip(term.frames, term.shared, strict=True)):
        jacobian = jnp.vstack([by_frames[k], by_shared])
        block = dot(jacobian, jacobian.T)
        own += block.at[n:, n:].set(0) if k else block  # a span's corner counts at its first frame
        if k >= 1:
            previous += dot(by_frames[k], by_frames[k - 1].T)
        if k == 2:
            second += dot(by_frames[2], by_frames[0].T)
    return _banded.BlockRow(own, previous, second)


def _stiffness(problem: ClipProblem, x: Unknowns) -> jax.Array | None:
    """Shape (F, 3 J): about the norm of each row of the penalty's Hessian in the pose.

    Those norms stand in for it, as a diagonal matrix. They are exact for a sum of terms in single
    coordinates, and never negative.
    """
    if (penalty := problem.options.penalty) is None:
        return None
    pose = problem.pose_at(x)
    signs = np.random.default_rng(0).choice([-1, 1], (*pose.shape, _PROBES)).astype(pose.dtype)
    product = jax.linearize(jax.grad(penalty), pose)[1]
    norms = jnp.sqrt(jnp.mean(lax.map(product, np.moveaxis(signs, 3, 0)) ** 2, axis=0))
    usable = problem.seen.present[:, None, None] & jnp.isfinite(norms)
    return problem.options.weights["penalty"] * lax.collapse(jnp.where(usable, norms, 0), 1)


def _penalty_block(problem: ClipProblem, x: jax.Array, stiffness: jax.Array) -> jax.Array:
    """The penalty's part of `_frame_block`."""
    n = len(stiffness) + 3
    jacobian = jax.jacfwd(lambda x: problem.placed(problem.moved(x[n:]), x[None, :n]).ravel())(x)
    return dot(jacobian.T, stiffness[:, None] * jacobian)


def _motion_bands(problem: ClipProblem, weight: Squares) -> jax.Array:
    """Shape (F, 3, J, J): how a coordinate meets itself, and the same one and two frames before."""
    bend = einsum("fk,kij->fij", weight.bend, _objective.motion_forms(problem.body))
    step = weight.step[:, None] * jnp.eye(bend.shape[1], dtype=bend.dtype)[None]
    next_bend, last_bend = jnp.roll(bend, -1, 0), jnp.roll(bend, -2, 0)
    next_step = jnp.roll(step, -1, 0)
    own = bend + 4 * next_bend + last_bend + step + next_step
    return jnp.stack([own, -2 * (bend + next_bend) - step, bend], axis=1)


def _tension(problem: ClipProblem, x: Unknowns, weight: jax.Array) -> jax.Array:
    """Shape (F, J, J): how the bones resist turning, which linearising their lengths leaves out.

    Without it, steps overshoot in depth wherever a limb lies across the view.
    """
    bones, joints = problem.anatomy.bones, joints_of(x.frames)
    lengths = limbs_of(joints, bones)[1]
    stretch = lengths - problem.subject_at(x).lengths[None]
    force = weight * jnp.maximum(stretch, -_PUSH * stretch) + _LEAST_TENSION * jnp.sqrt(weight)
    ends = incidence(bones, joints.shape[1]).astype(lengths.dtype)
    return einsum("fb,bi,bj->fij", force / jnp.maximum(lengths, _SHORTEST), ends, ends)


def settled(problem: ClipProblem, x: Unknowns) -> Unknowns:
    """The same joints, with the frames' turns, the vertical, floor and places that suit them.

    A fixed number of Gauss-Newton steps finds those, so that JAX differentiates exactly what is
    computed. The caller's weights and terms play no part.
    """
    weights = jax.tree.map(jnp.ones_like, problem.options.weights)
    options = problem.options._replace(weights=weights, terms={}, penalty=None)
    problem = problem._replace(options=options)
    n, dtype = x.frames.shape[1], x.frames.dtype
    # A frame's turn comes last among its unknowns, and those k first among the shared ones.
    k = PLACES.stop
    directions = jnp.eye(3 + k, n + len(x.shared), n - 3, dtype)

    def step(x: Unknowns, blur: jax.Array) -> tuple[Unknowns, None]:
        squared, pull_back = jax.vjp(functools.partial(squares, problem), x)
        slopes = jax.grad(lambda each: _objective.frame_costs(problem, each, blur).sum())(squared)
        (gradient,), near = pull_back(slopes), _near(problem, x)

        def block(frame: jax.Array, constants: FrameConstants, slopes: Residuals) -> jax.Array:
            unknowns = jnp.concatenate([frame, x.shared])
            return 2 * _frame_block(near, unknowns, directions, constants, slopes)

        own = _with_precisions(problem, slopes.own)
        blocks = jax.vmap(block)(x.frames, _objective.frame_constants(problem), own)
        # Eliminate each frame's turn, solve for the k shared unknowns, and substitute back.
        pivots = blocks[:, :3, :3] + _RIDGE * np.eye(3, dtype=dtype)[None]
        whitener = cholesky_and_inverse(pivots)[1]
        border = dot(whitener, blocks[:, :3, 3:])
        white = einsum("fab,fb->fa", whitener, gradient.frames[:, -3:])
        corner = jnp.sum(blocks[:, 3:, 3:] - dot(border.mT, border), axis=0)
        root = _banded.inverse_factor(corner + _shared_block(problem, slopes)[:k, :k])
        shared = dot(dot(root, gradient.shared[:k] - einsum("fa,fab->b", white, border)), root)
        turns = einsum("fa,fab->fb", white - dot(border, shared), whitener)
        return Unknowns(x.frames.at[:, -3:].add(-turns), x.shared.at[:k].add(-shared)), None

    return lax.scan(step, x, jnp.array(_SETTLING_BLURS, dtype))[0]


def covariances(factor: GaussNewton) -> tuple[jax.Array, jax.Array]:
    """The Laplace covariances of joints about their centroid (F, J, 3, 3), and of it (F, 3, 3)."""

    def split(block: jax.Array) -> tuple[jax.Array, jax.Array]:
        count = len(block) // 3 - 1
        joints = block[:-3, :-3].reshape(count, 3, count, 3)
        with_centroid = joints.mean(axis=2)
        centroid = with_centroid.mean(axis=0)
        own = jnp.moveaxis(jnp.diagonal(joints, axis1=0, axis2=2), 2, 0)
        return own - with_centroid - with_centroid.mT + centroid[None], centroid

    return jax.vmap(split)(_banded.inverse_diagonal(factor.banded))


def tilt_variance(factor: GaussNewton) -> jax.Array:
    """The Laplace variance of the vertical's two tilts, summed."""
    return jnp.sum(factor.banded.corner[:, TILTS] ** 2)
