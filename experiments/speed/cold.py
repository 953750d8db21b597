"""The time to a first result, in a new process with no compilation cache."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.report import interleaved, write_table
from experiments.speed.workloads import Workloads

FIRST_PROJECTION = (
    "import numpy, asx_jax; x = numpy.random.default_rng(0).random((1000, 51));"
    "asx_jax.project(x[:100], x).gap.block_until_ready()"
)
COMMANDS = {
    "asx-jax --help": ["-m", "asx_jax", "--help"],
    "import jax": ["-c", "import jax"],
    "import and one projection": ["-c", FIRST_PROJECTION],
    "asx-jax demo": ["-m", "asx_jax", "demo"],
}


def run(_: Workloads, out: Path) -> None:
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false", "ASX_JAX_NO_CACHE": "1"}
    with tempfile.TemporaryDirectory() as folder:
        call = functools.partial(
            subprocess.check_call, cwd=folder, env=environment, stdout=subprocess.DEVNULL
        )
        runs = {name: functools.partial(call, [sys.executable, *x]) for name, x in COMMANDS.items()}
        seconds = interleaved(runs, repeats=1)[0]
    write_table(out / "cold.md", ["", "seconds"], seconds.items())
