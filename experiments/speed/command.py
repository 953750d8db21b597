"""The wait for `asx-jax fit` on tables of 200 rows: at first, and then from its cache."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.report import write_table
from experiments.speed.fresh import HERE
from experiments.speed.workloads import Workloads


def _fit(folder: str, width: int) -> float:
    """The seconds of one new process, whose cache is under `folder` on Linux."""
    rng = np.random.default_rng(0)
    rows = rng.normal(rng.normal(size=(200, 4)) @ rng.normal(size=(4, width)), 0.1)
    np.savetxt(Path(folder, "table.csv"), rows, "%.4f", ",")
    environment = {name: x for name, x in os.environ.items() if "JAX" not in name}
    environment |= {"PYTHONPATH": str(HERE), "XDG_CACHE_HOME": folder}
    line, start = ["-m", "asx_jax", "fit", "table.csv", "-o", "model.asx"], time.perf_counter()
    subprocess.run(
        [sys.executable, *line], cwd=folder, env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - start


def run(_: Workloads, out: Path) -> None:
    compileall.compile_dir(HERE / "asx_jax", quiet=1)  # to bytecode, as installing does
    with tempfile.TemporaryDirectory() as folder:
        widths = {"first run": 10, "the same table again": 10, "a table of other columns": 17}
        table = [(name, _fit(folder, width)) for name, width in widths.items()]
    write_table(out / "command.md", ["", "seconds"], table)
