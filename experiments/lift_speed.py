"""How fast lifting is, beside SPAMS; and its errors with and without a camera."""

import functools
from typing import Any

import jax
import numpy as np
import spams

import asx_jax as asx
from asx_jax import pose
from experiments import pose_scenes as scenes
from experiments.lift_baselines import columns, corners_of
from experiments.report import interleaved, write_table

NOISE = 10.0
SHARED, OWN, SCORED = 10_000, 128, 2048  # poses in each kind of run
METHODS = ("posterior", "simplex")


def scored_scene(rng: np.random.Generator, poses: np.ndarray) -> tuple[scenes.Scene, np.ndarray]:
    """A camera for each pose, and confidences from 0.3 to 1 that set each joint's noise."""
    scene = scenes.make_scene(rng, poses, len(poses), 0.0)
    confidence = np.float32(rng.uniform(0.3, 1, poses.shape[:2]))
    noise = rng.normal(0, NOISE / np.sqrt(confidence)[..., None], scene.points.shape)
    return scene._replace(points=np.float32(scene.points + noise)), confidence


def in_camera_frame(poses: np.ndarray, cameras: np.ndarray) -> np.ndarray:
    rows = cameras / np.linalg.norm(cameras, axis=2, keepdims=True)
    return poses @ np.hstack([rows, np.cross(rows[:, :1], rows[:, 1:])]).mT


def error_rows(prior: pose.Prior, scene: scenes.Scene, confidence: np.ndarray) -> list[tuple]:
    rows, seen = [], in_camera_frame(scene.poses, scene.cameras)
    for case, cameras in {"a camera each": scene.cameras, "no camera": None}.items():
        fit = pose.lift(prior, scene.points, cameras, confidence=confidence, noise=NOISE)
        fit = jax.device_get(fit)
        errors = (
            scenes.errors(fit.pose, scene.poses),
            scenes.errors(in_camera_frame(fit.pose, fit.camera), seen),
            scenes.errors(fit.pose, scene.poses, procrustes=True),
        )
        inside = scenes.coverage(fit, scene.poses)
        rows.append((case, *(f"{error.mean():.1f}" for error in errors), inside))
    return rows


def beside_spams(prior: pose.Prior, scene: scenes.Scene) -> tuple[int, float, float]:
    """SPAMS's poses a second, the simplex rule's speed over that, and its worst excess."""
    ((_, matrix, images),) = scene.views()
    corners, images = corners_of(prior) @ matrix.T / 1000, columns(images / 1000)  # in metres
    faces = zip(
        *jax.device_get((prior.model.complex.vertices, prior.model.complex.mask)), strict=True
    )
    simplices = [columns(corners[[0, *(vertices[used] + 1)]]) for vertices, used in faces]
    solved = []

    def peer() -> None:  # timed without the distances that would pick the best simplex
        options = {"computeXtX": True, "numThreads": 2}
        solved[:] = [spams.decompSimplex(images, corners, **options) for corners in simplices]

    ours = functools.partial(
        pose.objective, prior, scene.points, scene.cameras[0], method="simplex"
    )
    seconds, _ = interleaved({"ours": ours, "peer": peer}, 1)
    misses = (images - z @ weights for z, weights in zip(simplices, solved, strict=True))
    least = 1e6 * np.min([np.sum(miss**2, axis=0) for miss in misses], axis=0)
    excess = float(np.max(np.asarray(ours()) / least - 1))
    return round(len(least) / seconds["peer"]), seconds["peer"] / seconds["ours"], excess


def rate_rows(prior: pose.Prior, shared: scenes.Scene, own: scenes.Scene) -> list[tuple]:
    def lifting(method: Any, points: np.ndarray, camera: Any, robust: bool = False) -> Any:
        return lambda: pose.lift(prior, points, camera, method=method, noise=NOISE, robust=robust)

    def gradient(method: Any, points: np.ndarray, camera: np.ndarray) -> Any:
        def total(bases: jax.Array, points: jax.Array, camera: jax.Array) -> jax.Array:
            tuned = prior.replace(bases=bases)
            return pose.objective(tuned, points, camera, method=method, noise=NOISE).sum()

        return functools.partial(jax.jit(jax.grad(total, (0, 1, 2))), prior.bases, points, camera)

    one, each = (shared.points, shared.cameras[0]), (own.points[:OWN], own.cameras[:OWN])
    cases = {
        "one camera": (lifting, one, METHODS),
        "one camera, gradient": (gradient, one, METHODS[:1]),
        "a camera each": (lifting, each, METHODS),
        "a camera each, gradient": (gradient, each, METHODS[:1]),
        "a camera each, robust": (functools.partial(lifting, robust=True), each, METHODS[:1]),
    }
    rows = []
    for case, (make, given, methods) in cases.items():
        seconds, _ = interleaved({method: make(method, *given) for method in methods}, 3)
        count = len(given[0])
        rows.append(
            (case, count, *(round(count / seconds[m]) if m in seconds else "" for m in METHODS))
        )
    return rows


def main() -> None:
    parser = scenes.parser(__doc__)
    parser.add_argument("--errors", action="store_true", help="measure errors, and time nothing")
    arguments = parser.parse_args()
    data, rng = scenes.load_facing_forward(arguments.folder), np.random.default_rng(arguments.seed)
    training, test = scenes.split_trials(data)
    poses, out = scenes.pick(rng, data, training, scenes.TRAINING_POSES), arguments.out
    if not (saved := out / f"lift_speed_{arguments.seed}.asx").exists():
        out.mkdir(parents=True, exist_ok=True)
        asx.save(saved, pose.fit_prior(jax.random.key(arguments.seed), poses, scenes.NUM_BASES))
    prior = asx.load(saved)
    shared = scenes.make_scene(rng, scenes.pick(rng, data, test, SHARED), 1, NOISE)
    own, confidence = scored_scene(rng, shared.poses[:SCORED])

    if arguments.errors:
        header = ["case", "facing forward", "camera's frame", "aligned", "inside, %"]
        return write_table(out / "lift_errors.md", header, error_rows(prior, own, confidence))
    header = ["case", "poses", *(f"{method}, poses/s" for method in METHODS)]
    write_table(out / "lift_speed.md", header, rate_rows(prior, shared, own))
    header = ["simplices", "SPAMS, poses/s", "simplex / SPAMS", "largest relative excess"]
    write_table(
        out / "lift_speed_peer.md", header, [(len(prior.mean), *beside_spams(prior, shared))]
    )


if __name__ == "__main__":
    main()
