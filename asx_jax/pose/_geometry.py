"""Measuring, aligning and viewing poses. A pose is an array (J, 3) of joint positions."""

import functools
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import divide, dot, einsum, norm
from asx_jax._runtime import ArrayLike, checks
from asx_jax.pose._batch import as_poses, as_shaped, map_batch
from asx_jax.pose._skeleton import H36M, Skeleton, find_hips, find_joint, find_pelvis, lineage

_LEAST_WIDTH = 1e-4  # of the hips, as a fraction of the figure's extent


def center(poses: ArrayLike, skeleton: Skeleton = H36M) -> jax.Array:
    """Move each pose so that its root is at the origin.

    Some rigs have a root that is no part of the body, but stays on the floor while the hips move.
    Then the joint between the hips goes to the origin, and so do the joints above it in the tree.
    A skeleton in several pieces moves as a whole, by the first of its roots.

    Args:
        poses: Shape (..., J, 3).
        skeleton: Says which joint is the root.

    Returns:
        Poses of shape (..., J, 3).

    Example:
        >>> center([[1, 1, 1], [1, 3, 1]], Skeleton(("hip", "head"), (None, 0))).tolist()
        [[0.0, 0.0, 0.0], [0.0, 2.0, 0.0]]
    """
    poses = as_poses(poses, "poses", skeleton)
    trunk = lineage(skeleton, find_pelvis(skeleton, find_hips(skeleton)))
    return map_batch(_center, {"poses": (poses, 2)}, trunk=trunk)


def _center(poses: jax.Array, trunk: tuple[int, ...]) -> jax.Array:
    """Poses (n, J, 3) about the first joint of `trunk`, which the others of it join."""
    centred = poses - poses[:, trunk[0], None]
    return centred.at[:, trunk[1:]].set(0) if trunk[1:] else centred


def face_forward(
    poses: ArrayLike,
    skeleton: Skeleton = H36M,
    *,
    up: Literal["x", "y", "z"] = "y",
    hips: tuple[str, str] = ("left_hip", "right_hip"),
) -> jax.Array:
    """Centre each pose, and turn it about the vertical until its hips face the same way.

    The result is centred as by `center`, with y up and its left hip on the +x side, so that in
    right-handed coordinates it faces +z. A pose with one hip right above the other is not turned.

    Args:
        poses: Shape (..., J, 3).
        skeleton: Names the joints. The usual names of BVH, ASF and TRC files are recognised.
        up: The axis that is vertical in `poses`: "x", "y" or "z".
        hips: The left and the right joint of the line that sets the heading.

    Returns:
        Poses of shape (..., J, 3).

    Raises:
        ValueError: If the skeleton lacks `hips`, or, outside `jit`, if they always coincide.

    Example:
        >>> hips = Skeleton(("pelvis", "left_hip", "right_hip"), (None, 0, 0))
        >>> face_forward([[5, 0, 0], [5, 0, 1], [5, 0, -1]], hips)[:, 0].tolist()
        [0.0, 1.0, -1.0]
    """
    checks.check_choice(up, "up", ("x", "y", "z"))
    poses, pair = as_poses(poses, "poses", skeleton), _as_hips(skeleton, hips)
    checks.require(functools.partial(_check_apart, skeleton, pair), poses)
    trunk = lineage(skeleton, find_pelvis(skeleton, find_hips(skeleton) or pair))
    options = {"trunk": trunk, "hips": pair, "up": "xyz".index(up)}
    return map_batch(_face_forward, {"poses": (poses, 2)}, **options)


def _as_hips(skeleton: Skeleton, hips: tuple[str, str]) -> tuple[int, int]:
    if isinstance(hips, str) or len(hips) != 2:
        raise ValueError(f"hips must name a left and a right joint, not {hips!r}")
    left, right = (find_joint(skeleton, name) for name in hips)
    if left is None or right is None:
        raise ValueError(
            f"skeleton has no joint {hips[left is not None]!r}; pass hips=(left, right), two "
            f"joints side by side, from {', '.join(skeleton.names)}"
        )
    return left, right


