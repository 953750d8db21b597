"""Lifting one window of frames: observe, start, minimise, and read the result off."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import dot, einsum
from asx_jax._runtime import in_turn
from asx_jax.pose._mixture import as_mixture
from asx_jax.pose._observation import detected, is_bad
from asx_jax.pose._prior import Prior
from asx_jax.pose._sequence._body import Anatomy, Body, as_body
from asx_jax.pose._sequence._gauss_newton import covariances
from asx_jax.pose._sequence._ground import lowest_level
from asx_jax.pose._sequence._minimize import Minimum, minimize
from asx_jax.pose._sequence._objective import (
    Squares,
    contacts,
    frame_costs,
    pose_distances,
    robust_confidence,
    squares,
)
from asx_jax.pose._sequence._pinhole import Cameras
from asx_jax.pose._sequence._problem import Problem, Settings, Subject, Unknowns, joints_of, turn
from asx_jax.pose._sequence._rays import Clip, camera_centres, observe, triangulated_radius
from asx_jax.pose._sequence._start import at_penalty_scale, find_start
from asx_jax.pose._sequence._vertical import vertical_along
from asx_jax.projection import Status

_LEAST_CONFIDENCE = 1e-6  # less counts as missing, since derivatives in it would overflow
_SIZE_SPREAD, _MEASURED_SIZE_SPREAD = 0.06, 0.025  # of a figure's size, without and with a height
# Laplace's covariance knows of one minimum only, and is multiplied to calibrate it in simulation.
# From one view, a pose far from the prior is often at the wrong one, so the factor grows with the
# cube of its squared Mahalanobis distance for each dimension.
_INFLATION, _LEAST_INFLATION, _MOST_INFLATION, _USUAL_DISTANCE = 4.0, 1.2, 600.0, 0.33
_CLEARANCE = 0.15  # radii: how far above the floor a person's joint rests, as CMU's ankles do
_LEAST_CONTACT = 0.02  # of one joint, as a mean over the frames seen, for the floor to count


class Frames(NamedTuple):
    """The fields of `SequenceLift` that each of F frames has, with the camera's axis second."""

    pose: jax.Array
    covariance: jax.Array
    position_covariance: jax.Array
    heading: jax.Array
    confidence: jax.Array
    swapped: jax.Array
    contact: jax.Array
    seen: jax.Array
    cost: jax.Array


class Lifted(NamedTuple):
    """A window's result. `rigidity` (B,) says how firmly each bone is to be held to its length."""

    frames: Frames
    subject: Subject
    rigidity: jax.Array
    floor: jax.Array
    status: jax.Array
    num_steps: jax.Array


def lift_windows(
    prior: Prior,
    cameras: Cameras,
    options: Settings,
    given: Subject,
    clips: Clip,
    *,
    anatomy: Anatomy,
) -> Lifted:
    """Lift each of the stacked `clips`. The subject is `given`, unless its radius is 0."""
    body = as_body(as_mixture(prior, clips.points.dtype), anatomy)

    def one(clip: Clip) -> Lifted:
        return _lift(body, anatomy, given, *_usable(cameras, options, clip))

    if len(clips.points) > 1:
        return lax.map(one, clips)
    # Differentiating a loop of one turn would take seconds longer to trace.
    return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], clips)))


def _lift(
    body: Body,
    anatomy: Anatomy,
    given: Subject,
    cameras: Cameras,
    options: Settings,
    clip: Clip,
    valid: jax.Array,
) -> Lifted:
    seen = observe(body, anatomy, cameras, clip, options.noise, options.frame_rate, options.robust)
    seen = seen._replace(stillness=jnp.where(options.floor, seen.stillness, 0))
    centres = camera_centres(cameras)
    origin = centres.mean(axis=0)
    centres -= origin[None]

    free = given.radius == 0
    radius = jnp.where(free, triangulated_radius(body, seen, centres), given.radius)
    known = jnp.where(free, options.up, given.up)
    fixed = lax.stop_gradient((body, seen, centres / radius, options.frame_rate, known))
    up, rotations, joints, ground = in_turn(find_start)(anatomy, *fixed)
    vertical = vertical_along(known, dot(up, seen.rotation[0]), seen.rotation[0])
    grounded, lengths = options.floor & ground.level, body.distances[*anatomy.ends]
    found = Subject(vertical, ground.floor, grounded, radius, lengths)
    subject = jax.tree.map(lambda new, old: jnp.where(free, new, old), found, given)
    subject = subject._replace(grounded=subject.grounded & grounded)

    seen = seen._replace(stillness=jnp.where(ground.low, seen.stillness, 0))
    problem = Problem(
        body, anatomy, seen, origin, centres, rotations, ground.standing, subject, free, options
    )
    frames = jnp.pad(lax.collapse(joints, 1), ((0, 0), (0, 3)))
    shared = jnp.zeros(4 + len(anatomy.bones), frames.dtype)
    x = Unknowns(frames, shared)
    if options.penalty is not None and len(centres) == 1:
        x = at_penalty_scale(*lax.stop_gradient((options.penalty, problem, x)))
    return _read_off(problem, minimize(problem, x), valid)


