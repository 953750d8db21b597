"""Recognise the 20 actions of MSR-Action3D across subjects.

python -m experiments.msr_action3d DATA_FOLDER --out results

For each split, the features and the snippets' length are chosen by leaving out one training subject
at a time. The test subjects are used only for the final score.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import gmean
from sklearn.metrics import ConfusionMatrixDisplay

import asx_jax as asx
from experiments import class_baselines, report

NUM_BASES = 25
SNIPPET_WIDTH = 441  # frames are reduced to as many principal components as fill this
FEATURES = {"all": {}, "basic": {"parts": ("offset", "velocity", "speed", "limb")}}
CANDIDATES = (("all", 7), ("all", 11), ("basic", 7))  # features, and frames in a snippet
TOPS = (1, 2, 5, 8)
NAMED_SPLITS = {"subjects 1, 3, 5, 7, 9": (1, 3, 5, 7, 9), "subjects 1 to 5": (1, 2, 3, 4, 5)}
OURS, HULL = "nearest simplex, the paper's method", "whole hull"
PAPER = {OURS: (91.30, 95.54, 97.03, 100.0), "sparse coding": (80.22,)}

Method = Callable[[list[np.ndarray], np.ndarray, list[np.ndarray], int], np.ndarray]
"""From training sequences, their classes, test sequences and a snippet's length to (m, C)."""


class Task(NamedTuple):
    """Sequences (frames, F), with the class (m,) and the subject (m,) of each."""

    sequences: list[np.ndarray]
    classes: np.ndarray
    subjects: np.ndarray

    def of(self, subjects: Iterable[int]) -> "Task":
        (kept,) = np.nonzero(np.isin(self.subjects, list(subjects)))
        return Task([self.sequences[i] for i in kept], self.classes[kept], self.subjects[kept])


def simplices(mean: str, num_bases: int = NUM_BASES, **options: Any) -> Method:
    def method(train: Any, classes: np.ndarray, test: Any, length: int) -> np.ndarray:
        classifier = asx.fit_sequence_classifier(
            jax.random.key(0), train, classes, num_bases, snippet_length=length, **options
        )
        return np.asarray(asx.sequence_distances(classifier, test, mean=mean).sq_distance)

    return method


def hulls(max_steps: int) -> Method:
    return simplices("geometric", whole_hull=True, max_steps=max_steps, tolerance=0)


def by_snippets(baseline: Callable[..., np.ndarray], **options: Any) -> Method:
    """A baseline on the same snippets and sphere as ours, with the same geometric mean."""

    def method(train: Any, classes: np.ndarray, test: Any, length: int) -> np.ndarray:
        train, test = (np.stack([asx.snippets(s, length) for s in part]) for part in (train, test))
        rows = np.concatenate(train)
        sphere = asx.fit_sphere(rows)
        known, new = (np.asarray(asx.to_sphere(sphere, x)[0]) for x in (rows, np.concatenate(test)))
        each = baseline(known, np.repeat(classes, train.shape[1]), new, **options)
        return gmean(each.reshape(*test.shape[:2], -1) + 1e-3, axis=1)

    return method


