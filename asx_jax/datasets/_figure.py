"""A procedural human figure, so that pose examples need no download.

The figure's left is +x, up is +y and ahead is +z. Angles are in degrees, lengths in millimetres.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from asx_jax._runtime import call, checks
from asx_jax.datasets._shapes import draw

_X, _Y, _Z = range(3)
_LEFT, _RIGHT = 1, -1
_Turn = tuple[int, jax.Array | float]  # an axis, and degrees about it

_HIP_WIDTH, _THIGH, _SHIN, _ANKLE_HEIGHT = 260, 440, 445, 80
_PERIOD, _STRIDES = 6.0, 4  # a clip repeats after so many seconds, and gait cycles
_PATH_RADIUS, _STANCE_WIDTH = 650, 180
_RAMP = 0.2  # the share of the walk in which the figure speeds up, and that in which it slows down


class _Activity(NamedTuple):
    """The few causes that move many joints at once."""

    phase: jax.Array  # of the gait cycle, in radians
    stride: jax.Array  # from standing (0) to running (1)
    crouch: jax.Array  # from upright (0) to a squat (1)
    reach: jax.Array  # from arms down (0) to arms up (1)
    twist: jax.Array  # of the trunk, from right (-1) to left (1)

    def swing(self, side: jax.Array | int) -> jax.Array:
        """How far ahead that side's leg is, from -1 to 1."""
        return side * self.stride * jnp.sin(self.phase)


def articulated_figure(key: jax.Array, n: int) -> jax.Array:
    """Independent poses of a figure that walks, runs, squats, twists and reaches.

    Limb lengths are fixed. Each arm swings against its leg, a squat bends hips, knees and trunk
    together, and every joint has a little freedom of its own. Knees bend by at most 125 degrees
    and elbows by at most 145, never backwards.

    Returns:
        Poses of shape (n, 17, 3) in millimetres, with the joints of `asx_jax.pose.H36M`. The pelvis
        is at the origin, y is up, and the figure faces +z with its left hip on the +x side.

    Example:
        >>> poses = articulated_figure(jax.random.key(0), 1000)
        >>> poses.shape
        (1000, 17, 3)
        >>> round(float(jnp.linalg.norm(poses[0, 1] - poses[0, 2])))  # the right thigh
        440
    """
    return draw(_figure, 25, key, n)


def articulated_clip(key: jax.Array, n: int, *, frame_rate: float = 30.0) -> jax.Array:
    """Successive poses of that figure: it walks round a circle, stops, squats and reaches up.

    The motion is smooth, and repeats every 6 seconds. A foot on the floor does not slide.

    Args:
        key: A random key, for the small movements of each joint.
        n: The number of frames.
        frame_rate: Frames a second.

    Returns:
        Poses of shape (n, 17, 3) in millimetres, with the joints of `asx_jax.pose.H36M`. The floor
        is y = 0, with y up, and the circle lies around the origin with a radius of 650.

    Example:
        >>> articulated_clip(jax.random.key(0), 60).shape
        (60, 17, 3)
    """
    rate = checks.as_scalar(frame_rate, "frame_rate", checks.float_dtype(float))
    return call(_clip, checks.as_key(key), rate, n=checks.as_count(n, "n", minimum=0))


def _clip(key: jax.Array, frame_rate: jax.Array, *, n: int) -> jax.Array:
    shifts = jax.random.uniform(key, (5, 4), maxval=2 * jnp.pi)
    return jax.vmap(_moment, (0, None))(jnp.arange(n) / (frame_rate * _PERIOD) % 1, shifts)


