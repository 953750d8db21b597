"""Unmix the Samson scene, beside `spams.archetypalAnalysis`.

python -m experiments.unmixing DATA_FOLDER [--out results]
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.io
from scipy.optimize import linear_sum_assignment

import asx_jax as asx
from experiments.report import write_table

MATERIALS = ("rock", "tree", "water")


def unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def read_samson(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels (9025, 156), and the reference endmembers (3, 156) and abundances (9025, 3)."""
    scene, truth = (scipy.io.loadmat(folder / name) for name in ("Samson.mat", "Samson_GT.mat"))
    return scene["V"].T.astype(np.float32), truth["M"].T, truth["A"].T


def unmix(pixels: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The recipe of docs/unmixing.md."""
    model = asx.fit(jax.random.key(seed), pixels, 3, "normalize", prune=False)
    return np.asarray(asx.data_complex(model).bases), np.asarray(asx.basis_weights(model, pixels))


def archetypes(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import spams

    columns = np.asfortranarray(unit(pixels).T, float)
    bases, weights, _ = spams.archetypalAnalysis(columns, p=3, returnAB=True, numThreads=1)
    return bases.T, weights.toarray().T


def matched(found: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which found endmember stands for each of the reference, and the angles in degrees."""
    angles = np.degrees(np.arccos(np.clip(unit(reference) @ unit(found.astype(float)).T, -1, 1)))
    rows, order = linear_sum_assignment(angles)
    return order, angles[rows, order]


def picture(path: Path, bases: np.ndarray, weights: np.ndarray, reference: np.ndarray) -> None:
    order, _ = matched(bases, reference)
    figure, axes = plt.subplots(
        1, 4, figsize=(11, 2.8), width_ratios=[1.6, 1, 1, 1], layout="constrained"
    )
    for index, (name, ax) in enumerate(zip(MATERIALS, axes[1:], strict=True)):
        color = ("C1", "C2", "C0")[index]
        axes[0].plot(unit(bases)[order[index]], color, label=name)
        axes[0].plot(unit(reference)[index], "k:", label="reference" * (index == 2))
        ax.imshow(weights[:, order[index]].reshape(95, 95).T, vmin=0, vmax=1)
        ax.set(title=name, xticks=[], yticks=[])
    axes[0].set(xlabel="band", title="endmembers, of unit length")
    axes[0].legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    pixels, endmembers, abundances = read_samson(args.folder)
    results = {
        "asx_jax, 20 seeds": [unmix(pixels, seed) for seed in range(20)],
        "`spams.archetypalAnalysis`": [archetypes(pixels)],
    }
    rows = []
    for name, runs in results.items():
        scores = []
        for bases, weights in runs:
            order, angles = matched(bases, endmembers)
            scores.append([*angles, np.sqrt(np.mean((weights[:, order] - abundances) ** 2))])
        spans = zip(np.min(scores, axis=0), np.max(scores, axis=0), (2, 2, 2, 3), strict=True)
        rows.append(
            [name, *(" to ".join(dict.fromkeys([f"{a:.{n}f}", f"{b:.{n}f}"])) for a, b, n in spans)]
        )
    write_table(args.out / "unmixing.md", ["", *MATERIALS, "abundances"], rows)
    picture(args.out / "samson.png", *results["asx_jax, 20 seeds"][0], endmembers)


if __name__ == "__main__":
    main()
