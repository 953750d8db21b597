"""What the video experiments share: simulated clips, and the scores."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from asx_jax import pose
from experiments.mocap import Poses

FRAME_RATE, DISTANCE, FOCAL, NOISE = 30.0, 5000.0, 1000.0, 10.0  # lengths in millimetres
INTRINSICS = np.float32([[FOCAL, 0, 640], [0, FOCAL, 360], [0, 0, 1]])
NOISE_IN_PIXELS = NOISE * FOCAL / DISTANCE
GROUPS = ("walking", "lying down and getting up", "acrobatics")


class Shot(NamedTuple):
    """True poses (F, J, 3), their detections (..., F, J, 2), the camera as known, and up."""

    poses: np.ndarray
    points: np.ndarray
    camera: pose.PinholeCamera
    up: tuple[float, ...] = (0.0, 1.0, 0.0)


def clips(rng: np.random.Generator, data: Poses, mask: np.ndarray, each: int) -> list[np.ndarray]:
    """From `each` trials of each action, 65 to 128 frames at 30 a second, centred on the origin."""
    found = []
    for action in np.unique(data.action[mask]):
        names = rng.permutation(np.unique(data.trial[mask & (data.action == action)]))
        trials = [data.poses[data.trial == name][::2] for name in names]
        for trial in [trial for trial in trials if len(trial) > 64][:each]:
            clip = trial[rng.integers(max(1, len(trial) - 127)) :][:128]
            found.append(clip - clip.mean(axis=(0, 1)))
    return found


def kind_of(clip: np.ndarray) -> str | None:
    """Which of `GROUPS` a motion (F, 17, 3) over the floor y = 0 belongs to, by its geometry."""
    pelvis, thorax, ankles = clip[:, 0], clip[:, 8], clip[:, [3, 6], 1]
    upright = (thorax - pelvis)[:, 1] / np.linalg.norm(thorax - pelvis, axis=1)
    lying = np.maximum(pelvis[:, 1], thorax[:, 1]) < 330
    travel = np.linalg.norm(pelvis[-1] - pelvis[0])
    if np.sum((upright < -0.5) & (ankles.max(axis=1) > pelvis[:, 1])) > 3:
        return "acrobatics"
    if 0.15 < lying.mean() < 0.85:
        return "lying down and getting up"
    on_foot = upright.min() > 0.9 and ankles.min(axis=1).max() < 150
    return "walking" if on_foot and 2000 < travel < 1800 * len(clip) / FRAME_RATE else None


def excerpts(data: Poses, subjects: Sequence[int]) -> Iterator[tuple[str, np.ndarray]]:
    """Trials' names and runs of 65 to 128 frames, splined from 12 frames a second to 30."""
    for name in np.unique(data.trial[np.isin(data.subject, subjects)]):
        trial = data.poses[data.trial == name]
        for first in range(0, len(trial) - 26, 26):
            run = trial[first : first + 52]
            if np.abs(np.diff(run, axis=0)).max() < 900:  # or else the capture has a fault
                times = np.arange(0, len(run) - 1, 12 / FRAME_RATE)
                yield name, np.float32(CubicSpline(np.arange(len(run)), run)(times))


def groups(
    rng: np.random.Generator, data: Poses, subjects: Sequence[int], each: int
) -> dict[str, list[np.ndarray]]:
    """`each` clips of each of `GROUPS`, centred on the origin. Too few are repeated."""
    found = {group: [] for group in (*GROUPS, None)}
    for _, clip in excerpts(data, subjects):
        found[kind_of(clip)].append(clip - clip.mean(axis=(0, 1)))
    if lacking := [group for group in GROUPS if not found[group]]:
        raise ValueError(f"no clip of {lacking[0]} was found; get CMU's subjects {subjects}")
    return {
        group: [found[group][i] for i in np.resize(rng.permutation(len(found[group])), each)]
        for group in GROUPS
    }


