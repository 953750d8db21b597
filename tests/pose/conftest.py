import jax
import numpy as np
import pytest

from asx_jax import datasets, pose


@pytest.fixture(scope="session")
def figures():
    return np.asarray(datasets.articulated_figure(jax.random.key(0), 1000))


@pytest.fixture(scope="session")
def training(figures):
    return figures[:900]


@pytest.fixture(scope="session")
def prior(training):
    return pose.fit_prior(
        jax.random.key(0), training, 12, max_simplices=10, max_steps=64, tolerance=0
    )


@pytest.fixture(scope="session")
def poses(figures):
    return figures[900:940]


@pytest.fixture(scope="session")
def camera():
    """About a pixel for 4 mm, with y running down."""
    return np.asarray(pose.weak_perspective(0.7, 0.2, 0.1, 0.25)) * np.float32([[1], [-1]])


@pytest.fixture(scope="session")
def points(poses, camera):
    """The poses in pixels, with an offset, and 2.5 pixels of noise."""
    noise = 2.5 * np.random.default_rng(0).normal(size=(len(poses), 17, 2))
    points = np.float32(poses @ camera.T + [960, 540] + noise)
    points.flags.writeable = False
    return points