def _check_apart(skeleton: Skeleton, hips: tuple[int, int], poses: np.ndarray) -> None:
    left, right = hips
    width = np.abs(poses[..., left, :] - poses[..., right, :]).max(initial=0)
    if width < _LEAST_WIDTH * np.ptp(poses, axis=-2).max(initial=0):
        raise ValueError(
            f"hips {skeleton.names[left]!r} and {skeleton.names[right]!r} are at one place, so "
            "they show no heading; pass hips=(left, right), such as the tops of the two thighs"
        )


def _face_forward(
    poses: jax.Array, trunk: tuple[int, ...], hips: tuple[int, int], up: int
) -> jax.Array:
    left, right = hips
    poses = jnp.roll(_center(poses, trunk), 1 - up, axis=-1)  # a rotation, so left stays left
    across = (poses[:, left] - poses[:, right])[:, None, ::2]
    width = norm(across)
    cos = jnp.where(width > 0, across[..., 0], 1) / jnp.where(width > 0, width, 1)
    sin = across[..., 1] / jnp.where(width > 0, width, 1)
    x, y, z = jnp.unstack(poses, axis=-1)
    return jnp.stack([cos * x + sin * z, y, cos * z - sin * x], axis=-1)


def limb_lengths(poses: ArrayLike, skeleton: Skeleton = H36M) -> jax.Array:
    """The length of every bone.

    Args:
        poses: Shape (..., J, 3).
        skeleton: Says which joints the bones connect.

    Returns:
        Lengths of shape (..., B), in the order of `skeleton.bones`. A tree has J - 1.

    Example:
        >>> limb_lengths([[0, 0, 0], [3, 4, 0]], Skeleton(("hip", "knee"), (None, 0))).tolist()
        [5.0]
    """
    poses = as_poses(poses, "poses", skeleton)
    return map_batch(_limb_lengths, {"poses": (poses, 2)}, bones=skeleton.bones)


def _limb_lengths(poses: jax.Array, bones: tuple[tuple[int, int], ...]) -> jax.Array:
    parent, child = np.array(bones, np.int32).reshape(-1, 2).T
    return norm(poses[:, child] - poses[:, parent])


def joint_angles(
    poses: ArrayLike, skeleton: Skeleton = H36M, *, joints: Sequence[str] | None = None
) -> jax.Array:
    """How far joints are bent, in radians: 0 is straight and pi is folded shut.

    Args:
        poses: Shape (..., J, 3).
        skeleton: Says which bones meet at a joint.
        joints: The names of m joints among `skeleton.hinges`; by default all of those.

    Returns:
        Angles of shape (..., m). A joint at a bone of no length has angle 0.

    Example:
        >>> arm = Skeleton(("shoulder", "elbow", "wrist"), (None, 0, 1))
        >>> round(float(joint_angles([[0, 0, 0], [1, 0, 0], [1, 1, 0]], arm)[0]), 4)
        1.5708
    """
    poses = as_poses(poses, "poses", skeleton)
    joints = skeleton.hinges if joints is None else [joints] if isinstance(joints, str) else joints
    chains = []
    for name in joints:
        joint = skeleton.index(name)
        if name not in skeleton.hinges:
            raise ValueError(f"joints holds {name!r}, which lacks a parent or a single child")
        chains.append((skeleton.parents[joint], joint, skeleton.parents.index(joint)))
    return map_batch(_joint_angles, {"poses": (poses, 2)}, chains=tuple(chains))


def _joint_angles(poses: jax.Array, chains: tuple[tuple[int, int, int], ...]) -> jax.Array:
    parent, joint, child = np.array(chains, np.int32).reshape(-1, 3).T
    upper, lower = poses[:, joint] - poses[:, parent], poses[:, child] - poses[:, joint]
    sin, cos = norm(jnp.cross(upper, lower)), jnp.sum(upper * lower, axis=-1)
    return jnp.arctan2(sin, jnp.where((sin == 0) & (cos == 0), 1, cos))


