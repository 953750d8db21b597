"""Every kind of optax transformation, through every call that takes one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import asx_jax as asx
from asx_jax.dictionary import apply_optimizer
from asx_jax.model import _checkpoint
from tests.truth import finite_difference, hull_sq_distances, on_sphere

KEY, POINTS = jax.random.key(0), on_sphere(0, 64, 5)
GENERAL = {
    "lbfgs": optax.lbfgs(),
    "backtracking": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)),
    "noisy_sgd": optax.noisy_sgd(0.5, eta=1e-5, key=0),
    "bfloat16 adam": optax.adam(0.02, mu_dtype=jnp.bfloat16),
    "MultiSteps": optax.MultiSteps(optax.adam(0.02), 2),
    "inject_hyperparams": optax.inject_hyperparams(optax.sgd)(optax.linear_schedule(1.0, 0.1, 50)),
    "plateau": optax.chain(optax.sgd(0.5), optax.contrib.reduce_on_plateau()),
    "polyak": optax.polyak_sgd(),
    "apply_if_finite": optax.apply_if_finite(optax.adafactor(0.05), 3),
}
AROUND_THE_DEFAULT = {
    "MultiSteps(default)": optax.MultiSteps(asx.block_coordinate(), 2),
    "its transformation": optax.MultiSteps(asx.block_coordinate(), 2).gradient_transformation(),
    "injected default": optax.inject_hyperparams(asx.block_coordinate)(forgetting=lambda t: t / 4),
    "chained default": optax.chain(optax.clip_by_global_norm(1.0), asx.block_coordinate()),
    "blocked default": asx.block_coordinate(forgetting=jnp.array(4.0), num_blocks=4),
}
ALL = GENERAL | AROUND_THE_DEFAULT


def cases(names, quick=()):
    """Each optimizer compiles the solver anew, so `make test` runs only the `quick` ones."""
    marked = [
        pytest.param(name, marks=() if name in quick else pytest.mark.slow)
        for name in sorted(names)
    ]
    return pytest.mark.parametrize("name", marked)


def loss(bases):
    return hull_sq_distances(bases, POINTS).mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_each_descends_a_quadratic_in_a_compiled_loop(name):
    target, start = POINTS[:6] / 2, jnp.asarray(POINTS[6:12] / 2)

    def value_fn(bases, curvature=None):
        return jnp.sum((bases - target) ** 2) / 2

    def step(_, carry):
        value, grad = jax.value_and_grad(value_fn)(carry[0])
        extra = {"value": value, "grad": grad, "value_fn": value_fn, "curvature": jnp.eye(6)}
        return apply_optimizer(ALL[name], *carry, **extra)

    bases, _ = jax.lax.fori_loop(0, 200, step, (start, ALL[name].init(start)))
    assert value_fn(np.asarray(bases)) < 0.02 * value_fn(np.asarray(start))


@cases(["lbfgs", "backtracking", "MultiSteps(default)"])
def test_train_step_trains(name):
    state = start = asx.init(KEY, POINTS, 6, optimizer=ALL[name])
    for _ in range(60):
        state, _ = asx.train_step(state, POINTS, optimizer=ALL[name], tangent=name != "lbfgs")
    assert loss(state.bases) < 0.8 * loss(start.bases)


@cases(ALL.keys() - {"backtracking", "polyak", "plateau", "its transformation", "chained default"})
@pytest.mark.exhaustive
def test_fit_bases_comes_near_the_default(name):
    def mean_loss(optimizer):  # the local minima are up to 12% apart, and rounding picks one
        fits = [asx.fit_bases(jax.random.key(k), POINTS, 6, optimizer=optimizer) for k in range(6)]
        assert all(info.status != asx.Status.INVALID for _, info in fits)
        return np.mean([loss(bases) for bases, _ in fits])

    assert mean_loss(ALL[name]) < 1.05 * mean_loss(None)


@cases(["lbfgs", "noisy_sgd", "bfloat16 adam", "MultiSteps(default)"])
def test_fit_resumes_from_a_checkpoint(name, tmp_path, monkeypatch):
    def fit(**options):
        return asx.fit(KEY, POINTS, 6, "normalize", prune=False, optimizer=ALL[name], **options)

    def save_and_interrupt(*arguments, save=_checkpoint.Checkpoint.save):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(_checkpoint.Checkpoint, "save", save_and_interrupt)
        fit(checkpoint=tmp_path / "run")
    resumed = fit(checkpoint=tmp_path / "run")
    jax.tree.map(np.testing.assert_array_equal, resumed, fit())
    assert loss(resumed.complex.bases) < 1.1 * loss(asx.fit_bases(KEY, POINTS, 6)[0])


@cases(["waits", "MultiSteps"], quick=["waits"])
def test_steps_with_no_update_are_no_sign_of_convergence(name):
    optimizer = {"waits": optax.set_to_zero(), "MultiSteps": optax.MultiSteps(optax.adam(0.02), 64)}
    bases, info = asx.fit_bases(KEY, POINTS, 6, optimizer=optimizer[name])
    assert not info.converged or loss(bases) < 1.1 * loss(asx.fit_bases(KEY, POINTS, 6)[0])
    assert info.num_steps > 1000


def test_bases_at_an_exact_minimum_have_converged():
    _, info = asx.fit_bases(KEY, np.tile(np.eye(1, 5, dtype="f4"), (64, 1)), 6)
    assert info.converged


def test_the_default_pickles_and_equal_settings_compile_once(compilations):
    state = asx.init(KEY, POINTS, 6)
    expected, _ = asx.train_step(state, POINTS)
    pickled = pickle.loads(pickle.dumps(asx.block_coordinate()))
    for optimizer in (pickled, asx.block_coordinate(forgetting=np.array(16))):
        with compilations() as seen:
            stepped, _ = asx.train_step(state, POINTS, optimizer=optimizer)
        assert seen == []
        np.testing.assert_array_equal(stepped.bases, expected.bases)


@pytest.mark.slow
@pytest.mark.parametrize("make", [optax.sgd, lambda x: asx.block_coordinate(forgetting=x)])
def test_a_traced_setting_has_a_derivative_and_does_not_leak(make, x64):
    points = np.float64(POINTS)
    start = asx.init(KEY, points, 6, optimizer=make(0.5))

    @jax.jit
    @jax.value_and_grad
    def last_loss(setting):
        def step(state, _):
            return asx.train_step(state, points, optimizer=make(setting))

        return jax.lax.scan(step, start, length=3)[1].loss[-1]

    with jax.checking_leaks():
        _, slope = last_loss(np.float64(0.5))
    expected = finite_difference(lambda x: last_loss(x)[0], [np.float64(0.5)], [1.0])
    np.testing.assert_allclose(slope, expected, rtol=1e-4)


@pytest.mark.parametrize("num_blocks", [1, 3])
def test_a_blocked_sweep_descends_to_the_constrained_minimum(num_blocks):
    rng = np.random.default_rng(0)
    codes = np.float32(rng.dirichlet(np.full(7, 0.3), 64))
    optimizer = asx.block_coordinate(num_blocks=num_blocks)
    update, bases, errors = jax.jit(optimizer.update), on_sphere(1, 7, 5), []
    points = codes @ (on_sphere(2, 7, 5) * np.float32([[0.5], [2]] * 4)[:7])
    fresh = optimizer.init(bases)
    for _ in range(100):
        residual = codes @ bases - points
        errors.append(np.sum(residual**2))
        gradient = codes.T @ residual
        bases = bases + np.asarray(update(gradient, fresh, bases, curvature=codes.T @ codes)[0])
    assert np.diff(errors).max() < 1e-5
    moved = bases - gradient
    projected = moved / np.maximum(np.linalg.norm(moved, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(projected, bases, atol=1e-4)


def test_lookahead_is_refused_with_the_reason():
    optimizer = optax.lookahead(optax.sgd(0.1), 5, 0.5)
    with pytest.raises(ValueError, match="two copies of the bases"):
        asx.fit_bases(jax.random.key(0), np.eye(3), 2, optimizer=optimizer)
