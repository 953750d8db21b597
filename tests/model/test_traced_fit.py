"""`fit` under `jit`, `vmap` and `scan`, beside the eager call."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asx_jax as asx
from tests.truth import simplices_of

KEYS, RADII = jax.random.split(jax.random.key(0), 2), np.float32([0.9, 1.0])
RNG = np.random.default_rng(0)
MIXTURES = RNG.dirichlet(np.full(5, 0.4), 1200) @ RNG.normal(size=(5, 6))
ROWS, HELD_OUT = np.split(
    np.float32((MIXTURES + RNG.normal(0, 0.05, (1200, 6))) * 3.0 ** np.arange(6)), [600]
)
ONES, PENALTY = np.ones(600, np.float32), np.float32(1e-4)


def fit(key, rows, weight, radius, penalty):
    options = {"sample_weight": weight, "radius": radius, "simplex_penalty": penalty}
    return asx.fit(key, rows, 10, standardize=True, max_simplices=48, **options)


@pytest.fixture(scope="module")
def sweep():
    """Two fits at once, with every argument traced."""
    mapped = jax.jit(jax.vmap(fit))

    def run(rows=ROWS, weight=ONES, radius=RADII[1], penalty=PENALTY):
        second = (rows, weight, radius, penalty)
        stacked = jax.tree.map(lambda *x: np.stack(x), (ROWS, ONES, RADII[0], PENALTY), second)
        models = jax.device_get(mapped(KEYS, *stacked))
        return [jax.tree.map(operator.itemgetter(i), models) for i in range(2)]

    return run


def error(model):
    return np.mean(np.asarray(asx.encode(model, HELD_OUT).sq_distance))


def spread(model):
    return np.asarray(asx.sample(KEYS[0], model, 4000)).std(axis=0) / ROWS.std(axis=0)


@pytest.mark.slow
def test_a_sweep_gives_the_eager_models(sweep, tmp_path):
    for key, radius, model in zip(KEYS, RADII, sweep(), strict=True):
        eager = fit(key, ROWS, ONES, radius, PENALTY)
        assert model.complex.mask.shape == (48, 7)
        assert error(model) == pytest.approx(error(eager), rel=0.05)
        np.testing.assert_allclose(spread(model), spread(eager), atol=0.05)
        np.testing.assert_allclose(spread(model), 1, atol=0.15)
        asx.save(tmp_path / "model.asx", model)
        assert simplices_of(asx.load(tmp_path / "model.asx").complex) == simplices_of(model.complex)


def with_first(array, value):
    return np.concatenate([np.full_like(array[:1], value), array[1:]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"rows": with_first(ROWS, np.nan)},
        {"rows": with_first(ROWS, np.inf)},
        {"rows": np.ones_like(ROWS)},
        {"weight": with_first(ONES, -1)},
        {"weight": with_first(ONES, np.nan)},
        {"weight": 0 * ONES},
        {"radius": np.float32(0)},
        {"radius": np.float32(np.nan)},
        {"penalty": np.float32(-1)},
        {"penalty": np.float32(np.inf)},
    ],
)
def test_a_bad_value_spoils_its_own_model_and_no_other(sweep, change, tmp_path):
    good, bad = sweep(**change)
    jax.tree.map(np.testing.assert_array_equal, good, sweep()[0])
    with pytest.raises(ValueError, match="a fit under jit or vmap that met bad"):
        asx.encode(bad, HELD_OUT)
    with pytest.raises(ValueError, match="cannot be saved"):
        asx.save(tmp_path / "model.asx", bad)


@pytest.mark.slow
def test_a_spoiled_model_has_a_status_under_jit(sweep):
    good, bad = sweep(radius=np.float32(-1))
    status = jax.jit(lambda model: asx.encode(model, HELD_OUT[:4]).status)
    assert status(bad).tolist() == [asx.Status.INVALID] * 4
    assert status(good).tolist() == [asx.Status.OPTIMAL] * 4


@pytest.mark.slow
def test_a_row_of_no_weight_is_padding_whatever_it_holds(sweep):
    weight = with_first(ONES, 0)
    found, expected = sweep(with_first(ROWS, np.nan), weight)[1], sweep(ROWS, weight)[1]
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert np.isfinite(found.complex.bases).all()


@pytest.mark.exhaustive
def test_without_pruning_in_a_scan():
    unpruned = functools.partial(
        asx.fit, data=ROWS, num_bases=6, sphere="stereographic", standardize=True, prune=False
    )
    models = jax.lax.scan(lambda _, key: (None, unpruned(key)), None, KEYS)[1]
    model, eager = jax.tree.map(operator.itemgetter(1), jax.device_get(models)), unpruned(KEYS[1])
    assert set(simplices_of(model.complex)) == set(simplices_of(eager.complex))
    count = len(eager.complex.mask)
    shares = [np.sort(np.asarray(x.complex.probability)[:count]) for x in (model, eager)]
    np.testing.assert_allclose(*shares, atol=0.01)


@pytest.mark.slow
def test_it_exports(check_export):
    check_export(fit, KEYS[0], ROWS, ONES, RADII[0], PENALTY)


def test_what_a_trace_cannot_do_is_named(tmp_path):
    traced = functools.partial(jax.eval_shape, lambda f: f())
    for options in ({"data": [ROWS, ROWS]}, {"data": ROWS, "checkpoint": tmp_path / "run"}):
        with pytest.raises(ValueError, match="in one array, and no checkpoint"):
            traced(jax.tree_util.Partial(lambda o=options: asx.fit(KEYS[0], num_bases=3, **o)))
    with pytest.raises(ValueError, match="num_bases sets a shape"):
        jax.jit(asx.fit)(KEYS[0], ROWS, 3)
    with pytest.raises(ValueError, match="has no derivative"):
        jax.grad(lambda x: jnp.sum(asx.fit(KEYS[0], x, 3).complex.bases))(ROWS)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
def test_a_sweep_traces_with_its_keys_divided_over_a_mesh(how):
    mesh = jax.sharding.AbstractMesh((2,), ("fits",), (jax.sharding.AxisType.Explicit,))
    f = jax.vmap(lambda key: fit(key, ROWS, ONES, RADII[0], PENALTY))
    if how == "shard_map":
        f = jax.shard_map(f, mesh=mesh, in_specs=jax.P("fits"), out_specs=jax.P("fits"))
    keys = jax.ShapeDtypeStruct((2,), KEYS.dtype, sharding=jax.NamedSharding(mesh, jax.P("fits")))
    with jax.sharding.use_abstract_mesh(mesh):
        assert jax.jit(f).trace(keys).out_info.complex.bases.shape == (2, 10, 6)
