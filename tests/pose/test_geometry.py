import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from asx_jax import pose
from asx_jax.pose import H36M, Skeleton
from asx_jax.pose._geometry import aligning


def turned(rotations, poses):
    return np.float32(poses @ rotations.as_matrix().mT)


def test_the_skeleton_knows_its_bones_and_hinges():
    assert (H36M.root, len(H36M.bones)) == (0, 16)
    assert {"left_knee", "right_elbow"} <= set(H36M.hinges)
    assert not {"pelvis", "thorax", "head"} & set(H36M.hinges)
    assert hash(Skeleton(list(H36M.names), list(H36M.parents))) == hash(H36M)


@pytest.mark.parametrize(
    ("names", "parents", "message"),
    [
        ("aa", (None, 0), "repeats 'a'"),
        ("ab", (None,), "1 entries for 2"),
        ("ab", (1, 0), "None for the root"),
        ("ab", (None, 2), "from 0 to 1"),
        ("abc", (None, 2, 1), "cycle"),
    ],
)
def test_a_skeleton_must_be_a_forest(names, parents, message):
    with pytest.raises(ValueError, match=message):
        Skeleton(tuple(names), parents)


def test_a_skeleton_in_pieces_moves_as_a_whole(poses):
    parents = [None if up in (0, 8) else up for up in H36M.parents]  # the limbs come off
    pieces = Skeleton(H36M.names, parents)
    assert (pieces.root, len(pieces.bones)) == (0, 10)
    kept = [H36M.bones.index(bone) for bone in pieces.bones]
    found = pose.limb_lengths(poses, pieces)
    np.testing.assert_allclose(found, np.asarray(pose.limb_lengths(poses))[:, kept], rtol=1e-6)
    np.testing.assert_allclose(pose.face_forward(poses + 100, pieces), poses, atol=0.01)
    np.testing.assert_allclose(pose.center(poses + 100, pieces), poses, atol=0.01)
    assert pose.limb_lengths(poses, Skeleton(H36M.names, [None] * 17)).shape == (40, 0)


@pytest.mark.parametrize(("up", "shift"), [("y", 0), ("z", 1), ("x", -1)])
def test_face_forward_undoes_heading_and_position(poses, up, shift):
    headings = Rotation.from_rotvec(np.outer(np.linspace(0, 6, len(poses)), [0, 1, 0]))
    moved = np.roll(turned(headings, poses) + np.float32([100, 900, -50]), shift, axis=-1)
    np.testing.assert_allclose(pose.face_forward(moved, up=up), poses, atol=0.01)
    np.testing.assert_allclose(pose.center(moved), moved - moved[:, :1])


def test_lengths_and_angles_against_numpy(poses):
    parent, child = np.transpose(H36M.bones)
    lengths = np.linalg.norm(poses[:, child] - poses[:, parent], axis=-1)
    found = pose.limb_lengths(poses.reshape(4, 10, 17, 3))
    np.testing.assert_allclose(found, lengths.reshape(4, 10, 16), rtol=1e-5)
    thigh, shin = np.diff(np.float64(poses[:, 4:7]), axis=1).swapaxes(0, 1)
    bend = np.arccos(np.sum(thigh * shin, axis=1) / 440 / 445)
    np.testing.assert_allclose(
        pose.joint_angles(poses, joints=["left_knee"])[:, 0], bend, atol=1e-4
    )


def test_procrustes_against_scipy_and_never_a_mirror(poses):
    rng = np.random.default_rng(0)
    estimates = turned(Rotation.random(len(poses), rng), 3 * poses[::-1]) + 70
    estimates[:10, :, 0] *= -1
    estimates[10] = poses[10] * [-1, 1, -1]  # a half turn
    expected = []
    for estimate, truth in zip(np.float64(estimates), np.float64(poses), strict=True):
        estimate, truth = estimate - estimate.mean(axis=0), truth - truth.mean(axis=0)
        aligned = Rotation.align_vectors(truth, estimate)[0].apply(estimate)
        aligned *= np.sum(aligned * truth) / np.sum(aligned**2)
        expected.append(np.linalg.norm(aligned - truth, axis=1).mean())
    found = pose.mean_joint_error(estimates, poses, procrustes=True)
    np.testing.assert_allclose(found, expected, atol=0.01)
    plain = np.linalg.norm(estimates - poses[0], axis=-1).mean(axis=-1)
    np.testing.assert_allclose(pose.mean_joint_error(estimates, poses[0]), plain, rtol=1e-5)


def everything(poses):
    measures = (pose.center, pose.face_forward, pose.limb_lengths, pose.joint_angles)
    aligned = pose.mean_joint_error(poses, poses, procrustes=True)
    image = pose.to_image(poses, pose.weak_perspective(poses[:, 1, 0]), poses[:, 0, :2])
    return sum(measure(poses).sum() for measure in measures) + aligned.sum() + image.sum()


