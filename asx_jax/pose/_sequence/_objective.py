"""The objective over a clip. Lengths are in radii of the figure, and times in seconds.

It is a concave function of squared residuals. So its derivative in each square is that square's
weight in iteratively reweighted least squares, from which `_gauss_newton` builds its matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from asx_jax._linalg import dot, einsum
from asx_jax.pose._sequence._body import Anatomy, Body
from asx_jax.pose._sequence._observations import Observations

# Errors that last longer than a frame are not averaged away by a higher frame rate, so each term
# counts only so many times a second.
_IMAGE_RATE, _PRIOR_RATE = 30.0, 12.0
_LEAST_DRIFT = 0.01  # a detector's slow error, which its jitter does not show
_DRIFT_PER_ALLOWANCE = 0.7
_IMAGE_TAIL, _LIGHT_TAIL, _PRIOR_TAIL = 4.0, 1e5, 20.0  # Student-t degrees of freedom
_TEMPERATURE = 4.0
_NEAREST = 0.1  # of a joint's depth over the figure's rough depth

_STRETCH = 0.012  # of a bone in one frame, about its length in the clip
_PROPORTION, _ASYMMETRY, _SIZE = 0.08, 0.015, 0.01  # of log lengths, about the prior's

# The spectral densities of a white acceleration: of the pose, in the prior's standard deviations,
# and of its centroid. Beyond the knee, a coordinate's cost grows only linearly.
_AGILITY, _AGILITY_KNEE = 150.0, 10.0
_TRAVEL, _TRAVEL_KNEE = 2.0, 100.0
_SPEED = 10.0  # so weak that it only brings a figure that is lost from view to rest

# One view confuses a person's lean with the camera's pitch, whose sine is usually about this.
_USUAL_PITCH, _PITCH_SPREAD = 0.1, 0.2


class Subject(NamedTuple):
    """What all the frames share.

    Attributes:
        vertical: Shape (3, 3): the rotation from the prior's axes to the world's, at heading 0.
        radius: Shape (): the figure's radius, in the world's unit.
        lengths: Shape (B,): of the bones.
    """

    vertical: jax.Array
    radius: jax.Array
    lengths: jax.Array

    def moved(self, step: jax.Array) -> "Subject":
        """The subject after a step (3 + B,): two tilts, then the logs of the radius and lengths."""
        pitch, roll = about_vertical(step[:2])
        tilt = dot(jnp.roll(pitch, -1, (0, 1)), jnp.roll(roll, 1, (0, 1)))  # about x, then z
        growth = jnp.exp(step[2:])
        return Subject(dot(self.vertical, tilt), self.radius * growth[0], self.lengths * growth[1:])


class Unknowns(NamedTuple):
    """What is solved for.

    Attributes:
        frames: Shape (F, 3 J + 1): each frame's joints along the world's axes, and its heading.
        shared: Shape (3 + B,): the step that `Subject.moved` takes.
    """

    frames: jax.Array
    shared: jax.Array


class Options(NamedTuple):
    """The numbers among the arguments of `lift_sequence`, each of shape (). None is 0 here."""

    frame_rate: jax.Array
    height: jax.Array
    noise: jax.Array
    smoothing: jax.Array
    rigid: jax.Array
    robust: jax.Array
    tolerance: jax.Array
    max_steps: jax.Array


class Problem(NamedTuple):
    """All that the objective depends on.

    Attributes:
        body: The prior.
        anatomy: Its joints.
        seen: The detections.
        centres: Shape (V, 3): of the cameras, in the world's unit.
        subject: Where the shared unknowns start from.
        free: Shape (), bool: whether they may move.
        options: The caller's.
    """

    body: Body
    anatomy: Anatomy
    seen: Observations
    centres: jax.Array
    subject: Subject
    free: jax.Array
    options: Options

    @property
    def num_frames(self) -> jax.Array:
        return self.seen.present.sum(dtype=self.centres.dtype)

    @property
    def rigidity(self) -> jax.Array:
        """Shape (B,)."""
        return jnp.where(self.options.rigid, self.body.rigidity, 0)

    def subject_at(self, shared: jax.Array) -> Subject:
        return self.subject.moved(jnp.where(self.free, shared, 0))

    def frames_between(self, rate: float) -> jax.Array:
        """How many frames count as one, for a term with `rate` independent samples a second."""
        return jnp.clip(self.options.frame_rate / rate, 1, self.num_frames)


def about_vertical(heading: jax.Array) -> jax.Array:
    """The rotations (..., 3, 3) about the y axis by angles (...,)."""
    sin, cos, zero = jnp.sin(heading), jnp.cos(heading), jnp.zeros_like(heading)
    entries = [cos, zero, sin, zero, zero + 1, zero, -sin, zero, cos]
    return jnp.stack(entries, axis=-1).reshape(*heading.shape, 3, 3)


def joints_of(frames: jax.Array) -> jax.Array:
    """The joints (..., J, 3) among frames' unknowns (..., 3 J + 1)."""
    return frames[..., :-1].reshape(*frames.shape[:-1], -1, 3)


