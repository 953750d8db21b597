"""Lifting a whole clip, seen by one or several pinhole cameras.

`_lift` checks the `_arguments` and cuts the clip into `_windows`. In a `_window`, pixels become
`_observations`, a search gives the `_start`, and `_minimize` descends the `_objective`.
"""

from asx_jax.pose._sequence._lift import SequenceLift, lift_sequence
from asx_jax.pose._sequence._pinhole import PinholeCamera

__all__ = ["PinholeCamera", "SequenceLift", "lift_sequence"]
