import jax
import numpy as np
import pytest

import asx_jax as asx
from asx_jax import pose
from asx_jax.pose import H36M, LAYOUTS, Skeleton
from asx_jax.pose._match import match_joints
from asx_jax.pose._skeleton import canonical_names, mirror_joints

LIMB = ("hip", "knee", "ankle", "shoulder", "elbow", "wrist")


@pytest.mark.parametrize(
    ("layout", "count", "known"),
    [
        ("coco17", 17, {0: "nose", 5: "left_shoulder", 10: "right_wrist", 16: "right_ankle"}),
        ("coco18", 18, {2: "right_shoulder", 8: "right_hip", 13: "left_ankle", 14: "right_eye"}),
        ("body25", 25, {8: "mid_hip", 12: "left_hip", 19: "left_big_toe", 24: "right_heel"}),
        ("body25b", 25, {11: "left_hip", 17: "upper_neck", 18: "head_top", 21: "left_heel"}),
        ("halpe26", 26, {17: "head_top", 19: "mid_hip", 21: "right_big_toe", 24: "left_heel"}),
        ("coco_wholebody", 133, {22: "right_heel", 91: "left_hand_root", 112: "right_hand_root"}),
        ("mpii", 16, {0: "right_ankle", 3: "left_hip", 10: "right_wrist", 15: "left_wrist"}),
        ("mediapipe", 33, {11: "left_shoulder", 23: "left_hip", 32: "right_foot_index"}),
    ],
)
@pytest.mark.filterwarnings("ignore:ignoring joints")
def test_the_layouts_give_every_limb_joint_at_its_published_place(prior, layout, count, known):
    names = LAYOUTS[layout]
    assert len(names) == len(set(canonical_names(names))) == count
    assert {index: names[index] for index in known} == known
    match = match_joints(prior, layout, count)
    for name in (f"{side}_{joint}" for side in ("left", "right") for joint in LIMB):
        assert names[match.source[H36M.index(name)]] == name
    assert match.source[H36M.index("spine")] is None
    assert match.allowance[H36M.index("left_hip")] > match.allowance[H36M.index("left_wrist")] > 0


def test_the_layouts_are_those_of_real_files(data_dir):
    for file, layout in [("balancing_openpose", "body25b"), ("balancing_mediapipe", "mediapipe")]:
        with np.load(data_dir("detections") / "pose2sim" / f"{file}.npz") as arrays:
            assert tuple(arrays["joint_names"]) == LAYOUTS[layout]


@pytest.mark.parametrize(
    ("limb", "others"),
    [
        ("LeftUpLeg LeftLeg LeftFoot LeftArm LeftForeArm LeftHand", "LeftShoulder LHipJoint"),
        ("a:LeftUpLeg a:LeftLeg a:LeftFoot a:LeftArm a:LeftForeArm a:LeftHand", "a:LeftShoulder"),
        ("LeftHip LeftKnee LeftAnkle LeftShoulder LeftElbow LeftWrist", "LeftCollar LeftHand"),
        ("LeftLeg LeftShin LeftFoot LeftArm LeftForeArm LeftHand", "left_shoulder"),
        ("lThigh lShin lFoot lShldr lForeArm lHand", "lCollar lButtock"),
        ("thigh.L shin.L foot.L upper_arm.L forearm.L hand.L", "shoulder.L"),
        ("Bip01_L_Thigh Bip01_L_Calf L_Foot L_UpperArm L_Forearm L_Hand", "Bip01_L_Clavicle"),
        ("LHip LKnee LAnkle LShoulder LElbow LWrist", "L_knee_study LHeel"),
        ("lhipjoint lfemur ltibia lclavicle lhumerus lradius", "lfoot lwrist lhand lowerback"),
    ],
)
def test_the_usual_spellings_of_a_limb(limb, others):
    found = canonical_names([*others.split(), *limb.split()])
    assert found[-6:] == tuple(f"left_{joint}" for joint in LIMB)
    assert len(set(found)) == len(found)


@pytest.mark.filterwarnings("ignore:ignoring joints")
def test_sports2d_gets_the_allowances_of_halpe26(prior):
    limbs = [side + joint.title() for side in "RL" for joint in LIMB]
    found = match_joints(prior, ["Hip", "Neck", "Head", "Nose", *limbs], 16)
    assert found.allowance == match_joints(prior, "halpe26", 26).allowance
    assert found.source[H36M.index("head")] == 2


def test_twins():
    assert mirror_joints(H36M) == (0, 4, 5, 6, 1, 2, 3, 7, 8, 9, 10, 14, 15, 16, 11, 12, 13)
    assert mirror_joints(Skeleton(("Hips", "RKnee", "LKnee", "LToe"), (None, 0, 0, 2))) == (
        0,
        2,
        1,
        3,
    )


def test_a_priors_own_joints_match_in_any_order_with_no_allowance(prior):
    fly = Skeleton(tuple(f"L{i}A" for i in range(17)), H36M.parents)
    for skeleton in (H36M, fly):
        match = match_joints(prior.replace(skeleton=skeleton), skeleton.names[:0:-1], 16)
        assert not any(match.allowance)
        for array in (np.arange(16.0)[None], jax.numpy.arange(16.0)[None]):
            np.testing.assert_array_equal(
                match.select(array, 1, np.nan)[0], [np.nan, *range(16)[::-1]]
            )


@pytest.mark.parametrize(
    ("names", "count", "message"),
    [
        (None, 25, "pass names="),
        ("openpose", 25, "one of coco17"),
        ("coco17", 18, "17 entries, but points2d has 18"),
        (["left_hip"] * 2, 2, "repeats 'left_hip'"),
        ([1, 2], 2, "sequence of strings"),
        (["wing", "tail"], 2, r"none of names \(wing, tail\)"),
    ],
)
def test_bad_names_are_explained(prior, names, count, message):
    with pytest.raises(ValueError, match=message):
        match_joints(prior, names, count)


def test_a_prior_with_no_skeleton(prior):
    with pytest.warns(UserWarning, match="to be H36M's"):
        match = match_joints(prior.replace(skeleton=None), H36M.names, 17)
    assert match.source == tuple(range(17))


def test_a_saved_prior_keeps_its_skeleton_and_version_1_has_none(prior, tmp_path, request):
    asx.save(tmp_path / "new.asx", prior)
    assert asx.load(tmp_path / "new.asx").skeleton == H36M
    old = asx.load(request.config.rootpath / "tests" / "io" / "version_1" / "prior.asx")
    assert old.skeleton is None
    with pytest.raises(ValueError, match=r"prior\.replace\(skeleton"):
        match_joints(old, "coco17", 17)
    with pytest.raises(ValueError, match="must name the prior's"):
        asx.save(tmp_path / "wrong.asx", old.replace(skeleton=pose.H36M))


def test_joints_that_the_prior_lacks_are_named_in_a_warning(prior):
    with pytest.warns(UserWarning, match="lacks: nose, left_eye, right_eye, left_ear, right_ear$"):
        assert set(match_joints(prior, "coco17", 17).source) == {None, *range(5, 17)}