class Residuals(NamedTuple):
    """What one frame's unknowns leave unexplained.

    Attributes:
        image: Shape (V, J, 2): the reprojection errors, as lengths at the figure's rough depth.
        pose: Shape (3 J,): the pose along the prior's axes, less the prior's mean.
        stretch: Shape (B,): each bone's length, less that of the clip.
        pitch: Shape (1,): the sine of the first camera's downward pitch, less the usual one.
    """

    image: jax.Array
    pose: jax.Array
    stretch: jax.Array
    pitch: jax.Array


def residuals(
    problem: Problem, shared: jax.Array, frame: jax.Array, normals: jax.Array
) -> Residuals:
    """The residuals of one frame (3 J + 1,), whose rays have `normals` (V, J, 2, 3)."""
    subject, joints, seen = problem.subject_at(shared), joints_of(frame), problem.seen
    from_cameras = joints[None] - problem.centres[:, None] / subject.radius
    depth = jnp.sum(from_cameras * seen.rotation[:, None, 2], axis=2) / seen.depth[:, None]
    off_ray = jnp.sum(normals * from_cameras[:, :, None], axis=3)
    centred = joints - joints.mean(axis=0, keepdims=True)
    rotation = dot(subject.vertical, about_vertical(frame[-1]))
    return Residuals(
        image=off_ray / jnp.maximum(depth, _NEAREST)[..., None],
        pose=(dot(centred, rotation) - problem.body.mean).ravel(),
        stretch=problem.anatomy.bones_of(joints)[1] - subject.lengths,
        pitch=-dot(seen.rotation[0, 2:], subject.vertical[:, 1]) - _USUAL_PITCH,
    )


class Squares(NamedTuple):
    """Every frame's squared residuals, or their weights.

    Attributes:
        image: Shape (F, V, J).
        pose: Shape (F, T): the Mahalanobis distance from each component of the prior.
        stretch: Shape (F, B).
        pitch: Shape (F, 1).
        bend: Shape (F, 2): of the second difference that ends at a frame, in the `motion_forms`.
        step: Shape (F,): of the first difference.
    """

    image: jax.Array
    pose: jax.Array
    stretch: jax.Array
    pitch: jax.Array
    bend: jax.Array
    step: jax.Array


def motion_forms(body: Body) -> jax.Array:
    """Shape (2, J, J): the precisions of the acceleration of the pose, and of its centroid."""
    together = jnp.ones_like(body.mobility) / body.mobility.size
    return jnp.stack([body.mobility / _AGILITY, together / _TRAVEL])


def squares(problem: Problem, x: Unknowns) -> Squares:
    each = jax.vmap(residuals, (None, None, 0, 0))(
        problem, x.shared, x.frames, problem.seen.normals
    )
    joints = joints_of(x.frames).mT
    step = joints - jnp.roll(joints, 1, 0)
    bend = step - jnp.roll(step, 1, 0)
    weighted = einsum("fai,kij->fakj", bend, motion_forms(problem.body))
    return Squares(
        image=jnp.sum(each.image**2, axis=3),
        pose=problem.body.sq_distances(each.pose),
        stretch=each.stretch**2,
        pitch=each.pitch**2,
        bend=jnp.sum(weighted * bend[:, :, None], axis=(1, 3)),
        step=jnp.sum(step**2, axis=(1, 2)),
    )


