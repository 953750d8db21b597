"""Pictures, in matplotlib's manner: each function draws on `ax`, or on new axes, and returns them.

This needs the `plot` extra.
"""

from asx_jax.plot._axes import Axes as Axes
from asx_jax.plot._axes import Axes3D as Axes3D
from asx_jax.plot._barcode import barcode
from asx_jax.plot._complex import complex
from asx_jax.plot._curves import loss, pruning, tuning
from asx_jax.plot._images import bases
from asx_jax.plot._skeleton import skeleton

__all__ = ["barcode", "bases", "complex", "loss", "pruning", "skeleton", "tuning"]
