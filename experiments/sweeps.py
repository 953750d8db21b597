"""A sweep of fits inside one `jit` beside the eager fits, and `tune_bases` on known mixtures."""

import argparse
import operator
from pathlib import Path

import jax
import numpy as np
from sklearn.datasets import load_wine

import asx_jax as asx
from experiments.report import write_table
from experiments.unmixing import read_samson

KEYS, RADII = jax.random.split(jax.random.key(0), 8), np.float32([0.8, 0.9, 1.0])


def sweep(out: Path) -> None:
    training, held_out = np.split(
        np.random.default_rng(0).permutation(np.float32(load_wine().data)), [130]
    )

    def fit(key: jax.Array, radius: jax.Array) -> asx.Model:
        return asx.fit(key, training, 10, radius=radius, max_simplices=48, standardize=True)

    def measure(model: asx.Model) -> tuple[float, np.ndarray]:
        spread = np.std(np.asarray(asx.sample(KEYS[0], model, 5000)), axis=0) / training.std(axis=0)
        return float(np.mean(np.asarray(asx.encode(model, held_out).sq_distance))), spread

    models, rows = (
        jax.device_get(jax.jit(jax.vmap(jax.vmap(fit, (0, None)), (None, 0)))(KEYS, RADII)),
        [],
    )
    for i, radius in enumerate(RADII):
        traced = [measure(jax.tree.map(operator.itemgetter((i, j)), models)) for j in range(8)]
        errors, spreads = zip(*traced, *(measure(fit(key, radius)) for key in KEYS), strict=True)
        ranges = (f"{x.min():.2f} to {x.max():.2f}" for x in np.split(np.array(spreads), 2))
        errors = np.reshape(errors, (2, -1))
        rows.append(
            (
                f"{radius:.1f}",
                *(f"{x:.4f}" for x in errors.mean(axis=1)),
                f"{abs(errors[0] / errors[1] - 1).max():.2%}",
                *ranges,
            )
        )
    header = ["radius", "error, jit", "eager", "largest difference", "spread, jit", "eager"]
    write_table(out / "sweep.md", header, rows)


def tuning(samson: Path | None, out: Path) -> None:
    def suggestion(seed: int, rows: np.ndarray) -> int:
        return asx.tune_bases(jax.random.key(seed), rows, sphere="normalize")[0]["num_bases"]

    def mixtures(seed: int, count: int) -> np.ndarray:
        rng = np.random.default_rng([seed, count])
        return rng.normal(rng.dirichlet([0.5] * count, 1000) @ rng.random((count, 30)), 0.02)

    rows = [(m, *(suggestion(seed, mixtures(seed, m)) for seed in range(3))) for m in range(3, 9)]
    if samson is not None:
        rows.append(("Samson, 3", *(suggestion(seed, read_samson(samson)[0]) for seed in range(3))))
    write_table(out / "tune_bases.md", ["sources", "seed 0", "seed 1", "seed 2"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m experiments.sweeps", description=__doc__)
    parser.add_argument("--samson", type=Path, help="the folder of Samson.mat")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    sweep(arguments.out)
    tuning(arguments.samson, arguments.out)