def _image_noise(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """A detection's variance (V, J) at confidence 1, and the share of it that is slow."""
    allowance = jnp.array(problem.anatomy.allowance, problem.centres.dtype)
    drift = _LEAST_DRIFT**2 + (_DRIFT_PER_ALLOWANCE * allowance[None]) ** 2
    variance = drift + problem.seen.jitter[:, None] ** 2
    return variance, drift / variance


def _surprise(problem: Problem, squared: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The squared errors (F, V, J) in standard deviations, and their degrees of freedom."""
    tail = jnp.where(problem.options.robust, _IMAGE_TAIL, _LIGHT_TAIL).astype(squared.dtype)
    return problem.seen.confidence * squared / _image_noise(problem)[0][None], tail


def robust_confidence(problem: Problem, x: Unknowns) -> jax.Array:
    """Shape (F, V, J): the confidences, times the weights that the heavy tails give."""
    surprise, tail = _surprise(problem, squares(problem, x).image)
    return problem.seen.confidence / (1 + surprise / tail)


def _image_cost(problem: Problem, squared: jax.Array, blur: jax.Array) -> jax.Array:
    """A Student-t on each reprojection error."""
    surprise, tail = _surprise(problem, squared)
    cost = (tail + 2) / 2 * blur**2 * jnp.log1p(surprise / (tail * blur**2))
    repeats = 1 + (problem.frames_between(_IMAGE_RATE) - 1) * _image_noise(problem)[1]
    return jnp.sum(cost / repeats[None], axis=(1, 2))


def _pose_cost(problem: Problem, squared: Squares, blur: jax.Array) -> jax.Array:
    """A tempered mixture of Student-t components, and for one view of a person, the pitch."""
    body, temperature = problem.body, _TEMPERATURE * blur
    power = (_PRIOR_TAIL + body.mean.size - 3) / 2
    log_density = body.log_peak[None] - power * jnp.log1p(
        jnp.maximum(squared.pose, 0) / _PRIOR_TAIL
    )
    cost = -temperature * jax.nn.logsumexp(log_density / temperature, axis=1)
    if problem.anatomy.chain and len(problem.centres) == 1:
        cost += 2.5 * jnp.log1p(squared.pitch[:, 0] / (4 * _PITCH_SPREAD**2))
    return cost / problem.frames_between(_PRIOR_RATE)


def _limb_cost(problem: Problem, squared: jax.Array, blur: jax.Array) -> jax.Array:
    variance = (_STRETCH * blur) ** 2 * problem.frames_between(_IMAGE_RATE)
    return dot(squared, problem.rigidity) / (2 * variance)


def _motion_cost(problem: Problem, squared: Squares) -> jax.Array:
    """Integrals over time: a pseudo-Huber loss on acceleration, and the squared velocity."""
    rate, follows = problem.options.frame_rate, problem.seen.follows
    knee = jnp.array([[_AGILITY_KNEE * (len(problem.body.mean) - 1), _TRAVEL_KNEE]], rate.dtype)
    acceleration = jnp.maximum(squared.bend, 0) * rate**4
    bending = jnp.sum(acceleration / (1 + jnp.sqrt(1 + acceleration / knee)), axis=1) / rate
    cost = jnp.where(jnp.roll(follows, 1), bending, 0) + squared.step * rate / (2 * _SPEED**2)
    return problem.options.smoothing * jnp.where(follows, cost, 0)


def local_costs(problem: Problem, squared: Squares, blur: jax.Array) -> jax.Array:
    """Each frame's terms (F,). A `blur` above 1 widens them, which leaves fewer local minima."""
    cost = _image_cost(problem, squared.image, blur) + _pose_cost(problem, squared, blur)
    cost += _limb_cost(problem, squared.stretch, blur) + _motion_cost(problem, squared)
    return jnp.where(problem.seen.present, cost, 0)


def shared_precision(problem: Problem) -> jax.Array:
    """The precision (3 + B, 3 + B) of the shared unknowns' Gaussian prior.

    The bones' total length is held, in every frame's name: size is the business of the radius.
    """
    lengths = problem.subject.lengths
    asymmetry = problem.anatomy.asymmetry.astype(lengths.dtype)
    share = lengths / lengths.sum()
    precision = jnp.eye(len(lengths), dtype=lengths.dtype) / _PROPORTION**2
    precision += asymmetry.T @ asymmetry / (2 * _ASYMMETRY**2)
    precision += problem.num_frames * share[:, None] * share[None] / _SIZE**2
    return block_diag(jnp.eye(3, dtype=lengths.dtype), precision)


def frame_costs(problem: Problem, x: Unknowns, blur: jax.Array) -> jax.Array:
    """The objective's terms (F,), with the shared unknowns' prior divided among the frames."""
    shared = dot(x.shared, dot(shared_precision(problem), x.shared)) / (2 * problem.num_frames)
    return local_costs(problem, squares(problem, x), blur) + jnp.where(
        problem.seen.present, shared, 0
    )
