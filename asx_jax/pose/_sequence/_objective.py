"""The objective over a clip: a weighted sum of named terms, those in `BUILT_IN` and the caller's.

Lengths are in radii of the figure, times in seconds, and costs in nats. Each term is a rising
function of squared residuals. So its derivative in each square is that square's weight in
iteratively reweighted least squares, from which `_gauss_newton` builds its matrix.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import divide, dot, norm
from asx_jax.pose._geometry import turn
from asx_jax.pose._sequence import _problem, _tuned
from asx_jax.pose._sequence._body import Body, ends_of, limbs_of, mixed
from asx_jax.pose._sequence._problem import ClipProblem, Subject, Unknowns, joints_of
from asx_jax.pose._sequence._rays import NEAREST

_LIGHT_TAIL = 1e5  # degrees of freedom, without `robust`
_UNSEEN_PRIOR = 1e-3  # the prior's weight out of view
_SIZE = 0.01  # of the log of the bones' total length, in one frame
_TILTS_SPREAD, _FLOOR_SPREAD = 1.0, 10.0  # radians; radii: about their start, so all but unknown


class Residuals(NamedTuple):
    """What one frame's unknowns leave unexplained; or, with a leading axis F, their squares."""

    # (2, V, J): the reprojection errors, as lengths at the figure's rough depth. Squared, (F, V, J)
    image: jax.Array
    # (3 J,): the pose on the prior's skeleton and along its axes, less its mean. Squared, (F, T):
    # the Mahalanobis distance from each component.
    pose: jax.Array
    tilt: jax.Array  # (3,): the prior's y axis, less the vertical. Squared, (F,)
    stretch: jax.Array  # (B,): each bone's length, less that of the clip
    depth: jax.Array  # (S,): the cosines between `Anatomy.spans` and the first camera's sight
    pitch: jax.Array  # (1,): the sine of the first camera's downward pitch, less the usual one
    roll: jax.Array  # (V,): about the angle of each camera's roll from the nearest quarter turn
    height: jax.Array  # (J,): above the level at which a joint rests on the floor


class Squares(NamedTuple):
    """Every frame's squared residuals, or their weights."""

    own: Residuals  # those within a frame
    bend: jax.Array  # (F, 2): the `bends`
    step: jax.Array  # (F, J): of each joint's first difference
    shared: jax.Array  # (): of the shared unknowns, in the `shared_precision`
    limb_deviations: jax.Array  # (): of theirs
    added: dict[str, jax.Array]  # (F,) for each of the caller's terms


class FrameConstants(NamedTuple):
    """What one frame's residuals depend on, besides the unknowns."""

    points: jax.Array  # (V, J, 2)
    cameras: jax.Array  # (V, 3, 3): their rotations
    centres: jax.Array  # (V, 3)
    start: jax.Array  # (3, 3): the body's rotation, before its `turn`


def frame_constants(problem: ClipProblem) -> FrameConstants:
    """Those of all the frames, stacked."""
    seen = problem.seen
    return FrameConstants(seen.points, seen.rotation, seen.centres, problem.rotations)


def residuals(
    problem: ClipProblem, subject: Subject, frame: jax.Array, constants: FrameConstants
) -> Residuals:
    """Those of one frame's unknowns (3 J + 3,)."""
    joints, body, (points, cameras, centres, start) = joints_of(frame), problem.body, constants
    from_cameras = joints[None] - centres[:, None] / subject.radius
    # The coordinates are kept apart, since XLA:CPU is slow at a sum over a short last axis.
    x, y, z = jnp.unstack(dot(from_cameras, cameras.mT), axis=2)
    depth = jnp.maximum(z / problem.seen.depth[:, None], NEAREST)
    centred, rotation = joints - joints.mean(axis=0, keepdims=True), dot(start, turn(frame[-3:]))
    up_in_views, height = dot(cameras, subject.up), dot(joints, subject.up) - subject.floor
    logs, sight = jnp.log(subject.lengths / body.lengths), from_cameras[0].mean(axis=0)
    retargeted = mixed(body.retargeting(subject.places, logs), centred)
    limbs, lengths = limbs_of(joints, problem.anatomy.spans)
    return Residuals(
        image=jnp.stack([(x - points[..., 0] * z) / depth, (y - points[..., 1] * z) / depth]),
        pose=(dot(retargeted, rotation) - body.mean).ravel(),
        tilt=rotation[:, 1] - subject.up,
        stretch=lengths[: len(logs)] - subject.lengths,
        depth=dot(limbs, sight) / (lengths * jnp.maximum(norm(sight), NEAREST)),
        pitch=-up_in_views[:1, 2] - _tuned.USUAL_PITCH,
        roll=up_in_views[:, 0] * up_in_views[:, 1],
        height=height,
    )


