"""The pieces of `lift_sequence`, each against dense algebra, brute force or a formula."""

import itertools

import jax
import numpy as np
import pytest

from asx_jax import pose
from asx_jax.pose._mixture import as_mixture
from asx_jax.pose._sequence import _banded, _windows
from asx_jax.pose._sequence._body import Anatomy, as_body
from asx_jax.pose._sequence._lbfgs import Memory
from asx_jax.pose._sequence._pinhole import undistort
from asx_jax.pose._sequence._solve import Frames
from asx_jax.pose._sequence._viterbi import viterbi
from asx_jax.projection import for_each_row


def test_the_banded_factor_solves_and_inverts_as_dense_algebra_does():
    count, n, g, rng = 150, 3, 2, np.random.default_rng(0)
    bend = np.kron(np.diff(np.eye(count), 2, axis=0), rng.normal(size=(n, n)))
    own = np.stack([a @ a.T for a in rng.normal(size=(count, n + g, 8))])
    dense = np.pad(30 * bend.T @ bend, (0, g))
    blocks = dense[:-g, :-g].reshape(count, n, count, n).copy()
    for f in range(count):
        index = np.r_[f * n : f * n + n, -g:0]
        dense[np.ix_(index, index)] += own[f]
    frame = np.arange(count)
    own[:, :n, :n] += blocks[frame, :, frame]
    rows = _banded.BlockRow(own, blocks[frame, :, frame - 1], blocks[frame, :, frame - 2])
    right = rng.normal(size=len(dense))

    @jax.jit
    def run(rows, right):
        factor = _banded.factorize(lambda row: row, rows, 0.0)
        solution = _banded.solve(factor, right[:-g].reshape(count, n), right[-g:])
        return solution, _banded.inverse_diagonal(factor)

    (frames, shared), diagonal = run(rows, right)
    inverse = np.linalg.inv(dense)
    np.testing.assert_allclose(np.append(frames, shared), inverse @ right, atol=2e-4)
    expected = inverse[:-g, :-g].reshape(count, n, count, n)[frame, :, frame]
    np.testing.assert_allclose(diagonal, expected, atol=2e-5)


@pytest.mark.parametrize("schedule", ["sequential", "batched"])
def test_inverse_factors_are_numpys_for_rows_in_any_units(schedule):
    roots = np.random.default_rng(0).normal(size=(5, 11, 30))
    units = np.logspace(-4, 4, 11)
    matrices = units[:, None] * (roots @ roots.mT) * units
    options = {"schedule": schedule, "footprint": 1}
    found = jax.jit(lambda rows: for_each_row(_banded._eliminate, (), rows, **options))(matrices)
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(np.asarray(found) * units, expected * units, atol=1e-6)


def test_the_memory_gives_the_step_of_dense_bfgs_over_its_last_eight_steps():
    rng = np.random.default_rng(0)
    hessian, start = np.diag(rng.uniform(1, 2, 12)), rng.uniform(0.5, 1, 12)
    remember, memory, kept = jax.jit(Memory.with_step), Memory.empty(np.zeros(12, "f")), []
    for index, before in enumerate(rng.normal(size=(15, 12))):
        move, taken = -start * before, index % 4 != 2
        memory = remember(memory, move, before, before + hessian @ move, taken)
        kept += [move] * taken
    inverse, gradient = np.diag(start), rng.normal(size=12)
    for move in kept[-8:]:
        curvature = move @ hessian @ move
        left = np.eye(12) - np.outer(move, hessian @ move) / curvature
        inverse = left @ inverse @ left.T + np.outer(move, move) / curvature
    found = jax.jit(lambda memory: memory.direction(lambda x: start * x, gradient))(memory)
    np.testing.assert_allclose(found, -inverse @ gradient, atol=1e-5)


@pytest.mark.slow
def test_the_priors_distances_are_mahalanobis_distances(motion):
    @jax.jit
    def run(prior, poses):
        body = as_body(as_mixture(prior), Anatomy.of(prior.skeleton, (0.0,) * 17))
        return body, body.sq_distances((poses / body.radius - body.mean).reshape(-1, 51))

    poses = np.float32(motion[::40] - motion[::40].mean(axis=1, keepdims=True))
    body, found = jax.device_get(run(pose.default_prior(), poses))
    offsets = np.float64(poses[:, None] / body.radius - body.means).reshape(9, -1, 51)
    expected = np.einsum("ftd,tde,fte->ft", offsets, body.precisions, offsets)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_viterbi_finds_the_cheapest_of_all_paths():
    cost = np.random.default_rng(0).random((6, 3, 3))
    paths = itertools.product(range(3), repeat=7)
    best = min(paths, key=lambda path: cost[range(6), path[:-1], path[1:]].sum())
    assert jax.jit(viterbi)(cost).tolist() == list(best[1:])


def test_a_camera_projects_by_opencvs_formula():
    intrinsics = [[800, 2, 320], [0, 700, 240], [0, 0, 1]]
    quarter_turn = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    camera = pose.PinholeCamera(intrinsics, quarter_turn, [0, 1, 8], [0.1, 0.2, 0.01, 0.02, 0.4])
    # The point is at (3, 4, 10) in the camera's frame, so r^2 = 0.25 and 2 x y = 0.24.
    radial = 1 + 0.1 * 0.25 + 0.2 * 0.25**2 + 0.4 * 0.25**3
    x = 0.3 * radial + 0.01 * 0.24 + 0.02 * (0.25 + 0.18)
    y = 0.4 * radial + 0.02 * 0.24 + 0.01 * (0.25 + 0.32)
    expected = [800 * x + 2 * y + 320, 700 * y + 240]
    np.testing.assert_allclose(camera.project([3, -3, 2]), expected, rtol=1e-6)


def test_undistorting_inverts_the_lens_and_knows_where_it_cannot(lens):
    barrel = pose.PinholeCamera(lens.intrinsics, distortion=np.float32([-0.3, 0, 0.002, 0]))
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 2))
    pixels = np.vstack([barrel.project(np.column_stack([points, np.ones(20)])), [[2000, 360]]])
    found, exists = jax.jit(undistort)(barrel, pixels)
    np.testing.assert_allclose(found[:20], points, atol=1e-5)
    assert exists.tolist() == [True] * 20 + [False]


@pytest.mark.parametrize("count", [1025, 1408, 1409, 100_000])
def test_joining_windows_gives_the_frames_back(count):
    frames, starts = np.arange(count, dtype=float), _windows.window_starts(count)
    cut = _windows.windows(frames, frames, count, starts).points
    covariance = np.ones((*cut.shape, 1, 1, 1)) + starts[:, None, None, None, None]
    joined = _windows.join(Frames(cut[..., None, None], covariance, *[cut] * 7), count)
    np.testing.assert_array_equal(joined.pose.ravel(), frames)
    np.testing.assert_array_equal(joined.cost, frames)


def test_excerpts_are_taken_where_somebody_is_seen():
    points = np.full((5000, 1, 2, 2), np.nan)
    points[4000:4200] = 1
    taken = _windows.excerpts(points, np.ones(points.shape[:3]), 5000)
    assert np.isfinite(taken.points).mean() > 0.9