def mean_joint_error(
    estimate: ArrayLike, truth: ArrayLike, *, procrustes: bool = False
) -> jax.Array:
    """The mean distance between the joints of two poses (MPJPE).

    Args:
        estimate: Shape (..., J, 3).
        truth: Shape (..., J, 3); the leading axes of the two broadcast.
        procrustes: Whether to first rotate, scale and shift `estimate` onto `truth` by least
            squares. It is never mirrored.

    Returns:
        The error of each pose, of shape (...,), in the units of `truth`.

    Example:
        >>> truth = np.eye(3)
        >>> float(mean_joint_error(2 * truth, truth))
        1.0
        >>> float(mean_joint_error(2 * truth, truth, procrustes=True)) < 1e-6
        True
    """
    estimate, truth = checks.same_dtype(as_poses(estimate, "estimate"), as_poses(truth, "truth"))
    if estimate.shape[-2] != truth.shape[-2]:
        raise ValueError(
            f"estimate has {estimate.shape[-2]} joints, but truth has {truth.shape[-2]}"
        )
    pair = {"estimate": (estimate, 2), "truth": (truth, 2)}
    return map_batch(_mean_joint_error, pair, procrustes=bool(procrustes))


def _mean_joint_error(estimate: jax.Array, truth: jax.Array, procrustes: bool) -> jax.Array:
    if procrustes:
        estimate, truth = (poses - poses.mean(axis=1, keepdims=True) for poses in (estimate, truth))
        estimate = jax.vmap(_align)(estimate, truth)
    return norm(estimate - truth).mean(axis=-1)


def _align(estimate: jax.Array, truth: jax.Array) -> jax.Array:
    """The rotated and scaled `estimate` (J, 3) that is nearest to `truth`, both centred."""
    turned = dot(divide(estimate, norm(estimate.ravel())), aligning(estimate, truth).T)
    return turned * jnp.sum(turned * truth)


def aligning(source: jax.Array, target: jax.Array) -> jax.Array:
    """The rotation (3, 3) that best takes joints (J, 3) to others, apart from a translation.

    Its quaternion is the leading eigenvector of a matrix (Horn, "Closed-form solution of absolute
    orientation using unit quaternions", 1987), found by repeated squaring. Unlike an SVD, that
    calls no LAPACK, and has a finite derivative where singular values coincide.
    """
    centred = (joints - joints.mean(axis=0, keepdims=True) for joints in (source, target))
    source, target = (divide(joints, norm(joints.ravel())) for joints in centred)
    product, identity = dot(source.T, target), jnp.eye(4, dtype=source.dtype)
    trace, skew = jnp.trace(product), (product - product.T)[(1, 2, 0), (2, 0, 1)]
    rest = product + product.T - trace * identity[1:, 1:]
    matrix = jnp.block([[trace, skew], [skew[:, None], rest]])
    matrix += 1.5 * identity  # so that every eigenvalue is positive

    def squared(_: int, matrix: jax.Array) -> jax.Array:
        matrix = jnp.sum(matrix[:, :, None] * matrix[None], axis=1)
        return matrix / jnp.trace(matrix)

    matrix = jax.lax.fori_loop(0, jnp.finfo(trace.dtype).nmant, squared, matrix)
    quaternion = matrix[jnp.argmax(jnp.diagonal(matrix))]
    quaternion /= norm(quaternion)
    cross = jnp.cross(identity[1:, 1:], quaternion[None, 1:])
    return identity[1:, 1:] + 2 * (quaternion[0] * cross + dot(cross, cross))


