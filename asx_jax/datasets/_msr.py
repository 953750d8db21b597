"""The Kinect skeletons of MSR-Action3D."""

from pathlib import Path

import numpy as np

from asx_jax._text.delimited import Text
from asx_jax.datasets._files import PathLike, find_files
from asx_jax.datasets._motion import Trial, report_dropped, split_frames
from asx_jax.pose import Skeleton

# Each joint and its parent, in the files' order, which is not the Kinect SDK's. The files name no
# joints: these names are inferred from the geometry.
_PARENT = {
    "left_shoulder": "neck",
    "right_shoulder": "neck",
    "neck": "spine",
    "spine": "hip_center",
    "left_hip": "hip_center",
    "right_hip": "hip_center",
    "hip_center": None,
    "left_elbow": "left_shoulder",
    "right_elbow": "right_shoulder",
    "left_wrist": "left_elbow",
    "right_wrist": "right_elbow",
    "left_hand": "left_wrist",
    "right_hand": "right_wrist",
    "left_knee": "left_hip",
    "right_knee": "right_hip",
    "left_ankle": "left_knee",
    "right_ankle": "right_knee",
    "left_foot": "left_ankle",
    "right_foot": "right_ankle",
    "head": "neck",
}
_NAMES = tuple(_PARENT)
_SKELETON = Skeleton(_NAMES, tuple(_NAMES.index(up) if up else None for up in _PARENT.values()))
_ACTIONS = (
    "high arm wave",
    "horizontal arm wave",
    "hammer",
    "hand catch",
    "forward punch",
    "high throw",
    "draw X",
    "draw tick",
    "draw circle",
    "hand clap",
    "two hand wave",
    "side boxing",
    "bend",
    "forward kick",
    "side kick",
    "jogging",
    "tennis swing",
    "tennis serve",
    "golf swing",
    "pick up and throw",
)
_EXCLUDED = (
    "a02_s03_e02",
    "a04_s03_e01",
    "a07_s04_e01",
    "a13_s09_e01",
    "a13_s09_e02",
    "a13_s09_e03",
    "a14_s03_e01",
    "a20_s07_e01",
    "a20_s07_e03",
    "a20_s10_e03",
)


def read_msr_action3d(folder: PathLike, *, keep_excluded: bool = False) -> list[Trial]:
    """Read the real-world skeleton sequences of MSR-Action3D.

    Frames in which every coordinate is zero are left out, with a warning, and listed in each
    trial's `dropped_frames`. The confidence column is not used: it is 0 for many tracked joints.

    Args:
        folder: Holds files such as `a01_s01_e01_skeleton3D.txt`, at any depth.
        keep_excluded: Also read the ten sequences that the literature leaves out, for 567 in place
            of 557. One of them has no tracked frame.

    Returns:
        Trials in the order of their names (action, subject, take), with poses of shape
        (frames, 20, 3), in metres, y up.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "a03_s07_e01_skeleton3D.txt")
        ...     _ = path.write_text("0.1 0.2 2.5 1\\n" * 40)
        ...     (trial,) = read_msr_action3d(folder)
        >>> trial.action, trial.subject, trial.poses.shape
        ('hammer', 7, (2, 20, 3))
    """
    pattern, example = r"a(\d\d)_s(\d\d)_e(\d\d)_skeleton3D\.txt", "a01_s01_e01_skeleton3D.txt"
    trials = {}
    for (action, subject, take), path in find_files(folder, pattern, example).items():
        name = f"a{action:02}_s{subject:02}_e{take:02}"
        if keep_excluded or name not in _EXCLUDED:
            trials[name] = _read_sequence(path, name, action, subject)
    report_dropped(trials)
    return list(trials.values())


def _read_sequence(path: Path, name: str, action: int, subject: int) -> Trial:
    if not 1 <= action <= len(_ACTIONS):
        raise ValueError(f"{path} names action {action}, but they run from 1 to {len(_ACTIONS)}")
    text = Text.read(path).delimited()
    rows, num_joints = text.filled(), len(_NAMES)
    table = text.table(rows, 4)
    if extra := len(rows) % num_joints:
        raise text.error(rows[-1], f"the last frame has {extra} of its {num_joints} joints")
    poses = table[:, :3].reshape(-1, num_joints, 3)
    arrays = split_frames(poses, np.count_nonzero(poses, axis=(1, 2)) > 0)
    return Trial(*arrays, _SKELETON, None, name, _ACTIONS[action - 1], subject)
