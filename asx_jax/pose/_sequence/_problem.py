"""What the objective depends on, and what is solved for. Lengths are in radii of the figure."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import dot
from asx_jax._runtime import Closure
from asx_jax.pose._geometry import turn
from asx_jax.pose._sequence._body import Anatomy, Body, with_limb_lengths
from asx_jax.projection import register_result

# The G = 8 + B shared unknowns: two tilts of the vertical, the floor, the amounts of
# `Anatomy.placements`, and the logs of the radius and of the bones' lengths.
TILTS, FLOOR, PLACES, RADIUS, LENGTHS = slice(0, 2), 2, slice(3, 7), 7, slice(8, None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """A term of your own for `lift_sequence` and `sequence_costs`, given by its residuals.

    Its cost, in nats, is half the sum of their squares, so divide each by its standard deviation.
    It is a pytree in which only the function and the span are static. New arrays of the same
    shapes compile nothing, and derivatives reach them and those that the function closes over.

    Attributes:
        function: Takes `(poses, row, shared)`, and returns residuals of any shape. `poses` has
            shape (span, J, 3): frames f to f + span - 1, in the frame and unit of the result's
            `pose`. `row` is entry f of `per_frame`. It must be twice differentiable.
        per_frame: None, or a pytree of arrays of shape (F, ...) or (F - span + 1, ...). It may not
            hold NaN: give a missing reading a weight of 0.
        shared: None, or a pytree of numbers and arrays, which every frame gets.
        span: 1, 2 or 3: how many adjacent frames the function sees.

    Example:
        >>> def pelvis_depth(poses, depth, deviation):
        ...     return (poses[0, 0, 2] - depth) / deviation
        >>> term = Term(pelvis_depth, per_frame=np.full(40, 4000.0), shared=20.0)
        >>> len(jax.tree.leaves(term))
        2
    """

    function: Callable[[jax.Array, Any, Any], Any] = dataclasses.field(metadata={"static": True})
    per_frame: Any = None
    shared: Any = None
    span: int = dataclasses.field(default=1, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedTerm:
    """A `Term` without its rows, which are cut into windows with the detections."""

    function: Closure
    shared: Any
    span: int = dataclasses.field(metadata={"static": True})

    def residuals(self, poses: jax.Array, row: Any) -> jax.Array:
        """Shape (m,), for poses (span, J, 3)."""
        parts = self.function(poses, row, self.shared)
        return jnp.concatenate([jnp.ravel(part) for part in parts], dtype=poses.dtype)

    def applies(self, present: jax.Array, follows: jax.Array) -> jax.Array:
        """Shape (F,), bool: whether a whole span of real, adjacent frames starts at a frame."""
        later = [jnp.roll(follows, -lag) for lag in range(1, self.span)]
        return jnp.stack([present, *later]).all(axis=0)

    def spans(self, frames: jax.Array, applies: jax.Array) -> jax.Array:
        """Shape (F, span, ...): the `frames` (F, ...) from each one on."""
        stacked = jnp.stack([jnp.roll(frames, -lag, 0) for lag in range(self.span)], axis=1)
        return or_first(applies, stacked)


def or_first(usable: jax.Array, rows: jax.Array) -> jax.Array:
    """The rows (F, ...), with the first in place of those that are not `usable` (F,).

    A caller's function might give NaN for padding, and no mask keeps that out of a gradient.
    """
    return jnp.where(usable.reshape(-1, *[1] * (rows.ndim - 1)), rows, rows[:1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    """A caller's function of the whole motion, which was traced for `num_frames`."""

    function: Closure
    num_frames: int = dataclasses.field(metadata={"static": True})

    def __call__(self, pose: jax.Array) -> jax.Array:
        """Its value for a pose that may be padded with further frames."""
        (value,) = self.function(pose[: self.num_frames])
        return jnp.asarray(value, pose.dtype)


class ClipOptions(NamedTuple):
    """The keywords of `lift_sequence`, as arrays of shape (), with 0 for None."""

    frame_rate: jax.Array
    height: jax.Array
    noise: jax.Array
    smoothing: jax.Array
    up: jax.Array  # (3,)
    floor: jax.Array
    rigid: jax.Array
    robust: jax.Array
    moving: jax.Array  # whether there is a `camera_path`
    tolerance: jax.Array
    max_steps: jax.Array
    weights: dict[str, jax.Array]  # of every term
    terms: dict[str, TracedTerm]
    penalty: Penalty | None

    @property
    def has_added(self) -> bool:
        """Whether the caller has added to the objective."""
        return bool(self.terms or self.penalty)


