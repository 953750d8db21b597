"""Train a detector's correction, and the prior, through `lift_sequence` on batches of clips.

`JAX_NUM_CPU_DEVICES=4 python -m experiments.train_through_clips CMU_FOLDER UNSEEN.asx`, where the
prior is from `python -m experiments.lift_default_prior CMU_FOLDER --unseen UNSEEN.asx`.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import asx_jax as asx
from asx_jax import pose
from experiments import pose_scenes, video_scenes
from experiments.lift_default_prior import TEST_SUBJECTS
from experiments.mocap import Poses, load_poses
from experiments.report import write_table

FRAMES, BATCH, STEPS, MANY_STEPS, HIDDEN = 32, 4, 40, 3000, 64
RATES = {"network": 3e-3, "prior": 3e-4}
PIXELS = 10.0  # the unit of the network's shifts
CAMERA = pose.PinholeCamera(video_scenes.INTRINSICS)

Tree = Any


class Clips(NamedTuple):
    """Clips that are padded to `FRAMES`."""

    points: np.ndarray  # (n, F, 17, 2): the detections
    score: np.ndarray  # (n, F, 17): the detector's own
    poses: np.ndarray  # (n, F, 17, 3): the truth, in the camera's frame
    num_frames: np.ndarray  # (n,)


def detect(rng: np.random.Generator, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A biased detector: it marks hips and shoulders elsewhere, and hardly doubts its mistakes."""
    marked = poses.copy()
    for joints, towards, share in (
        ([1, 4], [4, 1], -0.2),
        ([1, 4], [7, 7], 0.25),
        ([11, 14], [9, 9], 0.2),
    ):
        marked[:, joints] += share * (poses[:, towards] - poses[:, joints])
    points = video_scenes.detect(rng, CAMERA, marked)
    wrong = np.repeat(rng.random((FRAMES // 4, 17)) < 0.08, 4, axis=0)  # for four frames at a time
    points += wrong[..., None] * np.repeat(rng.normal(0, 20, (FRAMES // 4, 17, 2)), 4, axis=0)
    missing = wrong & np.repeat(rng.random((FRAMES // 4, 17)) < 0.4, 4, axis=0)
    return points, ~missing * np.clip(rng.normal(np.where(wrong, 0.6, 0.85), 0.08), 0.05, 1)


def draw(rng: np.random.Generator, trials: list[np.ndarray], count: int) -> Clips:
    """Clips of 24 to 32 frames, each from a random trial and viewpoint."""
    clips = []
    for index in rng.integers(len(trials), size=count):
        clip = trials[index][rng.integers(len(trials[index]) - FRAMES + 1) :][:FRAMES]
        poses = video_scenes.one_view(rng, clip - clip.mean(axis=(0, 1))).poses
        clips.append((*map(np.float32, (*detect(rng, poses), poses)), rng.integers(24, FRAMES + 1)))
    return Clips(*map(np.stack, zip(*clips, strict=True)))


def trials_of(data: Poses, mask: np.ndarray) -> list[np.ndarray]:
    trials = (data.poses[data.trial == name][::2] for name in np.unique(data.trial[mask]))
    return [trial for trial in trials if len(trial) >= FRAMES]


def new_network(rng: np.random.Generator) -> Tree:
    """It starts as the identity."""
    layers = {
        "hidden": rng.normal(size=(51, HIDDEN)) / 7,
        "output": np.zeros((HIDDEN + 1, 51)),
        "trust": np.zeros(17),
    }
    return jax.tree.map(np.float32, layers)


def correct(network: Tree, points: jax.Array, score: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Better points (F, 17, 2) and confidences (F, 17), from one frame at a time."""
    centred, doubt = (
        (points - points.mean(axis=1, keepdims=True)) / 50,
        (0.85 - jnp.maximum(score, 0.4)) / 0.1,
    )
    hidden = jnp.tanh(jnp.hstack([centred.reshape(-1, 34), doubt]) @ network["hidden"])
    out = hidden @ network["output"][1:] + network["output"][0]
    confidence = score * jnp.exp(out[:, 34:] - 5 * network["trust"] * doubt)
    return points + PIXELS * out[:, :34].reshape(points.shape), confidence


def error_in_3d(prior: pose.Prior, params: Tree, clip: Clips) -> tuple[jax.Array, jax.Array]:
    """One clip's mean placed error, and whether its lift was optimal."""
    points, confidence = correct(params["network"], clip.points, clip.score)
    prior = prior.replace(**params["prior"])
    fit = pose.lift_sequence(
        prior, points, CAMERA, confidence=confidence, num_frames=clip.num_frames
    )
    used = (jnp.arange(FRAMES) < clip.num_frames)[:, None, None]
    found, true = (jnp.where(used, video_scenes.centred(x), 0) for x in (fit.pose, clip.poses))
    misses = found * jnp.sum(found * true) / jnp.sum(found**2) - true
    error = jnp.sqrt(jnp.sum(misses**2, axis=2) + 1e-6).mean(axis=1).sum() / clip.num_frames
    return error, fit.status == asx.Status.OPTIMAL


def loss_in_3d(prior: pose.Prior, params: Tree, clips: Clips) -> jax.Array:
    """The summed errors. Only an optimal lift has a gradient that can be trusted."""
    errors, optimal = jax.vmap(functools.partial(error_in_3d, prior, params))(clips)
    return jnp.where(optimal, errors, jax.lax.stop_gradient(errors)).sum()


def loss_in_2d(params: Tree, clips: Clips) -> jax.Array:
    """The negative log likelihood of the true pixels, under a Student-t as in the lifter."""
    points, confidence = jax.vmap(correct, (None, 0, 0))(params["network"], *clips[:2])
    true = (
        video_scenes.FOCAL * clips.poses[..., :2] / clips.poses[..., 2:] + CAMERA.intrinsics[:2, 2]
    )
    squared = confidence * jnp.sum((points - true) ** 2, axis=3) / video_scenes.NOISE_IN_PIXELS**2
    seen = clips.score > 0
    return jnp.mean(3 * jnp.log1p(squared / 4) - jnp.log(jnp.where(seen, confidence, 1)))


def on_devices(loss: Callable[[Tree, Clips], jax.Array]) -> Callable[[Tree, Clips], jax.Array]:
    """A summed loss, with the clips divided among all the devices."""
    return jax.shard_map(
        lambda params, clips: jax.lax.psum(loss(params, clips), "clips"),
        mesh=jax.make_mesh((jax.device_count(),), ("clips",), (jax.sharding.AxisType.Auto,)),
        in_specs=(jax.P(), jax.P("clips")),
        out_specs=jax.P(),
    )


def train(gradient: Callable, params: Tree, part: str, batches: list[Clips]) -> Tree:
    """Adam on one part of the parameters, with a rate that falls to 0."""
    rate = optax.cosine_decay_schedule(RATES[part], len(batches))
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))
    state, update = optimizer.init(params[part]), jax.jit(optimizer.update)
    for batch in batches:
        change, state = update(jax.device_get(gradient(params, batch)[1][part]), state)
        params = params | {part: jax.device_get(optax.apply_updates(params[part], change))}
    return params


def gradient_errors(prior: pose.Prior, params: Tree, clips: Clips) -> list[float]:
    """How far each optimal clip's float32 gradient in its points is from float64's, relatively."""

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def gradient(points: jax.Array, prior: pose.Prior, clip: Clips) -> tuple[jax.Array, jax.Array]:
        return error_in_3d(prior, params, clip._replace(points=points))

    each = list(map(Clips._make, zip(*clips, strict=True)))
    single = [jax.device_get(gradient(clip.points, prior, clip)) for clip in each]
    with jax.enable_x64():
        double = [jax.device_get(gradient(np.float64(clip.points), prior, clip)) for clip in each]
    pairs = [(a, b) for (a, optimal), (b, _) in zip(single, double, strict=True) if optimal]
    return [float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in pairs]


def main() -> None:
    parser = pose_scenes.parser(__doc__)
    parser.add_argument("prior", type=Path, help="a prior that has not seen the test subjects")
    parser.add_argument("--gradient", action="store_true", help="measure its accuracy instead")
    arguments = parser.parse_args()
    rng, data = np.random.default_rng(arguments.seed), load_poses(arguments.folder)
    held_out, prior = np.isin(data.subject, TEST_SUBJECTS), asx.load(arguments.prior)
    test, trials = draw(rng, trials_of(data, held_out), 32), trials_of(data, ~held_out)
    batches = [draw(rng, trials, BATCH) for _ in range(MANY_STEPS // 10)]
    few, many = batches[:STEPS], batches * 10

    start = {"network": new_network(rng), "prior": {"bases": prior.bases, "mean": prior.mean}}
    start = jax.device_get(start)
    if arguments.gradient:
        errors = gradient_errors(prior, start, Clips._make(field[:24] for field in test))
        header = ["optimal clips of 24", "median error, %", "9 in 10, %", "worst, %"]
        row = [len(errors), *map(float, 100 * np.quantile(errors, [0.5, 0.9, 1]))]
        return write_table(arguments.out / "clip_gradient.md", header, [row])
    through = jax.jit(jax.value_and_grad(on_devices(functools.partial(loss_in_3d, prior))))
    in_2d = jax.jit(jax.value_and_grad(loss_in_2d))
    errors_of = jax.jit(jax.vmap(functools.partial(error_in_3d, prior), (None, 0)))
    before, rows = np.asarray(errors_of(start, test)[0]), []

    def report(name: str, params: Tree) -> Tree:
        errors, optimal = jax.device_get(errors_of(params, test))
        spread = float(np.std(errors - before, ddof=1) / np.sqrt(len(errors)))
        rows.append([name, float(errors.mean()), spread, int(optimal.sum())])
        header = ["trained", "placed error, mm", "standard error of the change", "optimal clips"]
        write_table(arguments.out / "train_through_clips.md", header, rows)
        return params

    report("nothing", start)
    report(f"the network, {STEPS} steps in 2D", train(in_2d, start, "network", few))
    long = report(f"the network, {MANY_STEPS} steps in 2D", train(in_2d, start, "network", many))
    report(f"the network, {STEPS} steps in 3D", train(through, start, "network", few))
    report("the network in 2D, and then in 3D", train(through, long, "network", few))
    report(f"the prior, {STEPS} steps in 3D", train(through, start, "prior", few))


if __name__ == "__main__":
    main()
