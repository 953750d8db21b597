"""One window of frames: observe it, set up its problem from a start, and read the result off.

The start comes from a `search` of the images, from a caller's motion, or from an earlier result.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide, dot, norm
from asx_jax._runtime import in_turn
from asx_jax.pose._geometry import aligning, turn
from asx_jax.pose._mixture import as_mixture
from asx_jax.pose._prior import Prior
from asx_jax.pose._sequence import _minimize, _objective, _problem, _tuned
from asx_jax.pose._sequence._arguments import made_harmless
from asx_jax.pose._sequence._body import Anatomy, Body, as_body, limbs_of
from asx_jax.pose._sequence._choices import first_choices, least_above, resting_height, with_ground
from asx_jax.pose._sequence._gauss_newton import covariances, settled, tilt_variance
from asx_jax.pose._sequence._minimize import Minimum
from asx_jax.pose._sequence._objective import Squares, squares
from asx_jax.pose._sequence._pinhole import Cameras
from asx_jax.pose._sequence._problem import (
    ClipOptions,
    ClipProblem,
    Observations,
    Subject,
    Unknowns,
    Window,
    joints_of,
)
from asx_jax.pose._sequence._rays import observe
from asx_jax.pose._sequence._search import search
from asx_jax.projection import Status, register_result

# Standard deviations of the log of a figure's size: held at the prior's, and in an unknown unit.
_LEAST_SIZE_SPREAD, _ANY_SIZE_SPREAD = 0.005, 1.0
_UPRIGHT_SHARE = 0.1  # of the frames: those in which the trunk is nearest to the vertical


@register_result
@dataclasses.dataclass(frozen=True)
class ClipState:
    """Where a window's descent starts or has ended, with the discrete choices of its objective."""

    joints: jax.Array  # (F, J, 3): in radii, from the origin, along the world's axes
    rotations: jax.Array  # (F, 3, 3): from the prior's axes to the world's
    shared: jax.Array  # (G,): the shared unknowns
    origin: jax.Array  # (3,)
    radius: jax.Array  # (): in the world's unit
    up: jax.Array  # (3,): the vertical before its tilts, in the frame of `Observations.reference`
    ambiguity: jax.Array  # (): the search's mean squared angle to rival verticals
    choices: _problem.Choices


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
    costs: dict[str, jax.Array]


class Lifted(NamedTuple):
    """A window's result."""

    frames: Frames
    subject: Subject
    rigidity: jax.Array  # (B,): how firmly each bone is to be held to its length
    floor: jax.Array
    up_deviation: jax.Array
    status: jax.Array
    num_steps: jax.Array
    state: ClipState


def lift_windows(
    prior: Prior,
    cameras: Cameras,
    options: ClipOptions,
    given: Subject,
    stack: tuple[Window, ClipState | None],
    *,
    anatomy: Anatomy,
) -> Lifted:
    """Lift stacked windows, perhaps from states. The subject is `given`, unless its radius is 0."""
    body = as_body(as_mixture(prior, stack[0].points.dtype), anatomy)

    one = functools.partial(_lift, body, cameras, options, given)
    if len(stack[0].points) > 1:
        return lax.map(one, stack)
    # Differentiating a loop of one turn would take seconds longer to trace.
    return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], stack)))


def _lift(
    body: Body,
    cameras: Cameras,
    options: ClipOptions,
    given: Subject,
    row: tuple[Window, ClipState | None],
) -> Lifted:
    window, state = row
    cameras, options, window, valid = made_harmless(cameras, options, window)
    seen = observe(body, cameras, options, window, given.radius)
    known = jnp.where(given.radius == 0, options.up, given.up)
    skipped = _minimize.REVIEWED
    if window.motion is not None:
        skipped = _minimize.WARM
        state = _state_of(window.motion, body, seen, options, known)
    elif state is None:
        skipped = _minimize.COLD
        fixed = lax.stop_gradient((body, seen, options.frame_rate, known))
        state = _state_at(body, seen, *in_turn(search)(*fixed))
    state = lax.stop_gradient(state)
    problem, x = _set_up(body, seen, options, window, state, given)
    if skipped == _minimize.COLD and seen.num_cameras == 1 and options.has_added:
        x = _at_callers_scale(*lax.stop_gradient((problem, x)))
    elif window.motion is not None:
        x = settled(*lax.stop_gradient((problem, x)))
    found = _minimize.minimize(problem, x, skipped)
    return _read_off(problem._replace(choices=found.choices), found, state, valid)


