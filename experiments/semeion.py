"""Classify the Semeion digits over random splits into 796 for training and 797 for testing.

python -m experiments.semeion DATA_FOLDER --out results

Every tuned method picks its settings on the same three folds of a training half.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter, shift
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import ParameterGrid, StratifiedKFold
from sklearn.svm import SVC

import asx_jax as asx
from experiments import class_baselines, report
from experiments.class_baselines import mean_and_error

NUM_TRAINING = 796
NUM_STARTS = 4
BLUR = 0.8  # pixels
SHIFTS = ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0))
HULL_GRID = {"num_bases": [20, 40], "radius": [1.0, 3.0]}
LARGE_HULL_GRID = {"num_bases": [80, 160], "radius": [1.0, 1.5, 3.0]}
SVM_GRID = {"C": [1, 10, 100], "sharpness": [0.25, 0.5, 1.0, 2.0]}
LASSO_GRID = {"num_bases": [20, 40], "penalty": [0.03, 0.1, 0.3]}
SWEEPS = {"num_bases": (3, 10, 20, 40, 60), "radius": (0.4, 0.6, 0.8, 1.0, 1.5, 2.0, 4.0)}


class Split(NamedTuple):
    """All that a method may see."""

    key: jax.Array
    train: np.ndarray
    digits: np.ndarray
    test: np.ndarray


Method = Callable[..., np.ndarray]
"""From a `Split` and settings to the digits of its test images."""


def simplices(split: Split, **settings: Any) -> np.ndarray:
    classifier = asx.fit_classifier(split.key, split.train, split.digits, **settings)
    return asx.classify(classifier, split.test)


hulls = functools.partial(simplices, whole_hull=True, max_steps=16, tolerance=0)


def svm(split: Split, C: float, sharpness: float) -> np.ndarray:
    gamma = sharpness / split.train.var(axis=0).sum()
    machine = SVC(C=C, kernel="precomputed").fit(rbf_kernel(split.train, gamma=gamma), split.digits)
    return machine.predict(rbf_kernel(split.test, split.train, gamma=gamma))


def on_sphere(baseline: Callable[..., np.ndarray]) -> Method:
    """A baseline on the same centred, normalised points as ours."""

    def method(split: Split, **settings: Any) -> np.ndarray:
        sphere = asx.fit_sphere(split.train)
        train, test = (np.asarray(asx.to_sphere(sphere, x)[0]) for x in (split.train, split.test))
        return baseline(train, split.digits, test, **settings).argmin(axis=1)

    return method


sparse_coding = on_sphere(class_baselines.sparse_coding)
archetypes = on_sphere(class_baselines.archetypes)
nearest_neighbour = on_sphere(class_baselines.nearest_neighbour)


def best_settings(method: Method, grid: dict[str, list[Any]], split: Split) -> dict[str, Any]:
    """The settings with the fewest errors in cross-validation. A tie goes to the later."""
    folds = StratifiedKFold(3, shuffle=True, random_state=0).split(split.train, split.digits)
    errors, candidates = 0, list(ParameterGrid(grid))[::-1]
    for fit, held in folds:
        fold = Split(split.key, split.train[fit], split.digits[fit], split.train[held])
        errors += np.array([(method(fold, **c) != split.digits[held]).sum() for c in candidates])
    return candidates[np.argmin(errors)]


def tuned(method: Method, grid: dict[str, list[Any]]) -> Method:
    return lambda split: method(split, **best_settings(method, grid, split))


def augmented(method: Method, shifts: tuple[tuple[int, int], ...] = SHIFTS) -> Method:
    """A method on blurred images, which trains on a copy of each for every shift."""

    def on_copies(split: Split, **settings: Any) -> np.ndarray:
        train, test = (
            gaussian_filter(images.reshape(-1, 16, 16), BLUR, axes=(1, 2))
            for images in (split.train, split.test)
        )
        copies = np.concatenate([shift(train, (0, *by), order=0) for by in shifts])
        digits = np.tile(split.digits, len(shifts))
        train, test = (images.reshape(-1, 256) for images in (copies, test))
        return method(Split(split.key, train, digits, test), **settings)

    return on_copies


def fine_tuned(split: Split) -> np.ndarray:
    classifier = asx.fit_classifier(split.key, split.train, split.digits, 10)
    classifier, _ = asx.fine_tune_classifier(split.key, classifier, split.train, split.digits)
    return asx.classify(classifier, split.test)


def paper_methods(_: Split) -> dict[str, Method]:
    return {"nearest simplex": functools.partial(simplices, num_bases=10)}


def training_methods(_: Split) -> dict[str, Method]:
    default = functools.partial(simplices, num_bases=10)
    full_batch = functools.partial(default, batch_size=128)
    return {
        "nearest simplex": default,
        "full batches": full_batch,
        f"full batches, {NUM_STARTS} starts": functools.partial(full_batch, num_starts=NUM_STARTS),
    }


def baseline_methods(_: Split) -> dict[str, Method]:
    return {
        "sparse coding, 10 bases": tuned(sparse_coding, {**LASSO_GRID, "num_bases": [10]}),
        "archetypes, 10 bases": functools.partial(archetypes, num_bases=10),
        "sparse coding, tuned": tuned(sparse_coding, LASSO_GRID),
        "archetypes, 40 bases": functools.partial(archetypes, num_bases=40),
        "RBF SVM, tuned": tuned(svm, SVM_GRID),
        "1-nearest-neighbour": nearest_neighbour,
    }


def tuned_methods(_: Split) -> dict[str, Method]:
    return {
        "10 bases": functools.partial(simplices, num_bases=10),
        "10 bases, fine-tuned": fine_tuned,
        "whole hull, tuned": tuned(hulls, HULL_GRID),
        "RBF SVM, tuned": tuned(svm, SVM_GRID),
    }


def augmented_methods(first: Split) -> dict[str, Method]:
    """Each is tuned once, on the first training half, with the blur and the shifts."""
    methods = {}
    for name, method, grid in (("RBF SVM", svm, SVM_GRID), ("whole hull", hulls, LARGE_HULL_GRID)):
        settings = best_settings(augmented(method), grid, first)
        methods[f"{name}, {settings}"] = functools.partial(augmented(method), **settings)
    return methods


COMPARISONS = {
    "paper": paper_methods,
    "training": training_methods,
    "baselines": baseline_methods,
    "tuned": tuned_methods,
    "augmented": augmented_methods,
}


def write_comparison(part: str, splits: list[tuple[Split, np.ndarray]], out: Path) -> None:
    methods, scores = COMPARISONS[part](splits[0][0]), []
    print(*methods, sep="; ")
    for split, truth in splits:
        scores.append([100 * (method(split) == truth).mean() for method in methods.values()])
        print(*(f"{score:.2f}" for score in scores[-1]), flush=True)
    accuracy = np.transpose(scores)
    report.write_table(
        out / f"semeion_{part}.md",
        ["method", "accuracy, %", "lead over the first"],
        [
            (name, mean_and_error(own, 2), mean_and_error(own - accuracy[0], 2))
            for name, own in zip(methods, accuracy, strict=True)
        ],
    )


def write_sweeps(splits: list[tuple[Split, np.ndarray]], out: Path) -> None:
    """Vary one of the paper's settings at a time. Nothing is chosen from these test scores."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", sharey=True)
    methods = {"nearest simplex": simplices, "whole hull": hulls, "archetypes": archetypes}
    rows = []
    for axes, (setting, values) in zip(panels, SWEEPS.items(), strict=True):
        for name, method in methods.items():
            if method is archetypes and setting == "radius":
                continue
            runs = [functools.partial(method, **{"num_bases": 10, setting: v}) for v in values]
            scores = [[100 * (run(s) == truth).mean() for s, truth in splits] for run in runs]
            axes.plot(values, np.mean(scores, axis=1), "o-", label=name)
            rows += [
                (setting, value, name, mean_and_error(score))
                for value, score in zip(values, scores, strict=True)
            ]
        axes.set(xscale="log", xlabel="radius" if setting == "radius" else "bases for each class")
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("test accuracy, %")
    panels[0].legend()
    report.write_table(
        out / "semeion_sweeps.md", ["setting", "value", "method", "accuracy, %"], rows
    )
    figure.savefig(out / "semeion_sweeps.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds semeion.data")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parts = [*COMPARISONS, "sweeps"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--splits", type=int, default=100, help="for the comparisons")
    parser.add_argument("--sweep-splits", type=int, default=5, help="for the sweeps")
    arguments = parser.parse_args()
    pixels, digits = asx.datasets.read_semeion(arguments.folder)

    def draw(seed: int) -> tuple[Split, np.ndarray]:
        order = np.random.default_rng(seed).permutation(len(digits))
        train, test = np.split(order, [NUM_TRAINING])
        return Split(jax.random.key(seed), pixels[train], digits[train], pixels[test]), digits[test]

    for part in arguments.parts:
        if part == "sweeps":
            write_sweeps([draw(seed) for seed in range(arguments.sweep_splits)], arguments.out)
        else:
            write_comparison(part, [draw(seed) for seed in range(arguments.splits)], arguments.out)


if __name__ == "__main__":
    main()
