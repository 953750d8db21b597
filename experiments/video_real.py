"""Lifting real detections, with the default prior and the default settings.

`python -m experiments.video_real DETECTIONS_FOLDER`; docs/results/video.md describes the files.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from asx_jax import pose
from experiments.report import write_table
from experiments.video_scenes import (
    centred,
    flexion_error,
    mean_length,
    scores,
    sliding,
    world_error,
)

ARMS = [f"{side}_{j}" for j in ("shoulder", "elbow", "wrist") for side in ("left", "right")]
LIMBS = ARMS + [f"{side}_{j}" for j in ("hip", "knee", "ankle") for side in ("left", "right")]
MEASURES = ["placed", "aligned", "world", "sliding", "knees", "elbows"]

Recording = dict[str, np.ndarray]


def named(poses: np.ndarray, names: object, wanted: list[str]) -> np.ndarray:
    return np.asarray(poses)[:, [list(names).index(name) for name in wanted]]


def lift(data: Recording, views: int | slice, **options: object) -> np.ndarray:
    """One camera's view lifted into its own frame, or a slice of them into the world's."""
    placement = (data["R"], data["t"]) if isinstance(views, slice) else (None, None)
    arguments = {
        "prior": pose.default_prior(),
        "points2d": data["points2d"][views],
        "camera": pose.PinholeCamera(data["K"][views], *placement, data["distortion"][views]),
        "names": data["joint_names"].tolist(),
        "confidence": data["confidence"][views],
        "frame_rate": data["fps"],
    }
    return np.asarray(pose.lift_sequence(**arguments | options).pose)


def score(data: Recording, view: int, joints: list[str], **options: object) -> np.ndarray:
    truth = named(data["points3d"], data["joint_names"], joints) @ data["R"][view].T
    return scores(named(lift(data, view, **options), pose.H36M.names, joints), truth)


def measures(data: Recording, **options: object) -> list[float]:
    """The `MEASURES` of the first camera's view, over the frames whose truth is whole."""
    truth = named(data["points3d"], data["joint_names"], LIMBS) @ data["R"][0].T
    whole = np.isfinite(truth).all(axis=(1, 2))
    found, truth = named(lift(data, 0, **options), pose.H36M.names, LIMBS)[whole], truth[whole]
    errors, scale = world_error(found, truth)
    slides = sliding(scale * found[:, -2:], truth[:, -2:], data["fps"])
    angles = (flexion_error(found, truth, np.add([[0, 2, 4], [1, 3, 5]], k)) for k in (6, 0))
    return [*scores(found, truth), mean_length(errors), slides, *angles]


def opencap(folder: Path) -> Iterator[list]:
    clips = [dict(np.load(folder / f"opencap/{name}.npz")) for name in ("squat", "walk")]
    known = [measures(data) for data in clips]
    yield from (["the squat", *known[0]], ["the walk", *known[1]])
    yield ["their mean", *np.mean(known, axis=0)]
    yield ["`floor=False`", *np.mean([measures(data, floor=False) for data in clips], axis=0)]
    guessed = [measures(data, camera=None, image_size=data["image_size"][0]) for data in clips]
    yield ["guessed intrinsics", *np.mean(guessed, axis=0)]
    for name in ("mediapipe_world", "wham", "opencap_monocular"):
        aligned = []
        for data in clips:
            joints = data["truth_joints"]
            other = data[name][:, joints] if name == "mediapipe_world" else data[name]
            truth = np.where(np.isnan(other), np.nan, data["points3d"][:, joints])
            aligned.append(float(scores(other, truth)[1]))
        yield [name, "", float(np.mean(aligned)), "", "", "", ""]


def by_camera(name: str, each: list[np.ndarray]) -> list:
    return [name, *(f"{a:.3g} / {b:.3g}" for a, b in [*each, np.mean(each, axis=0)])]


def rigs(folder: Path) -> Iterator[list]:
    files = {
        "Pose2Sim, OpenPose": ("pose2sim/balancing_openpose.npz", LIMBS),
        "Pose2Sim, MediaPipe": ("pose2sim/balancing_mediapipe.npz", LIMBS),
        "Caliscope, arms": ("caliscope/desk_mediapipe.npz", ARMS),
    }
    for name, (path, joints) in files.items():
        data = dict(np.load(folder / path))
        yield by_camera(name, [score(data, view, joints) for view in range(4)])


def fly(folder: Path) -> Iterator[list]:
    """The second half, with a prior from the first. Errors are percentages of the fly's radius."""
    data = dict(np.load(folder / "fly/fly_lightningpose.npz"))
    training, truth = np.split(np.float32(data["points3d"]), 2)
    prior = pose.fit_prior(jax.random.key(0), centred(training), 16)
    later = data | {name: data[name][:, len(training) :] for name in ("points2d", "confidence")}
    options, percent = (
        {"prior": prior, "names": None, "frame_rate": 30.0},
        100 / mean_length(centred(truth)),
    )
    each = [scores(lift(later, v, **options), truth @ data["R"][v].T) for v in range(3)]
    yield by_camera("`lift_sequence`", percent * np.array(each))
    still = scores(np.broadcast_to(training.mean(axis=0), truth.shape), truth)
    yield by_camera("the first half's mean pose, truly turned", [percent * still] * 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "ignoring joints")
    headers = {
        opencap: MEASURES,
        rigs: ["1", "2", "3", "4", "mean"],
        fly: ["1", "2", "3", "mean"],
    }
    for table, header in headers.items():
        path = arguments.out / f"video_{table.__name__}.md"
        write_table(path, ["", *header], table(arguments.folder))


if __name__ == "__main__":
    main()
