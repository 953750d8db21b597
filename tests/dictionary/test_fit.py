import jax
import numpy as np
import optax
import pytest

import asx_jax as asx
from asx_jax.dictionary import _fit
from tests.truth import hull_sq_distances, on_sphere, unit

KEY = jax.random.key(0)
ANGLES = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
CIRCLE = np.float32(np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]))  # sorted, on purpose
HEXAGON_LOSS = np.mean((np.cos(np.linspace(-1, 1, 999) * np.pi / 6) - np.cos(np.pi / 6)) ** 2)


def loss(bases, points=CIRCLE[::5]):
    return hull_sq_distances(bases, points).mean()


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.02)])
def test_a_circle_gets_a_regular_polygon(optimizer):
    bases, info = asx.fit_bases(KEY, CIRCLE, 6, optimizer=optimizer)
    assert np.linalg.norm(bases, axis=1).max() <= 1 + 1e-6
    assert loss(bases) < 1.02 * HEXAGON_LOSS
    assert info.converged
    assert info.status == asx.Status.OPTIMAL
    assert info.losses[0] > info.losses[info.num_steps - 1] == info.losses[-1]


def test_weights_decide_where_the_bases_go():
    bases, _ = asx.fit_bases(KEY, CIRCLE, 6, sample_weight=np.pi / 2 > ANGLES)
    assert np.min(bases) > -0.01


def test_the_key_decides_the_result_and_nothing_compiles_twice(compilations):
    first, _ = asx.fit_bases(KEY, CIRCLE, 6)
    other_key = jax.random.key(1)
    with compilations() as seen:
        np.testing.assert_array_equal(asx.fit_bases(KEY, CIRCLE, 6)[0], first)
        other, _ = asx.fit_bases(other_key, CIRCLE[:777], 6, radius=0.5, tolerance=0.1)
    assert seen == []
    assert not np.array_equal(other, first)


def test_only_noisy_batches_widen_the_tolerance_and_by_at_most_five():
    def allowed(noise):
        losses = np.float32(0.1 + noise * (-1) ** np.arange(64))
        state = asx.TrainState(None, None, None, np.int32(64))
        run = _fit.Run(state, None, losses, np.float32(0.1), False, False)
        return jax.jit(_fit._negligible_change)(run, _fit.Controls(1, 1.0, 0.002, -np.inf))

    found = [allowed(noise) for noise in (0, 0.003, 0.05)]
    np.testing.assert_allclose(found, [0.0002, 0.003 / 32**0.5, 0.001], rtol=1e-3)


def test_without_a_tolerance_it_takes_every_step():
    _, info = asx.fit_bases(KEY, CIRCLE, 6, tolerance=0)
    assert (info.num_steps, info.converged) == (len(info.losses), False)
    assert info.status == asx.Status.STEP_LIMIT


@pytest.mark.slow
def test_under_jit_and_vmap_each_fit_is_its_own():
    stack = np.stack([CIRCLE, unit(np.abs(CIRCLE)), CIRCLE])
    stack[2, 5] = np.nan
    fit = jax.jit(jax.vmap(lambda points: asx.fit_bases(KEY, points, 6)))
    bases, info = jax.device_get(fit(stack))
    assert info.status.tolist() == [asx.Status.OPTIMAL, asx.Status.OPTIMAL, asx.Status.INVALID]
    assert max(loss(bases[0]), loss(bases[2])) < 1.02 * HEXAGON_LOSS
    assert loss(bases[1], stack[1, ::5]) < 0.02 * HEXAGON_LOSS  # at best (18 / 60) ** 4 of it


def test_fewer_distinct_points_than_bases_are_fitted_exactly():
    points = CIRCLE[np.arange(1000) % 3 * 300]
    bases, info = asx.fit_bases(KEY, points, 6)
    assert loss(bases, points[:3]) < 1e-10
    assert info.converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": CIRCLE[:0]}, "points has no rows"),
        ({"points": np.where(ANGLES[:, None] > 1, np.inf, CIRCLE)}, "points .* row 160"),
        ({"num_bases": 0}, "num_bases must be at least 1"),
        ({"sample_weight": np.zeros(1000)}, "sample_weight is zero for every row"),
        ({"sample_weight": np.ones(3)}, r"sample_weight must have shape \(1000,\)"),
        ({"num_starts": 0}, "num_starts must be at least 1"),
        ({"tolerance": -1.0}, "tolerance must be finite and zero or more"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        asx.fit_bases(**{"key": KEY, "points": CIRCLE, "num_bases": 6, **change})


@pytest.mark.slow
def test_several_starts_begin_with_the_single_one_and_keep_the_best():
    points, gains = on_sphere(0, 200, 3), []
    for key in jax.random.split(KEY, 4):
        one, _ = asx.fit_bases(key, points, 6)
        best, info = asx.fit_bases(key, points, 6, num_starts=5)
        gains.append(1 - loss(best, points) / loss(one, points))
        assert info.converged
        np.testing.assert_allclose(info.losses[-1], loss(best, points), rtol=1e-3)
    assert min(gains) > -1e-3
    assert max(gains) > 0.01