def _usable(
    cameras: Cameras, options: Settings, clip: Clip
) -> tuple[Cameras, Settings, Clip, jax.Array]:
    """The arguments, or harmless ones in their place, and whether they were valid."""
    points = jnp.where(clip.present[:, None, None, None], clip.points, 0)
    confidence = jnp.where(clip.present[:, None, None], clip.confidence, 0)
    numbers = jnp.stack([options.frame_rate, options.height, options.noise, options.smoothing])
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((cameras, numbers, options.up))]
    positive = [(cameras.intrinsics[:, (0, 1), (0, 1)] > 0).all(), options.frame_rate > 0]
    faults = [is_bad("points2d", points), is_bad("confidence", confidence), numbers < 0]
    valid = jnp.stack([*finite, *positive, *(~fault.any() for fault in faults)]).all()

    def instead(array: jax.Array, harmless: jax.Array | float) -> jax.Array:
        return jnp.where(valid, array, harmless)

    identity = jnp.eye(3, dtype=numbers.dtype)[None]
    cameras = jax.tree.map(instead, cameras, Cameras(identity, identity, 0, 0))  # type: ignore[arg-type]
    options = Settings._make([*instead(numbers, 1), instead(options.up, 0), *options[5:]])
    usable = valid & (confidence >= _LEAST_CONFIDENCE)
    points, confidence = detected(points, jnp.where(usable, confidence, 0))
    return cameras, options, clip._replace(points=points, confidence=confidence), valid


def _read_off(problem: Problem, found: Minimum, valid: jax.Array) -> Lifted:
    x, seen, located = found.x, problem.seen, problem.seen.located
    squared = squares(problem, x)
    cost = frame_costs(problem, x, squared, jnp.ones((), x.shared.dtype))
    valid &= jnp.isfinite(cost).all()
    contact = contacts(problem, squared)
    subject = _measured(problem, x, contact)
    covariance, position_covariance = lax.stop_gradient(
        [subject.radius**2 * each for each in _covariances(problem, found, squared)]
    )
    # The heading is that of the prior's x axis, which runs from hip to hip.
    across = einsum("fab,fb->fa", problem.rotations, jax.vmap(turn)(x.frames[:, -3:])[:, :, 0])
    across = dot(across, subject.vertical)
    frames = Frames(
        pose=problem.pose_at(x),
        covariance=covariance,
        position_covariance=position_covariance,
        heading=jnp.where(seen.present, jnp.arctan2(-across[:, 2], across[:, 0]), 0),
        confidence=robust_confidence(problem, squared),
        swapped=seen.swapped & seen.present[:, None, None],
        contact=jnp.where(subject.grounded, contact, 0),
        seen=located,
        cost=jnp.where(valid, cost, jnp.inf),
    )
    status = jnp.select(
        [~valid, ~located.any(), ~found.converged],
        [Status.INVALID.value, Status.DEGENERATE.value, Status.STEP_LIMIT.value],
        Status.OPTIMAL.value,
    ).astype(jnp.int32)
    level = subject.floor - _CLEARANCE * bool(problem.anatomy.chain)
    floor = dot(problem.origin, subject.up) + subject.radius * level
    return Lifted(frames, subject, problem.rigidity, floor, status, found.num_steps)


def _measured(problem: Problem, x: Unknowns, contact: jax.Array) -> Subject:
    """The subject at the caller's height, with its loose bones' mean lengths, and with a floor."""
    subject, joints, located = (
        problem.subject_at(x.shared),
        joints_of(x.frames),
        problem.seen.located,
    )
    share = problem.seen.present.astype(joints.dtype) / problem.num_frames
    loose = problem.free & (problem.rigidity == 0)
    lengths = jnp.where(loose, dot(share, problem.anatomy.bones_of(joints)[1]), subject.lengths)
    touches = contact.sum() > _LEAST_CONTACT * located.sum(dtype=contact.dtype)
    grounded = jnp.where(problem.free, touches, subject.grounded)
    lowest = lowest_level(dot(joints, subject.up).min(axis=1), located.astype(joints.dtype))
    floor = jnp.where(grounded, subject.floor, lowest)
    return Subject(subject.vertical, floor, grounded, problem.radius_at(x), lengths)


def _covariances(problem: Problem, found: Minimum, squared: Squares) -> tuple[jax.Array, jax.Array]:
    """Those of the joints (F, J, 3, 3) and of their centroid (F, 3, 3), in radii."""
    joints, centroid = covariances(found.factor)
    if len(problem.centres) > 1:
        return _INFLATION * joints, _INFLATION * centroid
    strangeness = problem.seen.in_view * pose_distances(problem, squared) / _USUAL_DISTANCE
    inflation = jnp.minimum(_LEAST_INFLATION + _INFLATION * strangeness**3, _MOST_INFLATION)
    # One view cannot tell a larger figure from a nearer one.
    spread = jnp.where(problem.options.height > 0, _MEASURED_SIZE_SPREAD, _SIZE_SPREAD)
    along = spread.astype(joints.dtype) * joints_of(found.x.frames).mean(axis=1)
    centroid = _INFLATION * centroid + along[:, :, None] * along[:, None]
    return inflation[:, None, None, None] * joints, centroid
