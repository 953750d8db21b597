"""The wait for `asx-jax fit` on a table of 200 rows, at first and then from its cache."""

import compileall
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.report import interleaved, write_table
from experiments.speed import fresh
from experiments.speed.workloads import Workloads


def _fit(checkout: Path, folder: str) -> None:
    """One new process, whose cache is under `folder` on Linux."""
    environment = {name: x for name, x in os.environ.items() if "JAX" not in name}
    environment |= {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": folder}
    line = [sys.executable, "-m", "asx_jax", "fit", "table.csv", "-o", "model.asx"]
    subprocess.run(line, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)


def run(_: Workloads, out: Path) -> None:
    rng, checkouts = np.random.default_rng(0), fresh.checkouts()
    rows = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 10)) + rng.normal(0, 0.1, (200, 10))
    for checkout in checkouts.values():  # to bytecode, as installing does
        compileall.compile_dir(checkout / "asx_jax", quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(
            Path(folder, "table.csv"), rows, "%.4f", ",", header=",".join("abcdefghij"), comments=""
        )
        runs = {name: functools.partial(_fit, path, folder) for name, path in checkouts.items()}
        later, extra = interleaved(runs)
    table = [(name, later[name] + extra[name], later[name]) for name in runs]
    write_table(out / "command.md", ["", "first run, s", "later runs, s"], table)
