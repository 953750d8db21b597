"""The files around a clip: detectors' keypoints and calibrations in, 3D motion out."""

from asx_jax.pose._formats._arrays import load_arrays as load_arrays
from asx_jax.pose._formats._calibration import Calibration, read_calibration
from asx_jax.pose._formats._keypoints import Keypoints, read_keypoints
from asx_jax.pose._formats._motion import motion_format as motion_format
from asx_jax.pose._formats._motion import write_motion

__all__ = ["Calibration", "Keypoints", "read_calibration", "read_keypoints", "write_motion"]