def score_window(
    prior: Prior,
    cameras: Cameras,
    options: ClipOptions,
    possible: jax.Array,
    stack: Window,
    *,
    anatomy: Anatomy,
) -> dict[str, jax.Array]:
    """Each term's costs (F,) at the motion in a stack of one window, of a `possible` length."""
    body = as_body(as_mixture(prior, stack.points.dtype), anatomy)
    window = jax.tree.map(lambda leaf: leaf[0], stack)
    cameras, options, window, valid = made_harmless(cameras, options, window)
    unknown = Subject.unknown(anatomy, stack.points.dtype)
    seen = observe(body, cameras, options, window, unknown.radius)
    state = _state_of(window.motion, body, seen, options, options.up)  # type: ignore[arg-type]
    # The motion stays as it is: a height is only evidence of its size, and no bone is evened out.
    radius = divide(options.height, anatomy.stature(state.joints, seen.shares))
    measured = radius > 0
    seen = seen._replace(radius=jnp.where(measured, radius, seen.radius))
    options = options._replace(height=jnp.zeros_like(radius))
    problem, x = _set_up(body, seen, options, window, state, unknown)
    least = jnp.full_like(seen.jitter, _tuned.LEAST_DRIFT)
    problem = problem._replace(
        choices=dataclasses.replace(problem.choices, drift=least),
        size_spread=jnp.where(measured, _tuned.MEASURED_SIZE_SPREAD, problem.size_spread),
        evenness=jnp.zeros_like(problem.evenness),
    )
    problem = problem._replace(choices=with_ground(*lax.stop_gradient((problem, x))))
    return _costs(problem, squares(problem, settled(problem, x)), valid & possible)


def _state_of(
    motion: jax.Array, body: Body, seen: Observations, options: ClipOptions, known: jax.Array
) -> ClipState:
    """The state at a motion (F, J, 3), with rough rotations, and a vertical (3,) `known` or 0."""
    weight = jnp.broadcast_to(seen.shares[:, None], motion.shape[:2])
    radius = body.size_of(motion, weight, seen.radius)
    # As `shared_precision` asks, the radius leaves the rigid bones their usual total length.
    lengths = dot(seen.shares, limbs_of(motion, body.anatomy.bones)[1])
    excess = jnp.log(lengths / (radius * body.lengths))
    rigid = options.rigid & (body.rigidity > 0)
    share = jnp.where(rigid, body.lengths, 0)
    growth = divide(dot(share, excess), share.sum())
    radius *= jnp.exp(growth)
    joints = (motion - seen.origin[None, None]) / radius
    rotations = jax.vmap(aligning, (None, 0))(body.mean, joints)
    up = jnp.where(known.any(), known, dot(seen.shares, rotations[:, :, 1]))
    state = _state_at(body, seen, up / norm(up), jnp.zeros_like(radius), joints, rotations)
    shared = state.shared.at[_problem.LENGTHS].set(jnp.where(rigid, excess - growth, 0))
    return dataclasses.replace(state, shared=shared, radius=radius)


def _state_at(
    body: Body,
    seen: Observations,
    up: jax.Array,
    ambiguity: jax.Array,
    joints: jax.Array,
    rotations: jax.Array,
) -> ClipState:
    """The state at joints (F, J, 3), for a rough unit vertical (3,)."""
    shared = jnp.zeros(_problem.LENGTHS.start + len(body.lengths), joints.dtype)
    choices, up = first_choices(seen, up, joints), dot(seen.reference, up)
    return ClipState(joints, rotations, shared, seen.origin, seen.radius, up, ambiguity, choices)


def _set_up(
    body: Body,
    seen: Observations,
    options: ClipOptions,
    window: Window,
    state: ClipState,
    given: Subject,
) -> tuple[ClipProblem, Unknowns]:
    """The problem, and its unknowns at the `state`, which may be from other cameras."""
    free, grounded = given.radius == 0, options.floor
    up = jnp.where(options.up.any(), options.up, dot(state.up, seen.reference))
    ground = _vertical(up, seen.reference), seen.origin, state.choices.floor, grounded
    found = Subject(*ground, seen.radius, body.lengths, jnp.zeros_like(given.places))
    # With a moving camera, each window of a long clip has an origin of its own.
    floor = given.floor + dot(given.origin - seen.origin, given.up) / seen.radius
    given = given._replace(origin=seen.origin, floor=floor, grounded=given.grounded & grounded)
    # A Newton-Schulz step, so that the minimum inherits no skew from the start.
    rotations = state.rotations
    rotations = 1.5 * rotations - dot(rotations, dot(rotations.mT, rotations)) / 2
    problem = ClipProblem(
        body=body,
        seen=seen,
        rows=window.rows,
        rotations=rotations,
        choices=state.choices,
        subject=jax.tree.map(functools.partial(jnp.where, free), found, given),
        free=free,
        size_spread=_size_spread(seen, options),
        evenness=jnp.where(options.rigid, body.rigidity, 0),
        options=options,
    )
    shift = (state.origin - seen.origin) / state.radius
    growth = jnp.where(options.height > 0, 0, jnp.log(state.radius / seen.radius))
    shared = state.shared.at[_problem.RADIUS].set(growth)
    shared = shared.at[_problem.FLOOR].add(dot(shift, found.up))
    frames = jnp.pad(lax.collapse(state.joints, 1), ((0, 0), (0, 3)))
    x = Unknowns(frames, jnp.where(free, shared, 0)).shifted(shift)
    return problem, problem.on_same_rays(x, state.radius)


