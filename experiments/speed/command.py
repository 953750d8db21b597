"""The wait for `asx-jax fit` on a table of 200 rows, beside that of another checkout.

python -m experiments.speed.command OTHER_CHECKOUT [--repeats 3] [--out results]
"""

import argparse
import compileall
import functools
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.report import seconds, write_table


def run_fit(checkout: Path, folder: str) -> None:
    """One new process, whose cache is under `folder` on Linux."""
    environment = {name: x for name, x in os.environ.items() if "JAX" not in name}
    environment |= {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": folder}
    line = [sys.executable, "-m", "asx_jax", "fit", "table.csv", "-o", "model.asx"]
    subprocess.run(line, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 10)) + rng.normal(0, 0.1, (200, 10))
    checkouts = Path(__file__).parents[2], args.other
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(
            Path(folder, "table.csv"), rows, "%.4f", ",", header=",".join("abcdefghij"), comments=""
        )
        ours, other = (functools.partial(run_fit, x, folder) for x in checkouts)
        for checkout in checkouts:  # to bytecode, as installing does
            compileall.compile_dir(checkout / "asx_jax", quiet=1)
        first = seconds(ours)
        turns = [(seconds(other), seconds(ours)) for _ in range(args.repeats)]
    print("in turns:", np.round(turns, 2).tolist())
    before, later = map(statistics.median, zip(*turns, strict=True))
    times = {"the other checkout": before, "first run": first, "later runs": later}
    table = [[name, taken, taken / before] for name, taken in times.items()]
    write_table(args.out / "command.md", ["", "seconds", "ratio"], table)


if __name__ == "__main__":
    main()
