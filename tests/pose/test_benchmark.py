"""The video benchmark's simulated detector and its scores, against what they are said to be."""

import sys

import h5py
import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from asx_jax import datasets, pose
from experiments import video_benchmark as benchmark
from experiments import video_detector as detector
from experiments.lift_default_prior import FOREARM_FACTOR, TEST_SUBJECTS, on_one_skeleton


@pytest.fixture(scope="module")
def motion():
    return np.asarray(datasets.articulated_clip(jax.random.key(0), 60), float)


def test_the_simulated_subjects_are_split_and_left_out_of_the_prior():
    tuning, test = benchmark.SUBJECTS.values()
    assert sorted(tuning + test) == sorted(TEST_SUBJECTS)


@pytest.mark.parametrize("convention", detector.CONVENTIONS.values(), ids=detector.CONVENTIONS)
def test_a_convention_gets_its_proportions(motion, convention):
    ratios = np.divide(detector.build_of(detector.in_convention(motion, convention)), convention)
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-3)


def test_a_motions_own_convention_changes_nothing(motion):
    same = detector.in_convention(motion, detector.build_of(motion))
    np.testing.assert_allclose(same, motion, atol=0.01)


def test_a_toddler_keeps_the_angles_and_has_shorter_legs(motion):
    parents, joints = np.transpose(pose.H36M.bones)
    adult, child = (x[:, joints] - x[:, parents] for x in (motion, detector.as_toddler(motion)))
    factors = np.linalg.norm(child[0], axis=1) / np.linalg.norm(adult[0], axis=1)
    np.testing.assert_allclose(child, factors[:, None] * adult, atol=0.01)
    np.testing.assert_allclose(factors[:3], [1.12, 0.86, 0.86])


def test_the_priors_training_poses_keep_their_angles_and_share_their_limbs(motion):
    adult = np.float32(motion)
    mixed = np.concatenate([adult, adult, np.float32(detector.as_toddler(motion))])
    moved = on_one_skeleton(mixed)
    np.testing.assert_allclose(pose.joint_angles(moved), pose.joint_angles(mixed), atol=1e-3)
    usual = detector.build_of(adult)
    expected = usual._replace(forearm=FOREARM_FACTOR * usual.forearm)
    np.testing.assert_allclose(detector.build_of(moved[-60:]), expected, rtol=1e-3)


def test_the_errors_have_the_measured_statistics(monkeypatch):
    rng = np.random.default_rng(0)
    far = np.linalg.norm(detector.slow_errors(rng, 200, 2000, 50.0), axis=2) > 150
    assert far.mean() == pytest.approx(0.03, abs=0.004)
    monkeypatch.setattr(detector, "MISS_SHARE", 0.0)
    errors = detector.slow_errors(rng, 200, 2000, 50.0)
    covariances = [np.mean(errors[: 200 - lag] * errors[lag:]) for lag in (0, 6, 25, 50)]
    drift = (np.array(covariances) - 25**2) / 30**2
    np.testing.assert_allclose(drift, [1, 0.68, 0.38, 0.18], atol=0.05)


def test_each_score_forgives_what_it_says(motion):
    truth = benchmark.named(motion, pose.H36M.names, benchmark.LIMBS)
    known = np.where(np.arange(60)[:, None, None] == 3, np.nan, truth)
    case = benchmark.Case("", "test", "", {}, benchmark.LIMBS, known)
    np.testing.assert_allclose(benchmark.score(case, 2 * truth + 5), 0, atol=0.01)
    shifted = benchmark.score(case, truth + 10 * np.arange(60)[:, None, None])
    assert shifted.centred < 0.01 < 50 < shifted.world
    turned = benchmark.score(case, truth @ Rotation.from_rotvec([0, 1, 0]).as_matrix())
    assert turned.aligned < 0.01 < 50 < turned.centred
    truth[:, 8:10] += 0.2 * (truth[:, 8:10] - truth[:, 6:8])  # the knees
    assert benchmark.score(case, truth).thigh == pytest.approx(20, abs=0.1)


@pytest.fixture
def h36m(tmp_path, motion):
    """One trial with an untracked frame, and perfect detections by the first of two cameras."""
    world = motion[..., [0, 2, 1]] * [1, -1, 1]
    stored = np.zeros((60, 32, 3))
    stored[:, [0, 1, 2, 3, 6, 7, 8, 12, 13, 14, 15, 17, 18, 19, 25, 26, 27]] = world
    stored[7] = 0
    rotation = Rotation.from_euler("xz", [-100, 20], degrees=True).as_matrix()
    centre, k, p = [0, 0, 900] - 5000 * rotation[:, 2], [-0.2, 0.25, -0.1], [0.001, -0.002]
    seen = (world[:, [3, 2, 1, 4, 5, 6, 0, 8, 9, 10, 16, 15, 14, 11, 12, 13]] - centre) @ rotation
    xy = seen[..., :2] / seen[..., 2:]
    r2 = np.sum(xy**2, axis=2, keepdims=True)
    xy = xy * (np.polyval([*k[::-1], 1], r2) + 2 * (xy @ p[::-1])[..., None]) + r2 * p[::-1]
    lens = {"f": [1145, 1140], "c": [512, 515], "k": k, "p": p, "T": centre}
    files = {
        "S9/MyPoses/3D_positions/Directions 1.h5": {"3D_positions": stored.reshape(60, 96).T},
        "S9/StackedHourglass/Directions_1.54138969.h5": {"poses": xy * lens["f"] + lens["c"]},
        "cameras.h5": {
            f"subject9/camera{number}/{key}": np.reshape(np.float64(value), (len(value), -1))
            for number, name in enumerate([b"54138969", b"55011271"], 1)
            for key, value in (lens | {"R": rotation, "Name": list(name)}).items()
        },
    }
    for name, datasets_of in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        with h5py.File(tmp_path / name, "w") as file:
            file.update(datasets_of)
    return tmp_path


@pytest.mark.filterwarnings("ignore:left out 1 untracked")
def test_human36ms_truth_projects_onto_its_detections(h36m):
    with pytest.warns(UserWarning, match=r"Directions_1\.55011271\.h5, which does not exist"):
        (case,) = benchmark.h36m_cases(h36m)
    tracked = np.isfinite(case.truth).all(axis=(1, 2))
    assert np.flatnonzero(~tracked).tolist() == [7]
    points = benchmark.named(case.arguments["points2d"], pose.LAYOUTS["mpii"], benchmark.LIMBS)
    projected = case.arguments["camera"].project(case.truth[tracked])
    np.testing.assert_allclose(projected, points[tracked], atol=0.01)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:left out")
def test_the_command_scores_human36m(h36m, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["benchmark", "--h36m", str(h36m), "--out", str(h36m)])
    benchmark.main()
    row = (h36m / "video_benchmark.md").read_text().splitlines()[-1].split(" | ")
    assert row[:3] == ["| Human3.6M", "test", "1"]
    assert float(row[4]) < float(row[6]) < 100  # aligned, and centred in the camera's axes
