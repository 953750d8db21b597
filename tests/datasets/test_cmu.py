import numpy as np
import pytest

from asx_jax import datasets, pose
from experiments import mocap

LEG, ARM = ["hipjoint", "femur", "tibia"], ["clavicle", "humerus", "radius"]
TRUNK = ["upperback", "thorax", "lowerneck", "head"]
BONES = [f"{side}{bone}" for side in "rl" for bone in LEG] + TRUNK
BONES += [f"{side}{bone}" for side in "lr" for bone in ARM]


def write_trial(folder, name, bones=BONES, frames=2):
    """Bone i lies i + 1 mm along x from the root, which is at height f in frame f."""
    subject = name.partition("_")[0]
    folder = folder / "subjects" / subject
    folder.mkdir(parents=True, exist_ok=True)
    blocks = [
        f"begin\nname {bone}\ndirection 1 0 0\nlength {i + 1}\naxis 0 0 0 XYZ\nend\n"
        for i, bone in enumerate(bones)
    ]
    header = ":units\nlength 25.4\n:root\norder TX TY TZ RX RY RZ\n:bonedata\n"
    hierarchy = f":hierarchy\nroot {' '.join(bones)}"
    (folder / f"{subject}.asf").write_text(header + "".join(sorted(blocks)) + hierarchy)
    lines = [f"{frame}\nroot 0 {frame} 0 0 0 0\n" for frame in range(1, frames + 1)]
    (folder / f"{name}.amc").write_text("".join(lines))
    return folder / f"{name}.amc"


def test_trials_come_in_numeric_order_on_the_h36m_joints(tmp_path):
    for name in ("127_03", "14_10", "14_02"):
        write_trial(tmp_path, name, [*BONES, "rtoes"])
    motions = datasets.read_cmu(tmp_path)
    assert list(motions) == ["14_02", "14_10", "127_03"]
    assert motions["14_02"].skeleton == pose.H36M
    np.testing.assert_allclose(motions["14_02"].poses[1], [[x, 2, 0] for x in range(17)])
    assert list(datasets.read_cmu(tmp_path, trials=["127_03", "14_02"])) == ["127_03", "14_02"]
    assert list(datasets.read_cmu(tmp_path, trials="14_10")) == ["14_10"]


def test_missing_trials_and_bones_are_named(tmp_path):
    write_trial(tmp_path, "02_01", BONES[:-1])
    with pytest.raises(FileNotFoundError, match=r"lacks 2 of the trials: 02_02\.amc 09_01\.amc"):
        datasets.read_cmu(tmp_path, trials=["02_01", "02_02", "09_01"])
    with pytest.raises(ValueError, match="lacks CMU's bone 'rradius'"):
        datasets.read_cmu(tmp_path)


def test_warnings_point_at_the_caller(tmp_path):
    write_trial(tmp_path, "02_01").write_text("1\nroot 0 0 0 0 0 0\n2\nroot 0 1 0 0 0 0")
    write_trial(tmp_path, "02_02").write_text("1\nroot 0 0 0 0 0 0")
    with pytest.warns(UserWarning, match=r"02_01 \(1\)|kept at rest: root") as caught:
        motions = datasets.read_cmu(tmp_path)
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert motions["02_01"].dropped_frames.tolist() == [1]


def test_the_experiments_take_every_second_frame_of_their_trials(tmp_path):
    for name in ["03_01", *" ".join(mocap.CMU_TRIALS.values()).split()]:
        write_trial(tmp_path, name, frames=4)
    data = mocap.load_poses(tmp_path)
    assert data.frame.tolist() == data.poses[:, 0, 1].tolist() == [1, 3] * 126
    assert (data.trial[-1], data.subject[-1], data.action[-1]) == ("135_11", 135, "martial_arts")


def test_the_experiments_name_both_layouts_when_neither_is_there(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"02_01\.amc.*Directions 1\.cdf"):
        mocap.load_poses(tmp_path)


@pytest.mark.exhaustive
def test_real_trials_match_the_reference_to_a_hundredth_of_a_millimetre(data_dir):
    folder, reference_file = data_dir("cmu_mocap"), data_dir("cmu_mocap/cmu_poses.npz")
    with pytest.warns(UserWarning, match=r"09_10 \(4\), 16_15 \(2\), 16_23 \(3\)$"):
        data = mocap.load_poses(folder)
    with np.load(reference_file) as reference:
        assert data.poses.shape == (60_200, 17, 3)
        assert np.linalg.norm(data.poses - reference["poses"], axis=-1).max() < 0.01
        for label in ("action", "subject", "trial", "frame"):
            np.testing.assert_array_equal(getattr(data, label), reference[label])
