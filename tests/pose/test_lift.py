import functools

import jax
import numpy as np
import pytest

from asx_jax import Status, pose
from tests.pose import truth

METHODS = ("posterior", "simplex")
FULL = np.ones(17, np.float32)


@pytest.fixture(scope="module")
def mixed(points, camera):
    """Rows with missing joints, confidences and cameras of their own."""
    rng = np.random.default_rng(1)
    points, cameras = points[:16].copy(), np.tile(camera, (16, 1, 1))
    confidence = np.tile(FULL, (16, 1))
    points[:6, [0, 13], 1] = np.nan
    confidence[:6] = rng.uniform(0.1, 2, 17)
    confidence[12:, 3] = 0, np.nan, 0.5, 4
    points[12, 3] = 1e6
    cameras[14:] += rng.normal(0, 0.02, (2, 2, 3))  # any linear camera will do
    order = rng.permutation(16)
    return points[order], cameras[order], confidence[order]


@pytest.mark.parametrize("noise", [2.5, 0.0])
def test_the_posterior_against_scipy(prior, mixed, noise):
    points, cameras, confidence = mixed
    fit = jax.device_get(pose.lift(prior, points, cameras, confidence=confidence, noise=noise))
    slack = 1 if noise else 30  # with no noise, float32 keeps fewer digits
    for row, arguments in enumerate(zip(*mixed, strict=True)):
        mean, covariance, objective, best = truth.posterior(prior, *arguments, noise)
        np.testing.assert_allclose(fit.pose[row], mean, atol=0.05 * slack)
        np.testing.assert_allclose(fit.covariance[row], covariance, rtol=3e-3 * slack, atol=slack)
        assert fit.objective[row] == pytest.approx(objective, abs=0.01 * slack)
        assert fit.simplex[row] == best
    assert not fit.status.any()


@pytest.mark.slow
def test_the_simplex_rule_against_brute_force(prior, mixed):
    points, cameras, confidence = mixed
    fit = pose.lift(prior, points, cameras, method="simplex", confidence=confidence)
    for row, arguments in enumerate(zip(*mixed, strict=True)):
        objective, expected = truth.best_on_any_simplex(prior, *arguments)
        assert np.asarray(fit.objective)[row] == pytest.approx(objective, rel=1e-4)
        np.testing.assert_allclose(np.asarray(fit.pose)[row], expected, atol=0.5)
    miss = np.nan_to_num(pose.to_image(fit.pose, fit.camera, fit.translation) - points)
    weighted = np.einsum("nj,nji->n", fit.confidence, miss**2)
    np.testing.assert_allclose(weighted, fit.objective, rtol=1e-3)


