"""Held-out loss against time, for five ways of learning 100 bases from the poses.

Every set of bases is scored by the same loss: the squared distance to its convex hull.
"""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import spams
from sklearn.decomposition import MiniBatchDictionaryLearning

import asx_jax as asx
from experiments.report import write_table
from experiments.speed import spams_peer
from experiments.speed.workloads import KEY, Workloads, hull_loss

with contextlib.redirect_stdout(None):
    import archetypes

NUM_BASES = 100
ARCHETYPE_ROWS = 5000  # archetypal analysis has no minibatches, and takes minutes on all the rows


def ours(points: np.ndarray, steps: int) -> Callable:
    def learn() -> np.ndarray:
        return np.asarray(asx.fit_bases(KEY, points, NUM_BASES, max_steps=steps, tolerance=0)[0])

    learn()  # compiles
    return learn


def spams_archetypes(points: np.ndarray, steps: int) -> Callable:
    columns = spams_peer.columns(points[:ARCHETYPE_ROWS])
    options = {"computeXtX": True, "stepsFISTA": 0, "numThreads": spams_peer.THREADS}
    return lambda: spams.archetypalAnalysis(columns, NUM_BASES, stepsAS=steps, **options).T


def archetypes_package(points: np.ndarray, steps: int) -> Callable:
    model = archetypes.AA(NUM_BASES, max_iter=steps, init="furthest_sum", random_state=0)
    return lambda: model.fit(np.float64(points[:ARCHETYPE_ROWS])).archetypes_


def scikit_learn(points: np.ndarray, steps: int) -> Callable:
    def learn() -> np.ndarray:
        options = {"fit_algorithm": "cd", "positive_code": True, "random_state": 0}
        model = MiniBatchDictionaryLearning(NUM_BASES, alpha=0.1, **options)
        for step in range(steps):
            model.partial_fit(points[step * 256 : (step + 1) * 256])
        return model.components_

    return learn


LEARNERS = {
    "asx.fit_bases": (ours, (32, 64, 128, 512)),
    "spams.trainDL": (
        lambda x, n: spams_peer.train(x, NUM_BASES, n),
        (12, 25, 50, 100, 200, 400),
    ),
    "spams.archetypalAnalysis": (spams_archetypes, (2, 8, 32)),
    "archetypes.AA": (archetypes_package, (4, 16)),
    "MiniBatchDictionaryLearning": (scikit_learn, (4, 16, 32)),
}


def run(workloads: Workloads, out: Path) -> None:
    points, held_out = workloads.pose_points
    warnings.simplefilter("ignore")  # the peers warn that short runs have not converged
    figure, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    score, rows = functools.partial(hull_loss, points=held_out), []
    for name, (prepare, budgets) in LEARNERS.items():
        curve = []
        for steps in budgets:
            learn = prepare(points, steps)
            start = time.perf_counter()
            bases = learn()
            curve.append((time.perf_counter() - start, score(bases)))
            rows.append((name, steps, curve[-1][0], f"{curve[-1][1]:.4f}"))
        axes.semilogx(*np.transpose(curve), marker="o", markersize=4, label=name)
    axes.set(xlabel="seconds", ylabel="held-out squared distance to the hull")
    axes.legend(fontsize=8, frameon=False)
    write_table(out / "learning_curves.md", ["learner", "steps", "seconds", "held-out loss"], rows)
    figure.savefig(out / "learning_curves.png", dpi=110)
