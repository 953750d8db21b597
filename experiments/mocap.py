"""The poses that the experiments use, from CMU's own files or from Human3.6M.

`python -m experiments.mocap DATA_FOLDER` lists what a folder gives.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asx_jax import datasets
from experiments.report import write_table

# 126 trials, as subject_trial. The grouping is model-labelled from CMU's descriptions.
CMU_TRIALS = {
    "boxing": "02_05 14_02 17_10",
    "climb": "01_02 14_21 14_22 14_33 14_34 14_35",
    "dance": "05_02 05_03 05_04 05_07 05_11 05_12 49_09 49_10 49_12 49_14",
    "direct_traffic": "14_24 14_25 14_26",
    "exercise": "14_06 14_14",
    "jump": "01_01 02_04 16_01 16_02 16_03 16_04 16_05 16_06 16_07 16_09 16_10 49_02 49_03",
    "martial_arts": "135_04 135_06 135_07 135_09 135_11",
    "run": (
        "02_03 09_01 09_02 09_03 09_04 09_05 09_06 09_07 09_08 09_09 09_10 09_11 16_08 16_35 "
        "16_36 16_37 16_38 16_39 16_40 16_41 16_42 16_43 16_44 16_45 16_46 16_48 16_49 16_50 "
        "16_51 16_52 16_53 16_54 16_55 16_56 16_57 127_03 127_04 127_05 127_06 127_07 127_08 "
        "127_09 127_10 127_11 127_12 127_13 127_14 127_15 127_16 127_17 127_18 127_19 127_20"
    ),
    "sit": "14_27 14_29 14_30 14_31 14_32",
    "walk": (
        "02_01 02_02 05_01 16_11 16_12 16_13 16_14 16_15 16_16 16_17 16_19 16_21 16_22 16_23 "
        "16_25 16_27 16_29 16_31 16_32 16_47 16_58 29_01 49_01"
    ),
    "wash_windows": "14_10 14_11 14_12",
}


class Poses(NamedTuple):
    """One row a pose. Neighbouring rows are near-duplicates, so split by trial or by action."""

    poses: np.ndarray  # (n, 17, 3) float32: millimetres, y up, world coordinates, H36M joints
    action: np.ndarray  # (n,) str
    subject: np.ndarray  # (n,) int32
    trial: np.ndarray  # (n,) str, unique across subjects
    frame: np.ndarray  # (n,) int32


def load_poses(folder: str | Path) -> Poses:
    """Every frame of a Human3.6M folder, or every second frame of the trials in `CMU_TRIALS`."""
    try:
        trials = datasets.read_h36m(folder)
    except FileNotFoundError as no_h36m:
        try:
            parts = _cmu_poses(folder)
        except FileNotFoundError as no_cmu:
            raise FileNotFoundError(f"As CMU: {no_cmu}. As Human3.6M: {no_h36m}.") from None
    else:
        parts = [_labelled(t.poses, t.frames, t.action, t.subject, t.name) for t in trials]
    return Poses(*map(np.concatenate, zip(*parts, strict=True)))


def _cmu_poses(folder: str | Path) -> list[Poses]:
    action_of = {name: action for action, names in CMU_TRIALS.items() for name in names.split()}
    in_order = sorted(action_of, key=lambda name: [int(number) for number in name.split("_")])
    parts = []
    for name, motion in datasets.read_cmu(folder, trials=in_order).items():
        odd = motion.frames % 2 == 1
        subject = int(name.partition("_")[0])
        parts.append(
            _labelled(motion.poses[odd], motion.frames[odd], action_of[name], subject, name)
        )
    return parts


def load_all_of_cmu(source: str | Path) -> Poses:
    """Every tenth frame of every trial, with no action named.

    `source` is a folder of CMU's ASF/AMC files, or an `.npz` that holds such frames already, as the
    arrays `poses`, `subject`, `trial` and `frame` of `Poses`.
    """
    if Path(source).is_dir():
        parts = [
            _labelled(motion.poses[::10], motion.frames[::10], "", int(name.split("_")[0]), name)
            for name, motion in datasets.read_cmu(source).items()
        ]
        return Poses(*map(np.concatenate, zip(*parts, strict=True)))
    with np.load(source) as arrays:
        poses, labels = arrays["poses"], [arrays[name] for name in ("subject", "trial", "frame")]
    # In the file behind the default prior, the spine and the neck are linear regressions on the
    # trunk's other joints. Noise as large as their residuals keeps a prior from relying on that.
    poses = poses.astype(np.float32)
    poses[:, [7, 9]] += np.random.default_rng(0).normal(0, [[4.5], [3.0]], (len(poses), 2, 3))
    return Poses(poses, np.full(len(poses), ""), *labels)


def _labelled(poses: np.ndarray, frames: np.ndarray, action: str, subject: int, name: str) -> Poses:
    n = len(poses)
    return Poses(poses, np.full(n, action), np.full(n, subject, np.int32), np.full(n, name), frames)


def main() -> None:
    parser = argparse.ArgumentParser(description="Count the poses of each action in a folder.")
    parser.add_argument("folder", type=Path, help="CMU's ASF/AMC files, or Human3.6M's CDF files")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    data = load_poses(arguments.folder)
    groups = {action: data.action == action for action in np.unique(data.action)}
    groups["all"] = np.ones(len(data.poses), bool)
    rows = [
        (action, len(set(data.subject[chosen])), len(set(data.trial[chosen])), chosen.sum())
        for action, chosen in groups.items()
    ]
    write_table(arguments.out / "mocap.md", ["action", "subjects", "trials", "poses"], rows)


if __name__ == "__main__":
    main()
