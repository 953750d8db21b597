import numpy as np
import pytest

from asx_jax import datasets, pose

TRC = """PathFileType\t4\t(X/Y/Z)\tleg.trc
DataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits\tOrigDataRate
60.0\t60.0\t2\t2\tm\t60.0
Frame#\tTime\tR Knee\t\t\tR.Ankle\t\t
\t\tX1\tY1\tZ1\tX2\tY2\tZ2

1\t0.0\t0.1\t0.5\t0.2\t0.1\t0.1\t0.3
2\t0.017\t0.2\t0.5\t0.2\t0.2\t0.1\t0.4\t
"""
POSES = np.array([[[100, 500, 200], [100, 100, 300]], [[200, 500, 200], [200, 100, 400]]], float)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "leg.trc").write_text(text)
        return datasets.read_trc(tmp_path / "leg.trc")

    return read


def test_a_trc_comes_in_millimetres(read):
    motion = read(TRC)
    np.testing.assert_allclose(motion.poses, POSES)
    assert (motion.skeleton.names, motion.frame_rate) == (("R Knee", "R.Ankle"), 60)
    np.testing.assert_allclose(read(TRC.replace("R K", "RK").replace("\t", " ")).poses, POSES)


@pytest.mark.parametrize(
    "gap", ["\t\t\t", "\tNaN\tNaN\tNaN", "\t-nan" * 3, "\t-nan(ind)" * 3, "\t0\t0\t0", ""]
)
def test_a_gap_is_nan(read, gap):
    with pytest.warns(UserWarning, match="1 marker positions were not seen"):
        poses = read(TRC.replace("\t0.1\t0.1\t0.3", gap)).poses
    np.testing.assert_allclose(poses, POSES * [[[1], [np.nan]], [[1], [1]]])


@pytest.mark.parametrize("delimiter", "\t;")
def test_a_trc_from_a_spreadsheet_with_decimal_commas(read, delimiter):
    text = TRC.replace(".", ",").replace("\t", delimiter)
    np.testing.assert_allclose(read(text).poses, POSES)


def test_a_marker_that_stays_at_the_origin_is_missing_unless_it_is_the_centre(read, tmp_path):
    lost = TRC.replace("0.1\t0.1\t0.3", "0\t0\t0").replace("0.2\t0.1\t0.4", "0\t0\t0")
    with pytest.warns(UserWarning, match="2 marker positions were not seen"):
        np.testing.assert_allclose(read(lost).poses, POSES * [[1], [np.nan]])
    centred = np.array([[[0, 0, 0], [10, 50, 5], [-10, -80, -5]]] * 2)
    pose.write_motion(tmp_path / "a.trc", centred, pose.Skeleton(tuple("abc"), (None, 0, 0)))
    np.testing.assert_array_equal(datasets.read_trc(tmp_path / "a.trc").poses, centred)


def test_too_many_markers_are_refused(read):
    with pytest.raises(ValueError, match="2,002 joints, and the limit"):
        read(TRC.replace("R Knee", "\t".join(map(str, range(2001)))))


def test_an_empty_frame_is_left_out_and_an_extra_one_is_read(read):
    with pytest.warns(UserWarning, match="announces 2, but 3|left out 1 untracked") as seen:
        motion = read(TRC + "3\t0.033\n")
    assert len(seen) == 2
    assert (motion.frames.tolist(), motion.dropped_frames.tolist()) == ([0, 1], [2])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("PathFileType", "HIERARCHY", "not a TRC file"),
        ("\tUnits", "", "line 2: expected DataRate"),
        ("\tm\t", "\tfeet\t", "unit must be one of"),
        ("2\t2\tm", "2\t3\tm", "line 4: NumMarkers is 3, but 2 are named"),
        ("2\t2\tm", "5\t2\tm", "line 3: NumFrames announces 5, but 2 follow"),
        ("\t0.3", "", "line 7: frame 1 has 5 numbers"),
        ("\t0.2\t0.1\t0.4\t\n", "", "line 8: frame 2 has 3 numbers"),
        ("0.4", "0,4", "line 8: .*number, found '0,4'"),
    ],
)
def test_a_wrong_trc_is_refused(read, old, new, message):
    with pytest.raises(ValueError, match=f"leg.trc.*{message}"):
        read(TRC.replace(old, new))


def test_markers_are_linked_as_their_bones_are():
    bones = np.random.default_rng(0).normal(size=(50, 5, 3))
    chain = np.cumsum(bones / np.linalg.norm(bones, axis=2, keepdims=True), axis=1)
    order = [3, 0, 4, 1, 2]
    parents = datasets.rigid_tree(chain[:, order])
    links = [sorted((order[j], order[up])) for j, up in enumerate(parents) if up is not None]
    assert sorted(links) == [[0, 1], [1, 2], [2, 3], [3, 4]]


@pytest.fixture
def c3d(tmp_path):
    content, poses = pytest.importorskip("ezc3d").c3d(), np.tile(POSES / 1000, (50, 2, 1))
    poses[1, 0] = np.nan
    point = content["parameters"]["POINT"]
    point["RATE"]["value"], point["UNITS"]["value"] = [100], ["m"]
    point["LABELS"]["value"] = ["RKNE", "RANK", "RKneeAngles", "RANK"]
    content.add_parameter("POINT", "ANGLES", ["RKneeAngles"])
    content["data"]["points"] = np.vstack([poses.T, np.ones((1, 4, 100))])
    content.write(str(tmp_path / "leg.c3d"))
    return tmp_path / "leg.c3d", 1000 * poses[:, [0, 1, 3]]


def test_a_c3d_gives_its_markers_alone(c3d):
    with pytest.warns(UserWarning, match="not seen"):
        motion = datasets.read_c3d(c3d[0])
    np.testing.assert_allclose(motion.poses, c3d[1], rtol=1e-6)
    assert (motion.skeleton.names, motion.frame_rate) == (("RKNE", "RANK", "RANK_2"), 100)


@pytest.mark.parametrize("kept", [100, 700, 3000, -1000])
def test_a_c3d_that_is_cut_short_is_refused(c3d, kept):
    c3d[0].write_bytes(c3d[0].read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"leg.c3d is not a"):
        datasets.read_c3d(c3d[0])


def test_real_trc_files(data_dir):
    folder = data_dir("detections")
    neutral = datasets.read_trc(folder / "formats" / "mocap" / "opencap_neutral.trc")
    assert neutral.poses.shape == (96, 63, 3)
    np.testing.assert_allclose(neutral.poses[0, 0], [981.4, 1450.527, 385.76])
    balancing = datasets.read_trc(folder / "pose2sim" / "BalancingTrial_0-100.trc")
    assert (balancing.poses.shape, balancing.skeleton.names[1]) == ((100, 21, 3), "RKnee")
