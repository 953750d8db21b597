"""Lifting one window of frames: observe, start, minimise, and read the result off."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import dot, norm
from asx_jax.pose._mixture import as_mixture
from asx_jax.pose._prior import Prior
from asx_jax.pose._sequence._body import Anatomy, Body, as_body
from asx_jax.pose._sequence._gauss_newton import covariances
from asx_jax.pose._sequence._minimize import Minimum, minimize
from asx_jax.pose._sequence._objective import (
    Options,
    Problem,
    Subject,
    Unknowns,
    frame_costs,
    joints_of,
    robust_confidence,
)
from asx_jax.pose._sequence._observations import Clip, camera_centres, observe, triangulated_radius
from asx_jax.pose._sequence._pinhole import Cameras
from asx_jax.pose._sequence._start import find_start, is_located, wrapped
from asx_jax.projection import Status

_CHAIN_OVER_HEIGHT = 0.779  # from ankle to shoulder, in Drillis and Contini's proportions
_SIZE_SPREAD, _MEASURED_SIZE_SPREAD = 0.06, 0.025  # of a figure's size, without and with a height
_INFLATION = 4.0  # Laplace's covariance knows of one minimum only; this calibrates it in simulation


class Frames(NamedTuple):
    """The fields of `SequenceLift` that each of F frames has, with the camera's axis second."""

    pose: jax.Array
    covariance: jax.Array
    position_covariance: jax.Array
    heading: jax.Array
    confidence: jax.Array
    swapped: jax.Array
    cost: jax.Array


class Lifted(NamedTuple):
    """A window's result. `rigidity` (B,) says how firmly each bone is to be held to its length."""

    frames: Frames
    subject: Subject
    rigidity: jax.Array
    status: jax.Array
    num_steps: jax.Array


def lift_windows(
    prior: Prior,
    cameras: Cameras,
    options: Options,
    given: Subject,
    clips: Clip,
    *,
    anatomy: Anatomy,
) -> Lifted:
    """Lift each of the stacked `clips`. The subject is `given`, unless its radius is 0."""
    body = as_body(as_mixture(prior, clips.points.dtype), anatomy)
    return lax.map(
        lambda clip: _lift(body, anatomy, given, *_usable(cameras, options, clip)), clips
    )


def _lift(
    body: Body,
    anatomy: Anatomy,
    given: Subject,
    cameras: Cameras,
    options: Options,
    clip: Clip,
    valid: jax.Array,
) -> Lifted:
    seen = observe(body, anatomy, cameras, clip, options.noise, options.frame_rate, options.robust)
    centres = camera_centres(cameras)
    origin = centres.mean(axis=0)
    centres -= origin[None]

    free = given.radius == 0
    radius = jnp.where(free, triangulated_radius(body, seen, centres), given.radius)
    lengths = jnp.where(free, body.distances[*anatomy.ends], given.lengths)
    vertical, frames = find_start(
        body, seen, centres / radius, options.frame_rate, given.vertical, free
    )

    problem = Problem(
        body, anatomy, seen, centres, Subject(vertical, radius, lengths), free, options
    )
    found = minimize(problem, Unknowns(frames, jnp.zeros(3 + len(lengths), frames.dtype)))
    return _read_off(problem, found, origin, valid)


