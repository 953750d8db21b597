"""The recipes of docs/unmixing.md, on the real scene."""

import re
from pathlib import Path

import numpy as np
import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "unmixing.md").read_text(encoding="utf-8")


@pytest.mark.exhaustive
def test_the_commands_find_samsons_endmembers(run, data_dir):
    pytest.importorskip("matplotlib")
    from experiments.unmixing import matched, read_samson, unmix

    pixels, endmembers, abundances = read_samson(data_dir("samson"))
    Path("Samson.mat").symlink_to(data_dir("samson") / "Samson.mat")
    for line in re.findall("^asx-jax (.*)", PAGE, re.MULTILINE):
        run(line)
    order, angles = matched(np.loadtxt("endmembers.csv", delimiter=","), endmembers)
    assert angles.max() < 3
    weights = np.genfromtxt("abundances.csv", delimiter=",", skip_header=1)[:, -3:]
    assert np.sqrt(np.mean((weights[:, order] - abundances) ** 2)) < 0.1
    assert all(matched(unmix(pixels, seed)[0], endmembers)[1].max() < 3 for seed in range(1, 6))
