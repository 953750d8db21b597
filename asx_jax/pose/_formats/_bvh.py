"""From joint positions to the hierarchy and the channels of a BVH file, exactly.

A BVH joint turns all its children together, but positions let each bone point its own way. So a
joint with several children turns as they do on the whole, and an extra joint aims each bone.
A bone's direction leaves its twist open. A person rests in a T, with y up, facing +z.
"""

import math
import warnings

import numpy as np
import scipy

from asx_jax._text.cells import as_words, distinct
from asx_jax.pose._skeleton import Skeleton, canonical_names, lineage, mirror_joints

_POSITION, _ROTATION = "Xposition Yposition Zposition", "Zrotation Xrotation Yrotation"
_RIGID = 1e-5  # of the largest coordinate: what float32 leaves of a constant length
_TIP = 0.25  # the length of an End Site, as a share of the bone before it

_X, _Y, _Z = np.eye(3)
_UPRIGHT = 0.8  # the least cosine from the vertical of a bone that is taken for the spine's
# Each limb's joints, where it points at rest, and the way in which its middle joint bends.
_LIMBS = (
    (("left_shoulder", "left_elbow", "left_wrist"), _X, _Z),
    (("right_shoulder", "right_elbow", "right_wrist"), -_X, _Z),
    (("left_hip", "left_knee", "left_ankle"), -_Y, -_Z),
    (("right_hip", "right_knee", "right_ankle"), -_Y, -_Z),
)

_FASTEST_TWIST = 2 * math.tau  # radians a second
_UNTWISTING = 0.125  # the share of that at which a bone near its rest gives up its twist
_BENT = np.sin(np.radians([15, 30]))  # over these angles, a hinge comes to show its plane

# For a person's elbows and knees: the limb's last joint, and where it bends to (3,) in a T.
_Hinges = dict[int, tuple[int, np.ndarray]]
_Bend = tuple[np.ndarray, np.ndarray]  # the bone after a hinge (F, 3), and where it bends to (3,)
_Branch = tuple[list[str], list[np.ndarray]]  # of a joint and all below it: lines, columns (F, 3)


def as_bvh(
    poses: np.ndarray, skeleton: Skeleton, rest: np.ndarray | None, frame_rate: float
) -> tuple[str, np.ndarray]:
    """The text before the frames, and the channels (F, n), of poses (F, J, 3) and `rest` (J, 3).

    Without `rest`, a person rests in a T, and any other body in its first pose.
    """
    roots = [joint for joint, parent in enumerate(skeleton.parents) if parent is None]
    if len(roots) > 1:  # programs expect one ROOT, so the pieces hang from a joint amid theirs
        poses = np.concatenate([poses, poses[:, roots].mean(axis=1, keepdims=True)], axis=1)
        rest = None if rest is None else np.vstack([rest, rest[roots].mean(axis=0)])
        parents = [len(skeleton.names) if up is None else up for up in skeleton.parents]
        skeleton = Skeleton(distinct([*skeleton.names, "root"]), (*parents, None))
    limbs = zip(_find_limbs(skeleton) if rest is None else [], _LIMBS, strict=False)
    hinges = {middle: (end, bend) for (_, middle, end), (_, _, bend) in limbs}
    if rest is None:
        rest = _t_pose(poses, skeleton) if hinges else poses[0]
    (first, *lines), columns = _hierarchy(poses, skeleton, rest, hinges, frame_rate)
    lines = ["HIERARCHY", first.replace("JOINT", "ROOT", 1), *lines, "MOTION"]
    lines += [f"Frames: {len(poses)}", f"Frame Time: {1 / frame_rate:.10f}", ""]
    return "\n".join(lines), np.hstack(columns)


