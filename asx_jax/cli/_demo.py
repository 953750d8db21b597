"""`asx-jax demo`: the main job on a generated torus."""

import functools
import time
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

import asx_jax as asx
from asx_jax.cli._describe import describe, print_facts
from asx_jax.cli._output import check_picture, try_picture
from asx_jax.cli._quality import reconstruction_error

_NUM_POINTS, _NUM_HELD_OUT, _NUM_BASES = 4000, 1000, 60
_RADIUS = 0.85  # at 1, tetrahedra would fill the tube


def run(args: Namespace) -> None:
    path = args.output or Path("asx-jax-demo.png")
    check_picture(path)
    print(f"Fitting {_NUM_BASES} bases to {_NUM_POINTS:,} points on a torus ...", flush=True)
    started = time.monotonic()
    data_key, fit_key = jax.random.split(jax.random.key(args.seed))
    points = np.asarray(asx.datasets.torus(data_key, _NUM_POINTS + _NUM_HELD_OUT))
    points, held_out = np.split(points, [_NUM_POINTS])
    model = asx.fit(fit_key, points, _NUM_BASES, "stereographic", prune=False, radius=_RADIUS)
    betti = ", ".join(map(str, asx.topology.betti_numbers(model.complex)))
    facts = describe(model) | {
        "Betti numbers": f"{betti} (a torus has 1, 2, 1)",
        "error": f"{reconstruction_error(model, held_out)}, on {_NUM_HELD_OUT:,} new points",
        "time": f"{time.monotonic() - started:.1f} s, with compilation",
    }
    draw = functools.partial(asx.plot.complex, model, points, boundary_color=None)
    picture = try_picture(path, lambda f: draw(ax=f.add_subplot(projection="3d")), figsize=(6, 5))
    print_facts(facts | {"picture": picture})
    print("Next, on a table of your own: asx-jax fit FILE -o MODEL")
