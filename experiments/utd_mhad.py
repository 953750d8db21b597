"""Recognise the 27 actions of UTD-MHAD, with the settings that MSR-Action3D chose.

python -m experiments.utd_mhad DATA_FOLDER --out results

The odd subjects train, and the even ones test. Nothing in the library is designed on this data set.
Only the baselines are tuned on it, by leaving out one training subject at a time.
"""

import argparse
import re
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import ParameterGrid
from sklearn.svm import SVC

import asx_jax as asx
from experiments import class_baselines, report
from experiments import msr_action3d as msr
from experiments.semeion import LASSO_GRID, SVM_GRID

# The head, neck, spine and hip centre; then four joints of each arm, and of each leg.
PARENTS = (1, 2, 3, None, 1, 4, 5, 6, 1, 8, 9, 10, 3, 12, 13, 14, 3, 16, 17, 18)
TRAINING = {1, 3, 5, 7}
LENGTH, PAPERS_LENGTH = 7, 11  # frames in a snippet


def read(folder: Path) -> msr.Task:
    files = sorted(folder.rglob("a*_s*_t*_skeleton.mat"))
    poses = [np.moveaxis(loadmat(file)["d_skel"], -1, 0) for file in files]
    actions, subjects, _ = np.array([re.findall(r"\d+", file.name) for file in files], int).T
    return msr.Task([asx.skeleton_features(each, PARENTS) for each in poses], actions, subjects)


def svm_votes(
    train: np.ndarray, classes: np.ndarray, test: np.ndarray, C: float, sharpness: float
) -> np.ndarray:
    """As a distance (m, C): about how many of its contests with other classes each one loses."""
    gamma = sharpness / train.var(axis=0).sum()
    machine = SVC(C=C, kernel="precomputed").fit(rbf_kernel(train, gamma=gamma), classes)
    return len(machine.classes_) - machine.decision_function(rbf_kernel(test, train, gamma=gamma))


def svm(whole: bool, **settings: float) -> msr.Method:
    """An RBF SVM on the snippets, or on each whole sequence as one."""
    method = msr.by_snippets(svm_votes, **settings)
    if not whole:
        return method
    return lambda train, classes, test, _: method(train, classes, test, len(test[0]))


def sparse_coding(penalty: float) -> msr.Method:
    return msr.by_snippets(class_baselines.sparse_coding, num_bases=msr.NUM_BASES, penalty=penalty)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the *_skeleton.mat files")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    task = read(arguments.folder)

    runs = {
        msr.HULL: (msr.hulls(16), LENGTH),
        msr.OURS: (msr.simplices("arithmetic"), PAPERS_LENGTH),
        "nearest neighbour": (msr.by_snippets(class_baselines.nearest_neighbour), LENGTH),
    }
    for name, make, grid in (
        ("RBF SVM", svm, {**SVM_GRID, "whole": [False, True]}),
        ("sparse coding", sparse_coding, {"penalty": LASSO_GRID["penalty"]}),
    ):
        candidates = list(ParameterGrid(grid))
        merits = [msr.cross_validated(make(**c), task.of(TRAINING), LENGTH) for c in candidates]
        best = candidates[np.argmax(merits)]
        runs[f"{name}, {best}"] = make(**best), LENGTH
    table = []
    for name, (method, length) in runs.items():
        ranked, truth = msr.ranks(method, task, length, TRAINING)
        wrong = int((ranked[:, 0] != truth).sum())
        table.append([name, f"{100 - 100 * wrong / len(truth):.1f}", f"{wrong} of {len(truth)}"])
    report.write_table(arguments.out / "utd_mhad.md", ["method", "accuracy, %", "errors"], table)


if __name__ == "__main__":
    main()
