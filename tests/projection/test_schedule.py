import functools
import itertools

import jax
import numpy as np
import pytest

import asx_jax as asx
from asx_jax.projection import _schedule, for_each_row
from tests.truth import hull_sq_distances, on_sphere

BASES, POINTS = on_sphere(0, 36, 5).reshape(3, 12, 5), on_sphere(1, 24, 5).reshape(3, 8, 5)


@pytest.mark.slow
def test_vmap_over_points_bases_or_both(schedule):
    def distance(bases, points):
        return asx.project(bases, points, schedule=schedule).sq_distance

    @jax.jit
    def mapped(bases, points):
        over_points = jax.vmap(distance, (None, 0))
        return jax.vmap(over_points, (0, None))(bases, points), jax.vmap(distance)(bases, points)

    expected = np.array([[hull_sq_distances(b, y) for y in POINTS] for b in BASES])
    every_pair, in_step = mapped(BASES, POINTS)
    np.testing.assert_allclose(every_pair, expected, atol=2e-6)
    np.testing.assert_allclose(in_step, expected[range(3), range(3)], atol=2e-6)


@pytest.mark.slow
def test_batched_blocks_cover_every_row(monkeypatch):
    monkeypatch.setattr(_schedule, "_LARGEST_BLOCK", 5)
    points = POINTS.reshape(-1, 5)[:23]
    code = jax.jit(functools.partial(asx.project, schedule="batched"))(BASES[0], points)
    np.testing.assert_allclose(code.sq_distance, hull_sq_distances(BASES[0], points), atol=2e-6)


@pytest.mark.slow
def test_outgrown_rows_are_resumed_in_several_blocks(monkeypatch):
    monkeypatch.setattr(_schedule, "_TILE", 4)
    bases = on_sphere(2, 60, 30)
    points = on_sphere(3, 31, 30) * np.float32(np.where(np.arange(31) % 3, 0.1, 9))[:, None]
    code = jax.jit(functools.partial(asx.project, schedule="batched"))(bases, points)
    assert (np.count_nonzero(code.weights, axis=1) > 16).sum() == 20
    np.testing.assert_allclose(code.sq_distance, hull_sq_distances(bases, points), 1e-6, 2e-6)


def test_the_cpu_gets_one_kernel_even_under_vmap():
    text = jax.jit(jax.vmap(asx.project)).lower(BASES, POINTS).as_text()
    assert "xla_cpu_small_call" in text


@pytest.mark.slow
def test_the_same_answer_without_the_kernel_hint(monkeypatch):
    monkeypatch.setattr(_schedule, "_HOMES_OF_HINT", ("jax.no_such_module", "jax.numpy"))
    points = POINTS[0, :7]  # a shape that no other test has traced
    lowered = jax.jit(asx.project).lower(BASES[0], points)
    assert "xla_cpu_small_call" not in lowered.as_text()
    code = lowered.compile()(BASES[0], points)
    np.testing.assert_allclose(code.sq_distance, hull_sq_distances(BASES[0], points), atol=2e-6)


def test_the_accelerators_schedule_is_traced_only_for_an_accelerator():
    seen = []

    def double(ops, _, row):
        seen.append(type(ops).__name__)
        return 2 * row

    f = jax.jit(lambda rows: for_each_row(double, (), rows, schedule="auto", footprint=1))
    np.testing.assert_array_equal(f(POINTS), 2 * POINTS)
    assert seen == ["Sequential"]
    jax.export.export(f, platforms=["tpu"])(POINTS)
    assert seen == ["Sequential", "Batched"]


def test_a_kernel_may_be_given_constants_that_it_does_not_read():
    bases = np.float32([[1, 0], [0, 1], [-1, 0], [0, -1]])  # whose centre is a constant of zeros
    code = jax.jit(lambda point: asx.project(bases, point))(np.float32([1, 1]))
    assert code.sq_distance == pytest.approx(0.5)


def test_the_accelerator_loop_neither_gathers_nor_scatters(monkeypatch):
    # Picking the few rows for a later stage does gather, once and outside the solver's loop.
    monkeypatch.setattr(_schedule, "_resumed", lambda f, rows, found, _: f(rows, found.result))
    bases, points = on_sphere(2, 100, 12), on_sphere(3, 256, 12)
    gradient = jax.grad(lambda *arrays: (asx.project(*arrays).weights ** 2).sum(), (0, 1))
    text = jax.export.export(jax.jit(gradient), platforms=["tpu"])(bases, points).mlir_module()
    assert "stablehlo.while" in text
    assert "stablehlo.gather" not in text
    assert "stablehlo.scatter" not in text


@pytest.mark.slow
def test_nested_vmaps_add_rows_or_groups_in_any_order(schedule):
    def run(shared, rows):
        return for_each_row(lambda _, a, b: a - 2 * b, shared, rows, schedule=schedule, footprint=1)

    shared, rows = BASES[:2, :3], np.stack([POINTS, -POINTS])
    for outer, inner in itertools.product([(0, 0), (0, None), (None, 0)], repeat=2):
        given = [
            array[tuple(0 if axis is None else slice(None) for axis in axes)]
            for array, *axes in zip((shared, rows), outer, inner, strict=True)
        ]
        expected = jax.vmap(jax.vmap(lambda a, b: a - 2 * b, inner), outer)(*given)
        found = jax.jit(jax.vmap(jax.vmap(run, inner), outer))(*given)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_tpu_gets_smaller_blocks_with_the_rows_along_its_lanes(monkeypatch):
    monkeypatch.setattr(_schedule, "_TPU_BLOCK_FLOATS", 1100)  # seven rows' worth
    traced = jax.jit(functools.partial(asx.project, BASES[0])).trace(on_sphere(4, 21, 5))

    def loops(platform):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        return "".join(line for line in text.splitlines() if "stablehlo.while" in line)

    assert "tensor<8x8x21xf32>" in loops("cuda")
    assert "tensor<8x8x7xf32>" in loops("tpu")
