"""`tune_classifier` against an equally tuned SVM, by nested cross-validation on small tables.

python -m experiments.tuning --out results

Both choose among about 24 candidates, on five folds of each outer training set.
"""

import argparse
import functools
import warnings
from pathlib import Path

import jax
import numpy as np
from sklearn import datasets
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import asx_jax as asx
from experiments import report

TABLES = {
    "wine": functools.partial(datasets.load_wine, return_X_y=True),
    "breast cancer": functools.partial(datasets.load_breast_cancer, return_X_y=True),
    "iris": functools.partial(datasets.load_iris, return_X_y=True),
    "moons": functools.partial(datasets.make_moons, 400, noise=0.25, random_state=0),
    "rings": functools.partial(datasets.make_circles, 400, noise=0.12, factor=0.5, random_state=0),
    "digits": functools.partial(datasets.load_digits, return_X_y=True),
}


def simplices(train: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
    key = jax.random.key(0)
    settings, _ = asx.tune_classifier(key, train, labels)
    print(settings, flush=True)
    return asx.classify(asx.fit_classifier(key, train, labels, **settings), test)


def defaults(train: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
    return asx.classify(asx.fit_classifier(jax.random.key(0), train, labels, 12), test)


def svm(train: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
    grid = {"svm__C": [0.1, 1, 10, 100], "svm__gamma": 3.0 ** np.arange(-3, 3) / train.shape[1]}
    pipeline = Pipeline([("scale", StandardScaler()), ("svm", SVC())])
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    return GridSearchCV(pipeline, grid, cv=folds).fit(train, labels).predict(test)


METHODS = {"12 bases, untuned": defaults, "tune_classifier": simplices, "scaled RBF SVM": svm}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--folds", type=int, default=3, help="outer folds")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", asx.FitWarning)
    outer, accuracy = StratifiedKFold(arguments.folds, shuffle=True, random_state=0), {}
    for name, load in TABLES.items():
        data, labels = load()
        right = np.zeros(len(METHODS))
        for train, test in outer.split(data, labels):
            guesses = [
                method(data[train], labels[train], data[test]) for method in METHODS.values()
            ]
            right += (guesses == labels[test]).sum(axis=1)
        accuracy[name] = 100 * right / len(data)
        print(name, accuracy[name], flush=True)
    accuracy["mean"] = np.mean(list(accuracy.values()), axis=0)
    rows = [(name, *(f"{x:.2f}" for x in scores)) for name, scores in accuracy.items()]
    report.write_table(arguments.out / "tuning.md", ["accuracy, %", *METHODS], rows)


if __name__ == "__main__":
    main()