def _hierarchy(
    poses: np.ndarray, skeleton: Skeleton, rest: np.ndarray, hinges: _Hinges, frame_rate: float
) -> _Branch:
    words, tolerance = as_words(skeleton.names), _RIGID * np.abs(poses).max()
    names = distinct([*words, *(f"to_{word}" for word in words)])

    def joint(at: int, offset: np.ndarray, moves: np.ndarray | None, above: np.ndarray) -> _Branch:
        """A joint under a parent that is turned by `above` (F, 3, 3)."""
        children = [child for parent, child in skeleton.bones if parent == at]
        if len(children) == 1:
            return _branch(names[at], offset, moves, *bone(at, children[0], above))
        bones = (poses[:, children] - poses[:, [at]]) @ above
        turns = _best_rotations(rest[children] - rest[at], bones) if children else still
        extra = [
            _branch(names[len(words) + child], np.zeros(3), None, *bone(at, child, above @ turns))
            for child in children
        ]
        return _branch(names[at], offset, moves, turns, extra)

    def bone(parent: int, child: int, above: np.ndarray) -> tuple[np.ndarray, list[_Branch]]:
        """The rotations (F, 3, 3) that aim a bone, and the joint at its end."""

        def between(start: int, end: int) -> np.ndarray:
            return np.einsum("fji,fj->fi", above, poses[:, end] - poses[:, start])

        vectors, direction = between(parent, child), _unit(rest[child] - rest[parent], _Y)
        hinge = (between(child, hinges[child][0]), hinges[child][1]) if child in hinges else None
        turns = _aim(direction, vectors, frame_rate, hinge)
        lengths = np.linalg.norm(vectors, axis=1)
        moves = None if np.ptp(lengths) <= tolerance else np.outer(lengths, direction)
        return turns, [joint(child, lengths.mean() * direction, moves, above @ turns)]

    still = np.tile(np.eye(3), (len(poses), 1, 1))
    return joint(skeleton.root, np.zeros(3), poses[:, skeleton.root], still)


def _branch(
    name: str, offset: np.ndarray, moves: np.ndarray | None, turns: np.ndarray, below: list[_Branch]
) -> _Branch:
    """A joint that `turns` (F, 3, 3) on its parent. `moves` (F, 3) replace its `offset` (3,)."""

    def declared(vector: np.ndarray) -> str:
        return "OFFSET " + " ".join(np.format_float_positional(x, 8, trim="0") for x in vector)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # the angles still give the rotation
        angles = scipy.spatial.transform.Rotation.from_matrix(turns).as_euler("ZXY", degrees=True)
    channels = f"3 {_ROTATION}" if moves is None else f"6 {_POSITION} {_ROTATION}"
    lines = [declared(offset), f"CHANNELS {channels}"]
    columns = [*([] if moves is None else [moves]), _continuous(angles).round(6) + 0.0]
    tip: _Branch = ["End Site", "{", f"\t{declared(_TIP * offset)}", "}"], []
    for more_lines, more_columns in below or [tip]:
        lines, columns = lines + more_lines, columns + more_columns
    return [f"JOINT {name}", "{", *(f"\t{line}" for line in lines), "}"], columns


def _continuous(angles: np.ndarray) -> np.ndarray:
    """Euler angles (F, 3) without jumps, so that a program can interpolate between frames.

    Each rotation has two triples. The usual one jumps where its middle angle would pass 90 degrees.
    """
    other = angles * [1, -1, 1] + 180
    stay, switch = (np.abs((x[1:] - angles[:-1] + 180) % 360 - 180).sum(1) for x in (angles, other))
    is_other = np.cumsum(np.append(False, switch < stay)) % 2 == 1
    return np.unwrap(np.where(is_other[:, None], other, angles), period=360, axis=0)


def _find_limbs(skeleton: Skeleton) -> list[tuple[int, int, int]]:
    """The three joints of each of `_LIMBS`, or none unless each is a chain of the skeleton."""
    names, limbs = canonical_names(skeleton.names), []
    for joints, _, _ in _LIMBS:
        if not {*joints} <= {*names}:
            return []
        top, middle, end = map(names.index, joints)
        if top not in lineage(skeleton, middle) or middle not in lineage(skeleton, end):
            return []
        limbs.append((top, middle, end))
    return limbs


def _t_pose(poses: np.ndarray, skeleton: Skeleton) -> np.ndarray:
    """A person's poses (F, J, 3) at rest (J, 3), with straight limbs and an upright spine.

    Other bones, such as those to the hips, keep their mean direction in their part of the body.
    """
    limbs = _find_limbs(skeleton)
    left_shoulder, right_shoulder, left_hip, right_hip = (poses[:, top] for top, _, _ in limbs)
    trunk, hips = left_shoulder + right_shoulder - left_hip - right_hip, left_hip - right_hip
    bones = poses - poses[:, [skeleton.root if up is None else up for up in skeleton.parents]]
    usual = _mean_in_axes(bones, left_shoulder - right_shoulder, trunk)
    is_spine = np.abs(usual[:, 1]) > _UPRIGHT * np.linalg.norm(usual, axis=1)
    twins = np.array(mirror_joints(skeleton))
    usual[is_spine & (twins == np.arange(len(twins)))] *= _Y

    for (top, middle, end), (_, direction, _) in zip(limbs, _LIMBS, strict=True):
        below = [joint for joint in range(len(usual)) if middle in lineage(skeleton, joint)]
        straight = {*below, *lineage(skeleton, middle)} - {*lineage(skeleton, top)}
        if direction[1]:  # a leg
            foot = [joint for joint in below if end in lineage(skeleton, joint)[1:]]
            usual[foot] = _mean_in_axes(bones[:, foot], hips, poses[:, middle] - poses[:, end])
            usual[top] = _mean_in_axes(bones[:, [top]], hips, trunk)
            straight -= {*foot}
        usual[[*straight]] = direction

    for parent, child in skeleton.bones:
        if child < twins[child] and skeleton.parents[twins[child]] == twins[parent]:
            usual[child] = (usual[child] + usual[twins[child]] * [-1, 1, 1]) / 2
            usual[twins[child]] = usual[child] * [-1, 1, 1]
    bones = _unit(usual, _Y) * np.linalg.norm(bones, axis=2).mean(axis=0)[:, None]
    return np.array([bones[[*lineage(skeleton, joint)]].sum(axis=0) for joint in range(len(bones))])