def _size_spread(seen: Observations, options: ClipOptions) -> jax.Array:
    """How far the log radius may stray from its rough value, which nothing but a path vouches for.

    One camera's path is in the pose's unit, and travel along it measures the figure. Mere shake
    would too, but a tracker's error is as large, so then only a caller's term frees the size.
    """
    centres = seen.centres[:, 0] / seen.radius
    travel = dot(seen.shares, jnp.sum((centres - dot(seen.shares, centres)[None]) ** 2, axis=1))
    freedom = 1 if options.has_added else travel / (1 + travel)
    spread = _LEAST_SIZE_SPREAD + freedom * (_tuned.SIZE_SPREAD - _LEAST_SIZE_SPREAD)
    vouched = options.moving & (options.height == 0) & (seen.num_cameras == 1)
    return jnp.where(vouched, spread, _ANY_SIZE_SPREAD).astype(travel.dtype)


def _vertical(up: jax.Array, camera: jax.Array) -> jax.Array:
    """The rotation (3, 3) to the world's axes, with y `up` (3,) and z towards a camera (3, 3)."""
    up /= norm(up)
    side = jnp.cross(camera[2], up)
    side = jnp.where(norm(side) > 1e-3, side, camera[0] - dot(camera[0], up) * up)  # from overhead
    side /= norm(side)
    return jnp.stack([side, up, jnp.cross(side, up)], axis=1)


_SCALE_STEPS, _SCALES_TRIED = 2 / 4 ** np.arange(5), np.arange(-4, 5)  # of the log radius


