"""`fit` from disk, on millions of poses."""

import tempfile
from pathlib import Path

import numpy as np

from experiments.report import write_table
from experiments.speed import fresh
from experiments.speed.workloads import Workloads

JITTER = 5.0  # millimetres
SIZES = (3_600_000,)


def run(workloads: Workloads, out: Path) -> None:
    poses, rng, usages = workloads.poses[0], np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as folder:
        for n in SIZES:
            path = Path(folder, "poses.npy")
            file = np.lib.format.open_memmap(path, "w+", np.float32, (n, poses.shape[1]))
            for start in range(0, n, len(poses)):
                part = poses[: n - start]
                file[start : start + len(part)] = rng.normal(part, JITTER)
            file.flush()
            del file
            usages[n] = fresh.measure("stream", path)
    rows = [(f"{n:,}", *usage.values()) for n, usage in usages.items()]
    write_table(out / "scale.md", ["poses", *usages[n]], rows)
