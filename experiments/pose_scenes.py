"""What the pose experiments share: splits that do not leak, and synthetic 2D views."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asx_jax import pose
from experiments.mocap import Poses, load_poses

TRAINING_POSES = 5000
NUM_BASES = 100


def parser(description: str) -> argparse.ArgumentParser:
    """The arguments that every pose experiment takes."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("folder", type=Path, help="CMU's ASF/AMC files, or Human3.6M's CDFs")
    arguments.add_argument("--out", type=Path, default=Path("results"))
    arguments.add_argument("--seed", type=int, default=0)
    return arguments


def load_facing_forward(folder: Path) -> Poses:
    data = load_poses(folder)
    return data._replace(poses=np.asarray(pose.face_forward(data.poses)))


def split_trials(data: Poses, among: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows kept and held out: the 2nd, 5th, 8th ... trial of each action, by name."""
    among = np.ones(len(data.poses), bool) if among is None else among
    trials = [np.unique(data.trial[among & (data.action == a)]) for a in np.unique(data.action)]
    held_out = np.isin(data.trial, np.concatenate([names[1::3] for names in trials]))
    return among & ~held_out, held_out


def split_actions(data: Poses) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the first five actions by name, and of the rest."""
    first = np.isin(data.action, np.unique(data.action)[:5])
    return first, ~first


def pick(rng: np.random.Generator, data: Poses, mask: np.ndarray, n: int) -> np.ndarray:
    """Up to n of the masked poses, at random."""
    return data.poses[rng.permutation(np.flatnonzero(mask))[:n]]


def random_cameras(rng: np.random.Generator, n: int) -> np.ndarray:
    """Cameras of scale 1 from any side, from 10 degrees below to 30 above, rolled by up to 10."""
    angles = rng.uniform((0, -10, -10), (360, 30, 10), (n, 3))
    return np.asarray(pose.weak_perspective(*np.radians(angles).astype(np.float32).T))


class Scene(NamedTuple):
    """Poses (n, J, 3), their noisy 2D joints (n, J, 2), NaN where hidden, and cameras (n, 2, 3)."""

    poses: np.ndarray
    points: np.ndarray
    cameras: np.ndarray
    noise: float

    def views(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each camera: its rows, its matrix (2 seen, 3 J) on flat poses, and their images.

        Both are centred on the joints seen, which removes the translation as `lift` does.
        """
        cameras, group = np.unique(self.cameras, axis=0, return_inverse=True)
        for index, camera in enumerate(cameras):
            rows = np.flatnonzero(group == index)
            seen = ~np.isnan(self.points[rows[0], :, 0])
            centring = np.eye(len(seen))[seen] - seen / seen.sum()
            images = centring[:, seen] @ self.points[rows][:, seen]
            yield rows, np.kron(centring, camera), images.reshape(len(rows), -1)


def make_scene(
    rng: np.random.Generator, poses: np.ndarray, num_cameras: int, noise: float, hidden: int = 0
) -> Scene:
    """Deal the poses out to cameras, each with an offset and its own choice of hidden joints."""
    group = np.arange(len(poses)) % num_cameras
    cameras = random_cameras(rng, num_cameras)[group]
    offsets = rng.uniform(-1000, 1000, (len(poses), 2))
    points = np.array(pose.to_image(poses, cameras, offsets))
    points += noise * rng.standard_normal(points.shape)
    order = rng.random((num_cameras, poses.shape[1])).argsort(axis=1)
    points[(order < hidden)[group]] = np.nan
    return Scene(poses, points, cameras, noise)


def errors(estimate: np.ndarray, truth: np.ndarray, procrustes: bool = False) -> np.ndarray:
    """Each pose's mean joint error (n,), in millimetres."""
    estimate = np.reshape(estimate, truth.shape).astype(np.float32)
    return np.asarray(pose.mean_joint_error(estimate, truth, procrustes=procrustes))


def coverage(fit: pose.PosteriorLift, truth: np.ndarray) -> float:
    """The percentage of true joints inside their 95% ellipsoids. The root never moves."""
    miss = (np.asarray(fit.pose) - truth)[:, 1:]
    solved = np.linalg.solve(np.asarray(fit.covariance)[:, 1:], miss[..., None])[..., 0]
    return float(100 * np.mean((miss * solved).sum(axis=-1) < 7.815))  # chi-squared, in 3D