@pytest.mark.slow
def test_the_posterior_beats_the_simplex_rule(prior, poses, points, camera):
    fits = [pose.lift(prior, points, camera, method=method) for method in METHODS]
    posterior, simplex = (truth.mean_error(fit.pose, poses) for fit in fits)
    assert posterior < 0.6 * simplex
    np.testing.assert_allclose(fits[0].translation, np.tile([960, 540], (40, 1)), atol=5)
    np.testing.assert_array_equal(pose.objective(prior, points, camera), fits[0].objective)
    default_noise = truth.posterior(prior, points[0], camera, FULL, None)[2]
    assert np.asarray(fits[0].objective)[0] == pytest.approx(default_noise, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("zoom", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
def test_image_units_and_offset_do_not_matter(prior, points, camera, method, zoom, offset):
    expected = pose.lift(prior, points, camera, method=method).pose
    found = pose.lift(prior, zoom * points + offset, zoom * camera, method=method).pose
    np.testing.assert_allclose(found, expected, atol=0.5)


@pytest.mark.parametrize("far", [1, 1e3, 1e6])
def test_the_simplex_rule_is_exact_beside_a_far_basis(prior, camera, far):
    complex, rng = jax.device_get(prior.model.complex), np.random.default_rng(0)
    unused = complex.vertices[1][~np.isin(complex.vertices[1], complex.vertices[0])].max()
    bases = complex.bases * np.where(np.arange(12) == unused, np.float32(far), 1)[:, None]
    rays = float(prior.scale * prior.reach) * bases[complex.vertices[0][complex.mask[0]]]
    flat = prior.model.sphere.center + rng.dirichlet(np.ones(len(rays) + 1), 40)[:, 1:] @ rays
    poses = np.asarray(flat).reshape(40, 17, 3)
    fit = pose.lift(prior.replace(bases=bases), poses @ camera.T, camera, method="simplex")
    np.testing.assert_allclose(fit.pose, poses, atol=0.5)
    assert not np.asarray(fit.status).any()


@pytest.mark.filterwarnings("ignore:ignoring joints")
def test_a_detectors_joints_are_matched_by_name_with_an_allowance(prior, points, camera):
    names, own = pose.LAYOUTS["coco17"], pose.H36M.names
    source = np.array([own.index(name) if name in own else -1 for name in names])
    confidence = np.linspace(0.5, 1, 17, dtype=np.float32)
    fit = pose.lift(prior, points[0, source], camera, names="coco17", confidence=confidence)
    np.testing.assert_array_equal(fit.confidence, np.where(source < 0, 0, confidence))
    # An allowance is more noise, and so the same as a lower confidence.
    allowance = {"hip": 0.06, "shoulder": 0.05}
    equivalent = np.zeros(17)
    for name, joint, score in list(zip(names, source, confidence, strict=True))[5:]:
        equivalent[joint] = score / (1 + (allowance.get(name.split("_")[1], 0.03) / 0.02) ** 2)
    mean, covariance, _, _ = truth.posterior(prior, points[0], camera, equivalent, None)
    np.testing.assert_allclose(fit.pose, mean, atol=0.05)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=3e-3, atol=1)


def test_a_hidden_joint_is_less_certain(prior, points, camera):
    hidden = np.where((np.arange(17) == 13)[:, None], np.nan, points)
    seen, unseen = (np.asarray(pose.lift(prior, x, camera).covariance) for x in (points, hidden))
    assert np.einsum("naa", unseen[:, 13]).mean() > 2 * np.einsum("naa", seen[:, 13]).mean()
    assert np.linalg.eigvalsh(unseen).min() > 0


@pytest.mark.slow
def test_batch_shapes_and_kinds_of_input(prior, points, camera):
    expected = np.asarray(pose.lift(prior, points, camera).pose)
    fit = pose.lift(prior, np.asfortranarray(points.reshape(4, 10, 17, 2)), camera.tolist())
    np.testing.assert_array_equal(fit.pose, expected.reshape(4, 10, 17, 3))
    assert (fit.covariance.shape, fit.camera.shape) == ((4, 10, 17, 3, 3), (4, 10, 2, 3))
    alone = pose.lift(prior, points[3].tolist(), camera)
    np.testing.assert_allclose(alone.pose, expected[3], atol=0.05)
    assert (alone.objective.shape, alone.pose.dtype) == ((), np.float32)
    assert pose.lift(prior, points[:0], camera).pose.shape == (0, 17, 3)
    crossed = pose.lift(prior, points[:5, None], np.stack([camera, 2 * camera]))
    np.testing.assert_allclose(np.asarray(crossed.pose)[:, 0], expected[:5], atol=0.05)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_the_dtype_follows_the_points(prior, points, camera):
    for dtype in (np.float32, np.float64):
        call = functools.partial(pose.lift, noise=2.5, confidence=[1] * 17, robust=True)
        fit = jax.eval_shape(call, prior, points.astype(dtype))
        assert {leaf.dtype.name for leaf in jax.tree.leaves(fit)} == {dtype.__name__, "int32"}


def test_other_row_counts_compile_nothing(prior, points, camera, compilations):
    pose.lift(prior, points, camera)
    with compilations() as seen:
        for n in (5, 17, 40):
            pose.lift(prior, points[:n] + 1, 2 * camera)
    assert seen == []


@pytest.mark.slow
def test_under_jit_a_bad_row_gets_a_status_and_spares_the_rest(prior, points, camera):
    jitted = jax.jit(pose.lift)
    expected = np.asarray(pose.lift(prior, points, camera).pose)[:8]
    np.testing.assert_allclose(jitted(prior, points[:8], camera).pose, expected, atol=0.05)
    spoiled = points[:8].copy()
    spoiled[0, 2, 0] = np.inf
    for hide in (False, True):  # the rows share their view, and then do not
        spoiled[1, 1:] = np.nan if hide else spoiled[1, 1:]
        fit = jax.device_get(jitted(prior, spoiled, camera))
        assert fit.status.tolist() == [Status.INVALID, hide * Status.DEGENERATE] + [0] * 6
        assert fit.objective[0] == np.inf
        assert np.isfinite(fit.pose).all()
        np.testing.assert_allclose(fit.pose[2:], expected[2:], atol=0.05)


@pytest.mark.slow
def test_vmap_over_rows_and_over_priors(prior, points, camera):
    priors = [prior, prior.replace(temperature=prior.temperature * 3)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *priors)
    over_rows = jax.vmap(pose.lift, (None, 0, None))
    found = jax.jit(jax.vmap(over_rows, (0, None, None)))(stacked, points[:5], camera).pose
    expected = [pose.lift(one, points[:5], camera).pose for one in priors]
    np.testing.assert_allclose(found, expected, atol=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_degenerate_input_gets_a_status_and_a_finite_pose(prior, points, camera, method):
    flat = np.float32([camera[0], 2 * camera[0]])
    for image, matrix in [(points, flat), (points, 0 * camera), (np.nan * points, camera)]:
        fit = pose.lift(prior, image, matrix, method=method)
        assert (np.asarray(fit.status) == Status.DEGENERATE).all()
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fit))


