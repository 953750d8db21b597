import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import asx_jax as asx
from asx_jax import Status, pose
from tests.pose.truth import in_float64


def inputs(prior, points, camera, rows):
    """All that has a derivative. Joint 3 is NaN and joint 5 has confidence 0."""
    points = np.where((np.arange(17) == 3)[:, None], np.nan, points[:rows])
    confidence = np.where(np.arange(17) == 5, 0, np.linspace(0.5, 1.5, 17)).astype(np.float32)
    tuned = {"bases": prior.bases, "mean": prior.mean, "factor": prior.factor}
    given = {"points2d": points, "camera": camera, "confidence": confidence}
    return jax.tree.map(np.asarray, given | tuned | {"noise": np.float32(2.5)})


def outputs(prior, **options):
    """The objective, and a projection each of the pose and of the other results."""

    def f(values):
        values = dict(values)
        tuned = {name: values.pop(name) for name in ("bases", "mean", "factor")}
        fit = pose.lift(prior.replace(**tuned), **values, **options)
        rest = fit.translation.sum() + fit.camera.sum() + jnp.sum(getattr(fit, "covariance", 0))
        mixed = jnp.sum(fit.pose.ravel() * jnp.cos(jnp.arange(fit.pose.size, dtype=fit.pose.dtype)))
        return jnp.stack([fit.objective.sum(), mixed, rest])

    return f


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("rows", "options"),
    [
        pytest.param(4, {"shortlist": 4}, id="posterior"),
        pytest.param(2, {"method": "simplex"}, id="simplex", marks=pytest.mark.exhaustive),
        pytest.param(
            1,
            {"robust": True, "num_starts": 6},
            id="robust with no camera",
            marks=pytest.mark.exhaustive,
        ),
    ],
)
@pytest.mark.slow
def test_gradients_against_finite_differences(prior, points, camera, rows, options):
    values = in_float64(inputs(prior, points, camera, rows))
    if "num_starts" in options:
        del values["camera"]
    f = outputs(in_float64(prior), **options)

    @jax.jit
    def value_and_gradient(values, output):
        value, pull_back = jax.vjp(f, values)
        return value, pull_back(output)[0]

    rng = np.random.default_rng(0)
    for hide_more in [False, True] if rows == 4 else [False]:  # four rows can share their view
        values["points2d"][0, 9] = np.nan if hide_more else values["points2d"][0, 9]
        gradients = [jax.device_get(value_and_gradient(values, one)[1]) for one in np.eye(3)]
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
        for name, value in values.items():
            step = 1e-7 * rng.normal(size=value.shape) * np.nan_to_num(value)
            moved = [values | {name: np.asarray(value + sign * step)} for sign in (1, -1)]
            up, down = (np.asarray(value_and_gradient(x, np.zeros(3))[0]) for x in moved)
            found = [2 * np.sum(gradient[name] * step) for gradient in gradients]
            np.testing.assert_allclose(found, up - down, rtol=1e-3, atol=1e-8, err_msg=name)
        for gradient in gradients:
            assert not gradient["points2d"][:, [3, 5]].any()
            assert not gradient["confidence"][[3, 5]].any()
        assert np.abs(gradients[1]["bases"]).max() > 1


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_forward_mode_and_second_order(prior, points, camera):
    prior, points, camera = in_float64((prior, points[:4], camera))
    direction = np.random.default_rng(0).normal(size=(2, 3))
    gradient = jax.grad(lambda camera: pose.objective(prior, points, camera).sum())
    both = jax.jit(lambda camera: jax.jvp(gradient, (camera,), (direction,)))
    up, down = (np.asarray(both(camera + step * direction)[0]) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(both(camera)[1], (up - down) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("method", ["posterior", "simplex"])
@pytest.mark.slow
def test_bad_rows_leave_the_other_rows_gradients_alone(prior, points, camera, method):
    def total(bases, points, cameras):
        fit = pose.lift(prior.replace(bases=bases), points, cameras, method=method)
        return fit.objective[4:].sum() + fit.pose[4:].sum(), fit.status

    gradient = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))
    points, cameras = points[:6].copy(), np.tile(camera, (6, 1, 1))
    expected, _ = jax.device_get(gradient(prior.bases, points, cameras))
    points[0, 0], points[1], cameras[2], cameras[3] = np.inf, np.nan, np.nan, 0
    gradients, status = gradient(prior.bases, points, cameras)
    assert status.tolist() == [Status.INVALID, Status.DEGENERATE] * 2 + [Status.OPTIMAL] * 2
    for found, wanted in zip(gradients, expected, strict=True):
        np.testing.assert_allclose(found, wanted, equal_nan=False)


