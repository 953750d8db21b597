"""Other ways from a clip's detections to 3D: frame by frame, and by triangulation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.sparse.linalg import spsolve

from asx_jax import pose
from experiments import video_scenes as scenes


def _rays(points: np.ndarray, intrinsics: np.ndarray) -> np.ndarray:
    return np.concatenate([points, np.ones_like(points[..., :1])], -1) @ np.linalg.inv(intrinsics).T


def along_sight(points: np.ndarray, intrinsics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's points (F, J, 2) for a camera turned to face the figure, and its axes (F, 3, 3).

    A method that knows no perspective would otherwise be wrong by the figure's angle off the axis.
    """
    rays = _rays(points, intrinsics)
    forward = np.nanmean(rays, axis=1)
    right = np.cross([0, 1, 0], forward)
    axes = np.stack([right, np.cross(forward, right), forward], axis=1)
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    turned = rays @ axes.mT
    return np.float32(turned[..., :2] / turned[..., 2:]), axes


def frame_by_frame(prior: pose.Prior, shot: scenes.Shot) -> np.ndarray:
    """`lift` with no camera, turned into the camera's frame."""
    points, axes = along_sight(shot.points, shot.camera.intrinsics)
    fit = pose.lift(prior, points * np.float32([1, -1]))
    rows = np.asarray(fit.camera) * [[1], [-1]]
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    rotation = np.concatenate([rows, np.cross(rows[:, :1], rows[:, 1:])], axis=1)
    return np.asarray(fit.pose) @ rotation.mT @ axes


def smoothed(poses: np.ndarray, width: float) -> np.ndarray:
    return gaussian_filter1d(scenes.centred(poses), width, axis=0, mode="nearest")


def train_mlp(
    rng: np.random.Generator, poses: np.ndarray, steps: int = 20_000
) -> Callable[[scenes.Shot], np.ndarray]:
    """A residual MLP of width 256 (Martinez et al. 2017), on 40 random views of each pose."""
    repeated = np.tile(scenes.centred(poses), (40, 1, 1))
    targets = repeated @ scenes.viewpoints(rng, rng.uniform(0, 360, len(repeated))).mT
    images = scenes.DISTANCE * targets[..., :2] / (targets[..., 2:] + scenes.DISTANCE)
    images += scenes.NOISE * rng.standard_normal(images.shape, np.float32)
    sizes = [(images[0].size, 256), *[(256, 256)] * 4, (256, targets[0].size)]
    layers = [
        (np.float32(rng.normal(0, m**-0.5, (m, n))), np.zeros(n, np.float32)) for m, n in sizes
    ]

    def predict(layers: list, points: jax.Array) -> jax.Array:
        x = (points - points.mean(axis=1, keepdims=True)).reshape(len(points), -1)
        x = x / x.std(axis=1, keepdims=True) @ layers[0][0] + layers[0][1]
        for (w, b), (v, c) in (layers[1:3], layers[3:5]):
            x += jax.nn.relu(jax.nn.relu(x) @ w + b) @ v + c
        return 200 * (x @ layers[-1][0] + layers[-1][1]).reshape(len(points), -1, 3)

    optimizer = optax.adamw(optax.cosine_decay_schedule(2e-3, steps), weight_decay=0.05)

    @jax.jit
    def train(layers: list, images: jax.Array, targets: jax.Array, batches: jax.Array) -> list:
        def loss(layers: list, rows: jax.Array) -> jax.Array:
            return jnp.linalg.norm(predict(layers, images[rows]) - targets[rows], axis=2).mean()

        def step(carry: tuple, rows: jax.Array) -> tuple:
            updates, state = optimizer.update(jax.grad(loss)(carry[0], rows), carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (layers, optimizer.init(layers)), batches)[0][0]

    trained = train(layers, images, targets, rng.integers(len(images), size=(steps, 64)))
    forward = jax.jit(predict)

    def lift(shot: scenes.Shot) -> np.ndarray:
        points, axes = along_sight(shot.points, shot.camera.intrinsics)
        return np.asarray(forward(trained, points)) @ axes

    return lift


def _planes(shot: scenes.Shot) -> tuple[np.ndarray, np.ndarray]:
    """Each detection's equations `normals @ x = offsets`, with normals (V, F, J, 2, 3)."""
    camera = shot.camera
    rays = _rays(shot.points, camera.intrinsics)[..., :2, None]
    shift = np.broadcast_to(camera.translation, (len(rays), 3))[..., None]
    rows = np.concatenate([camera.rotation, -shift], axis=2)[:, None, None]
    planes = rows[..., :2, :] - rays * rows[..., 2:, :]
    return np.float64(planes[..., :3]), np.float64(planes[..., 3])


def _normal_equations(normals: np.ndarray, offsets: np.ndarray, weight: np.ndarray) -> tuple:
    weighted = weight[..., None, None] * normals
    return (weighted.mT @ normals).sum(axis=0), (weighted.mT @ offsets[..., None]).sum(axis=0)


def triangulate(shot: scenes.Shot) -> np.ndarray:
    """Linear least squares, for each joint of each frame."""
    return np.linalg.solve(*_normal_equations(*_planes(shot), np.ones(shot.points.shape[:3])))[
        ..., 0
    ]


def triangulate_robustly(shot: scenes.Shot, stiffness: float) -> np.ndarray:
    """Each track under a Cauchy loss and a penalty on acceleration, from running medians."""
    (normals, offsets), poses = _planes(shot), median_filter(triangulate(shot), (5, 1, 1))
    count, joints, _ = poses.shape
    bend = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (count - 2, count))
    penalty = stiffness * sparse.kron(sparse.eye(joints), sparse.kron(bend.T @ bend, np.eye(3)))
    index = np.arange(count * joints + 1)
    for width in scenes.NOISE * np.array([8, 8, 4, 4, 3, 3, 3, 3]):
        errors = np.sum(normals * poses[:, :, None], axis=-1) - offsets
        weight = 1 / (1 + np.sum(errors**2, axis=-1) / width**2)
        blocks, right = (x.swapaxes(0, 1) for x in _normal_equations(normals, offsets, weight))
        matrix = sparse.bsr_matrix((blocks.reshape(-1, 3, 3), index[:-1], index)) + penalty
        poses = spsolve(matrix.tocsc(), right.ravel()).reshape(joints, count, 3).swapaxes(0, 1)
    return poses