@pytest.mark.slow
def test_draws_have_the_posteriors_mean_and_covariance(prior, points, camera):
    points = np.where((np.arange(17) > 12)[:, None], np.nan, points[[0, 0]])
    fit = jax.device_get(pose.lift(prior, points, camera))
    draws = np.asarray(pose.sample(jax.random.key(0), prior, points, camera, 4000))
    assert draws.shape == (2, 4000, 17, 3)
    assert not np.allclose(draws[0], draws[1])
    deviations = draws.reshape(-1, 17, 3) - fit.pose[0]
    standard = np.linalg.solve(np.linalg.cholesky(fit.covariance[0]), deviations.transpose(1, 2, 0))
    np.testing.assert_allclose(standard.mean(axis=2), 0, atol=0.05)
    np.testing.assert_allclose(standard @ standard.mT / 8000 - np.eye(3), 0, atol=0.1)
    np.testing.assert_array_equal(
        pose.sample(jax.random.key(0), prior, points, camera, 4000), draws
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": None}, "prior must be a Prior"),
        ({"points2d": np.zeros((16, 2))}, r"points2d must have shape \(..., 17, 2\)"),
        (
            {"points2d": np.full((3, 17, 2), np.inf)},
            "points2d must be finite, but holds inf in row 0",
        ),
        ({"camera": np.eye(3)}, r"camera must have shape \(..., 2, 3\)"),
        ({"camera": np.full((2, 3), np.nan)}, "camera must be finite"),
        ({"camera": np.ones((3, 2, 3))}, r"points2d \(40,\) and camera \(3,\) do not broadcast"),
        ({"confidence": np.ones(3)}, "confidence must have shape"),
        ({"confidence": -FULL}, "confidence must be finite and not negative"),
        ({"noise": -1}, "noise must be finite and not negative"),
        ({"method": "hull"}, "method must be one of"),
        ({"shortlist": 1}, "shortlist must be at least 2"),
        ({"num_starts": 0}, "num_starts must be at least 1"),
    ],
)
def test_bad_arguments_are_named(prior, points, camera, change, message):
    with pytest.raises(ValueError, match=message):
        pose.lift(**{"prior": prior, "points2d": points, "camera": camera} | change)


def test_a_broken_prior_or_a_draw_with_no_camera_is_refused(prior, points, camera):
    with pytest.raises(ValueError, match=r"prior\.mean must have shape"):
        pose.lift(prior.replace(mean=np.zeros(3)), points, camera)
    with pytest.raises(ValueError, match=r"prior\.bases has NaN"):
        pose.lift(prior.replace(bases=np.nan * np.asarray(prior.bases)), points, camera)
    with pytest.raises(ValueError, match="needs a camera"):
        pose.sample(jax.random.key(0), prior, points, None, 3)
