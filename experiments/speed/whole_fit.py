"""All of `fit` and `fit_classifier`, with `nearest` and `classify`, each in a new process."""

import statistics
import tempfile
from pathlib import Path

import numpy as np

import asx_jax as asx
from experiments.report import write_table
from experiments.speed import fresh
from experiments.speed.workloads import Workloads

ROUNDS = 5


def run(workloads: Workloads, out: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("first.npy", "second.npy", "model.asx")]
        _compare("fit", workloads.poses, files, out)
        if workloads.semeion is not None:
            pixels, digits = asx.datasets.read_semeion(workloads.semeion)
            order = np.random.default_rng(0).permutation(len(digits))
            _compare("classify", (pixels[order], digits[order]), files[:2], out)


def _compare(task: str, arrays: tuple[np.ndarray, ...], files: list[Path], out: Path) -> None:
    for file, array in zip(files, arrays, strict=False):
        np.save(file, array)
    checkouts = fresh.checkouts()
    rounds = [
        [fresh.measure(path, task, *files) for path in checkouts.values()] for _ in range(ROUNDS)
    ]
    columns = list(zip(*rounds, strict=True))
    rows = [
        (name, *(f"{statistics.median(each[name] for each in column):.4g}" for column in columns))
        for name in rounds[0][0]
    ]
    write_table(out / f"whole_{task}.md", ["", *checkouts], rows)
