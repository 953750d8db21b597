import csv

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from asx_jax import datasets
from asx_jax.pose import H36M, Skeleton, write_motion


def random_motion(skeleton=H36M, frames=6, seed=0, stretch=0.0):
    """Bones that point anywhere, with lengths that vary by `stretch`."""
    rng = np.random.default_rng(seed)
    bones = rng.normal(size=(frames, len(skeleton.names), 3))
    bones *= (
        rng.uniform(100, 400, bones.shape[1])[:, None] / np.linalg.norm(bones, axis=2)[..., None]
    )
    bones *= 1 + stretch * rng.uniform(-1, 1, (*bones.shape[:2], 1))

    def place(joint):
        parent = skeleton.parents[joint]
        return bones[:, joint] + (3000 if parent is None else place(parent))

    return np.stack([place(joint) for joint in range(bones.shape[1])], axis=1)


def read_back(path, names):
    motion = datasets.read_bvh(path)
    return motion.poses[:, [motion.skeleton.index(name) for name in names]]


@pytest.mark.parametrize("stretch", [0, 0.1])
@pytest.mark.parametrize("seed", range(6))
def test_a_bvh_of_any_tree_reads_back(tmp_path, seed, stretch):
    rng = np.random.default_rng(seed)
    order = rng.permutation(9)  # so that parents may follow their children
    parents = {order[k]: order[rng.integers(k)] if k else None for k in range(9)}
    skeleton = Skeleton(tuple("abcdefghi"), tuple(parents[joint] for joint in range(9)))
    poses = random_motion(skeleton, seed=seed, stretch=stretch)
    write_motion(tmp_path / "a.bvh", poses, skeleton, rest_pose=rng.normal(size=(9, 3)))
    np.testing.assert_allclose(read_back(tmp_path / "a.bvh", skeleton.names), poses, atol=0.01)
    assert (tmp_path / "a.bvh").read_text().count("Xposition") == (9 if stretch else 1)


@pytest.mark.parametrize("stretch", [0, 0.1])
def test_another_library_reads_the_same_joints(tmp_path, stretch):
    bvhio, poses = pytest.importorskip("bvhio"), random_motion(stretch=stretch)
    write_motion(tmp_path / "a.bvh", poses, frame_rate=60)
    root = bvhio.readAsHierarchy(str(tmp_path / "a.bvh"))
    joints = {joint.Name: joint for joint, _, _ in root.layout()}
    for frame, pose in enumerate(poses):
        root.loadPose(frame)
        found = [list(joints[name].PositionWorld) for name in H36M.names]
        np.testing.assert_allclose(found, pose, atol=0.05)
    assert bvhio.readAsBvh(str(tmp_path / "a.bvh")).FrameTime == pytest.approx(1 / 60)


def test_bones_that_reverse_or_have_no_length(tmp_path):
    skeleton = Skeleton(("upper arm", "same", "tip"), (None, 0, 1))
    poses = [[[0, 0, 0], [0, 0, 0], tip] for tip in ([0, 5, 0], [0, -5, 0], [0, 0, 5], [0, 0, 0])]
    write_motion(tmp_path / "a.bvh", poses, skeleton)
    found = read_back(tmp_path / "a.bvh", ("upper_arm", "same", "tip"))
    np.testing.assert_allclose(found, poses, atol=1e-5)


@pytest.mark.parametrize("axis", "xy")
def test_a_body_that_turns_as_one_moves_only_its_root_and_without_jumps(tmp_path, axis):
    turns = Rotation.from_euler(axis, np.arange(0, 700, 7)[:, None], degrees=True).as_matrix()
    write_motion(tmp_path / "a.bvh", random_motion()[0] @ turns.mT)
    channels = np.loadtxt((tmp_path / "a.bvh").read_text().splitlines()[-100:])
    np.testing.assert_allclose(channels[:, 6:], 0, atol=0.01)
    np.testing.assert_allclose(np.abs(np.diff(channels[:, 3:6], axis=0)).sum(axis=1), 7, atol=0.1)


def test_the_other_formats_hold_the_same_numbers(tmp_path):
    poses, covariance = random_motion(), np.broadcast_to(np.diag([1, 4, 9]), (6, 17, 3, 3))
    for suffix in ("npz", "csv", "TRC"):
        options = {"frame_rate": 50, "first_frame": 10, "covariance": covariance}
        write_motion(tmp_path / f"a.{suffix}", poses, **options)
    arrays, markers = np.load(tmp_path / "a.npz"), datasets.read_trc(tmp_path / "a.TRC")
    with open(tmp_path / "a.csv") as file:
        rows = list(csv.DictReader(file))
    table = [[[float(row[f"{n}_{axis}"]) for axis in "xyz"] for n in H36M.names] for row in rows]
    for found in (arrays["poses"], markers.poses, table):
        np.testing.assert_allclose(found, poses, atol=1e-3)
    assert markers.skeleton.names == tuple(arrays["joint_names"]) == H36M.names
    assert markers.frame_rate == arrays["frame_rate"] == 50
    assert [rows[1][key] for key in ("frame", "time", "head_z_sd")] == ["11", "0.22", "3"]
    np.testing.assert_array_equal(arrays["covariance"], covariance)


@pytest.mark.parametrize(
    ("name", "poses", "message"),
    [
        ("a.fbx", random_motion(), "must end in one of .npz"),
        ("a.bvh", random_motion()[0], r"poses must have shape \(frames, 17, 3\)"),
        ("a.bvh", random_motion()[:0], "poses has no frames"),
        ("a.bvh", np.full((2, 17, 3), np.nan), "NaN.* in row 0"),
    ],
)
def test_a_refusal_leaves_the_old_file(tmp_path, name, poses, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=message):
        write_motion(tmp_path / name, poses)
    assert (tmp_path / name).read_text() == "old"
