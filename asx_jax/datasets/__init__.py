"""Generators that need no download, and readers for public data sets as their owners ship them."""

from asx_jax.datasets._amc import read_amc
from asx_jax.datasets._bvh import read_bvh
from asx_jax.datasets._cmu import read_cmu
from asx_jax.datasets._figure import articulated_clip, articulated_figure
from asx_jax.datasets._h36m import read_h36m
from asx_jax.datasets._markers import read_c3d, read_trc
from asx_jax.datasets._markers import rigid_tree as rigid_tree
from asx_jax.datasets._motion import Motion, Trial
from asx_jax.datasets._msr import read_msr_action3d
from asx_jax.datasets._semeion import read_semeion
from asx_jax.datasets._shapes import (
    elbow_arc,
    hemisphere,
    ribbon_and_circle,
    swiss_roll_and_plane,
    torus,
)
from asx_jax.datasets._yale import LitFaces, read_yale_b

__all__ = [
    "LitFaces",
    "Motion",
    "Trial",
    "articulated_clip",
    "articulated_figure",
    "elbow_arc",
    "hemisphere",
    "read_amc",
    "read_bvh",
    "read_c3d",
    "read_cmu",
    "read_h36m",
    "read_msr_action3d",
    "read_semeion",
    "read_trc",
    "read_yale_b",
    "ribbon_and_circle",
    "swiss_roll_and_plane",
    "torus",
]