def frame_residuals(problem: ClipProblem, x: Unknowns) -> Residuals:
    """Those of all the frames, stacked."""
    of_frame = functools.partial(residuals, problem, problem.subject_at(x))
    return jax.vmap(of_frame)(x.frames, frame_constants(problem))


def bends(problem: ClipProblem, x: Unknowns) -> jax.Array:
    """Shape (F, 2): the second difference that ends at a frame, squared in the `motion_forms`."""
    step = x.frames - jnp.roll(x.frames, 1, 0)
    bend, axes = (step - jnp.roll(step, 1, 0))[:, :-3], np.eye(3, dtype=step.dtype)
    # The H100's compiler cannot tile this product with the coordinates as an axis of their own.
    weighted = [dot(bend, jnp.kron(form, axes)) for form in motion_forms(problem.body)]
    return jnp.stack([jnp.sum(each * bend, axis=1) for each in weighted], axis=1)


def squares(problem: ClipProblem, x: Unknowns, centre: jax.Array | None = None) -> Squares:
    """The squared residuals of all the frames, whose joints may be measured from a `centre`."""
    placed = x if centre is None else x.shifted(centre)
    each = frame_residuals(problem, placed)
    own = jax.tree.map(jnp.square, each)
    own = own._replace(
        image=own.image[:, 0] + own.image[:, 1],
        pose=problem.body.sq_distances(each.pose),
        tilt=own.tilt.sum(axis=1),
    )
    return Squares(
        own=own,
        bend=bends(problem, x),
        step=jnp.sum(joints_of(x.frames - jnp.roll(x.frames, 1, 0)).mT ** 2, axis=1),
        shared=dot(x.shared, dot(shared_precision(problem), x.shared)),
        limb_deviations=jnp.sum(dot(limb_deviations(problem), x.shared) ** 2),
        added=added_squares(problem, placed),
    )


def added_squares(problem: ClipProblem, x: Unknowns) -> dict[str, jax.Array]:
    """Those (F,) of each of the caller's terms. A penalty counts as half of one, shared out."""
    pose, squared = problem.pose_at(x), {}
    for name, term in problem.options.terms.items():
        applies = term.applies(problem.seen.present, problem.seen.follows)
        each = jax.vmap(term.residuals)(term.spans(pose, applies), problem.rows[name])
        squared[name] = jnp.where(applies, jnp.sum(each**2, axis=1), 0)
    if problem.options.penalty is not None:
        squared["penalty"] = 2 * problem.options.penalty(pose) * problem.seen.shares
    return squared


def _heavy_tailed(squared: jax.Array, scale: jax.Array | float, power: float) -> jax.Array:
    """A Student-t's cost, which is quadratic within the `scale` and logarithmic beyond."""
    return power * jnp.log1p(squared / scale**2)


def _image_noise(problem: ClipProblem) -> tuple[jax.Array, jax.Array]:
    """A detection's variance (V, J) at confidence 1, and the share of it that is slow."""
    allowance = jnp.array(problem.anatomy.allowance, problem.rotations.dtype)
    placement = _tuned.DRIFT_PER_ALLOWANCE * allowance[None]
    drift = problem.choices.drift[:, None] ** 2 + placement**2
    variance = drift + problem.seen.jitter[:, None] ** 2
    return variance, drift / variance


