"""Each entry point of the core, and its gradient, as a TPU and a GPU would get it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import asx_jax as asx
from tests.truth import on_sphere

KEY, BASES, POINTS = jax.random.key(0), on_sphere(0, 40, 20), on_sphere(1, 300, 20)


def on(bases):
    faces = asx.SimplexComplex.from_simplices(BASES, np.arange(40).reshape(10, 4))
    return dataclasses.replace(faces, bases=bases)


def spheres(bases, points):
    maps = [asx.fit_sphere(bases, kind) for kind in ("center", "normalize", "stereographic")]
    return [asx.from_sphere(sphere, *asx.to_sphere(sphere, points)) for sphere in maps]


def step(bases, points, optimizer=None):
    return asx.train_step(asx.init(KEY, bases, 8, optimizer=optimizer), points, optimizer=optimizer)


def reconstruct(bases, points):
    zeros = jnp.zeros(10, jnp.float32)
    return asx.reconstruct(asx.Model(asx.fit_sphere(points), on(bases), zeros, zeros), points)


DIFFERENTIABLE = {
    "spheres": spheres,
    "project": asx.project,
    "train_step": step,
    "train_step with adam": functools.partial(step, optimizer=optax.adam(0.1)),
    "activate": asx.activate,
    "nearest": lambda bases, points: asx.nearest(on(bases), points),
    "prune": lambda bases, points: asx.prune(on(bases), points, max_points=128, max_candidates=8),
    "reconstruct": reconstruct,
}
QUICK, SLOW = ("spheres", "train_step", "nearest", "prune"), pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "x64"),
    [(name, False) for name in QUICK]
    + [pytest.param(name, False, marks=SLOW) for name in DIFFERENTIABLE if name not in QUICK]
    + [pytest.param(name, True, marks=SLOW) for name in ("spheres", "prune", "reconstruct")],
)
def test_an_entry_point_and_its_gradient(check_export, name, x64):
    def total(bases, points):
        result = DIFFERENTIABLE[name](bases, points)
        floats = [leaf for leaf in jax.tree.leaves(result) if leaf.dtype == np.float32]
        return sum(leaf.sum() for leaf in floats), result

    with jax.enable_x64(x64):
        check_export(jax.grad(total, (0, 1), has_aux=True), BASES, POINTS)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_fit_bases(check_export, x64):
    with jax.enable_x64(x64):
        check_export(lambda points: asx.fit_bases(KEY, points, 8), POINTS)


@pytest.mark.slow
def test_a_code_is_serialised_for_any_number_of_rows():
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 3"), np.float32)
    each = jax.jit(jax.vmap(functools.partial(asx.project, np.eye(3, dtype=np.float32))))
    program = jax.export.deserialize(jax.export.export(each)(rows).serialize())
    code = program.call(np.float32([[2, 0, 0], [1, 1, 1]]))
    assert isinstance(code, asx.Code)
    np.testing.assert_allclose(code.sq_distance, [1, 4 / 3], rtol=1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x @ x.T,
        lambda x: jax.pure_callback(np.sin, jax.typeof(x), x),
        lambda x: asx.project(x, x, schedule="sequential"),
    ],
    ids=["default precision", "host callback", "CPU hint"],
)
def test_the_check_itself_finds_faults(check_export, f):
    with pytest.raises((AssertionError, ValueError), match="tpu"):
        check_export(f, BASES[:3, :2])
