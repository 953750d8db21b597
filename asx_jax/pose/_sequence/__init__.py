"""Lifting a whole clip, seen by one or several pinhole cameras."""

from asx_jax.pose._sequence._pinhole import PinholeCamera

__all__ = ["PinholeCamera"]