class Window(NamedTuple):
    """All that the caller gives for each of F frames, of the prior's J joints and V cameras."""

    points: jax.Array  # (F, V, J, 2), in pixels
    confidence: jax.Array  # (F, V, J)
    rotation: jax.Array  # (F, 3, 3): of the camera's path
    translation: jax.Array  # (F, 3)
    rows: dict[str, Any]  # each `Term`'s `per_frame`
    motion: jax.Array | None  # (F, J, 3): to start from, or to score
    present: jax.Array  # (F,), bool: false for padding
    follows: jax.Array  # (F,), bool: whether a frame comes straight after the one before


class Observations(NamedTuple):
    """A window's detections as rays, along the world's axes."""

    points: jax.Array  # (F, V, J, 2): where each ray meets its camera's plane z = 1
    confidence: jax.Array  # (F, V, J): 0 where a joint is missing
    swapped: jax.Array  # (F, V, J), bool: whether the ray is the one detected for the joint's twin
    rotation: jax.Array  # (F, V, 3, 3): from the world's axes to each camera's
    origin: jax.Array  # (3,): the middle of the cameras in the first frame
    centres: jax.Array  # (F, V, 3): of the cameras, from there, in the world's unit
    radius: jax.Array  # (): the figure's, roughly, in that unit
    depth: jax.Array  # (V,): the figure's rough distance from each camera, in radii
    jitter: jax.Array  # (V,): the noise of a coordinate at confidence 1, in radii at that depth
    stillness: jax.Array  # (F, J): from 0 to 1, how surely a joint stays at one place
    located: jax.Array  # (F,), bool: whether some camera sees enough joints, not all at one place
    in_view: jax.Array  # (F,): 1 in such a frame, and fading to 0 with the time to the nearest one
    lost: jax.Array  # (F,), bool: the frames of long gaps that show no joint at all
    present: jax.Array  # (F,): as in the window
    follows: jax.Array  # (F,): as in the window

    @property
    def num_cameras(self) -> int:
        return len(self.depth)

    @property
    def shares(self) -> jax.Array:
        """Shape (F,): the weights of a mean over the real frames that are not `lost`."""
        counted = self.present & ~self.lost
        weight = (counted | ~counted.any()).astype(self.points.dtype)  # no mean may be of nothing
        return weight / weight.sum()

    @property
    def reference(self) -> jax.Array:
        """Shape (3, 3): the first camera's rotation when the figure is first seen."""
        return self.rotation[jnp.argmax(self.located), 0]


class Subject(NamedTuple):
    """What all the frames share."""

    vertical: jax.Array  # (3, 3): the rotation from the prior's axes to the world's, at heading 0
    origin: jax.Array  # (3,): the point of the world from which joints and the floor are measured
    floor: jax.Array  # (): the height along `up` of a joint that rests on the floor
    grounded: jax.Array  # (), bool: whether the floor acts
    radius: jax.Array  # (): the figure's, in the world's unit
    lengths: jax.Array  # (B,): of the bones
    places: jax.Array  # (4,): the amounts of `Anatomy.placements`

    @classmethod
    def unknown(cls, anatomy: Anatomy, dtype: np.dtype) -> "Subject":
        """One that is yet to be found, which its radius of 0 says."""
        zeros, lengths = np.zeros(4, dtype), np.ones(len(anatomy.bones), dtype)
        ground = np.eye(3, dtype=dtype), zeros[:3], zeros[0], np.False_
        return cls._make([*ground, zeros[0], lengths, zeros])

    @property
    def up(self) -> jax.Array:
        """Shape (3,)."""
        return self.vertical[:, 1]

    def moved(self, step: jax.Array) -> "Subject":
        """The subject after a step (G,) in the shared unknowns."""
        about_x, about_z = step[TILTS]
        return self._replace(
            vertical=dot(self.vertical, turn(jnp.stack([about_x, 0 * about_x, about_z]))),
            floor=self.floor + step[FLOOR],
            radius=self.radius * jnp.exp(step[RADIUS]),
            lengths=self.lengths * jnp.exp(step[LENGTHS]),
            places=self.places + step[PLACES],
        )