def _moment(time: jax.Array, shifts: jax.Array) -> jax.Array:
    """The pose (17, 3) at a time from 0 to 1, where each freedom sways with its shift (5, 4)."""

    def pulse(start: float, end: float) -> jax.Array:
        return jnp.sin(jnp.pi * jnp.clip((time - start) / (end - start), 0, 1)) ** 2

    strides = _STRIDES * (time - 0.05) / 0.64
    crouch, twist = 0.8 * pulse(0.66, 0.92), 0.3 * jnp.sin(2 * jnp.pi * time)
    phase = 2 * jnp.pi * strides + jnp.pi
    activity = _Activity(phase, 0.5 * pulse(0, 0.74), crouch, pulse(0.76, 1), twist)
    pose = _pose(activity, 0.5 * jnp.sin(4 * jnp.pi * time + shifts))

    # The pelvis sinks as the feet part, by enough for the legs to reach them.
    step = (_heading(strides + 0.4) - _heading(strides - 0.4)) / 90  # 1 at full speed
    sunk = step * (15 + 95 * jnp.sin(phase) ** 2) + 420 * crouch
    pelvis = jnp.stack([-_PATH_RADIUS, 957 - sunk, -170 * crouch])
    ankles = jax.vmap(_ankle, (None, 0))(strides, jnp.array([_RIGHT, _LEFT], time.dtype))
    legs = jax.vmap(_leg_between)(pose[jnp.array([1, 4])], ankles - pelvis[None])
    pose = pose.at[1:7].set(legs.reshape(6, 3))
    return _turn(pose + pelvis[None], (_Y, _heading(strides)))


def _heading(strides: jax.Array) -> jax.Array:
    """How far round the circle the pelvis is after so many gait cycles, in degrees."""

    def distance(time: jax.Array) -> jax.Array:  # at a speed that rises evenly from 0 to 1
        return jnp.clip(time, 0, _RAMP) ** 2 / (2 * _RAMP) + jnp.maximum(time - _RAMP, 0)

    time = strides / _STRIDES
    return 360 * (distance(time) - distance(time - 1 + _RAMP)) / (1 - _RAMP)


def _ankle(strides: jax.Array, side: jax.Array) -> jax.Array:
    """An ankle (3,), in axes that turn with the figure. It stands for half of each gait cycle.

    Each footprint lies beside the place that the pelvis passes halfway through that stance.
    """
    lag = (1 - side) / 4
    last_stance = jnp.floor(strides - lag) + lag
    swing = jnp.pi * jnp.clip(2 * (strides - last_stance) - 0.5, 0, 1)
    start, end = _heading(last_stance), _heading(last_stance + 1)
    heading = start + (end - start) * jnp.sin(swing / 2) ** 2
    height = _ANKLE_HEIGHT + 1.2 * (end - start) * jnp.sin(swing) ** 2
    place = jnp.stack([side * _STANCE_WIDTH / 2 - _PATH_RADIUS, height, 0])
    return _turn(place, (_Y, heading - _heading(strides)))


def _leg_between(hip: jax.Array, ankle: jax.Array) -> jax.Array:
    """Hip, knee and ankle (3, 3), with the knee bent forwards."""
    reach = jnp.linalg.norm(ankle - hip)
    down = (ankle - hip) / reach
    ahead = jnp.cross(down, jnp.eye(3)[_X])
    along = (reach**2 + _THIGH**2 - _SHIN**2) / (2 * reach)
    knee = hip + along * down + jnp.sqrt(_THIGH**2 - along**2) * ahead / jnp.linalg.norm(ahead)
    return jnp.stack([hip, knee, ankle])


def _figure(uniform: jax.Array) -> jax.Array:
    phase, pace, depth, reach, twist = uniform[:5]
    crouch = depth**3  # most poses are nearly upright
    activity = _Activity(2 * jnp.pi * phase, pace * (1 - crouch), crouch, reach, 2 * twist - 1)
    return _pose(activity, (2 * uniform[5:] - 1).reshape(5, 4))