def _surprise(problem: ClipProblem, squared: Squares) -> tuple[jax.Array, jax.Array]:
    """The squared errors (F, V, J) in standard deviations, and their degrees of freedom."""
    surprise = problem.seen.confidence * squared.own.image / _image_noise(problem)[0][None]
    tail = jnp.where(problem.options.robust, _tuned.IMAGE_TAIL, _LIGHT_TAIL)
    return surprise, tail.astype(surprise.dtype)


def robust_confidence(problem: ClipProblem, squared: Squares) -> jax.Array:
    """Shape (F, V, J): the confidences, times the weights that the heavy tails give."""
    surprise, tail = _surprise(problem, squared)
    return problem.seen.confidence / (1 + surprise / tail)


def _image(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """A Student-t on each reprojection error."""
    surprise, tail = _surprise(problem, squared)
    cost = (tail + 2) / 2 * blur**2 * jnp.log1p(surprise / (tail * blur**2))
    repeats = 1 + (problem.frames_between(_tuned.IMAGE_RATE) - 1) * _image_noise(problem)[1]
    return jnp.sum(cost / repeats[None], axis=(1, 2))


def _prior_weight(problem: ClipProblem) -> jax.Array:
    """Shape (F,). It fades out of view, where it would draw the figure to its likeliest pose.

    In a long gap it is 0, as is that of the limbs, and only smoothness places the joints. Those two
    would make a flat, curved valley there, which takes hundreds of steps and gains no accuracy.
    """
    weight = jnp.where(problem.seen.lost, 0, problem.seen.in_view + _UNSEEN_PRIOR)
    return weight / problem.frames_between(_tuned.PRIOR_RATE)


def _log_densities(body: Body, squared: Squares) -> jax.Array:
    """Shape (F, T): of each Student-t component, times its probability."""
    distance = jnp.log(1 + jnp.maximum(squared.own.pose, 0) / _tuned.PRIOR_TAIL)
    return body.log_peak[None] - (_tuned.PRIOR_TAIL + body.mean.size - 3) / 2 * distance


def pose_distances(problem: ClipProblem, squared: Squares) -> jax.Array:
    """Shape (F,): the squared Mahalanobis distance for each dimension, by responsibility."""
    body = problem.body
    responsibility = jax.nn.softmax(_log_densities(body, squared) / body.temperature, axis=1)
    return jnp.sum(responsibility * squared.own.pose, axis=1) / (body.mean.size - 3)


def _pose(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """The prior: a tempered mixture."""
    temperature = problem.body.temperature * blur
    tempered = jax.nn.logsumexp(_log_densities(problem.body, squared) / temperature, axis=1)
    return -_prior_weight(problem) * temperature * tempered


def _tilt(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """The prior's poses stand on the vertical, but a body may fall or turn over as none of them."""
    return _prior_weight(problem) * _heavy_tailed(squared.own.tilt, _tuned.TILT, _tuned.TILT_POWER)


def _cameras(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """People are filmed with a level horizon. One view confuses their lean with its own pitch."""
    cost = _heavy_tailed(squared.own.roll, _tuned.ROLL, _tuned.ROLL_POWER).sum(axis=1)
    if problem.seen.num_cameras == 1:
        cost += _heavy_tailed(squared.own.pitch[:, 0], _tuned.PITCH, _tuned.PITCH_POWER)
    return bool(problem.anatomy.chain) * cost / problem.frames_between(_tuned.PRIOR_RATE)


def _limbs(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """A Gaussian on each bone's stretch."""
    variance = (_tuned.STRETCH * blur) ** 2 * problem.frames_between(_tuned.IMAGE_RATE)
    cost = dot(squared.own.stretch, problem.rigidity) / (2 * variance)
    return jnp.where(problem.seen.lost, 0, cost)


def _depth(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """What a minimum leaves out, that an average over each bone's depth would count.

    One view and a bone's length fix its depth narrowly if it points at the camera, and broadly if
    it lies across the view, so there is more probability near the second pose than its density
    shows. This is the log of that narrowing: the bone's factor in Laplace's approximation. Without
    it, bones come out too long, and take up the slack in depth, as often one way as the other.
    """
    if problem.seen.num_cameras > 1:
        return jnp.zeros_like(squared.own.tilt)
    precision = problem.seen.confidence[:, 0] / _image_noise(problem)[0]
    near, far = (precision[:, end] for end in ends_of(problem.anatomy.spans))
    narrowing = squared.own.depth * _tuned.DEPTH**2 * divide(near * far, near + far)
    bones, flanks = jnp.split(jnp.log1p(narrowing), [len(problem.rigidity)], axis=1)
    trunk = jnp.where(problem.options.rigid, flanks.sum(axis=1) / 2, 0)  # which is one bone more
    cost = (dot(bones, problem.rigidity) + trunk) / 2
    return cost / problem.frames_between(_tuned.IMAGE_RATE)


def motion_forms(body: Body) -> jax.Array:
    """Shape (2, J, J): the precisions of the acceleration of the pose, and of its centroid."""
    together = jnp.ones_like(body.mobility) / body.mobility.size
    return jnp.stack([body.mobility / _tuned.AGILITY, together / _tuned.TRAVEL])


def usual_bend(body: Body) -> float:
    """The squared acceleration of a pose, in its `motion_forms`, that `AGILITY` suits."""
    return _tuned.USUAL_BEND * (len(body.mean) - 1)


def _motion(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """Integrals over time: of the squared acceleration, and out of view, of the squared speed.

    The pose's cost grows only linearly beyond its usual acceleration (a pseudo-Huber loss). A
    Gaussian would smooth a kick away, and make up the limb's length in depth.
    """
    rate, follows = problem.options.frame_rate, problem.seen.follows
    own, travel = jnp.maximum(squared.bend.T, 0) * rate**4
    own /= problem.choices.agility
    bending = (own / (1 + jnp.sqrt(1 + own / usual_bend(problem.body))) + travel / 2) / rate
    # Deep in a long gap, its stiffness would leave the speed's cost to be lost in rounding.
    bending *= jnp.where(problem.seen.lost, problem.seen.in_view, 1)
    moving = (1 - problem.seen.in_view) * squared.step.sum(axis=1) * rate / (2 * _tuned.SPEED**2)
    cost = jnp.where(jnp.roll(follows, 1), bending, 0) + moving
    return problem.options.smoothing * jnp.where(follows, cost, 0)


def _by_joint(problem: ClipProblem, values: tuple[float, float]) -> jax.Array:
    """Shape (1, J): the first value for an ankle, and the second for any other joint."""
    is_ankle = np.isin(np.arange(len(problem.body.mean)), problem.anatomy.chain[:2])
    return jnp.where(is_ankle[None], *values).astype(problem.rotations.dtype)


def _odds_of_resting(problem: ClipProblem, squared: Squares, blur: jax.Array | float) -> jax.Array:
    """Shape (F, J): that a still joint rests on the floor, by its height."""
    scale = blur * _by_joint(problem, _tuned.REST)
    odds = _by_joint(problem, _tuned.REST_ODDS) / (1 + squared.own.height / scale**2)
    return jnp.where(problem.subject.grounded & problem.choices.level, odds, 0)


def contacts(problem: ClipProblem, squared: Squares) -> jax.Array:
    """Shape (F, J): how surely each joint rests on the floor, from 0 to 1."""
    return problem.planted * jax.nn.relu(1 - 2 / (1 + _odds_of_resting(problem, squared, 1.0)))


def _floor(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """A still joint is on the floor or else anywhere, so one that is far above feels no pull."""
    gain = problem.planted * jnp.log1p(_odds_of_resting(problem, squared, blur))
    cost = -jnp.sum(_by_joint(problem, _tuned.REST_POWER) * gain, axis=1)
    return cost / problem.frames_between(_tuned.IMAGE_RATE)


def _slip(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """An ankle that is still across the view is probably still in depth too, even on a stair."""
    seen, options = problem.seen, problem.options
    planted = _by_joint(problem, (1, 0)) * problem.planted * jnp.roll(problem.planted, 1, 0)
    speeds = squared.step * options.frame_rate**2
    cost = planted * _heavy_tailed(speeds, _tuned.SLIP * blur, _tuned.SLIP_POWER)
    cost = options.smoothing * cost.sum(axis=1) / problem.frames_between(_tuned.IMAGE_RATE)
    return jnp.where(seen.follows, cost, 0)


def _build_deviations(problem: ClipProblem) -> jax.Array:
    """Shape (4 + B, G): takes the shared unknowns to the deviations of the places and the bones."""
    anatomy, dtype = problem.anatomy, problem.rotations.dtype
    unknowns = np.eye(_problem.LENGTHS.start + len(anatomy.bones), dtype=dtype)
    places, lengths = unknowns[_problem.PLACES], unknowns[_problem.LENGTHS]
    spreads = np.r_[_tuned.PLACES, np.full(len(lengths), _tuned.PROPORTION)]
    rows = jnp.vstack([places, lengths - dot(problem.body.growth, places)])
    return jnp.sqrt(problem.build_weight) * rows / spreads.astype(dtype)[:, None]


def limb_deviations(problem: ClipProblem) -> jax.Array:
    """Shape (4 + L, G): those of the places, and of a person's L limb bones."""
    is_kept = np.r_[np.ones(len(_tuned.PLACES), bool), problem.anatomy.is_limb]
    return _build_deviations(problem)[is_kept]


def shared_precision(problem: ClipProblem) -> jax.Array:
    """The precision (G, G) of the shared unknowns' Gaussian prior.

    The bones' total length is held firmly, so that only the radius changes the figure's size.
    """
    body, anatomy, dtype = problem.body, problem.anatomy, problem.rotations.dtype
    unknowns = np.eye(_problem.LENGTHS.start + len(anatomy.bones), dtype=dtype)
    lengths, twins = unknowns[_problem.LENGTHS], anatomy.asymmetry.astype(dtype)
    others = [_TILTS_SPREAD, _TILTS_SPREAD, _FLOOR_SPREAD, problem.size_spread]
    rows = [
        _build_deviations(problem),
        jnp.sqrt(problem.build_weight / 2) * (twins @ lengths) / _tuned.ASYMMETRY,
        jnp.sqrt(problem.num_frames) * dot(body.lengths / body.lengths.sum(), lengths) / _SIZE,
        unknowns[np.r_[: _problem.FLOOR + 1, _problem.RADIUS]] / jnp.array(others, dtype)[:, None],
    ]
    return dot(jnp.vstack(rows).T, jnp.vstack(rows))


def _proportions(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """The prior on what all the frames share, shared out among them.

    It is steeper than a Gaussian once the limbs are over a standard deviation off, on average.
    Otherwise a motion that the prior finds odd is explained by a body that nobody has.
    """
    usual = problem.build_weight * (len(_tuned.PLACES) + int(problem.anatomy.is_limb.sum()))
    excess = jax.nn.relu(squared.limb_deviations - usual)
    return (squared.shared + excess**2 / usual) / 2 * problem.seen.shares


def _added(name: str, problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """A Gaussian on the residuals of the caller's term of that name.

    It may be far stiffer than the others, and the start knows nothing of it, so it is blurred more.
    """
    return squared.added[name] / (2 * blur**4)


# Each gives every frame's cost (F,). A `blur` above 1 widens it, which leaves fewer local minima.
BUILT_IN = {
    "image": _image,
    "pose": _pose,
    "tilt": _tilt,
    "cameras": _cameras,
    "limbs": _limbs,
    "depth": _depth,
    "proportions": _proportions,
    "motion": _motion,
    "floor": _floor,
    "slip": _slip,
}


def term_costs(problem: ClipProblem, squared: Squares, blur: jax.Array) -> dict[str, jax.Array]:
    """Every term's weighted cost (F,), by name."""
    terms = BUILT_IN | {name: functools.partial(_added, name) for name in squared.added}
    present, weights = problem.seen.present, problem.options.weights
    return {
        name: jnp.where(present, weights[name] * term(problem, squared, blur), 0)
        for name, term in terms.items()
    }


def frame_costs(problem: ClipProblem, squared: Squares, blur: jax.Array) -> jax.Array:
    """The objective (F,), from the `squares` of some unknowns."""
    return functools.reduce(jnp.add, term_costs(problem, squared, blur).values())