class Unknowns(NamedTuple):
    """What is solved for."""

    # (F, 3 J + 3): each frame's joints along the world's axes, and then the `turn` of its body
    # from `ClipProblem.rotations`.
    frames: jax.Array
    shared: jax.Array  # (G,): the step that `Subject.moved` takes

    def shifted(self, shift: jax.Array) -> "Unknowns":
        """These, with every joint moved by a `shift` (3,) or (F, 3)."""
        shift = jnp.broadcast_to(shift, (len(self.frames), 3))
        joints = jnp.tile(shift, self.frames.shape[1] // 3 - 1)
        return self._replace(frames=self.frames + jnp.pad(joints, ((0, 0), (0, 3))))


def joints_of(frames: jax.Array) -> jax.Array:
    """The joints (..., J, 3) among frames' unknowns (..., 3 J + 3)."""
    return frames[..., :-3].reshape(*frames.shape[:-1], -1, 3)


@register_result
@dataclasses.dataclass(frozen=True)
class Choices:
    """What is read from the motion itself, and then held fixed."""

    drift: jax.Array  # (V,): the slow error of a detection's coordinate
    agility: jax.Array  # (): the pose's, over the usual one
    low: jax.Array  # (F, J), bool: the joints that are planted if they are still
    level: jax.Array  # (F, J), bool: false for a foothold that is above the floor, as on a stair
    floor: jax.Array  # (): the height of a joint that rests on it, before its step


class ClipProblem(NamedTuple):
    """All that the objective depends on."""

    body: Body
    seen: Observations
    rows: dict[str, Any]  # each `Term`'s `per_frame`
    rotations: jax.Array  # (F, 3, 3): from the prior's axes to the world's, at the start
    choices: Choices
    subject: Subject  # where the shared unknowns start from, and the mean of their prior
    free: jax.Array  # (), bool: whether they may move
    size_spread: jax.Array  # (): that prior's standard deviation of the log radius
    evenness: jax.Array  # (B,): how far `pose_at` takes each bone to its length in the clip
    options: ClipOptions

    @property
    def anatomy(self) -> Anatomy:
        return self.body.anatomy

    @property
    def num_frames(self) -> jax.Array:
        """How many are not padding, but at least 1."""
        return jnp.maximum(self.seen.present.sum(dtype=self.rotations.dtype), 1)

    @property
    def build_weight(self) -> jax.Array:
        """Shape (): of the build's prior. It grows with the duration, as the evidence does.

        A detector's bias and a stranger's habits do not average out.
        """
        return 1 + self.num_frames / self.options.frame_rate

    @property
    def rigidity(self) -> jax.Array:
        """Shape (B,)."""
        return jnp.where(self.options.rigid, self.body.rigidity, 0)

    @property
    def planted(self) -> jax.Array:
        """Shape (F, J): how surely each joint stays at one place on the ground."""
        return jnp.where(self.choices.low, self.seen.stillness, 0)

    def frames_between(self, rate: float) -> jax.Array:
        """How many frames count as one, for a term with `rate` independent samples a second."""
        return jnp.clip(self.options.frame_rate / rate, 1, self.num_frames)

    @property
    def is_scaled(self) -> jax.Array:
        """Shape (), bool: whether the caller's height sets the radius, in place of its unknown."""
        return self.free & (self.options.height > 0)

    def moved(self, shared: jax.Array) -> Subject:
        """The subject after the shared unknowns' step, less the parts of it that are known."""
        known = self.options.up.any() & (np.arange(len(shared)) < TILTS.stop)
        floor = jnp.where(self.free, self.choices.floor, self.subject.floor)
        return self.subject._replace(floor=floor).moved(jnp.where(self.free & ~known, shared, 0))

    def subject_at(self, x: Unknowns) -> Subject:
        """The subject at x, and at the caller's height."""
        subject = self.moved(x.shared)
        stature = self.anatomy.stature(joints_of(x.frames), self.seen.shares)
        radius = self.options.height / jnp.where(self.is_scaled, stature, 1)
        return subject._replace(radius=jnp.where(self.is_scaled, radius, subject.radius))

    def placed(self, subject: Subject, frames: jax.Array) -> jax.Array:
        """The joints (n, J, 3) of some frames' unknowns, as the caller gets them: in the world."""
        bones = self.anatomy.bones
        joints = with_limb_lengths(joints_of(frames), bones, subject.lengths, self.evenness)
        return subject.origin[None, None] + subject.radius * joints

    def pose_at(self, x: Unknowns) -> jax.Array:
        """The motion (F, J, 3) in the world, and 0 in the padding."""
        pose = self.placed(self.subject_at(x), x.frames)
        return jnp.where(self.seen.present[:, None, None], pose, 0)

    def on_same_rays(self, x: Unknowns, radius: jax.Array) -> Unknowns:
        """Unknowns that were found for another `radius`, moved so that a camera shows the same."""
        nearing = 1 / self.subject_at(x).radius - 1 / radius
        return x.shifted(nearing * self.seen.centres.mean(axis=1))