@pytest.mark.slow
def test_gradients_are_finite_for_collapsed_and_straight_poses(poses, check_export):
    line = np.outer(np.arange(17), [0, 1, 0])
    awkward = np.float32([np.zeros((17, 3)), line, poses[0]])
    value, gradient = jax.jit(jax.value_and_grad(everything))(awkward)
    assert np.isfinite(value)
    assert np.isfinite(gradient).all()
    check_export(jax.value_and_grad(everything), awkward)


def test_cameras_against_scipy(poses):
    angles = np.random.default_rng(0).uniform(-3, 3, (len(poses), 3))
    cameras = pose.weak_perspective(*angles.T, scale=2)
    expected = 2 * Rotation.from_euler("yxz", angles * [-1, 1, 1]).as_matrix()[:, :2]
    np.testing.assert_allclose(cameras, expected, atol=2e-6)
    image = pose.to_image(poses, cameras, [3, 4])
    np.testing.assert_allclose(image, poses @ expected.mT + [3, 4], atol=0.01)


@pytest.mark.usefixtures("x64")
def test_a_python_number_does_not_widen_a_camera():
    assert pose.weak_perspective(np.float32(1), scale=2).dtype == np.float32
    assert pose.weak_perspective(1.0).dtype == np.float64


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: pose.center(x[:, :5]), r"poses must have shape \(..., 17, 3\)"),
        (lambda x: pose.limb_lengths(x * np.nan), "poses has NaN"),
        (lambda x: pose.face_forward(x, up="w"), "up must be one of"),
        (lambda x: pose.face_forward(x, hips=("l", "r")), "no joint 'l'"),
        (lambda x: pose.joint_angles(x, joints=["head"]), "lacks a parent or a single child"),
        (lambda x: pose.joint_angles(x, ["left_knee"]), "skeleton must be a Skeleton"),
        (lambda x: pose.mean_joint_error(x, x[:, :5]), "17 joints, but truth has 5"),
        (lambda x: pose.mean_joint_error(x, x[:3]), "do not broadcast"),
        (lambda x: pose.to_image(x, np.eye(3)), "camera must have shape"),
        (lambda x: pose.weak_perspective(0, np.nan), "elevation has NaN"),
    ],
)
def test_bad_arguments_are_named(poses, call, message):
    with pytest.raises(ValueError, match=message):
        call(poses)


def rig(poses):
    """The poses under BVH names, walking in a circle about a root that stays on the floor."""
    spelled = "Hips RightUpLeg RightLeg RightFoot LeftUpLeg LeftLeg LeftFoot"
    names = ("Reference", *spelled.split(), *H36M.names[7:], "LHipJoint", "RHipJoint")
    parents = (None, *(0 if up is None else up + 1 for up in H36M.parents), 1, 1)
    headings = Rotation.from_rotvec(np.outer(np.linspace(0, 6, len(poses)), [0, 1, 0]))
    moved = turned(headings, poses + np.float32([2000, 900, 0]))
    return np.hstack([0 * moved[:, :1], moved, moved[:, [0, 0]]]), Skeleton(names, parents)


def test_face_forward_knows_bvh_names_and_leaves_the_walk_out(poses):
    found = np.asarray(pose.face_forward(*rig(poses)))
    np.testing.assert_allclose(found[:, 1:18], poses, atol=0.01)
    assert not found[:, 0].any()


def test_face_forward_says_what_to_pass(poses):
    world, skeleton = rig(poses)
    with pytest.raises(ValueError, match="pass skeleton="):
        pose.face_forward(world)
    with pytest.raises(ValueError, match="'LHipJoint' and 'RHipJoint' are at one place"):
        pose.face_forward(world, skeleton, hips=("LHipJoint", "RHipJoint"))
    numbered = Skeleton(tuple(f"j{i}" for i in range(20)), skeleton.parents)
    with pytest.raises(ValueError, match="pass hips="):
        pose.face_forward(world, numbered)
    found = pose.face_forward(world, numbered, hips=("j5", "j2"))
    np.testing.assert_allclose(np.asarray(found)[:, 1:18], poses, atol=0.01)


def test_aligning_is_scipys_even_for_half_a_turn():
    rng = np.random.default_rng(0)
    turns = Rotation.from_rotvec([[0, 0, 0], [0, np.pi, 0], *rng.normal(size=(6, 3))]).as_matrix()
    source = rng.normal(size=(9, 3)) * [1, 3, 0.3]
    targets = source @ turns.mT + 0.1 * rng.normal(size=(8, 9, 3)) + 5
    found = jax.jit(jax.vmap(aligning, (None, 0)))(source, targets)
    for rotation, target in zip(found, targets, strict=True):
        expected, _ = Rotation.align_vectors(target - target.mean(0), source - source.mean(0))
        np.testing.assert_allclose(rotation, expected.as_matrix(), atol=1e-4)
