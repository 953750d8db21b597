"""Human poses: skeletons and their geometry, cameras, and lifting 2D joints to 3D."""

from asx_jax.pose._camera import to_image, weak_perspective
from asx_jax.pose._default import default_prior
from asx_jax.pose._density import log_density
from asx_jax.pose._geometry import (
    center,
    face_forward,
    joint_angles,
    limb_lengths,
    mean_joint_error,
)
from asx_jax.pose._layouts import LAYOUTS
from asx_jax.pose._lift import lift, objective, sample
from asx_jax.pose._prior import Prior, fit_prior
from asx_jax.pose._prior import check_prior as check_prior
from asx_jax.pose._result import Lift, PosteriorLift
from asx_jax.pose._sequence import PinholeCamera
from asx_jax.pose._skeleton import H36M, Skeleton

__all__ = [
    "H36M",
    "LAYOUTS",
    "Lift",
    "PinholeCamera",
    "PosteriorLift",
    "Prior",
    "Skeleton",
    "center",
    "default_prior",
    "face_forward",
    "fit_prior",
    "joint_angles",
    "lift",
    "limb_lengths",
    "log_density",
    "mean_joint_error",
    "objective",
    "sample",
    "to_image",
    "weak_perspective",
]
