"""What the objective depends on, and what is solved for. Lengths are in radii of the figure."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import dot, norm
from asx_jax._runtime import Closure
from asx_jax.pose._sequence._body import Anatomy, Body
from asx_jax.pose._sequence._rays import Observations

_CHAIN_OVER_HEIGHT = 0.779  # from ankle to shoulder, in Drillis and Contini's proportions


class Subject(NamedTuple):
    """What all the frames share.

    Attributes:
        vertical: Shape (3, 3): the rotation from the prior's axes to the world's, at heading 0.
        floor: Shape (): the height along `up` of a joint that rests on the floor.
        grounded: Shape (), bool: whether the floor acts.
        radius: Shape (): the figure's radius, in the world's unit.
        lengths: Shape (B,): of the bones.
    """

    vertical: jax.Array
    floor: jax.Array
    grounded: jax.Array
    radius: jax.Array
    lengths: jax.Array

    @property
    def up(self) -> jax.Array:
        """Shape (3,)."""
        return self.vertical[:, 1]

    def moved(self, step: jax.Array) -> "Subject":
        """The subject after a step (4 + B,): two tilts, the floor, the log radius and lengths."""
        tilt, growth = turn(jnp.stack([step[0], 0 * step[0], step[1]])), jnp.exp(step[3:])
        return self._replace(
            vertical=dot(self.vertical, tilt),
            floor=self.floor + step[2],
            radius=self.radius * growth[0],
            lengths=self.lengths * growth[1:],
        )


class Unknowns(NamedTuple):
    """What is solved for.

    Attributes:
        frames: Shape (F, 3 J + 3): each frame's joints along the world's axes, and then the `turn`
            of its body from `Problem.rotations`.
        shared: Shape (4 + B,): the step that `Subject.moved` takes.
    """

    frames: jax.Array
    shared: jax.Array


def joints_of(frames: jax.Array) -> jax.Array:
    """The joints (..., J, 3) among frames' unknowns (..., 3 J + 3)."""
    return frames[..., :-3].reshape(*frames.shape[:-1], -1, 3)


def turn(vector: jax.Array) -> jax.Array:
    """The Cayley rotation (3, 3) about a vector (3,), whose length is the angle if it is small."""
    identity = jnp.eye(3, dtype=vector.dtype)
    cross = jnp.cross(identity, vector[None])
    square = vector[:, None] * vector[None] - jnp.sum(vector**2) * identity
    return identity + (4 * cross + 2 * square) / (4 + jnp.sum(vector**2))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    """A caller's term. The arrays that it closes over are leaves, so that they have tangents."""

    function: Closure
    num_frames: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, penalty: Callable, pose: jax.ShapeDtypeStruct, beside: object) -> "Penalty":
        """The `penalty`, traced for a `pose` (F, J, 3), `beside` the call's other arrays."""
        if not callable(penalty):
            raise ValueError(f"penalty must be a function of the pose, not {penalty!r:.60}")
        traced = Closure.of(penalty, pose, beside)
        if (shapes := [getattr(out, "shape", None) for out in traced.result_types]) != [()]:
            raise ValueError(f"penalty must return one number, not arrays of shapes {shapes}")
        return cls(traced, pose.shape[0])

    def __call__(self, pose: jax.Array) -> jax.Array:
        """Its value for a pose that may be padded with further frames."""
        (value,) = self.function(pose[: self.num_frames])
        return jnp.asarray(value, pose.dtype)


class Settings(NamedTuple):
    """The options of `lift_sequence`. `up` has shape (3,), and the other arrays (). None is 0."""

    frame_rate: jax.Array
    height: jax.Array
    noise: jax.Array
    smoothing: jax.Array
    up: jax.Array
    floor: jax.Array
    rigid: jax.Array
    robust: jax.Array
    tolerance: jax.Array
    max_steps: jax.Array
    penalty: Penalty | None


class Problem(NamedTuple):
    """All that the objective depends on.

    Attributes:
        body: The prior.
        anatomy: Its joints.
        seen: The detections.
        origin: Shape (3,): the point of the world from which the joints are measured.
        centres: Shape (V, 3): of the cameras, from there, in the world's unit.
        rotations: Shape (F, 3, 3): from the prior's axes to the world's, at the start.
        standing: Shape (F,), bool: as in `Ground`.
        subject: Where the shared unknowns start from.
        free: Shape (), bool: whether they may move.
        options: The caller's.
    """

    body: Body
    anatomy: Anatomy
    seen: Observations
    origin: jax.Array
    centres: jax.Array
    rotations: jax.Array
    standing: jax.Array
    subject: Subject
    free: jax.Array
    options: Settings

    @property
    def num_frames(self) -> jax.Array:
        """How many are not padding, but at least 1."""
        return jnp.maximum(self.seen.present.sum(dtype=self.centres.dtype), 1)

    @property
    def rigidity(self) -> jax.Array:
        """Shape (B,)."""
        return jnp.where(self.options.rigid, self.body.rigidity, 0)

    def subject_at(self, shared: jax.Array) -> Subject:
        """The subject after the shared unknowns' step, less the parts of it that are known."""
        known = self.options.up.any() & (np.arange(len(shared)) < 2)
        return self.subject.moved(jnp.where(self.free & ~known, shared, 0))

    def frames_between(self, rate: float) -> jax.Array:
        """How many frames count as one, for a term with `rate` independent samples a second."""
        return jnp.clip(self.options.frame_rate / rate, 1, self.num_frames)

    def radius_at(self, x: Unknowns) -> jax.Array:
        """The figure's radius in the world's unit, which the caller's `height` may set."""
        radius = self.subject_at(x.shared).radius
        if not self.anatomy.chain:
            return radius
        chain = joints_of(x.frames)[:, np.array(self.anatomy.chain)]
        ankles, knees, hips, shoulders = jnp.split(chain, 4, axis=1)
        legs = (norm(ankles - knees) + norm(knees - hips)).mean(axis=1)
        length = jnp.sum(jnp.where(self.seen.present, legs + norm((shoulders - hips).mean(1)), 0))
        scaled = self.free & (self.options.height > 0)
        height = jnp.where(scaled, length / self.num_frames / _CHAIN_OVER_HEIGHT, 1)
        return jnp.where(scaled, self.options.height / height, radius)

    def pose_at(self, x: Unknowns) -> jax.Array:
        """The motion (F, J, 3) as the caller gets it: in the world, and 0 in the padding."""
        lengths = self.subject_at(x.shared).lengths
        joints = self.anatomy.with_lengths(joints_of(x.frames), lengths, self.rigidity)
        pose = self.origin[None, None] + self.radius_at(x) * joints
        return jnp.where(self.seen.present[:, None, None], pose, 0)