def turn(vector: jax.Array) -> jax.Array:
    """The Cayley rotation (3, 3) about a vector (3,), whose length is the angle if it is small."""
    identity = jnp.eye(3, dtype=vector.dtype)
    cross = jnp.cross(identity, vector[None])
    square = vector[:, None] * vector[None] - jnp.sum(vector**2) * identity
    return identity + (4 * cross + 2 * square) / (4 + jnp.sum(vector**2))


def weak_perspective(
    azimuth: ArrayLike, elevation: ArrayLike = 0.0, roll: ArrayLike = 0.0, scale: ArrayLike = 1.0
) -> jax.Array:
    """A camera that looks at the origin from afar, for poses with y up.

    With all angles 0 it stands on the +z axis, in front of a pose from `face_forward`, and its
    image has x to the right and y up. For pixels whose y runs down, negate the second row.

    Args:
        azimuth: Shape (...,), in radians: moves the camera about the vertical, from +z towards +x.
        elevation: Shape (...,), in radians: raises it.
        roll: Shape (...,), in radians: turns the image anticlockwise.
        scale: Shape (...,): image units for each unit of the pose.

    Returns:
        Cameras of shape (..., 2, 3), whose rows are orthogonal and of length `scale`.

    Example:
        >>> (weak_perspective(0.0, scale=2.0) + 0).tolist()
        [[2.0, 0.0, 0.0], [0.0, 2.0, 0.0]]
    """
    given = {"azimuth": azimuth, "elevation": elevation, "roll": roll, "scale": scale}
    arrays = {name: checks.as_float(value, name) for name, value in given.items()}
    # A Python number follows the arrays' dtype, if there are any.
    typed = [arrays[name] for name, value in given.items() if type(value) not in (int, float)]
    dtype = np.result_type(*(array.dtype for array in typed or arrays.values()))
    arrays = {name: array.astype(dtype) for name, array in arrays.items()}
    for name, array in arrays.items():
        checks.check_finite(array[..., None], name)
    return map_batch(_from_angles, {name: (array, 0) for name, array in arrays.items()})


def _from_angles(
    azimuth: jax.Array, elevation: jax.Array, roll: jax.Array, scale: jax.Array
) -> jax.Array:
    """`weak_perspective` for arrays (n,)."""
    sin, cos, tilt = jnp.sin(azimuth), jnp.cos(azimuth), jnp.sin(elevation)
    right = jnp.stack([cos, jnp.zeros_like(cos), -sin], axis=1)
    up = jnp.stack([-tilt * sin, jnp.cos(elevation), -tilt * cos], axis=1)
    along, across = (scale * jnp.cos(roll))[:, None], (scale * jnp.sin(roll))[:, None]
    return jnp.stack([along * right - across * up, across * right + along * up], axis=1)


def to_image(
    poses: ArrayLike, camera: ArrayLike, translation: ArrayLike | None = None
) -> jax.Array:
    """Where a camera shows each joint: `camera @ joint + translation`.

    Args:
        poses: Shape (..., J, 3).
        camera: Shape (..., 2, 3).
        translation: Shape (..., 2), in image units; by default zero.

    Returns:
        Points of shape (..., J, 2). The leading axes of the arguments broadcast.

    Example:
        >>> to_image([[1, 2, 3]], [[2, 0, 0], [0, 2, 0]], [10, 10]).tolist()
        [[12.0, 14.0]]
    """
    poses, camera = as_poses(poses, "poses"), as_shaped(camera, "camera", (2, 3))
    checks.check_finite(camera, "camera")
    poses, camera = checks.same_dtype(poses, camera)
    translation = checks.as_points((0, 0) if translation is None else translation, "translation", 2)
    translation = translation.astype(poses.dtype)
    arguments = {"poses": (poses, 2), "camera": (camera, 2), "translation": (translation, 1)}
    return map_batch(_to_image, arguments)


def _to_image(poses: jax.Array, camera: jax.Array, translation: jax.Array) -> jax.Array:
    return einsum("nja,nia->nji", poses, camera) + translation[:, None]
