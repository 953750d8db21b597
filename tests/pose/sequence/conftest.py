"""One simulated clip. Tests keep to 33 to 64 frames of it, and so share one program."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from asx_jax import datasets, pose


@pytest.fixture(scope="session")
def body(figures):
    """A prior of the simulated figure, from random poses and from another take of its motion."""
    other = np.asarray(datasets.articulated_clip(jax.random.key(1), 360))
    training = np.concatenate([figures[:540], pose.face_forward(other)])
    options = {"max_simplices": 10, "max_steps": 64, "skeleton": pose.H36M}
    return pose.fit_prior(jax.random.key(0), training, 12, **options)


@pytest.fixture(scope="session")
def motion():
    """Twelve seconds of a figure that walks, squats and reaches, in a world with y up."""
    return np.asarray(datasets.articulated_clip(jax.random.key(0), 360))


@pytest.fixture(scope="session")
def rig():
    """Two cameras with lenses, 4.5 m from the origin."""
    turns = Rotation.from_euler("yxz", [[30, 12, 3], [120, 5, -4]], degrees=True).as_matrix()
    return pose.PinholeCamera(
        np.float32([[[1000, 0, 640], [0, 990, 360], [0, 0, 1]]] * 2),
        np.float32(np.diag([1, -1, -1]) @ turns),
        np.float32([[0, 900, 4500]] * 2),
        np.float32([[-0.3, 0.1, 0.002, -0.001, 0]] * 2),
    )


@pytest.fixture(scope="session")
def views(rig, motion):
    """The pixels (2, 360, 17, 2), with about 7 mm of noise."""
    pixels = np.asarray(rig.project(motion))
    pixels = np.float32(pixels + 1.5 * np.random.default_rng(0).normal(size=pixels.shape))
    pixels.flags.writeable = False
    return pixels


@pytest.fixture(scope="session")
def lens(rig):
    """The first camera, without its place in the world."""
    return pose.PinholeCamera(rig.intrinsics[0], distortion=rig.distortion[0])


@pytest.fixture(scope="session")
def clip(views):
    return views[0, :64]


@pytest.fixture(scope="session")
def truth(rig, motion):
    """The clip's poses, in the first camera's frame."""
    return motion[:64] @ rig.rotation[0].T + rig.translation[0]


@pytest.fixture(scope="session")
def fit(body, clip, lens):
    return jax.device_get(pose.lift_sequence(body, clip, lens))
