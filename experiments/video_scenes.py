"""What the video experiments share: simulated clips, and the scores."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from asx_jax import pose
from experiments.mocap import Poses

FRAME_RATE, DISTANCE, FOCAL, NOISE = 30.0, 5000.0, 1000.0, 10.0  # lengths in millimetres
INTRINSICS = np.float32([[FOCAL, 0, 640], [0, FOCAL, 360], [0, 0, 1]])
NOISE_IN_PIXELS = NOISE * FOCAL / DISTANCE


class Shot(NamedTuple):
    """True poses (F, J, 3), their detections (..., F, J, 2), and what is known of the camera."""

    poses: np.ndarray
    points: np.ndarray
    camera: pose.PinholeCamera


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
    poses = clip @ viewpoints(rng, rng.uniform(0, 360, 1))[0].T + np.float32([0, 0, DISTANCE])
    camera = pose.PinholeCamera(INTRINSICS)
    return Shot(poses, detect(rng, camera, poses), camera)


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
