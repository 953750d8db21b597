import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import asx_jax as asx
from tests.truth import finite_difference, hull_sq_distances, hull_weights, on_sphere, unit

KEY, POINTS = jax.random.key(0), on_sphere(0, 64, 5)


def codes_of(bases, points):
    return np.array([hull_weights(bases, point) for point in points])


def test_the_default_update_is_that_of_mairal_et_al():
    optimizer = asx.block_coordinate(forgetting=0)
    state = asx.init(KEY, POINTS, 6, optimizer=optimizer)
    bases, a, b = np.array(state.bases, np.float64), 0, 0
    for seed in range(3):
        batch = on_sphere(seed, 64, 5)
        codes = codes_of(bases, batch)
        a, b = a + codes.T @ codes, b + codes.T @ batch
        for j in range(6):
            moved = bases[j] + (b[j] - a[j] @ bases) / a[j, j]
            bases[j] = moved / max(1, np.linalg.norm(moved))
        state, _ = asx.train_step(state, batch, optimizer=optimizer)
        np.testing.assert_allclose(state.bases, bases, atol=1e-4)


def test_another_optimizer_gets_the_weighted_gradient():
    optimizer, weight = optax.sgd(0.1), np.arange(64.0) % 4
    state = asx.init(KEY, POINTS / 2, 6, optimizer=optimizer)
    stepped, info = asx.train_step(state, POINTS, optimizer=optimizer, sample_weight=weight)

    def loss(bases):
        return np.average(hull_sq_distances(bases, POINTS), weights=weight)

    bases, direction = np.float64(state.bases), np.random.default_rng(0).normal(size=(6, 5))
    slope = finite_difference(loss, [bases], [direction])
    np.testing.assert_allclose(info.loss, loss(bases), rtol=1e-5)
    np.testing.assert_allclose(np.sum((bases - stepped.bases) / 0.1 * direction), slope, atol=1e-4)


def test_seeding_finds_every_cluster_with_weight():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(5), [40, 10, 6, 4, 4])
    points = np.float32(np.eye(5)[cluster] + 1e-3 * rng.normal(size=(64, 5)))
    for seed in range(5):
        bases = asx.init(jax.random.key(seed), points, 6, sample_weight=cluster != 1).bases
        assert set(np.argmax(bases, axis=1).tolist()) == {0, 2, 3, 4}


def test_a_dead_basis_moves_to_the_worst_fitted_row():
    state = asx.init(KEY, POINTS, 6)
    points = unit(np.abs(POINTS) * np.float32([1, 1, 0, 0, 0]))  # a quarter circle
    bases = np.vstack(
        [points[np.argsort(points[:, 0])[[0, 15, 30, 45, 63]]], points.mean(axis=0)]
    )  # the last is inside
    assert codes_of(bases, points)[:, 5].max() < 1e-12
    state = dataclasses.replace(state, bases=jnp.asarray(bases))
    for _ in range(3):  # 64 rows a step, against a patience of 180
        before = state
        state, info = asx.train_step(state, points)
        assert info.redrawn == (state.step == 3)
    worst = np.argmax(hull_sq_distances(before.bases, points))
    np.testing.assert_allclose(state.bases[5], points[worst], atol=1e-6)


def test_a_short_batch_counts_for_its_rows_and_an_empty_one_for_nothing():
    state, _ = asx.train_step(asx.init(KEY, POINTS, 6), POINTS)
    short, _ = asx.train_step(state, POINTS[:1])
    padded, _ = asx.train_step(state, POINTS, sample_weight=np.arange(64) < 1)
    full, _ = asx.train_step(state, np.repeat(POINTS[:1], 64, axis=0))
    np.testing.assert_allclose(short.bases, padded.bases, atol=1e-6)
    assert np.abs(short.bases - state.bases).max() < np.abs(full.bases - state.bases).max()
    empty, _ = asx.train_step(state, POINTS, sample_weight=np.zeros(64))
    jax.tree.map(np.testing.assert_array_equal, empty, state)


def test_the_largest_weights_act_as_ones():
    huge, state = np.full(64, 1e38, np.float32), asx.init(KEY, POINTS, 6)
    np.testing.assert_array_equal(asx.init(KEY, POINTS, 6, sample_weight=huge).bases, state.bases)
    plain = heavy = state
    for _ in range(3):
        plain, _ = asx.train_step(plain, POINTS)
        heavy, _ = asx.train_step(heavy, POINTS, sample_weight=huge)
    np.testing.assert_allclose(heavy.bases, plain.bases, atol=1e-5)


def test_under_jit_a_bad_row_is_left_out_and_reported():
    state, spoiled = asx.init(KEY, POINTS, 6), POINTS.copy()
    spoiled[3, 1] = np.nan
    stepped, info = jax.jit(asx.train_step)(state, spoiled)
    expected, _ = asx.train_step(state, POINTS, sample_weight=np.arange(64) != 3)
    assert info.status == asx.Status.INVALID
    np.testing.assert_allclose(stepped.bases, expected.bases, atol=1e-5)


@pytest.mark.slow
def test_training_can_be_differentiated(x64):
    points, direction = np.float64(POINTS[:12]), np.random.default_rng(0).normal(size=(12, 5))
    start = asx.TrainState(
        bases := jnp.asarray(np.float64(on_sphere(1, 3, 5))),
        asx.block_coordinate().init(bases),
        jnp.zeros(3, jnp.int32),
        jnp.int32(0),
    )

    @jax.jit
    @jax.value_and_grad
    def last_loss(points):
        step = functools.partial(asx.train_step, batch=points)
        return jax.lax.scan(lambda state, _: step(state), start, length=3)[1].loss[-1]

    slope = finite_difference(lambda x: last_loss(x)[0], [points], [direction])
    np.testing.assert_allclose(np.sum(last_loss(points)[1] * direction), slope, rtol=1e-5)


def test_bad_arguments_are_named():
    state = asx.init(KEY, POINTS, 6)
    with pytest.raises(ValueError, match="key must be one key"):
        asx.init(0, POINTS, 6)
    with pytest.raises(ValueError, match="optimizer must be like"):
        asx.init(KEY, POINTS, 6, optimizer=optax.adam)
    with pytest.raises(ValueError, match="state must be a TrainState"):
        asx.train_step(state.bases, POINTS)
    with pytest.raises(ValueError, match="the one that init was given"):
        asx.train_step(state, POINTS, optimizer=optax.adam(0.1))
    with pytest.raises(ValueError, match="sample_weight is negative in row 2"):
        asx.train_step(state, POINTS, sample_weight=1.5 - np.arange(64))
    with pytest.raises(ValueError, match="forgetting must be"):
        asx.block_coordinate(forgetting=-1)
    with pytest.raises(ValueError, match="needs the curvature"):
        asx.block_coordinate().update(state.bases, state.opt_state, state.bases)
