"""How widely samples spread in each column of two tables in mixed units.

python -m experiments.table_samples --out results
"""

import argparse
import dataclasses
import itertools
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy.stats import ks_2samp
from sklearn.datasets import load_breast_cancer, load_wine

import asx_jax as asx
from experiments.report import write_table

TABLES = {"wine": load_wine, "breast cancer": load_breast_cancer}
NUM_SAMPLES = 5000


def variants(model: asx.Model) -> list[asx.Model]:
    """The model as fitted, with no column rescaled, and with lengths independent of direction."""
    ones = np.ones_like(model.correction.column_gain)
    corrections = (model.correction, dataclasses.replace(model.correction, column_gain=ones), None)
    return [dataclasses.replace(model, correction=correction) for correction in corrections]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bases", type=int, nargs="+", default=[10])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", asx.FitWarning)

    rows = []
    for name, p, standardize in itertools.product(TABLES, arguments.bases, (False, True)):
        data, drawn = TABLES[name]().data, []
        for seed in range(arguments.seeds):
            fit_key, key = jax.random.split(jax.random.key(seed))
            model = asx.fit(fit_key, data, p, standardize=standardize)
            drawn.append([asx.sample(key, each, NUM_SAMPLES) for each in variants(model)])
        cells = []
        for samples in np.swapaxes(drawn, 0, 1):
            ratio = samples.std(axis=1) / data.std(axis=0)
            distance = np.mean([ks_2samp(one, data, method="asymp").statistic for one in samples])
            cells.append(f"{ratio.min():.2f} to {ratio.max():.2f} ({distance:.2f})")
        rows.append((name, p, standardize, *cells))
    header = ["table", "bases", "`standardize`", "`sample`", "no column rescaled", "no correction"]
    write_table(arguments.out / "table_samples.md", header, rows)


if __name__ == "__main__":
    main()
