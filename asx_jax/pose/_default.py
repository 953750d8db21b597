"""The prior that ships with the package. `experiments/lift_default_prior.py` makes its file."""

import functools
from pathlib import Path
from typing import Any

import jax

from asx_jax._archive import read_archive
from asx_jax.complex import SimplexComplex
from asx_jax.model import Model
from asx_jax.pose._prior import Prior
from asx_jax.pose._skeleton import H36M
from asx_jax.sphere import SphereMap


def default_prior() -> Prior:
    """A prior over everyday and athletic human poses, on the 17 joints of `H36M`, in millimetres.

    Its poses have the pelvis at the origin and y up, and face +z. It was trained on 60,000 poses,
    half of them mirrored, from 2,101 trials of adults who walk, dance, play sports, tumble, sit
    and lie down. The data is from mocap.cs.cmu.edu, which was created with funding from
    NSF EIA-0196217. So do not score it on CMU's poses.

    Example:
        >>> prior = default_prior()
        >>> prior.num_joints, prior.skeleton.names[:2]
        (17, ('pelvis', 'right_hip'))
    """
    with jax.ensure_compile_time_eval():
        return jax.device_put(_read())


@functools.cache
def _read() -> Prior:
    """An ordinary saved prior, put together here since `io` is built on this package."""
    _, arrays = read_archive(Path(__file__).with_name("default_prior.asx"))

    def part(prefix: str) -> dict[str, Any]:
        inside = {
            name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)
        }
        return {name: array for name, array in inside.items() if "/" not in name}

    sphere = SphereMap(**part("model/sphere/"), kind="center")
    model = Model(sphere, SimplexComplex(**part("model/complex/")), **part("model/"))
    return Prior(model, **part(""), skeleton=H36M)
