"""Checks that need several devices. `test_parallel.py` runs them in a process that has four."""

import functools
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import asx_jax as asx
from tests.parallel.problem import DATA, KEY, NUM_BASES, POINTS, held_out_loss
from tests.truth import distance_table, hull_sq_distances

ROWS, BASES = PartitionSpec("rows"), POINTS[::250]
COMPLEX = asx.SimplexComplex.from_simplices(BASES, np.arange(16).reshape(4, 4))


@pytest.fixture(scope="module", params=[AxisType.Auto, AxisType.Explicit], ids=str)
def mesh(request):
    return jax.make_mesh((4,), ("rows",), (request.param,))


def by_row(mesh, array):
    return jax.device_put(array, NamedSharding(mesh, ROWS))


def collectives(compiled):
    """The name of each operation that crosses devices, with the shapes of its results."""
    names = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    found = re.findall(rf"= (.*) ({names})(?:-start)?\(", compiled.as_text())
    return [(name, shape) for shapes, name in found for shape in re.findall(r"\[(.*?)\]", shapes)]


@functools.cache
def one_device_loss():
    return held_out_loss(asx.fit_bases(KEY, POINTS, NUM_BASES)[0])


def test_project_and_nearest_keep_rows_where_they_are(mesh):
    def both(points):
        return asx.project(BASES, points).sq_distance, asx.nearest(COMPLEX, points).sq_distance

    points = POINTS[:64]
    expected = hull_sq_distances(BASES, points), distance_table(COMPLEX, points).min(axis=0)
    with jax.set_mesh(mesh):
        compiled = jax.jit(both).lower(by_row(mesh, points)).compile()
        uneven = both(points[:61])
    assert collectives(compiled) == []
    for results in (compiled(by_row(mesh, points)), both(by_row(mesh, points))):
        np.testing.assert_allclose(results, expected, atol=2e-6)
        assert all(result.sharding.shard_shape((64,)) == (16,) for result in results)
    np.testing.assert_allclose(uneven, np.array(expected)[:, :61], atol=2e-6)


def test_gradients_cross_devices(mesh):
    gradient = jax.jit(jax.grad(lambda bases, points: asx.project(bases, points).sq_distance.sum()))
    code = jax.device_get(asx.project(BASES, POINTS[:64]))
    residual = np.einsum("nk,nkd->nd", code.weights, BASES[code.indices]) - POINTS[:64]
    expected = np.zeros_like(BASES)
    np.add.at(expected, code.indices, 2 * code.weights[:, :, None] * residual[:, None])
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(gradient(BASES, by_row(mesh, POINTS[:64])), expected, atol=1e-4)


def test_training_shares_only_statistics_and_reaches_the_same_loss(mesh):
    points = by_row(mesh, POINTS)
    with jax.set_mesh(mesh):
        compiled = jax.jit(lambda x: asx.fit_bases(KEY, x, NUM_BASES)).lower(points).compile()
    p, d = NUM_BASES, POINTS.shape[1]
    allowed = {"", "4", f"{d}", f"{p},{d}", f"{p},{p}"}  # sums, and one row for a seed or a redraw
    assert {name for name, _ in collectives(compiled)} == {"all-reduce"}
    assert {shape for _, shape in collectives(compiled)} <= allowed
    assert held_out_loss(compiled(points)[0]) == pytest.approx(one_device_loss(), rel=0.02)


def test_host_rows_that_do_not_divide_evenly(mesh):
    with jax.set_mesh(mesh):
        bases, _ = asx.fit_bases(KEY, POINTS[:-1], NUM_BASES)
    assert len(bases.sharding.device_set) == 4
    assert held_out_loss(bases) == pytest.approx(one_device_loss(), rel=0.02)


def test_fit_on_a_sharded_array_and_on_host_rows(mesh):
    with jax.set_mesh(mesh):
        models = [asx.fit(KEY, DATA[:-1], NUM_BASES, "normalize")]
    models.append(asx.fit(KEY, by_row(mesh, DATA), NUM_BASES, "normalize"))
    for model in models:
        assert held_out_loss(model.complex.bases) == pytest.approx(one_device_loss(), rel=0.02)
        assert np.sum(model.complex.probability) == pytest.approx(1)


def test_a_step_inside_the_callers_shard_map():
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Auto,))
    state, batch = asx.init(KEY, POINTS, NUM_BASES), POINTS[::16][:248]
    step = jax.shard_map(
        functools.partial(asx.train_step, axis_name="rows"),
        mesh=mesh,
        in_specs=(PartitionSpec(), ROWS),
        out_specs=PartitionSpec(),
    )
    expected, _ = asx.train_step(state, batch)
    np.testing.assert_allclose(jax.jit(step)(state, batch)[0].bases, expected.bases, atol=1e-4)


def test_the_sphere_map_of_sharded_rows_is_that_of_them_all(mesh):
    weight = np.float32(np.arange(len(DATA)) // 1000)
    sphere = asx.fit_sphere(by_row(mesh, DATA), "stereographic", sample_weight=by_row(mesh, weight))
    mean = np.average(DATA, 0, weight)
    np.testing.assert_allclose(sphere.center, mean, atol=1e-5)
    variance = np.average(((DATA - mean) ** 2).sum(axis=1), weights=weight)
    np.testing.assert_allclose(sphere.scale, np.sqrt(variance), rtol=1e-5)


def test_a_fit_stays_on_the_device_of_its_data():
    device = jax.devices()[1]
    data = jax.device_put(DATA, device)
    model = asx.fit(KEY, data, NUM_BASES, "normalize")
    results = (model, asx.reconstruct(model, data), asx.sample(KEY, model, 5))
    assert all(leaf.devices() == {device} for leaf in jax.tree.leaves(results))
