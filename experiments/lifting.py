"""Lifting on unseen trials and unseen actions, beside baselines tuned on the training data."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

from asx_jax import plot, pose
from experiments import pose_scenes as scenes
from experiments.lift_baselines import Baselines, Lifter, corners_of, in_hull
from experiments.mocap import Poses
from experiments.pose_scenes import Scene, errors
from experiments.report import write_table

NOISES = (0.0, 10.0, 20.0)
DEFAULT, PLAIN = "posterior (default)", "scikit-learn's 32-component mixture"

# The values tried for each setting. The search starts from the first of each.
GRIDS: dict[str, tuple[Callable[..., Any], dict[str, tuple[Any, ...]]]] = {
    "sparse coding": (
        Baselines.sparse_coding,
        {
            "sparsity": (0.1, 0.03, 0.3),
            "l1": (0.01, 0.001, 0.003, 0.03, 0.1),
            "l2": (0.01, 0.0, 0.03, 0.1, 0.3),
        },
    ),
    "nearest neighbours": (Baselines.neighbours, {"count": (1, 4, 16, 64)}),
    "one Gaussian": (
        Baselines.smoothed_mixture,
        {"parts": (1,), "overall": (0.0, 1.0), "ridge": (1.0, 5.0, 10.0, 20.0, 40.0)},
    ),
    "tuned mixture": (
        Baselines.smoothed_mixture,
        {
            "overall": (0.04, 0.01, 0.1, 0.3),
            "temperature": (2.5, 1.0, 1.7, 4.0, 6.0),
            "parts": (32, 8, 128, 256),
            "nearby": (0.3, 0.0, 0.1, 1.0),
            "pooled": (0.1, 0.0, 0.3, 1.0),
            "ridge": (1.0, 5.0, 10.0),
        },
    ),
}


def lift_scene(prior: pose.Prior, scene: Scene, **options: Any) -> np.ndarray:
    """`lift` with the scene's cameras, in one call for each, whose poses share their work."""
    poses = np.empty_like(scene.poses)
    for rows, _, _ in scene.views():
        given = scene.points[rows], scene.cameras[rows[0]]
        poses[rows] = pose.lift(prior, *given, noise=scene.noise, **options).pose
    return poses


def run(method: Lifter | pose.Prior, scene: Scene) -> np.ndarray:
    """The poses that a method finds with the scene's cameras."""
    if isinstance(method, pose.Prior):
        return lift_scene(method, scene)
    return method(scene)


def tune(name: str, folds: list[tuple[Baselines, Scene]]) -> dict[str, Any]:
    """The settings of least validation error, changing one at a time until none helps."""
    build, grid = GRIDS[name]

    @functools.cache
    def error(**settings: Any) -> float:
        runs = ((run(build(fold, **settings), scene), scene.poses) for fold, scene in folds)
        return float(np.mean([errors(*pair).mean() for pair in runs]))

    best, previous = {setting: values[0] for setting, values in grid.items()}, None
    while best != previous:
        previous = best
        for setting, values in grid.items():
            best = min((best | {setting: value} for value in values), key=lambda s: error(**s))
    return best


def validation_masks(data: Poses, split: str, training: np.ndarray) -> list[tuple[Any, Any]]:
    """Splits of the training rows that imitate the test: by trial, or by action in two folds."""
    if split == "trials":
        return [scenes.split_trials(data, training)]
    actions = np.unique(data.action[training])
    held_out = [np.isin(data.action, actions[first::3]) for first in (0, 1)]
    return [(training & ~mask, mask) for mask in held_out]


def fit_methods(
    data: Poses, split: str, training: np.ndarray, seed: int, with_baselines: bool
) -> tuple[Any, Any]:
    """Every method by name, fitted on the training rows, and the settings chosen for some."""
    rng = np.random.default_rng([seed, 0])
    folds = [
        (
            Baselines(scenes.pick(rng, data, kept, scenes.TRAINING_POSES), seed),
            scenes.make_scene(rng, scenes.pick(rng, data, held_out, 512), 8, 10.0),
        )
        for kept, held_out in validation_masks(data, split, training)
    ]
    poses = scenes.pick(rng, data, training, scenes.TRAINING_POSES)
    prior = pose.fit_prior(jax.random.key(seed), poses, scenes.NUM_BASES)
    methods = {
        DEFAULT: prior,
        "simplex (the paper's rule)": functools.partial(lift_scene, prior, method="simplex"),
        "whole hull": in_hull(corners_of(prior)),
    }
    if not with_baselines:
        return methods, {}
    baselines, settings = Baselines(poses, seed), {name: tune(name, folds) for name in GRIDS}
    methods |= {
        "archetypal analysis": baselines.archetypes(),
        **{name: GRIDS[name][0](baselines, **settings[name]) for name in GRIDS},
        PLAIN: baselines.plain_mixture(32),
    }
    return methods, settings


def with_unknown_camera(methods: dict[str, Any], scene: Scene) -> dict[str, np.ndarray]:
    """Each method's poses. One that cannot estimate a camera borrows the default's."""
    fits = {
        name: pose.lift(method, scene.points, noise=scene.noise)
        for name, method in methods.items()
        if isinstance(method, pose.Prior)
    }
    borrowed = scene._replace(cameras=np.asarray(fits[DEFAULT].camera))
    return {
        name: np.asarray(fits[name].pose) if name in fits else run(method, borrowed)
        for name, method in methods.items()
    }


