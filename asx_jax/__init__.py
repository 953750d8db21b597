"""Activated Simplices in JAX: exact, differentiable simplicial models of data.

The public names are those in `_api.py`, and those of the modules below. Each loads on first use,
so that `asx-jax --help` does not wait for JAX, and no optional package loads unasked.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_MODULES = ("datasets", "dirichlet", "io", "plot", "pose", "sklearn", "topology")

if TYPE_CHECKING:
    from asx_jax import datasets as datasets
    from asx_jax import dirichlet as dirichlet
    from asx_jax import io as io
    from asx_jax import plot as plot
    from asx_jax import pose as pose
    from asx_jax import sklearn as sklearn
    from asx_jax import topology as topology
    from asx_jax._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"asx_jax.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = vars(importlib.import_module("asx_jax._api"))
            if name == "__all__":
                return sorted(each for each in api if not each.startswith("_"))
            if name in api:
                return api[name]
        raise AttributeError(f"module 'asx_jax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        # Leaves out `sklearn`, so that tools that visit every name need no extra.
        return [*__getattr__("__all__"), *(name for name in _MODULES if name != "sklearn")]
