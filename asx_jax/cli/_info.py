"""`asx-jax info`: what a saved file holds."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from asx_jax._archive import read_archive
from asx_jax.cli._describe import describe, print_facts
from asx_jax.cli._input import loaded
from asx_jax.cli._memory import format_size


def run(args: Namespace) -> None:
    header, arrays = read_archive(args.model)
    if header.get("kind") == "checkpoint":
        facts = _checkpoint(args.model, header, arrays)
    else:
        with loaded(args.model) as fitted:
            facts = describe(fitted)
    size = format_size(args.model.stat().st_size)
    print_facts(facts | {"file": f"{size}, format version {header.get('version')!r:.20}"})


def _checkpoint(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, str]:
    try:
        step, converged = int(arrays["state.step"]), bool(arrays["converged"])
        num_bases, _ = np.shape(arrays["state.bases"])
        settings = {name: x for name, x in header["identity"].items() if name != "data"}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is a checkpoint that this asx_jax cannot read") from None
    return {
        "kind": "checkpoint",
        "bases": f"{num_bases:,}",
        "steps": f"{step:,}" + ", converged" * converged,
        "settings": repr(settings),
    }
