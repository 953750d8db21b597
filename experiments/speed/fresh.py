"""Fits in a process of their own with no compilation cache, so that the wait is theirs alone.

`ASX_BASELINE` may name another checkout of the library to measure beside this one. So this file is
also the script that such a process runs, and it uses only what every release has.
"""

import compileall
import json
import os
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

HERE = Path(__file__).parents[2]


def checkouts() -> dict[str, Path]:
    baseline = os.environ.get("ASX_BASELINE")
    return ({"baseline": Path(baseline)} if baseline else {}) | {"this": HERE}


def measure(checkout: Path, task: str, *files: Path) -> dict[str, float]:
    """The figures of one of `TASKS`, and the most resident GB less the pages of mapped files."""
    compileall.compile_dir(checkout / "asx_jax", quiet=1)  # to bytecode, as installing does
    variables = {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-P", __file__, task, *map(str, files)]
    return json.loads(subprocess.check_output(command, env=os.environ | variables))


def _seconds(run: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _fit(rows_file: str, held_out_file: str, model_file: str) -> dict[str, float]:
    """`nearest` searches the model in `model_file`, which the first checkout to come writes."""
    rows, held_out, start = np.load(rows_file), np.load(held_out_file), time.perf_counter()
    import jax

    import asx_jax as asx

    def fit() -> asx.Model:
        return asx.fit(jax.random.key(0), rows, 100, progress=False)

    model = fit()
    figures = {"first fit, s": time.perf_counter() - start, "next fit, s": _seconds(fit)}
    loss = float(np.mean(np.asarray(asx.encode(model, held_out).sq_distance)))
    if not os.path.exists(model_file):
        asx.save(model_file, model)
    shared = asx.load(model_file)
    points = np.asarray(asx.to_sphere(shared.sphere, held_out)[0])
    search = _seconds(lambda: jax.block_until_ready(asx.nearest(shared.complex, points)), 7)
    return figures | {
        "held-out loss": loss,
        "simplices": len(model.complex.mask),
        "nearest, µs a point": search / len(points) * 1e6,
    }


def _classify(rows_file: str, labels_file: str) -> dict[str, float]:
    """Half of the rows train, and the other half are classified."""
    rows, labels, start = np.load(rows_file), np.load(labels_file), time.perf_counter()
    import jax

    import asx_jax as asx

    def fit() -> asx.Classifier:
        return asx.fit_classifier(jax.random.key(0), rows[1::2], labels[1::2], 10)

    classifier = fit()
    guesses = asx.classify(classifier, rows[::2])
    return {
        "first fit_classifier and classify, s": time.perf_counter() - start,
        "next fit_classifier, s": _seconds(fit, 5),
        "next classify, ms": 1e3 * _seconds(lambda: asx.classify(classifier, rows[::2]), 15),
        "accuracy, %": 100 * float(np.mean(guesses == labels[::2])),
    }


def _stream(rows_file: str) -> dict[str, float]:
    rows, start = np.load(rows_file, mmap_mode="r"), time.perf_counter()
    import jax

    import asx_jax as asx

    model = asx.fit(jax.random.key(0), rows, 100, progress=False)
    return {"first fit, s": time.perf_counter() - start, "simplices": len(model.complex.mask)}


TASKS = {"fit": _fit, "classify": _classify, "stream": _stream}


def _watch_memory(records: list[int]) -> None:
    process = psutil.Process()
    while True:
        memory = process.memory_info()
        records.append(memory.rss - getattr(memory, "shared", 0))
        time.sleep(0.05)


if __name__ == "__main__":
    resident = [0]
    threading.Thread(target=_watch_memory, args=(resident,), daemon=True).start()
    print(json.dumps(TASKS[sys.argv[1]](*sys.argv[2:]) | {"peak memory, GB": max(resident) / 1e9}))
