"""From joint positions to the hierarchy and the channels of a BVH file, exactly.

A BVH joint turns all its children together, but positions let each bone point its own way. So a
joint with several children turns as they do on the whole, and an extra joint aims each bone.
"""

import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from asx_jax.pose._skeleton import Skeleton

_POSITION, _ROTATION = "Xposition Yposition Zposition", "Zrotation Xrotation Yrotation"
_RIGID = 1e-5  # of the largest coordinate: what float32 leaves of a constant length
_TIP = 0.25  # the length of an End Site, as a share of the bone before it


class _Joint(NamedTuple):
    name: str
    offset: np.ndarray  # (3,)
    positions: np.ndarray | None  # (F, 3), which take the offset's place
    rotations: np.ndarray  # (F, 3, 3), in the world
    children: "list[_Joint]"


def as_bvh(
    poses: np.ndarray, skeleton: Skeleton, rest: np.ndarray, frame_rate: float
) -> tuple[str, np.ndarray]:
    """The text before the frames, and the channels (F, n), of poses (F, J, 3) and `rest` (J, 3)."""
    still = np.broadcast_to(np.eye(3), (len(poses), 3, 3))
    rig = _Rig(poses, skeleton, rest, _RIGID * np.abs(poses).max())
    root = rig.joint(skeleton.root, np.zeros(3), poses[:, skeleton.root], still)
    lines = ["HIERARCHY", *_declare(root, "ROOT"), "MOTION"]
    lines += [f"Frames: {len(poses)}", f"Frame Time: {1 / frame_rate:.10f}", ""]
    return "\n".join(lines), np.hstack(list(_channels(root, still)))


class _Rig(NamedTuple):
    poses: np.ndarray
    skeleton: Skeleton
    rest: np.ndarray
    tolerance: float

    def joint(
        self, index: int, offset: np.ndarray, positions: np.ndarray | None, above: np.ndarray
    ) -> _Joint:
        """A joint and all below it, under a parent that is turned by `above` (F, 3, 3)."""
        children = [child for parent, child in self.skeleton.bones if parent == index]
        if len(children) == 1:
            rotations, below = self._bone(index, children[0], above)
            return _Joint(self._name(index), offset, positions, rotations, [below])
        if children:
            bones = self.poses[:, children] - self.poses[:, [index]]
            above = _best_rotations(self.rest[children] - self.rest[index], bones)
        extra = []
        for child in children:
            rotations, below = self._bone(index, child, above)
            extra.append(_Joint(f"to_{below.name}", np.zeros(3), None, rotations, [below]))
        return _Joint(self._name(index), offset, positions, above, extra)

    def _bone(self, parent: int, child: int, above: np.ndarray) -> tuple[np.ndarray, _Joint]:
        """The rotations (F, 3, 3) that aim a bone, and the joint at its end."""
        bone = self.poses[:, child] - self.poses[:, parent]
        lengths = np.linalg.norm(bone, axis=1)
        direction = _unit(self.rest[child] - self.rest[parent], np.array([0.0, 1.0, 0.0]))
        rotations = above @ _swings(direction, np.einsum("fji,fj->fi", above, bone))
        positions = None if np.ptp(lengths) <= self.tolerance else np.outer(lengths, direction)
        return rotations, self.joint(child, lengths.mean() * direction, positions, rotations)

    def _name(self, index: int) -> str:
        """Most readers end a name at its first space."""
        return re.sub(r"[\s{}]", "_", self.skeleton.names[index])


def _unit(vectors: np.ndarray, otherwise: np.ndarray, least: float = 0.0) -> np.ndarray:
    """`vectors` (..., 3) at length 1, and `otherwise` (3,) for those no longer than `least`."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(length > least, vectors / np.where(length > least, length, 1), otherwise)


def _swings(start: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The smallest rotations (F, 3, 3) that turn a unit vector (3,) towards `ends` (F, 3).

    Each is two reflections: across the plane normal to `start`, and across that normal to the
    direction halfway to the end.
    """
    sideways = np.cross(start, np.eye(3)[np.abs(start).argmin()])
    halfway = _unit(start + _unit(ends, start), _unit(sideways, start), least=1e-8)
    first, second = (np.eye(3) - 2 * n[..., None] * n[..., None, :] for n in (start, halfway))
    return second @ first


def _best_rotations(rest: np.ndarray, bones: np.ndarray) -> np.ndarray:
    """The rotations (F, 3, 3) that take `rest` (n, 3) nearest to `bones` (F, n, 3): Kabsch's."""
    left, _, right = np.linalg.svd(bones.mT @ rest)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    return left @ right


def _declare(joint: _Joint, keyword: str = "JOINT") -> Iterator[str]:
    def offset(vector: np.ndarray) -> str:
        return "OFFSET " + " ".join(np.format_float_positional(x, 8, trim="0") for x in vector)

    channels = f"3 {_ROTATION}" if joint.positions is None else f"6 {_POSITION} {_ROTATION}"
    below = [line for child in joint.children for line in _declare(child)]
    below = below or ["End Site", "{", f"\t{offset(_TIP * joint.offset)}", "}"]
    yield from (f"{keyword} {joint.name}", "{")
    yield from (f"\t{line}" for line in (offset(joint.offset), f"CHANNELS {channels}", *below))
    yield "}"


def _channels(joint: _Joint, above: np.ndarray) -> Iterator[np.ndarray]:
    """The columns (F, 3) of a joint and of all below it, in the file's order."""
    from scipy.spatial.transform import Rotation  # slow to import, and seldom needed

    if joint.positions is not None:
        yield joint.positions
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # the angles still give the rotation
        angles = Rotation.from_matrix(above.mT @ joint.rotations).as_euler("ZXY", degrees=True)
    yield _continuous(angles).round(6) + 0.0
    for child in joint.children:
        yield from _channels(child, joint.rotations)


def _continuous(angles: np.ndarray) -> np.ndarray:
    """Euler angles (F, 3) without jumps, so that a program can interpolate between frames.

    Each rotation has two triples. The usual one jumps where its middle angle would pass 90 degrees.
    """
    other = angles * [1, -1, 1] + 180
    stay, switch = (np.abs((x[1:] - angles[:-1] + 180) % 360 - 180).sum(1) for x in (angles, other))
    is_other = np.cumsum(np.append(False, switch < stay)) % 2 == 1
    return np.unwrap(np.where(is_other[:, None], other, angles), period=360, axis=0)
