import functools
import warnings

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import asx_jax as asx
from tests.truth import distance_table, simplices_of

KEY = jax.random.key(0)


def assert_same(model, other):
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(model), jax.tree.leaves(other))


def test_a_closed_curve_becomes_a_thin_cycle(loop, loop_model):
    simplices = simplices_of(loop_model.complex)
    edges = {(a, b) for s in simplices for a in s for b in s if a < b}
    assert max(map(len, simplices)) <= 3
    assert np.bincount(np.ravel(list(edges)), minlength=12).min() >= 2
    assert np.linalg.norm(asx.reconstruct(loop_model, loop) - loop, axis=1).mean() < 4


@pytest.mark.slow
@pytest.mark.parametrize("prune", [True, False])
def test_probabilities_are_the_shares_of_the_rows(loop, prune):
    weight = 1 + np.arange(1000) // 500
    model = asx.fit(KEY, loop, 12, prune=prune, radius=0.9, sample_weight=weight, max_rows=600)
    code = jax.device_get(asx.encode(model, loop))
    shares = np.bincount(code.simplex, weight / weight.sum(), len(model.complex.mask))
    np.testing.assert_allclose(model.complex.probability, shares, atol=2e-3)
    np.testing.assert_allclose(model.sphere.center, np.average(loop, 0, weight), atol=1e-3)
    assert np.linalg.norm(model.complex.bases, axis=1).max() <= 0.9 + 1e-6


def test_the_same_key_gives_the_same_model_and_compiles_nothing(loop, loop_model, compilations):
    with compilations() as seen:
        assert_same(asx.fit(KEY, loop, 12), loop_model)
        capped = asx.fit(KEY, loop[:900], 12, max_simplices=4)
    assert seen == []
    assert len(capped.complex.mask) == 4


def test_every_form_of_the_data_gives_the_same_model(loop, loop_model, tmp_path):
    np.save(tmp_path / "loop.npy", loop)
    batches = np.split(loop, [1, 1, 400, 407])

    def reusing_a_buffer():
        buffer = np.empty((100, 3), np.float32)
        for part in np.split(loop, 10):
            buffer[:] = part
            yield buffer

    mapped = np.load(tmp_path / "loop.npy", mmap_mode="r")
    for data in (loop.tolist(), np.asfortranarray(loop), mapped, batches, reusing_a_buffer):
        assert_same(asx.fit(KEY, data, 12), loop_model)


def test_columns_are_matched_by_name(loop, loop_model):
    frame = pd.DataFrame(loop, columns=["x", "y", "z"])
    model = asx.fit(KEY, frame, 12)
    assert model.feature_names == ("x", "y", "z")
    expected = asx.reconstruct(loop_model, loop)
    np.testing.assert_array_equal(asx.reconstruct(model, frame[["z", "x", "y"]]), expected)
    with pytest.raises(ValueError, match=r"missing \['z'\], unknown \['w'\]"):
        asx.encode(model, frame.rename(columns={"z": "w"}))


@pytest.mark.slow
def test_fewer_distinct_rows_than_bases_give_a_smaller_model(loop):
    data = loop[np.arange(1000) % 3 * 300]
    model = asx.fit(KEY, data, 12)
    assert len(model.complex.bases) == 3
    np.testing.assert_allclose(asx.reconstruct(model, data), data, atol=1e-2)


def test_encoding_is_exact_and_decodes_in_the_datas_units(loop, loop_model):
    data = loop[::25] + np.float32(20 * np.random.default_rng(0).normal(size=(40, 3)))
    centred = data - np.asarray(loop_model.sphere.center)
    length = np.linalg.norm(centred, axis=1)
    best = distance_table(loop_model.complex, centred / length[:, None]).min(axis=0)
    encoding = asx.encode(loop_model, data.reshape(5, 8, 3))
    np.testing.assert_allclose(np.ravel(encoding.sq_distance), best, atol=2e-6)
    error = np.reshape(asx.decode(loop_model, encoding), (40, 3)) - data
    np.testing.assert_allclose(np.linalg.norm(error, axis=1), length * np.sqrt(best), atol=1e-2)


@pytest.mark.slow
def test_stereographic_reconstruction_does_not_shrink_with_the_radius():
    sphere = asx.SphereMap(np.float32([10, 20]), np.float32(3), "stereographic")
    data = np.float32([[10, 23], [16, 20], [9, 19]])
    bases = 0.5 * np.asarray(asx.to_sphere(sphere, data)[0])
    corners = asx.SimplexComplex.from_simplices(bases, [(0,), (1,), (2,)])
    model = asx.Model(sphere, corners, np.zeros(3), np.zeros(3))
    np.testing.assert_allclose(asx.reconstruct(model, data), data, atol=1e-4)