def _pose(activity: _Activity, freedom: jax.Array) -> jax.Array:
    """The pose (17, 3), given the trunk's and each limb's own movement (5, 4) from -1 to 1."""
    chest = _chest_turns(activity, freedom[0])
    spine = _bone(_Y, 235, *[(axis, angle / 2) for axis, angle in chest])
    thorax = spine + _bone(_Y, 250, *chest)
    neck = thorax + _bone(_Y, 110, (_X, 15 + 5 * freedom[0, 2]), *chest)
    head = neck + _bone(_Y, 115, (_X, 15 * freedom[0, 2]), (_Z, 10 * freedom[0, 3]), *chest)
    sides = jnp.array([_LEFT, _RIGHT], freedom.dtype)
    left_leg, right_leg = jax.vmap(_leg, (None, 0, 0))(activity, sides, freedom[1:3])
    arms = jax.vmap(_arm, (None, 0, 0))(activity, sides, freedom[3:5])
    left_arm, right_arm = thorax + _turn(arms, *chest)
    trunk = jnp.stack([spine, thorax, neck, head])
    return jnp.vstack([jnp.zeros(3), right_leg, left_leg, trunk, left_arm, right_arm])


def _chest_turns(activity: _Activity, freedom: jax.Array) -> list[_Turn]:
    twist = 20 * activity.twist + 12 * activity.swing(_LEFT)
    lean = 2 + 10 * activity.stride + 40 * activity.crouch + 5 * freedom[0]
    return [(_Y, twist), (_Z, 6 * freedom[1]), (_X, lean)]


def _leg(activity: _Activity, side: jax.Array, freedom: jax.Array) -> jax.Array:
    """Hip, knee and ankle (3, 3), from the pelvis."""
    lifted = activity.stride * (1 + side * jnp.cos(activity.phase)) / 2
    ahead = 5 + 35 * activity.swing(side) + 15 * lifted + 90 * activity.crouch + 5 * freedom[0]
    apart = 3 + 15 * activity.crouch + 4 * freedom[1]
    bend = 8 + 80 * lifted + 110 * activity.crouch + 6 * freedom[2]
    thigh = [(_Y, 8 * freedom[3]), (_Z, side * apart), (_X, -ahead)]
    hip = _bone(_X, side * _HIP_WIDTH / 2)
    knee = hip + _bone(_Y, -_THIGH, *thigh)
    return jnp.stack([hip, knee, knee + _bone(_Y, -_SHIN, (_X, bend), *thigh)])


def _arm(activity: _Activity, side: jax.Array, freedom: jax.Array) -> jax.Array:
    """Shoulder, elbow and wrist (3, 3), from the thorax and in its frame."""
    raised = (0.7 * activity.reach + 0.15 * (1 + freedom[0])) ** 3
    ahead = 140 * raised - 40 * (1 - raised) * activity.swing(side) + 35 * activity.crouch
    apart = 12 + 25 * raised + (6 + 25 * raised) * freedom[1]
    bend = 25 + 80 * activity.stride * (1 - raised) + 50 * raised + (20 + 45 * raised) * freedom[2]
    upper_arm = [(_Y, side * (15 * freedom[3] - 15)), (_Z, side * apart), (_X, -ahead)]
    shoulder = _bone(_X, side * 160, (_Z, side * (25 * raised - 12)))
    elbow = shoulder + _bone(_Y, -280, *upper_arm)
    return jnp.stack([shoulder, elbow, elbow + _bone(_Y, -250, (_X, -bend), *upper_arm)])


def _bone(axis: int, length: jax.Array | float, *turns: _Turn) -> jax.Array:
    """A vector (3,) of that length along `axis`, after `turns`."""
    return _turn(length * jnp.eye(3)[axis], *turns)


def _turn(vector: jax.Array, *turns: _Turn) -> jax.Array:
    """`vector` (..., 3) after each right-handed turn (axis, degrees), in the order given."""
    parts = list(jnp.unstack(vector, axis=-1))
    for axis, degrees in turns:
        i, j = (axis + 1) % 3, (axis + 2) % 3
        cos, sin = jnp.cos(jnp.radians(degrees)), jnp.sin(jnp.radians(degrees))
        parts[i], parts[j] = cos * parts[i] - sin * parts[j], sin * parts[i] + cos * parts[j]
    return jnp.stack(parts, axis=-1)
