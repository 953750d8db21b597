"""Human poses: skeletons and their geometry, cameras, and lifting 2D joints to 3D."""

from asx_jax.pose._formats._calibration import Calibration, read_calibration
from asx_jax.pose._formats._keypoints import Keypoints, clear_layout, read_keypoints
from asx_jax.pose._formats._motion import MOTION_SUFFIXES, write_motion
from asx_jax.pose._geometry import (
    center,
    face_forward,
    joint_angles,
    limb_lengths,
    mean_joint_error,
    to_image,
    weak_perspective,
)
from asx_jax.pose._lift import lift, objective, sample
from asx_jax.pose._match import LAYOUTS, skeleton_of
from asx_jax.pose._mixture import log_density
from asx_jax.pose._observation import Lift, PosteriorLift
from asx_jax.pose._prior import Prior, check_prior, default_prior, fit_prior
from asx_jax.pose._sequence import UNSURE_VERTICAL as UNSURE_VERTICAL
from asx_jax.pose._sequence import PinholeCamera, SequenceLift, Term, lift_sequence, sequence_costs
from asx_jax.pose._sequence import VerticalWarning as VerticalWarning
from asx_jax.pose._sequence import with_limb_lengths as with_limb_lengths
from asx_jax.pose._sequence import world_rays as world_rays
from asx_jax.pose._skeleton import H36M, Skeleton, canonical_names

__all__ = [
    "H36M",
    "LAYOUTS",
    "Calibration",
    "Keypoints",
    "Lift",
    "PinholeCamera",
    "PosteriorLift",
    "Prior",
    "SequenceLift",
    "Skeleton",
    "Term",
    "center",
    "default_prior",
    "face_forward",
    "fit_prior",
    "joint_angles",
    "lift",
    "lift_sequence",
    "limb_lengths",
    "log_density",
    "mean_joint_error",
    "objective",
    "read_calibration",
    "read_keypoints",
    "sample",
    "sequence_costs",
    "to_image",
    "weak_perspective",
    "write_motion",
]
