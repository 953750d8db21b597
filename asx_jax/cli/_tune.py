"""`asx-jax fit --tune` without a label: choosing the number of bases, and drawing the curve."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import jax

import asx_jax as asx
from asx_jax.cli._output import check_output, check_picture, try_picture


def curve_path(args: Namespace) -> Path:
    """Where the curve goes, once that is known to destroy nothing."""
    path = args.curve or args.output.with_name(f"{args.output.stem}-tuning.png")
    check_picture(path)
    check_output(path, args.file, args.output, args.checkpoint)
    return path


def choose_bases(args: Namespace, data: Any, options: dict[str, Any]) -> tuple[int, dict[str, str]]:
    """The number of bases for a fit with these `options`, and what to say about it."""
    sizes = args.num_bases and range(1, args.num_bases + 1)
    options = options | {"num_bases": sizes}
    settings, scores = asx.tune_bases(jax.random.key(args.seed), data, **options)
    rows = (f"{x['num_bases']:5}  {x['error']:14.3g}  {x['stability']:9.2f}" for x in scores)
    why = "the elbow" if any(x["elbow"] for x in scores) else "the least error; there is no elbow"
    return settings["num_bases"], {
        "tuning": "\n".join(["bases  held-out error  stability", *rows]),
        "tuned": f"--bases {settings['num_bases']} ({why})",
        "curve": try_picture(
            curve_path(args),
            lambda f: asx.plot.tuning(scores, ax=f.add_subplot()),
            figsize=(6, 4),
            layout="constrained",
        ),
    }
