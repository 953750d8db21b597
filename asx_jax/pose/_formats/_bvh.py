"""From joint positions to the hierarchy and the channels of a BVH file, exactly.

A BVH joint turns all its children together, but positions let each bone point its own way. So a
joint with several children turns as they do on the whole, and an extra joint aims each bone.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from asx_jax._text.writing import as_words, distinct
from asx_jax.pose._formats._rest import hinges_of, t_pose
from asx_jax.pose._formats._rotations import aim, best_rotations, unit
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
    poses: np.ndarray, skeleton: Skeleton, rest: np.ndarray | None, frame_rate: float
) -> tuple[str, np.ndarray]:
    """The text before the frames, and the channels (F, n), of poses (F, J, 3) and `rest` (J, 3).

    Without `rest`, a person rests in a T, and any other body in its first pose.
    """
    hinges = hinges_of(skeleton) if rest is None else {}
    if rest is None:
        rest = t_pose(poses, skeleton) if hinges else poses[0]
    words = as_words(skeleton.names)
    names = distinct([*words, *(f"to_{word}" for word in words)])
    rig = _Rig(poses, skeleton, names, rest, hinges, frame_rate, _RIGID * np.abs(poses).max())
    still = np.broadcast_to(np.eye(3), (len(poses), 3, 3))
    root = rig.joint(skeleton.root, np.zeros(3), poses[:, skeleton.root], still)
    lines = ["HIERARCHY", *_declare(root, "ROOT"), "MOTION"]
    lines += [f"Frames: {len(poses)}", f"Frame Time: {1 / frame_rate:.10f}", ""]
    return "\n".join(lines), np.hstack(list(_channels(root, still)))


class _Rig(NamedTuple):
    poses: np.ndarray
    skeleton: Skeleton
    names: tuple[str, ...]  # of the J joints, and then of the extra joint before each
    rest: np.ndarray
    hinges: dict[int, tuple[int, np.ndarray]]
    frame_rate: float
    tolerance: float

    def joint(
        self, index: int, offset: np.ndarray, positions: np.ndarray | None, above: np.ndarray
    ) -> _Joint:
        """A joint and all below it, under a parent that is turned by `above` (F, 3, 3)."""
        children = [child for parent, child in self.skeleton.bones if parent == index]
        if len(children) == 1:
            rotations, below = self._bone(index, children[0], above)
            return _Joint(self.names[index], offset, positions, rotations, [below])
        if children:
            bones = (self.poses[:, children] - self.poses[:, [index]]) @ above
            above = above @ best_rotations(self.rest[children] - self.rest[index], bones)
        extra = []
        for child in children:
            rotations, below = self._bone(index, child, above)
            name = self.names[len(self.rest) + child]
            extra.append(_Joint(name, np.zeros(3), None, rotations, [below]))
        return _Joint(self.names[index], offset, positions, above, extra)

    def _bone(self, parent: int, child: int, above: np.ndarray) -> tuple[np.ndarray, _Joint]:
        """The rotations (F, 3, 3) that aim a bone, and the joint at its end."""

        def between(start: int, end: int) -> np.ndarray:
            return np.einsum("fji,fj->fi", above, self.poses[:, end] - self.poses[:, start])

        bone, hinge = between(parent, child), None
        if child in self.hinges:
            end, bend = self.hinges[child]
            hinge = between(child, end), bend
        lengths = np.linalg.norm(bone, axis=1)
        direction = unit(self.rest[child] - self.rest[parent], np.array([0.0, 1.0, 0.0]))
        rotations = above @ aim(direction, bone, self.frame_rate, hinge)
        positions = None if np.ptp(lengths) <= self.tolerance else np.outer(lengths, direction)
        return rotations, self.joint(child, lengths.mean() * direction, positions, rotations)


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
