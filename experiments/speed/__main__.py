"""Time the library beside its peers, on whatever device JAX finds.

Without a data set it uses generated data of the same shape, and without a peer it leaves that
peer's columns empty. Run it with nothing else running.
"""

import argparse
import importlib
import os
from pathlib import Path

import jax

from experiments.speed.workloads import Workloads

PARTS = (
    "projection",
    "training",
    "whole_fit",
    "pruning",
    "jax_peers",
    "learning_curves",
    "scale",
    "cold",
    "command",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.speed", description=__doc__)
    parser.add_argument("--semeion", type=Path, help="the file semeion.data")
    parser.add_argument("--mocap", type=Path, help="a folder of CMU or Human3.6M files")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:3])
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    print(
        f"jax {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind} "
        f"({jax.default_backend()}); the host has {os.cpu_count()} cores\n"
    )
    workloads = Workloads(arguments.semeion, arguments.mocap)
    for part in arguments.parts:
        importlib.import_module(f"experiments.speed.{part}").run(workloads, arguments.out)


if __name__ == "__main__":
    main()
