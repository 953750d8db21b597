"""Lifting simulated video of unseen trials: one camera, each part's gain, and two cameras.

`python -m experiments.video_simulated CMU_FOLDER`
"""

import jax
import numpy as np
from scipy.stats import chi2

from asx_jax import pose
from experiments import pose_scenes, video_baselines, video_scenes
from experiments.lift_baselines import Baselines
from experiments.mocap import load_poses
from experiments.report import write_table
from experiments.video_scenes import Shot, mean_length, placed

ABLATIONS = {
    "without steady limbs": {"rigid": False},
    "without smoothness": {"smoothing": 0.0},
    "with the prior's build": {"weights": {"proportions": 30.0}},
}


def lift_all(prior: pose.Prior, shots: list[Shot], **options: object) -> list[pose.SequenceLift]:
    calls = ({"points2d": shot.points, "camera": shot.camera} | options for shot in shots)
    return jax.device_get([pose.lift_sequence(prior, **arguments) for arguments in calls])


def measures(motions: list[np.ndarray], shots: list[Shot]) -> list[float]:
    """The means over clips of the placed, aligned and acceleration errors, and of limbs' wobble."""

    def of(motion: np.ndarray, shot: Shot) -> tuple[float, ...]:
        acceleration = mean_length(np.diff(placed(motion, shot.poses)[0], 2, axis=0))
        lengths = np.asarray(pose.limb_lengths(np.float32(motion)))
        wobble = 100 * np.mean(lengths.std(axis=0) / lengths.mean(axis=0))
        return *video_scenes.scores(motion, shot.poses), acceleration, wobble

    return np.mean(list(map(of, motions, shots)), axis=0).round(2).tolist()


def coverage(fits: list[pose.SequenceLift], errors: list[np.ndarray]) -> float:
    """The percentage of the errors (F, J, 3) that lie inside their 95% ellipsoids."""
    error, covariance = np.concatenate(errors), np.concatenate([fit.covariance for fit in fits])
    squared = np.sum(error * np.linalg.solve(covariance, error[..., None])[..., 0], axis=-1)
    return float(100 * np.mean(squared < chi2.ppf(0.95, 3)))


def sequence_row(prior: pose.Prior, shots: list[Shot], **options: object) -> list[float]:
    fits = lift_all(prior, shots, **options)
    errors = [
        np.divide(*placed(fit.pose, shot.poses)) for fit, shot in zip(fits, shots, strict=True)
    ]
    return [*measures([fit.pose for fit in fits], shots), coverage(fits, errors)]


def one_camera(
    rng: np.random.Generator, prior: pose.Prior, training: np.ndarray, shots: list[Shot]
) -> list[list]:
    rows = [["`lift_sequence`", *sequence_row(prior, shots)]]
    rows += [[name, *sequence_row(prior, shots, **options)] for name, options in ABLATIONS.items()]
    mixture = Baselines(training, 0).smoothed_mixture(len(prior.mean), 0.3, 0.4, 0.04)
    rows.append(
        ["with a Gaussian mixture", *sequence_row(mixture.replace(skeleton=pose.H36M), shots)]
    )

    mlp = video_baselines.train_mlp(rng, training)
    single = {
        "`lift`, frame by frame": [video_baselines.frame_by_frame(prior, shot) for shot in shots],
        "residual MLP, frame by frame": [mlp(shot) for shot in shots],
    }
    for name, motions in single.items():
        widths = (0.7, 1.0, 1.5, 2.0, 3.0)
        tried = [measures([video_baselines.smoothed(m, w) for m in motions], shots) for w in widths]
        rows += [[name, *measures(motions, shots), ""], ["the same, smoothed", *min(tried), ""]]
    return rows


def two_cameras(prior: pose.Prior, shots: list[Shot]) -> list[list]:
    def error(motions: list[np.ndarray]) -> float:
        return float(
            np.mean([mean_length(m - s.poses) for m, s in zip(motions, shots, strict=True)])
        )

    robust = ([video_baselines.triangulate_robustly(s, k) for s in shots] for k in (0.3, 1, 3, 10))
    return [
        ["`lift_sequence`", error([fit.pose for fit in lift_all(prior, shots)])],
        ["linear triangulation", error([video_baselines.triangulate(shot) for shot in shots])],
        ["smoothed, robust triangulation", min(map(error, robust))],
    ]


def main() -> None:
    arguments = pose_scenes.parser(__doc__).parse_args()
    rng, data = np.random.default_rng(arguments.seed), load_poses(arguments.folder)
    kept, held_out = pose_scenes.split_trials(data)
    training = np.asarray(
        pose.face_forward(pose_scenes.pick(rng, data, kept, pose_scenes.TRAINING_POSES))
    )
    prior = pose.fit_prior(
        jax.random.key(arguments.seed), training, pose_scenes.NUM_BASES, skeleton=pose.H36M
    )
    clips = video_scenes.clips(rng, data, held_out, each=2)
    print(f"{len(clips)} clips, {sum(map(len, clips))} frames, {len(prior.mean)} simplices\n")

    single, double = (
        [view(rng, clip) for clip in clips]
        for view in (video_scenes.one_view, video_scenes.two_views)
    )
    header = ["one camera", "placed", "aligned", "acceleration", "limbs, %", "in ellipsoid, %"]
    write_table(arguments.out / "video_one.md", header, one_camera(rng, prior, training, single))
    write_table(
        arguments.out / "video_two.md", ["two cameras", "error"], two_cameras(prior, double)
    )


if __name__ == "__main__":
    main()
