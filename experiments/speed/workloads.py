"""The data that every benchmark shares."""

import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import asx_jax as asx
from experiments.mocap import load_poses

KEY = jax.random.key(0)
NUM_TRAINING, NUM_PROJECTED = 55_000, 12_744


@dataclasses.dataclass
class Workloads:
    semeion: Path | None
    mocap: Path | None

    @functools.cached_property
    def poses(self) -> tuple[np.ndarray, np.ndarray]:
        """55,000 shuffled poses (n, 51) that face one way, and about 5,000 from other trials."""
        rng = np.random.default_rng(0)
        if self.mocap is None:
            poses, trial = asx.datasets.articulated_figure(KEY, 60_200), np.arange(60_200)
        else:
            data = load_poses(self.mocap)
            poses, trial = data.poses, np.unique(data.trial, return_inverse=True)[1]
        rows = np.asarray(asx.pose.face_forward(asx.pose.center(poses))).reshape(len(poses), -1)
        order = rng.permutation(trial.max() + 1)
        spare = np.cumsum(np.bincount(trial)[order]) <= len(rows) - NUM_TRAINING
        held = np.isin(trial, order[spare][: max(1, len(order) // 10)])
        return rng.permutation(rows[~held])[:NUM_TRAINING], rng.permutation(rows[held])[:5200]

    @functools.cached_property
    def pose_points(self) -> tuple[np.ndarray, ...]:
        """`poses`, centred and normalised."""
        sphere = asx.fit_sphere(self.poses[0])
        return tuple(np.asarray(asx.to_sphere(sphere, rows)[0]) for rows in self.poses)

    @functools.cached_property
    def digits(self) -> np.ndarray:
        """Semeion's 1,593 images (n, 256), centred and normalised."""
        if self.semeion is None:
            pixels = np.float32(np.random.default_rng(0).random((1593, 256)) < 0.3)
        else:
            pixels = np.float32(asx.datasets.read_semeion(self.semeion)[0]).reshape(-1, 256)
        return np.asarray(asx.to_sphere(asx.fit_sphere(pixels), pixels)[0])

    def projections(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Named bases, learned, and the points to project. Semeion's are repeated 8 times."""
        for name, points, sizes in (
            ("Semeion" if self.semeion else "random pixels", self.digits, (10, 100)),
            ("poses" if self.mocap else "generated poses", self.pose_points[0], (100, 500)),
        ):
            for p in sizes:
                bases = np.asarray(asx.fit_bases(KEY, points, p)[0])
                yield f"{name}, p = {p}", bases, np.resize(points, (NUM_PROJECTED, bases.shape[1]))

    def other_shapes(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Named bases and points that span the sizes, the supports and the batches."""
        rng, poses = np.random.default_rng(0), self.pose_points[0]

        def directions(n: int, d: int) -> np.ndarray:
            rows = rng.normal(size=(n, d))
            return np.float32(rows / np.linalg.norm(rows, axis=1, keepdims=True))

        def inside(bases: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
            return bases, np.float32(rng.dirichlet(np.ones(len(bases)), n) @ bases)

        yield "one minibatch of poses", np.asarray(asx.fit_bases(KEY, poses, 100)[0]), poses[:256]
        yield "digits as bases", self.digits[1::2], self.digits[::2]
        yield "poses as bases", poses[:8000], poses[8000:9024]
        yield "inside a tetrahedron", *inside(directions(4, 3), 16_384)
        yield "inside a ball", directions(1000, 3), 0.7 * directions(8192, 3)
        yield "inside, 30 dimensions", *inside(directions(200, 30), 1024)
        for p, d, n in ((20, 3, 16_384), (256, 64, 4096), (500, 600, 1024), (32, 4096, 1024)):
            yield f"random, {d:,} dimensions", directions(p, d), directions(n, d)


def hull_loss(bases: np.ndarray, points: np.ndarray) -> float:
    return float(np.mean(asx.project(np.float32(bases), points).sq_distance))
