"""The time and the memory of `lift_sequence`, with the default prior, as clips grow.

`python -m experiments.video_speed CMU_FOLDER --frames 100 1000 10000 100000`
"""

import functools
import resource

import jax
import numpy as np

from asx_jax import pose
from experiments import pose_scenes, video_scenes
from experiments.mocap import load_poses
from experiments.report import seconds, write_table

TRIAL = "14_06"  # jumping jacks, jogging, squats, twists and stretches


def main() -> None:
    parser = pose_scenes.parser(__doc__)
    parser.add_argument("--frames", type=int, nargs="+", default=[100, 1000, 10_000, 100_000])
    arguments = parser.parse_args()
    rng, data, prior = (
        np.random.default_rng(arguments.seed),
        load_poses(arguments.folder),
        pose.default_prior(),
    )
    trial = data.poses[data.trial == TRIAL][::2]
    there_and_back = np.concatenate([trial, trial[::-1]]) - trial.mean(axis=(0, 1))
    longest = np.resize(there_and_back, (max(arguments.frames), *trial.shape[1:]))
    shot, rows = video_scenes.one_view(rng, longest), []
    for count in arguments.frames:
        lift = functools.partial(pose.lift_sequence, prior, camera=shot.camera)
        jax.block_until_ready(lift(shot.points[: min(count, 1025)], max_steps=1))  # compiles
        taken = seconds(functools.partial(lift, shot.points[:count]))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rows.append([count, taken, round(count / taken), peak])
    header = ["frames", "seconds", "frames a second", "peak memory so far, GB"]
    write_table(arguments.out / "video_speed.md", header, rows)


if __name__ == "__main__":
    main()
