"""Betti numbers from `topology.persistence`, beside the activated complex and GUDHI's witnesses.

python -m experiments.persistence [--out results]
"""

import argparse
import itertools
import statistics
from pathlib import Path

import gudhi
import gudhi.subsampling
import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import asx_jax as asx
from asx_jax import topology
from experiments.manifolds import SEEDS, TRUE_BETTI, draw
from experiments.report import write_table

NUM_POINTS, NUM_BASES = 4000, 60
NOISES = (0.0, 0.03)  # in each coordinate; every shape has radius 1
TUNING_SEEDS = range(100, 106)
ENDS = (0.6, 0.8, 1.0, 1.2, 1.4, 1.6, 2.0)


def noisy(shape: str, noise: float, seed: int) -> np.ndarray:
    points = draw(shape, NUM_POINTS, seed)
    return points + np.random.default_rng(seed).normal(0, noise, points.shape).astype(points.dtype)


def fit(data: np.ndarray, seed: int, num_bases: int = NUM_BASES) -> asx.Model:
    key = jax.random.fold_in(jax.random.key(seed), 1)
    return asx.fit(key, data, num_bases, "stereographic", prune=False, progress=False)


def witness_peer(data: np.ndarray, num_landmarks: int, end: float) -> tuple[np.ndarray, ...]:
    """GUDHI's intervals on farthest-point landmarks, in the data's space and our unit."""
    chosen = gudhi.subsampling.choose_n_farthest_points
    landmarks = np.array(chosen(points=data, nb_points=num_landmarks, starting_point=0))
    spacing = np.sort(cdist(landmarks, landmarks, "sqeuclidean"), axis=1)[:, 1].mean()
    table = []
    for row in cdist(data, landmarks, "sqeuclidean") / spacing:
        near = np.argsort(row)[: np.count_nonzero(row <= row.min() + end)]
        table.append(list(zip(near.tolist(), row[near].tolist(), strict=True)))
    tree = gudhi.StrongWitnessComplex(table).create_simplex_tree(end, 3)
    tree.compute_persistence(2, persistence_dim_max=tree.dimension() < 3)
    return tuple(tree.persistence_intervals_in_dimension(k).reshape(-1, 2) for k in range(3))


def peers_best_end() -> float:
    """The peer's range, chosen as ours was: the middle of the best, on other seeds."""
    right = dict.fromkeys(ENDS, 0)
    for shape, noise, seed in itertools.product(list(TRUE_BETTI)[:3], NOISES, TUNING_SEEDS):
        intervals = witness_peer(noisy(shape, noise, seed), NUM_BASES, max(ENDS))
        for end in ENDS:
            right[end] += topology.Persistence(intervals, end).betti_numbers == TRUE_BETTI[shape]
    print("the peer's right answers, by the end of its range:", right)
    return statistics.median_high(end for end in ENDS if right[end] == max(right.values()))


def table(out: Path) -> None:
    end, rows = peers_best_end(), []
    cases = [*((shape, NUM_BASES) for shape in TRUE_BETTI), ("swiss_roll_and_plane", 150)]
    for (shape, num_bases), noise in itertools.product(cases, NOISES):
        answers, stability = [], []
        for seed in SEEDS:
            data = noisy(shape, noise, seed)
            model = fit(data, seed, num_bases)
            ours = topology.persistence(model, data)
            peer = topology.Persistence(witness_peer(data, num_bases, end), end)
            activated = topology.betti_numbers(model.complex)
            answers.append(
                [
                    x == TRUE_BETTI[shape]
                    for x in (ours.betti_numbers, activated, peer.betti_numbers)
                ]
            )
            stability.append(ours.stability)
        span = f"{min(stability):.2f}-{max(stability):.2f}"
        rows.append([shape, num_bases, noise, *np.sum(answers, axis=0), span])
    header = ["shape", "bases", "noise", "`persistence`", "activated complex", "GUDHI", "stability"]
    write_table(out / "persistence.md", header, rows)


def picture(out: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for ax, shape in zip(axes, TRUE_BETTI, strict=False):
        data = noisy(shape, NOISES[-1], 0)
        asx.plot.barcode(topology.persistence(fit(data, 0), data), ax=ax, max_bars=10)
        ax.set_title(f"{shape.replace('_', ' ')}\n{ax.get_title()}", size=10)
    figure.savefig(out / "barcodes.png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("results"))
    out = parser.parse_args().out
    table(out)
    picture(out)


if __name__ == "__main__":
    main()