def _at_callers_scale(problem: ClipProblem, x: Unknowns) -> Unknowns:
    """The unknowns at the scale that suits the caller's terms, which one view leaves open."""

    # Differences in time are mostly noise at the start, and would only shrink the figure.
    single = {name: term for name, term in problem.options.terms.items() if term.span == 1}
    problem = problem._replace(options=problem.options._replace(terms=single))

    def scaled(growth: jax.Array) -> Unknowns:
        grown = x._replace(shared=x.shared.at[_problem.RADIUS].set(growth))
        return problem.on_same_rays(grown, problem.subject_at(x).radius)

    def cost(growth: jax.Array) -> jax.Array:
        added, weights = _objective.added_squares(problem, scaled(growth)), problem.options.weights
        prior = (growth / problem.size_spread) ** 2
        return prior + sum(weights[name] * squared.sum() for name, squared in added.items())

    def refine(growth: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        tried = growth + step * _SCALES_TRIED.astype(step.dtype)
        return tried[jnp.argmin(jnp.nan_to_num(lax.map(cost, tried), nan=jnp.inf))], None

    growth = lax.scan(refine, x.shared[_problem.RADIUS], jnp.array(_SCALE_STEPS, x.shared.dtype))[0]
    return scaled(jnp.where(problem.free & ~problem.is_scaled, growth, 0))


def _costs(problem: ClipProblem, squared: Squares, valid: jax.Array) -> dict[str, jax.Array]:
    """Each term's (F,), with infinity for NaN, and everywhere if the arguments are not valid."""
    costs = _objective.term_costs(problem, squared, jnp.ones_like(squared.shared))
    return jax.tree.map(lambda cost: jnp.where(valid & jnp.isfinite(cost), cost, jnp.inf), costs)


def _read_off(problem: ClipProblem, found: Minimum, start: ClipState, valid: jax.Array) -> Lifted:
    x, seen = found.x, problem.seen
    squared = squares(problem, x)
    costs, contact = _costs(problem, squared, valid), _objective.contacts(problem, squared)
    subject = _measured(problem, x, contact)
    covariance, position_covariance = lax.stop_gradient(
        [subject.radius**2 * each for each in _covariances(problem, found, squared)]
    )
    turns = jnp.where(seen.lost[:, None], 0, x.frames[:, -3:])  # those have no derivative
    rotations = dot(problem.rotations, jax.vmap(turn)(turns))
    # The heading is that of the prior's x axis, which runs from hip to hip.
    across = dot(rotations[:, :, 0], subject.vertical)
    frames = Frames(
        pose=problem.pose_at(x),
        covariance=covariance,
        position_covariance=position_covariance,
        heading=jnp.where(seen.present, jnp.arctan2(-across[:, 2], across[:, 0]), 0),
        confidence=_objective.robust_confidence(problem, squared),
        swapped=seen.swapped & seen.present[:, None, None],
        contact=jnp.where(subject.grounded, contact, 0),
        seen=seen.located,
        costs=costs,
    )
    status = jnp.select(
        [jnp.isinf(jnp.stack([*costs.values()])).any(), ~seen.located.any(), ~found.converged],
        [Status.INVALID.value, Status.DEGENERATE.value, Status.STEP_LIMIT.value],
        Status.OPTIMAL.value,
    ).astype(jnp.int32)
    level = subject.floor - _tuned.CLEARANCE * bool(problem.anatomy.chain)
    floor = dot(subject.origin, subject.up) + subject.radius * level
    state = dataclasses.replace(
        start,
        joints=joints_of(x.frames),
        rotations=rotations,
        shared=x.shared,
        origin=subject.origin,
        radius=subject.radius,
        choices=problem.choices,
    )
    state, deviation = lax.stop_gradient((state, _up_deviation(problem, found, squared, start)))
    steps = found.num_steps
    return Lifted(frames, subject, problem.rigidity, floor, deviation, status, steps, state)


def _measured(problem: ClipProblem, x: Unknowns, contact: jax.Array) -> Subject:
    """The subject at x, with its loose bones' mean lengths, and with a floor in any case."""
    subject, joints, seen = problem.subject_at(x), joints_of(x.frames), problem.seen
    mean_lengths = dot(seen.shares, limbs_of(joints, problem.anatomy.bones)[1])
    touches = contact.sum() > _tuned.FOOTHOLD * problem.options.frame_rate
    grounded = jnp.where(problem.free, touches, subject.grounded)
    lowest = resting_height(dot(joints, subject.up), seen.located.astype(joints.dtype))
    return subject._replace(
        floor=jnp.where(grounded, subject.floor, lowest),
        grounded=grounded,
        lengths=jnp.where(problem.free & (problem.rigidity == 0), mean_lengths, subject.lengths),
    )


def _up_deviation(
    problem: ClipProblem, found: Minimum, squared: Squares, start: ClipState
) -> jax.Array:
    """The vertical's expected error in radians: about this minimum, and from there being others.

    A trunk that never comes near the vertical does not vouch for it, since it may be the camera
    that leans. A figure with no trunk has its tilt from the prior's poses instead.
    """
    chords, chain = squared.own.tilt, np.array(problem.anatomy.chain)
    if len(chain):
        joints = joints_of(found.x.frames)
        trunks = jnp.sum(joints[:, chain[6:]] - joints[:, chain[4:6]], axis=1)
        chords = 2 - 2 * divide(dot(trunks, problem.moved(found.x.shared).up), norm(trunks))
    weight = problem.seen.located.astype(chords.dtype)
    lean = jnp.minimum(least_above(chords, weight, _UPRIGHT_SHARE * weight.sum()), 4)
    variance = _tuned.VERTICAL_INFLATION * tilt_variance(found.factor) + start.ambiguity
    deviation = jnp.sqrt(variance + _tuned.ERROR_PER_LEAN**2 * jnp.maximum(lean, 0))
    return jnp.where(problem.options.up.any(), 0, jnp.minimum(deviation, np.pi / 2))


def _covariances(
    problem: ClipProblem, found: Minimum, squared: Squares
) -> tuple[jax.Array, jax.Array]:
    """Those of the joints (F, J, 3, 3) and of their centroid (F, 3, 3), in radii."""
    (joints, centroid), seen = covariances(found.factor), problem.seen
    if seen.num_cameras > 1:
        return _tuned.INFLATION * joints, _tuned.INFLATION * centroid
    # From one view, a pose far from the prior is often at the wrong minimum.
    strangeness = seen.in_view * _objective.pose_distances(problem, squared) / _tuned.USUAL_DISTANCE
    inflation = jnp.minimum(_tuned.INFLATION * (1 + strangeness**3), _tuned.MOST_INFLATION)
    # One view cannot tell a larger figure from a nearer one.
    spread = jnp.where(problem.options.height > 0, _tuned.MEASURED_SIZE_SPREAD, _tuned.SIZE_SPREAD)
    camera = seen.centres[:, 0] / problem.subject_at(found.x).radius
    along = spread.astype(joints.dtype) * (joints_of(found.x.frames).mean(axis=1) - camera)
    centroid = _tuned.INFLATION * centroid + along[:, :, None] * along[:, None]
    return inflation[:, None, None, None] * joints, centroid
