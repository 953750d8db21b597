"""The last pass over the data: each simplex's probability, Dirichlet and lengths."""

import dataclasses
import functools
from collections.abc import Iterable

import jax
import numpy as np

from asx_jax._runtime import Rows, call, compile_ahead, resize, to_host
from asx_jax.complex import (
    SearchIndex,
    SimplexComplex,
    bucketed,
    index_complex,
    pad_complex,
    search,
    trimmed,
)
from asx_jax.dirichlet import fit_mean_logs, log_weights
from asx_jax.model._model import Model, SpreadCorrection
from asx_jax.model._source import Chunk
from asx_jax.projection import project_rows
from asx_jax.sphere import SphereMap, to_sphere

_ROOM = (1024, 12)  # simplices and slots, beyond which pruning seldom keeps any


def prepare_last_pass(points: jax.Array, activated: SimplexComplex) -> tuple[int, ...]:
    """Compile the last pass beside pruning, for a shape that should hold what that keeps."""
    shape = tuple(map(min, bucketed(activated).mask.shape, _ROOM))
    complex = to_host(pad_complex(activated, *shape))
    compile_ahead(search, compile_ahead(index_complex, complex), Rows(points), certify=False)
    slots = (complex.concentration, complex.mask)
    compile_ahead(fit_mean_logs, *slots)
    compile_ahead(_log_weights, Rows(tuple(resize(x, (len(points),)) for x in slots)))
    return shape


class Locator:
    """Takes rows (n, d) to their lengths (n,), simplices (n,) and barycentric weights (n, k)."""

    def __init__(self, sphere: SphereMap, complex: SimplexComplex, is_pruned: bool) -> None:
        self.sphere, self.complex = sphere, complex
        self._find = self._by_search if is_pruned else self._by_activation

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points, length = to_host(to_sphere(self.sphere, rows))
        return length, *self._find(points)

    @functools.cached_property
    def _index(self) -> SearchIndex:
        return to_host(call(index_complex, self.complex))

    @functools.cached_property
    def _row_of(self) -> dict[tuple[int, ...], int]:
        faces = zip(self.complex.vertices, self.complex.mask, strict=True)
        return {tuple(face[used].tolist()): t for t, (face, used) in enumerate(faces)}

    def _by_search(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hit = to_host(call(search, self._index, Rows(points), certify=False))
        return hit.simplex, hit.weights

    def _by_activation(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where nothing was pruned, a point's nearest simplex is the face that it activates."""
        bases, (count, slots) = self.complex.bases, self.complex.mask.shape
        one = np.ones((), bases.dtype)
        code = to_host(call(project_rows, bases, Rows(points), one, certify=False))
        indices = np.where(code.weights > 0, code.indices, len(bases))
        order, sizes = np.argsort(indices, axis=1), (code.weights > 0).sum(axis=1)
        faces = zip(np.take_along_axis(indices, order, axis=1), sizes, strict=True)
        simplex = np.array([self._row_of.get(tuple(face[:k].tolist()), count) for face, k in faces])
        weights = resize(np.take_along_axis(code.weights, order, axis=1), (None, slots))
        if (unseen := simplex == count).any():  # rows outside the sample that was activated
            simplex[unseen], weights[unseen] = self._by_search(points[unseen])
        return simplex, weights


def sum_by_simplex(
    locate: Locator, basis_length: np.ndarray, chunks: Iterable[Chunk]
) -> np.ndarray:
    """Weighted sums (T, 5 + k) of 1, the length and its factor, their squares, and log weights."""
    mask, at_vertices = locate.complex.mask, basis_length[locate.complex.vertices]
    sums = np.zeros((len(mask), 5 + mask.shape[1]))
    for rows, weight in chunks:
        length, simplex, weights = locate(rows)
        logs = call(_log_weights, Rows((weights, mask[simplex])))
        lengths = np.column_stack([length, length * (weights / at_vertices[simplex]).sum(axis=1)])
        values = np.column_stack([length > 0, lengths, lengths**2, logs])
        for total, column in zip(sums.T, values.T, strict=True):
            total += np.bincount(simplex, np.where(length > 0, weight, 0) * column, len(mask))
    return sums


def _log_weights(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
    return log_weights(*rows)


def make_model(
    sphere: SphereMap, complex: SimplexComplex, basis_length: np.ndarray, sums: np.ndarray
) -> Model:
    """The model with the coefficients that `sums` give, and without the complex's padding."""
    dtype, mass = complex.bases.dtype, sums[:, :1]
    means = np.where(mass > 0, sums / np.where(mass > 0, mass, 1), sums.sum(axis=0) / mass.sum())
    concentration = call(fit_mean_logs, means[:, 5:].astype(dtype), complex.mask & (mass > 0))
    probability = (mass[:, 0] / mass.sum()).astype(dtype)
    complex = trimmed(
        dataclasses.replace(complex, probability=probability, concentration=concentration)
    )
    mean, std = _log_normal(*means[: len(complex.mask), 1:5].T.reshape(2, 2, -1))
    ratio = np.divide(std[1], std[0], out=np.ones_like(std[0]), where=std[0] > 1e-3)
    fields = (basis_length, mean[1] - mean[0], ratio, np.ones_like(sphere.center), sphere.center)
    correction = SpreadCorrection(*jax.tree.map(lambda field: field.astype(dtype), fields))
    return Model(sphere, complex, mean[0].astype(dtype), std[0].astype(dtype), None, correction)


def _log_normal(mean: np.ndarray, mean_square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters of the log-normal with these moments, which keeps the data's variance.

    Matching the moments of the logarithm instead triples the variance of a Gaussian on a line.
    """
    variance = np.log(np.fmax(mean_square / mean / mean, 1))
    return np.log(mean) - variance / 2, np.sqrt(variance)
