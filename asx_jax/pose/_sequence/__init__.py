"""Lifting a whole clip, seen by one or several pinhole cameras.

`_lift` checks the `_arguments` and cuts the clip into `_windows`. For each, `_solve` turns pixels
into `_rays`, searches for a `_start`, and has `_minimize` descend the `_problem`'s `_objective`.
"""

from asx_jax.pose._sequence._lift import lift_sequence
from asx_jax.pose._sequence._pinhole import PinholeCamera
from asx_jax.pose._sequence._result import SequenceLift

__all__ = ["PinholeCamera", "SequenceLift", "lift_sequence"]
