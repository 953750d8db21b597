"""The public calls under JAX's switches, each against its own plain result."""

import os
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
from flax import nnx

import asx_jax as asx
from tests.truth import on_sphere

pytestmark = pytest.mark.slow

BASES, POINTS = on_sphere(0, 24, 6), on_sphere(1, 3, 6)


def arguments(device=None):
    complex = asx.SimplexComplex.from_simplices(BASES, [range(5), (5, 6, 7), (8,)])
    zeros = np.zeros(3, np.float32)
    model = asx.Model(asx.fit_sphere(BASES), complex, zeros, zeros)
    return jax.device_put((model, POINTS, jax.random.key(0)), device)


CALLS = {
    "to_sphere": lambda model, points, key: asx.to_sphere(model.sphere, points),
    "from_sphere": lambda model, points, key: asx.from_sphere(model.sphere, points),
    "project": lambda model, points, key: asx.project(model.complex.bases, points),
    "nearest": lambda model, points, key: asx.nearest(model.complex, points),
    "reconstruct": lambda model, points, key: asx.reconstruct(model, points),
    "sample": lambda model, points, key: asx.sample(key, model, 3),
    "fit_sphere": lambda model, points, key: asx.fit_sphere(points),
    "activate": lambda model, points, key: asx.activate(model.complex.bases, points),
    "data_complex": lambda model, points, key: asx.data_complex(model),
}


@pytest.mark.parametrize("name", CALLS)
def test_with_jit_disabled(name):
    given = arguments()
    with jax.disable_jit():
        found = CALLS[name](*given)
    chex.assert_trees_all_close(found, CALLS[name](*given), atol=1e-5)


@pytest.mark.parametrize("name", CALLS)
def test_with_transfers_disallowed(name):
    given = arguments()
    with jax.transfer_guard("disallow"):
        found = CALLS[name](*given)
    chex.assert_trees_all_equal(found, CALLS[name](*given))


def test_a_flax_parameter_serves_as_bases():
    class Hull(nnx.Module):
        def __init__(self):
            self.bases = nnx.Param(jax.device_put(BASES))

    found = nnx.grad(lambda hull: asx.project(hull.bases, POINTS).sq_distance.sum())(Hull())
    code = jax.device_get(asx.project(BASES, POINTS))
    weights = np.einsum("nk,nkp->np", code.weights, np.eye(24)[code.indices])
    expected = 2 * weights.T @ (weights @ BASES - POINTS)
    np.testing.assert_allclose(found["bases"][...], expected, atol=1e-5)


ON_DEVICES = """
from tests.runtime.test_public_calls import *
from tests.truth import hull_weights, simplices_of

second = jax.devices()[1]
for name in ("project", "sample", "fit_sphere", "data_complex"):
    found = CALLS[name](*arguments(second))
    assert all(leaf.devices() == {second} for leaf in jax.tree.leaves(found)), name

model, points, _ = arguments()
distance = lambda point: asx.nearest(model.complex, point).sq_distance
corners = [BASES[list(simplex)] for simplex in simplices_of(model.complex)]
offsets = [[hull_weights(c, y) @ c - y for c in corners] for y in POINTS]
offsets = np.array([min(each, key=np.linalg.norm) for each in offsets])
with jax.set_mesh(jax.make_mesh((2,), ("rows",))):
    assert np.allclose(jax.vmap(distance)(points), np.sum(offsets**2, axis=1), atol=1e-6)
    assert np.allclose(jax.grad(distance)(POINTS[0]), -2 * offsets[0], atol=1e-5)
"""


@pytest.mark.exhaustive
def test_results_stay_on_their_device_and_a_mesh_needs_no_jit():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", ON_DEVICES], env=environment, check=True)
