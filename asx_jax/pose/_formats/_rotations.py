"""Rotations of a rig's bones from their directions, which leave each one's twist open."""

import math

import numpy as np

_FASTEST_TWIST = 2 * math.tau  # radians a second
_UNTWISTING = 0.125  # the share of that at which a bone near its rest gives up its twist
_BENT = np.sin(np.radians([15, 30]))  # over these angles, a hinge comes to show its plane


def unit(vectors: np.ndarray, otherwise: np.ndarray, least: float = 0.0) -> np.ndarray:
    """`vectors` (..., 3) at length 1, and `otherwise` for those no longer than `least`."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(length > least, vectors / np.where(length > least, length, 1), otherwise)


def best_rotations(rest: np.ndarray, bones: np.ndarray) -> np.ndarray:
    """The rotations (F, 3, 3) that take `rest` (n, 3) nearest to `bones` (F, n, 3): Kabsch's.

    Where the bones lie in a line, it is the smallest of them.
    """
    left, _, right = np.linalg.svd(bones.mT @ rest + 1e-10 * np.sum(rest**2) * np.eye(3))
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    return left @ right


def aim(
    rest: np.ndarray,
    bones: np.ndarray,
    frame_rate: float,
    hinge: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Rotations (F, 3, 3) that turn a unit vector `rest` (3,) towards `bones` (F, 3).

    The smallest such rotation spins about the bone when that passes opposite to `rest`. So the
    bone keeps its twist from frame to frame, and nears that rotation slowly, and there not at all.

    A `hinge` is the next bone (F, 3), and a unit vector (3,) normal to `rest`, towards which that
    bone bends at rest. While it is bent, the twist follows the plane of the two bones instead.
    """
    across = _normal(rest) if hinge is None else hinge[1]
    along = unit(bones, rest)
    third = np.cross(along, _swings(rest, along) @ across)
    sideways = np.cross(third, along)

    def as_twist(vectors: np.ndarray) -> np.ndarray:
        """Vectors (F, 3) as complex numbers, in the plane across the bone. `sideways` is 1."""
        return np.vecdot(vectors, sideways) + 1j * np.vecdot(vectors, third)

    wanted = _UNTWISTING * ((1 + along @ rest) / 2) ** 2 + 0j
    if hinge is not None:
        bend = as_twist(unit(hinge[0], along))
        plane = np.exp(1j * np.angle(bend))
        # A twist of nearly half a turn is rather a joint that is bent a little backwards.
        trust = np.interp(np.abs(bend), _BENT, [0, 1]) * np.interp(plane.real, [-1, -0.5], [0, 1])
        wanted += trust * (plane - wanted)
    # Parallel transport: the last frame's `sideways`, brought along with no turn about the bone.
    previous = np.maximum(np.arange(len(along)) - 1, 0)
    carried = np.einsum("fij,fj->fi", _swings(along[previous], along), sideways[previous])
    twist = _follow(wanted, np.angle(as_twist(carried)), _FASTEST_TWIST / frame_rate)[:, None]
    turned = np.cos(twist) * sideways + np.sin(twist) * third
    axes = np.stack([along, turned, np.cross(along, turned)], axis=-1)
    return axes @ np.stack([rest, across, np.cross(rest, across)])


def _follow(wanted: np.ndarray, drift: np.ndarray, most: float) -> np.ndarray:
    """Angles (F,) that drift, and then near those of `wanted` by up to `most` times its modulus."""
    goals, limits = np.angle(wanted).tolist(), (most * np.abs(wanted)).tolist()
    angle, angles = goals[0], []
    for goal, limit, step in zip(goals, limits, drift.tolist(), strict=True):
        angle += step + max(-limit, min(limit, math.remainder(goal - angle - step, math.tau)))
        angles.append(angle)
    return np.array(angles)


def _swings(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The smallest rotations (F, 3, 3) from unit vectors (3,) or (F, 3) to others (F, 3).

    Each is two reflections: across the plane normal to the start, and across that normal to the
    direction halfway to the end.
    """
    halfway = unit(starts + ends, _normal(starts), least=1e-6)
    first, second = (np.eye(3) - 2 * n[..., None] * n[..., None, :] for n in (starts, halfway))
    return second @ first


def _normal(vectors: np.ndarray) -> np.ndarray:
    """Some unit vector at right angles to each of the unit `vectors` (..., 3)."""
    return unit(np.cross(vectors, np.eye(3)[np.abs(vectors).argmin(axis=-1)]), vectors)