@pytest.mark.slow
def test_an_image_on_a_line_leaves_another_rows_gradient_alone(prior, points):
    def second(bases, points):
        return jnp.sum(pose.lift(prior.replace(bases=bases), points, num_starts=2).pose[1] ** 2)

    gradient, points = jax.jit(jax.grad(second, (0, 1))), points[:2].copy()
    expected = gradient(prior.bases, points)
    points[0] = np.nan
    points[0, [0, 7, 8, 9]] = [[100, 0], [100, 50], [100, 100], [100, 125]]
    for found, wanted in zip(gradient(prior.bases, points), expected, strict=True):
        np.testing.assert_allclose(found, wanted, equal_nan=False)


@pytest.mark.slow
def test_adam_on_every_float_leaf_leaves_a_prior_that_saves(prior, poses, points, camera, tmp_path):
    def loss(prior):
        return jnp.mean((pose.lift(prior, points[0], camera).pose - poses[0]) ** 2)

    @jax.jit
    def step(prior, floats, state):
        whole = lambda floats: jax.tree.map(lambda x, y: x if y is None else y, prior, floats)  # noqa: E731
        updates, state = adam.update(jax.grad(lambda x: loss(whole(x)))(floats), state)
        floats = optax.apply_updates(floats, updates)
        return whole(floats), floats, state

    adam, floats = optax.adam(0.02), jax.tree.map(lambda x: x if x.dtype == "f4" else None, prior)
    tuned, state = prior, adam.init(floats)
    for _ in range(20):
        tuned, floats, state = step(tuned, floats, state)
    assert tuned.model.complex.probability.min() < 0
    asx.save(tmp_path / "tuned.asx", tuned)
    saved = asx.load(tmp_path / "tuned.asx")
    probability = np.asarray(saved.model.complex.probability)
    assert probability.min() > 0
    assert probability.sum() == pytest.approx(1)
    np.testing.assert_allclose(loss(saved), loss(tuned), rtol=1e-3)
    assert loss(saved) < loss(prior)


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"method": "simplex"}, marks=pytest.mark.exhaustive), {"robust": True}],
    ids=str,
)
@pytest.mark.slow
def test_lifting_and_its_gradient_export(prior, points, camera, check_export, options):
    values, f = inputs(prior, points, camera, 2 if options else 40), outputs(prior, **options)
    if "robust" in options:
        del values["camera"]
    check_export(jax.value_and_grad(lambda values: f(values).sum()), values)


def test_an_export_has_the_blocks_of_its_platform(prior, points, camera):
    lift, cameras = jax.jit(lambda *given: pose.lift(*given).pose), np.tile(camera, (40, 1, 1))
    for platform in ("cpu", "tpu"):
        text = jax.export.export(lift, platforms=[platform])(prior, points, cameras).mlir_module()
        assert ("tensor<40x10x34x34xf32>" in text) == (platform == "tpu")


@pytest.mark.slow
def test_drawing_and_its_gradient_export(prior, points, camera, check_export):
    draw = jax.value_and_grad(lambda x, key: pose.sample(key, prior, x, camera, 3).sum())
    check_export(draw, points, jax.random.key(0))
