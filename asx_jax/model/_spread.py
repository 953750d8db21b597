"""Fitting what keeps the data's spread in a model's samples.

On a table in mixed units, the directions of the small columns belong to the short rows. A length
that is drawn without regard to its direction would blow those columns up.
"""

import dataclasses

import numpy as np

from asx_jax._runtime import Rows, call, to_host
from asx_jax.model._coefficients import Locator
from asx_jax.model._data_space import padded_model
from asx_jax.model._model import Model
from asx_jax.model._sample import place_draws
from asx_jax.model._source import Chunk
from asx_jax.sphere import Moments, weighted_moments

LENGTH_ROWS = 2048
_EM_STEPS = 30
_PRIOR_ROWS = 0.1  # a basis that the rows hardly use keeps the mean length
_TOLERATED = 0.1  # a column whose spread is this nearly right is left alone
_LARGEST_GAIN = 10.0


def basis_lengths(locate: Locator, rows: Chunk) -> np.ndarray:
    """The lengths L (p,) for which `length * sum(weights / L)` is most nearly 1 over the rows.

    This is expectation-maximisation, with that product taken to be Gamma distributed.
    """
    complex, (length, simplex, weights) = locate.complex, locate(rows[0])
    vertices, weight = complex.vertices[simplex], rows[1] * (length > 0)
    if not weight.any():
        return np.ones(len(complex.bases))

    def by_basis(values: np.ndarray, prior: float) -> np.ndarray:
        totals = np.bincount(
            vertices.ravel(), (weight[:, None] * values).ravel(), len(complex.bases)
        )
        return totals + _PRIOR_ROWS * weight.mean() * prior

    lengths = np.ones(len(complex.bases))
    extent = by_basis(length[:, None] * weights, np.average(length, weights=weight))
    for _ in range(_EM_STEPS):
        responsibility = weights / lengths[vertices]
        lengths = extent / by_basis(responsibility / responsibility.sum(axis=1, keepdims=True), 1)
    return lengths


def with_column_gains(model: Model, moments: Moments[np.ndarray]) -> Model:
    """Rescale the columns in which a trial sample misses the spread of the data's `moments`."""
    padded, correction = padded_model(model)
    complex, rng = to_host(padded.complex), np.random.default_rng(0)
    count, dtype = np.clip(2**22 // len(moments.std), 512, 16384), complex.bases.dtype
    probability = complex.probability.astype(float)
    simplex = rng.choice(len(probability), count, p=probability / probability.sum())
    gammas = rng.gamma(complex.concentration[simplex]) * complex.mask[simplex]
    weights = (gammas / gammas.sum(axis=1, keepdims=True)).astype(dtype)
    draws = Rows((simplex.astype(np.int32), weights, rng.normal(size=count).astype(dtype)))
    drawn = weighted_moments(to_host(call(place_draws, padded, correction, draws)), np.ones(count))
    wanted = np.clip(drawn.std, (1 - _TOLERATED) * moments.std, (1 + _TOLERATED) * moments.std)
    gain = np.divide(wanted, drawn.std, out=np.ones_like(wanted), where=drawn.std > 0)
    columns = {"column_gain": np.minimum(gain, _LARGEST_GAIN), "column_mean": moments.mean}
    fields = {name: array.astype(dtype) for name, array in columns.items()}
    correction = dataclasses.replace(model.correction or correction, **fields)
    return dataclasses.replace(model, correction=correction)