@pytest.mark.slow
def test_reconstruct_under_jit_and_grad_with_a_bad_row(loop, loop_model):
    data = loop[::100].copy()
    data[0] = np.nan

    def total(data):
        rows = asx.reconstruct(loop_model, data)
        return rows[1:].sum(), rows

    gradient, rows = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(data))
    assert np.isnan(rows[0]).all()
    np.testing.assert_allclose(rows[1:], asx.reconstruct(loop_model, data[1:]), atol=1e-3)
    assert np.isfinite(gradient).all()
    assert gradient[1:].any()


def test_progress_shows_only_when_asked_or_watched(loop, capsys):
    asx.fit(KEY, loop, 12)
    assert capsys.readouterr().err == ""
    asx.fit(KEY, loop, 12, progress=True)
    assert "learning bases" in capsys.readouterr().err


ROWS = np.float32(np.random.default_rng(0).normal(size=(40, 3)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": ROWS[:0]}, "data has no rows"),
        ({"data": ROWS[:1]}, "none has a direction"),
        ({"data": np.full((9, 3), 0.1)}, "none has a direction"),
        ({"data": 5.4e6 + 0.01 * ROWS.astype(float)}, "equal to the mean in float32"),
        ({"data": 0 * ROWS, "sphere": "normalize"}, "every row of data is zero"),
        ({"data": [ROWS, np.where(ROWS[5, 1] == ROWS, np.nan, ROWS)]}, "NaN.* row 45"),
        ({"data": ROWS[0]}, r"data must have shape \(rows, columns\)"),
        ({"data": ROWS[None]}, r"data must have shape \(rows, columns\)"),
        ({"data": [ROWS, ROWS[:, :2]]}, "batches of 3 and 2 columns"),
        ({"data": iter([ROWS])}, "can be read only once"),
        ({"data": "rows.csv"}, "data must hold real numbers"),
        ({"sample_weight": np.ones(39)}, r"sample_weight must have shape \(40,\)"),
        ({"sphere": "centre"}, "sphere must be one of"),
        ({"prune": False, "max_simplices": 3}, "max_simplices is an option of pruning"),
        ({"simplex_penalty": -1.0}, "simplex_penalty must be finite"),
    ],
)
@pytest.mark.filterwarnings("ignore::asx_jax.FitWarning")
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        asx.fit(**{"key": KEY, "data": ROWS, "num_bases": 12, **change})


@pytest.mark.slow
def test_an_optimizer_that_diverges_is_named(loop):
    with pytest.raises(ValueError, match="optimizer made the bases NaN"):
        asx.fit(KEY, loop, 12, optimizer=optax.scale(np.nan))


def test_other_numbers_of_bases_and_columns_compile_nothing(loop_model, compilations):
    rng = np.random.default_rng(0)
    with compilations() as seen:
        for rows, num_bases, width in [(150, 2, 4), (700, 15, 9), (200, 30, 3), (60, 7, 31)]:
            data = np.float32(rng.normal(size=(rows, width)))
            model = jax.device_get(asx.fit(KEY, data, num_bases))
            assert model.complex.bases.shape == (num_bases, width)
            assert model.complex.mask[:, 0].all()
            assert model.complex.mask[:, -1].any()
            assert model.complex.vertices.shape[1] <= width + 1
            assert model.complex.vertices.max() < num_bases
            sizes = [len(leaf) for leaf in jax.tree.leaves(model.correction)]
            assert sizes == [num_bases, *[len(model.complex.mask)] * 2, width, width]
    assert seen == []


@pytest.mark.slow
@pytest.mark.parametrize("sphere", ["center", "stereographic"])
def test_padding_changes_no_basis(loop, sphere):
    options = {"max_steps": 32, "tolerance": 0}
    model = asx.fit(KEY, loop, 12, sphere, **options)
    bases, _ = asx.fit_bases(KEY, asx.to_sphere(model.sphere, loop)[0], 12, **options)
    np.testing.assert_allclose(model.complex.bases, bases, atol=2e-3)


def test_running_out_of_steps_is_told_unless_it_was_asked_for(loop):
    with warnings.catch_warnings(action="error"):
        asx.fit(KEY, loop, 12)
        asx.fit(KEY, loop, 12, max_steps=3, tolerance=0)
    with pytest.warns(asx.FitWarning, match="did not converge in 3 steps"):
        asx.fit(KEY, loop, 12, max_steps=3)


def test_the_scale_of_the_weights_changes_nothing(loop, loop_model):
    heavy = asx.fit(KEY, loop, 12, sample_weight=np.full(1000, 2.0**126))
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-5), heavy, loop_model)


def test_data_on_the_device_need_no_implicit_transfer(loop, loop_model):
    data = jax.device_put(loop)
    with jax.transfer_guard("disallow"):
        model = asx.fit(KEY, data, 12)
        results = asx.reconstruct(model, data), asx.sample(KEY, model, 1000)
    assert_same(results, (asx.reconstruct(loop_model, loop), asx.sample(KEY, loop_model, 1000)))