def viewpoints(rng: np.random.Generator, azimuths: np.ndarray) -> np.ndarray:
    """Cameras' rotations (n, 3, 3): from 10 degrees below to 30 above, rolled by up to 10."""
    angles = np.column_stack([azimuths, rng.uniform(-10, (30, 10), (len(azimuths), 2))])
    turned = Rotation.from_euler("yxz", angles, degrees=True).as_matrix()
    return np.float32(np.diag([1, -1, -1]) @ turned)


def detect(rng: np.random.Generator, camera: pose.PinholeCamera, poses: np.ndarray) -> np.ndarray:
    points = np.asarray(camera.project(poses))
    return np.float32(points + NOISE_IN_PIXELS * rng.standard_normal(points.shape))


def one_view(rng: np.random.Generator, clip: np.ndarray) -> Shot:
    """The clip in the frame of a camera 5 m away, of which only the intrinsics are known."""
    rotation = viewpoints(rng, rng.uniform(0, 360, 1))[0]
    poses, camera = clip @ rotation.T + np.float32([0, 0, DISTANCE]), pose.PinholeCamera(INTRINSICS)
    return Shot(poses, detect(rng, camera, poses), camera, tuple(rotation[:, 1]))


def two_views(rng: np.random.Generator, clip: np.ndarray) -> Shot:
    """Cameras 60 to 120 degrees apart. 5% of the joints lie anywhere in the figure's box."""
    rotations = viewpoints(rng, rng.uniform(0, 360) + np.array([0, rng.uniform(60, 120)]))
    camera = pose.PinholeCamera(INTRINSICS, rotations, np.float32([0, 0, DISTANCE]))
    points = detect(rng, camera, clip)
    box = points.min(axis=2, keepdims=True), points.max(axis=2, keepdims=True)
    wrong = rng.random((*points.shape[:3], 1)) < 0.05
    return Shot(clip, np.float32(np.where(wrong, rng.uniform(*box, points.shape), points)), camera)


def centred(poses: np.ndarray) -> np.ndarray:
    return poses - poses.mean(axis=1, keepdims=True)


def placed(estimate: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, float]:
    """The errors (F, J, 3) after a shift for each frame and one scale for the clip; that scale."""
    estimate, truth = centred(np.asarray(estimate)), centred(truth)
    scale = np.sum(estimate * truth) / np.sum(estimate**2)
    return scale * estimate - truth, scale


def mean_length(vectors: np.ndarray) -> float:
    return float(np.linalg.norm(vectors, axis=-1).mean())


def scores(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The placed and the aligned error, over the frames whose truth (F, J, 3) is whole."""
    whole = np.isfinite(truth).all(axis=(1, 2))
    estimate, truth = np.float32(estimate)[whole], np.float32(truth)[whole]
    aligned = np.asarray(pose.mean_joint_error(estimate, truth, procrustes=True))
    return np.array([mean_length(placed(estimate, truth)[0]), aligned.mean()])


def world_error(estimate: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, float]:
    """The errors (F, J, 3) after one shift and one scale for the whole clip; that scale."""
    errors, scale = placed(np.reshape(estimate, (1, -1, 3)), truth.reshape(1, -1, 3))
    return errors.reshape(truth.shape), scale


def degrees_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The angles (...,) between vectors (..., 3)."""
    sine = np.linalg.norm(np.cross(first, second), axis=-1)
    return np.degrees(np.arctan2(sine, np.sum(np.multiply(first, second), axis=-1)))


def flexion_error(estimate: np.ndarray, truth: np.ndarray, limbs: list[list[int]]) -> float:
    """The mean error in degrees of the angle at the middle joint of each of the `limbs`."""
    bones = (np.diff(poses[:, limbs], axis=2) for poses in (estimate, truth))
    found, true = (degrees_between(each[:, :, 0], each[:, :, 1]) for each in bones)
    return float(np.abs(found - true).mean())


def sliding(estimate: np.ndarray, truth: np.ndarray, frame_rate: float) -> float:
    """The mean speed of ankles (F, 2, 3) while their true speed is under 100 mm a second."""
    found, true = (
        np.linalg.norm(np.diff(x, axis=0), axis=2) * frame_rate for x in (estimate, truth)
    )
    return float(found[true < 100].mean()) if (true < 100).any() else np.nan