def ranks(
    method: Method, task: Task, length: int, subjects: set[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Train on `subjects`; give the others' classes (m, C), nearest first, and true ones (m,)."""
    train, test = task.of(subjects), task.of(set(task.subjects) - subjects)
    frames = np.concatenate(train.sequences)
    frames = frames - frames.mean(axis=0)
    axes = np.linalg.eigh(frames.T @ frames)[1][:, -(SNIPPET_WIDTH // length) :]
    known, classes = np.unique(train.classes, return_inverse=True)
    train_frames, test_frames = ([one @ axes for one in part.sequences] for part in (train, test))
    distances = method(train_frames, classes, test_frames, length)
    return known[np.argsort(distances, axis=1)], test.classes


def cross_validated(method: Method, task: Task, length: int) -> float:
    """The accuracy on each subject, when trained on the others."""
    subjects = set(task.subjects)
    folds = (ranks(method, task, length, subjects - {subject}) for subject in subjects)
    return 100 * float(np.concatenate([ranked[:, 0] == truth for ranked, truth in folds]).mean())


def run_split(
    tasks: dict[str, Task], subjects: tuple[int, ...], named: bool
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], list[str]]:
    """Each method's `ranks` of the test sequences, and what cross-validation found."""
    merits = [cross_validated(hulls(4), tasks[f].of(subjects), n) for f, n in CANDIDATES]
    features, length = CANDIDATES[np.argmax(merits)]
    task = tasks[features]
    lasso = functools.partial(by_snippets, class_baselines.sparse_coding, num_bases=NUM_BASES)
    runs = {
        HULL: (hulls(16), task, length),
        OURS: (simplices("arithmetic"), task, 11),
        "sparse coding": (lasso(penalty=0.1), task, length),
        "nearest neighbour": (by_snippets(class_baselines.nearest_neighbour), task, length),
    }
    if named:
        runs["whole hull, raw joints"] = (hulls(16), tasks["raw"], 11)
    rankings = {name: ranks(*run, set(subjects)) for name, run in runs.items()}
    return rankings, [*(f"{merit:.1f}" for merit in merits), f"{features}, {length}"]


def top_accuracies(ranked: np.ndarray, classes: np.ndarray) -> list[float]:
    return [100 * (ranked[:, :top] == classes[:, None]).any(axis=1).mean() for top in TOPS]


def draw_confusion(classes: np.ndarray, guesses: np.ndarray, names: list[str], path: Path) -> None:
    figure, axes = plt.subplots(figsize=(7, 7), layout="constrained")
    shown = ConfusionMatrixDisplay.from_predictions(
        classes,
        guesses,
        labels=range(len(names)),
        display_labels=names,
        xticks_rotation="vertical",
        cmap="Blues",
        colorbar=False,
        ax=axes,
    )
    for text in shown.text_[shown.confusion_matrix == 0]:
        text.set_visible(False)
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the *_skeleton3D.txt files")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--splits", type=int, default=20, help="random splits of the subjects")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    trials = asx.datasets.read_msr_action3d(arguments.folder)
    actions = list(dict.fromkeys(trial.action for trial in trials))
    classes = np.array([actions.index(trial.action) for trial in trials])
    subjects = np.array([trial.subject for trial in trials])
    sequences = {
        name: [asx.skeleton_features(trial.poses, trial.skeleton, **options) for trial in trials]
        for name, options in FEATURES.items()
    }
    sequences["raw"] = [trial.poses.reshape(len(trial.poses), -1) for trial in trials]
    tasks = {name: Task(each, classes, subjects) for name, each in sequences.items()}
    halves = list(itertools.combinations(np.unique(subjects).tolist(), 5))
    drawn = np.random.default_rng(0).permutation(halves)[: arguments.splits].tolist()
    groups = {name: [split] for name, split in NAMED_SPLITS.items()}
    if drawn:
        groups[f"{len(drawn)} random splits"] = [tuple(split) for split in drawn]

    table, choices = [], []
    for group, splits in groups.items():
        scores: dict[str, list[list[float]]] = {}
        for split in splits:
            rankings, chosen = run_split(tasks, split, group in NAMED_SPLITS)
            for name, (ranked, truth) in rankings.items():
                scores.setdefault(name, []).append(top_accuracies(ranked, truth))
            choices.append([", ".join(map(str, split)), *chosen])
            print(*choices[-1], {name: round(float(s[-1][0]), 1) for name, s in scores.items()})
            if group in NAMED_SPLITS:
                path = arguments.out / f"msr_confusion_{''.join(map(str, split))}.png"
                ranked, truth = rankings[HULL]
                draw_confusion(truth, ranked[:, 0], actions, path)
        for name, score in scores.items():
            table.append([group, name, *map(class_baselines.mean_and_error, np.transpose(score))])
    for name, figures in PAPER.items():
        table.append(["the paper", name, *figures, *[""] * (len(TOPS) - len(figures))])
    report.write_table(
        arguments.out / "msr_action3d.md",
        ["trained on", "method", *(f"top-{top}, %" for top in TOPS)],
        table,
    )
    report.write_table(
        arguments.out / "msr_choices.md",
        ["training subjects", *(f"{name}, {length}" for name, length in CANDIDATES), "chosen"],
        choices,
    )


if __name__ == "__main__":
    main()