def evaluate(
    methods: dict[str, Any], poses: np.ndarray, seed: int, num_unknown: int
) -> tuple[dict[str, dict[str, float]], dict[str, np.ndarray]]:
    """The table's columns, and each method's poses at 10 mm with the camera known."""

    def scene(noise: float, hidden: int = 0) -> Scene:
        return scenes.make_scene(np.random.default_rng([seed, 1]), poses, 32, noise, hidden)

    def column(found: dict[str, np.ndarray], procrustes: bool = False) -> dict[str, float]:
        return {name: errors(x, poses[: len(x)], procrustes).mean() for name, x in found.items()}

    cases = {f"{noise:g} mm": scene(noise) for noise in NOISES} | {"3 hidden": scene(10.0, 3)}
    found = {case: {name: run(m, s) for name, m in methods.items()} for case, s in cases.items()}
    table = {case: column(found[case]) for case in cases}
    for noise in NOISES if num_unknown else ():
        few = Scene(*(array[:num_unknown] for array in scene(noise)[:3]), noise)
        blind = with_unknown_camera(methods, few)
        table[f"no camera, {noise:g} mm"] = column(blind)
        if noise == 10:
            aligned = column(blind, procrustes=True)
    if num_unknown:
        table["no camera, 10 mm, aligned"] = aligned
    true = np.asarray(pose.limb_lengths(poses))
    table["limbs, %"] = {
        name: 100 * np.abs(pose.limb_lengths(x) - true).mean() / true.mean()
        for name, x in found["10 mm"].items()
    }
    return table, found["10 mm"]


def stress(prior: pose.Prior, poses: np.ndarray, seed: int) -> list[float]:
    """Errors without and with the robust loss, on clean and on wrong detections; and coverage."""
    rng = np.random.default_rng([seed, 2])
    scene = scenes.make_scene(rng, poses[:400], 32, 10.0)
    wrong = rng.random(scene.points.shape[:2]).argsort(axis=1) < 2
    spoiled = scene.points + wrong[:, :, None] * rng.normal(0, 300, scene.points.shape)
    fits = [
        pose.lift(prior, points, scene.cameras, noise=10.0, robust=robust)
        for points in (scene.points, spoiled)
        for robust in (False, True)
    ]
    whole = pose.lift(prior, scene.points, scene.cameras, noise=10.0, shortlist=None)
    covered = (scenes.coverage(fit, scene.poses) for fit in (fits[0], whole))
    return [*(errors(fit.pose, scene.poses).mean() for fit in (whole, *fits)), *covered]


def draw_curves(found: dict[str, np.ndarray], poses: np.ndarray, title: str, axes: Any) -> None:
    true = np.asarray(pose.limb_lengths(poses)).mean(axis=0)
    for name, estimate in found.items():
        style = {"label": name, "linewidth": 2.5 if name == DEFAULT else 1}
        axes[0].plot(np.sort(errors(estimate, poses)), np.linspace(0, 100, len(poses)), **style)
        axes[1].plot(np.asarray(pose.limb_lengths(estimate)).mean(axis=0) / true, ".-", **style)
    axes[0].set(xlim=(0, 150), xlabel="error, mm", ylabel="% of poses within it", title=title)
    axes[1].axhline(1, color="black", linewidth=0.5)
    axes[1].set(ylabel="mean limb length / true", title=title)
    names = [pose.H36M.names[child] for _, child in pose.H36M.bones]
    axes[1].set_xticks(range(len(names)), names, rotation=60, ha="right", fontsize=7)


def draw_examples(found: dict[str, np.ndarray], poses: np.ndarray, path: Path) -> None:
    """The default's answers, in red, at five quantiles of its error."""
    order = np.argsort(errors(found[DEFAULT], poses))
    figure, axes = plt.subplots(1, 5, figsize=(12, 3), subplot_kw={"projection": "3d"})
    for ax, percent in zip(axes, (10, 30, 50, 70, 90), strict=True):
        row = order[len(order) * percent // 100]
        plot.skeleton(poses[row], ax=ax, color="black")
        plot.skeleton(found[DEFAULT][row], ax=ax, color="red").set_title(f"{percent}th percentile")
    for ax in axes:
        ax.set_axis_off()
    figure.savefig(path, dpi=80, bbox_inches="tight")


def main() -> None:
    parser = scenes.parser(__doc__)
    parser.add_argument("--unknown", type=int, default=400, help="poses lifted with no camera")
    parser.add_argument("--no-baselines", action="store_true", help="run only what uses the prior")
    arguments = parser.parse_args()
    data, out, seed = scenes.load_facing_forward(arguments.folder), arguments.out, arguments.seed
    splits = {"trials": scenes.split_trials(data), "actions": scenes.split_actions(data)}
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    chosen, stressed = [], []
    for (split, (training, test)), row in zip(splits.items(), axes, strict=True):
        methods, settings = fit_methods(data, split, training, seed, not arguments.no_baselines)
        poses = scenes.pick(np.random.default_rng([seed, 3]), data, test, 4096)
        table, found = evaluate(methods, poses, seed, arguments.unknown)
        rows = [(name, *(f"{column[name]:.1f}" for column in table.values())) for name in methods]
        write_table(out / f"lifting_{split}.md", [f"unseen {split}", *table], rows)
        chosen += [(split, name, values) for name, values in settings.items()]
        stressed.append((split, *map(float, stress(methods[DEFAULT], poses, seed))))
        draw_curves(found, poses, f"unseen {split}, 10 mm of noise", row)
        draw_examples(found, poses, out / f"lifting_{split}.png")
    write_table(out / "lifting_settings.md", ["unseen", "method", "settings"], chosen)
    header = ["unseen", "clean, all simplices", "clean", "clean, robust", "2 wrong"]
    header += ["2 wrong, robust", "inside, %", "inside, all simplices"]
    write_table(out / "lifting_robust.md", header, stressed)
    axes[0, 0].legend(fontsize=8)
    figure.savefig(out / "lifting.png", dpi=80)


if __name__ == "__main__":
    main()