def _usable(
    cameras: Cameras, options: Options, clip: Clip
) -> tuple[Cameras, Options, Clip, jax.Array]:
    """The arguments, or harmless ones in their place, and whether they were valid."""
    numbers = jnp.stack([options.frame_rate, options.height, options.noise, options.smoothing])
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((cameras, numbers))]
    positive = [(cameras.intrinsics[:, (0, 1), (0, 1)] > 0).all(), options.frame_rate > 0]
    faults = [jnp.isinf(clip.points), jnp.isinf(clip.confidence), clip.confidence < 0, numbers < 0]
    valid = jnp.stack([*finite, *positive, *(~fault.any() for fault in faults)]).all()

    def instead(array: jax.Array, harmless: jax.Array | float) -> jax.Array:
        return jnp.where(valid, array, harmless)

    identity = jnp.eye(3, dtype=numbers.dtype)[None]
    cameras = jax.tree.map(instead, cameras, Cameras(identity, identity, 0, 0))  # type: ignore[arg-type]
    options = Options(*instead(numbers, 1), *options[len(numbers) :])
    seen = valid & ~jnp.isnan(clip.points).any(axis=3) & (clip.confidence > 0)
    points, confidence = (
        jnp.where(seen[..., None], clip.points, 0),
        jnp.where(seen, clip.confidence, 0),
    )
    return cameras, options, clip._replace(points=points, confidence=confidence), valid


def _read_off(problem: Problem, found: Minimum, origin: jax.Array, valid: jax.Array) -> Lifted:
    joints = joints_of(found.x.frames)
    subject = _measured(problem, problem.subject_at(found.x.shared), joints)
    covariance, position_covariance = covariances(found.factor)
    if len(problem.centres) == 1:  # one view cannot tell a larger figure from a nearer one
        spread = jnp.where(problem.options.height > 0, _MEASURED_SIZE_SPREAD, _SIZE_SPREAD)
        along = spread.astype(joints.dtype) * joints.mean(axis=1)
        position_covariance += along[:, :, None] * along[:, None] / _INFLATION
    unit = _INFLATION * subject.radius**2
    cost = frame_costs(problem, found.x, jnp.ones((), joints.dtype))
    valid &= jnp.isfinite(cost).all()
    frames = Frames(
        pose=origin[None, None] + subject.radius * joints,
        covariance=lax.stop_gradient(unit * covariance),
        position_covariance=lax.stop_gradient(unit * position_covariance),
        heading=wrapped(found.x.frames[:, -1]),
        confidence=robust_confidence(problem, found.x),
        swapped=problem.seen.swapped,
        cost=jnp.where(valid, cost, jnp.inf),
    )
    status = jnp.select(
        [~valid, ~is_located(problem.seen).any(), ~found.converged],
        [Status.INVALID.value, Status.DEGENERATE.value, Status.STEP_LIMIT.value],
        Status.OPTIMAL.value,
    )
    return Lifted(frames, subject, problem.rigidity, status.astype(jnp.int32), found.num_steps)


def _measured(problem: Problem, subject: Subject, joints: jax.Array) -> Subject:
    """The subject with the mean lengths of its loose bones, and at the caller's height."""
    share = problem.seen.present.astype(joints.dtype) / problem.num_frames
    loose = problem.free & (problem.rigidity == 0)
    lengths = jnp.where(loose, dot(share, problem.anatomy.bones_of(joints)[1]), subject.lengths)
    if not problem.anatomy.chain:
        return subject._replace(lengths=lengths)
    ankles, knees, hips, shoulders = jnp.split(
        joints[:, np.array(problem.anatomy.chain)], 4, axis=1
    )
    legs = (norm(ankles - knees) + norm(knees - hips)).mean(axis=1)
    height = dot(share, legs + norm((shoulders - hips).mean(axis=1))) / _CHAIN_OVER_HEIGHT
    scaled = problem.free & (problem.options.height > 0)
    radius = jnp.where(scaled, problem.options.height / height, subject.radius)
    return Subject(subject.vertical, radius, lengths)


def steady_limbs(
    lengths: jax.Array, rigidity: jax.Array, poses: jax.Array, *, anatomy: Anatomy
) -> jax.Array:
    """Poses (F, J, 3) with the same centroids and directions, and bones of these lengths (B,).

    The objective lets a bone stretch a little, which is the detector's error and not the figure's.
    """
    bones, found = anatomy.bones_of(poses)
    growth = rigidity[None] * (lengths[None] / found - 1)
    to_joints = np.linalg.pinv(anatomy.incidence).astype(poses.dtype)
    return poses + dot(to_joints, growth[..., None] * bones)
