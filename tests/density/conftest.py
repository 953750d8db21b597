import numpy as np
import pytest

import asx_jax as asx


@pytest.fixture(scope="session")
def density():
    """Three random components over four named columns in different units."""
    rng = np.random.default_rng(0)

    def normal(*shape):
        return np.float32(rng.normal(size=shape))

    center, scale = np.float32([5, -300, 0, 0.02]), np.float32([1, 100, 2, 0.01])
    complex = asx.SimplexComplex.from_simplices(normal(5, 4) / 2, [(0, 1), (1, 2, 3), (4,)])
    sphere = asx.SphereMap(center, np.float32(1), "center", scale)
    model = asx.Model(sphere, complex, *np.zeros((2, 3), np.float32), tuple("abcd"))
    arrays = (
        normal(3),
        normal(3, 4),
        normal(3, 2, 4) / 2,
        normal(4, 4) / 8 + np.eye(4, dtype="f4") / 2,
    )
    return asx.Density(
        model, center, scale, *arrays, np.float32(1.5), np.ones(4, "f4"), np.float32(3)
    )


@pytest.fixture(scope="session")
def rows(density):
    """Every pattern of gaps, from none in the first row to all in the last."""
    values = density.center + density.scale * np.random.default_rng(1).normal(size=(16, 4))
    rows = np.float32(np.where(np.arange(16)[:, None] >> np.arange(4) & 1, np.nan, values))
    rows.flags.writeable = False
    return rows