def _mean_in_axes(bones: np.ndarray, left: np.ndarray, up: np.ndarray) -> np.ndarray:
    """The mean (n, 3) of bones (F, n, 3), with y along `up` (F, 3) and x towards `left` (F, 3)."""
    y, z = _unit(up, _Y), _unit(np.cross(left, up), _Z)
    return (bones @ np.stack([np.cross(y, z), y, z], axis=-1)).mean(axis=0)


def _unit(vectors: np.ndarray, otherwise: np.ndarray, least: float = 0.0) -> np.ndarray:
    """`vectors` (..., 3) at length 1, and `otherwise` for those no longer than `least`."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(length > least, vectors / np.where(length > least, length, 1), otherwise)


def _best_rotations(rest: np.ndarray, bones: np.ndarray) -> np.ndarray:
    """The rotations (F, 3, 3) that take `rest` (n, 3) nearest to `bones` (F, n, 3): Kabsch's.

    Where the bones lie in a line, it is the smallest of them.
    """
    left, _, right = np.linalg.svd(bones.mT @ rest + 1e-10 * np.sum(rest**2) * np.eye(3))
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    return left @ right


def _aim(rest: np.ndarray, bones: np.ndarray, frame_rate: float, hinge: _Bend | None) -> np.ndarray:
    """Rotations (F, 3, 3) that turn a unit vector `rest` (3,) towards `bones` (F, 3).

    The smallest such rotation spins about the bone when that passes opposite to `rest`. So the
    bone keeps its twist from frame to frame, and nears that rotation slowly, and there not at all.

    A `hinge` is the next bone (F, 3), and a unit vector (3,) normal to `rest`, towards which that
    bone bends at rest. While it is bent, the twist follows the plane of the two bones instead.
    """
    across = _normal(rest) if hinge is None else hinge[1]
    along = _unit(bones, rest)
    third = np.cross(along, _swung(across, rest, along))
    sideways = np.cross(third, along)

    def as_twist(vectors: np.ndarray) -> np.ndarray:
        """Vectors (F, 3) as complex numbers, in the plane across the bone. `sideways` is 1."""
        return np.vecdot(vectors, sideways) + 1j * np.vecdot(vectors, third)

    wanted = _UNTWISTING * ((1 + along @ rest) / 2) ** 2 + 0j
    if hinge is not None:
        bend = as_twist(_unit(hinge[0], along))
        plane = np.exp(1j * np.angle(bend))
        # A twist of nearly half a turn is rather a joint that is bent a little backwards.
        trust = np.interp(np.abs(bend), _BENT, [0, 1]) * np.interp(plane.real, [-1, -0.5], [0, 1])
        wanted += trust * (plane - wanted)
    # Parallel transport: the last frame's `sideways`, brought along with no turn about the bone.
    previous = np.maximum(np.arange(len(along)) - 1, 0)
    carried = _swung(sideways[previous], along[previous], along)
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


def _swung(vectors: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """`vectors` after the smallest rotations from unit `starts` to unit `ends`, each (F, 3)."""
    halfway = _unit(starts + ends, _normal(starts), least=1e-6)
    quaternions = np.column_stack([np.cross(starts, halfway), np.vecdot(starts, halfway)])
    return scipy.spatial.transform.Rotation.from_quat(quaternions).apply(np.array(vectors))


def _normal(vectors: np.ndarray) -> np.ndarray:
    """Some unit vector at right angles to each of the unit `vectors` (..., 3)."""
    return _unit(np.cross(vectors, np.eye(3)[np.abs(vectors).argmin(axis=-1)]), vectors)
