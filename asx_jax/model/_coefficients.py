"""The last pass over the data: each simplex's probability, Dirichlet and lengths."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np

from asx_jax._runtime import Rows, call, compile_ahead, resize, to_host
from asx_jax.complex import SimplexComplex, bucketed, index_complex, pad_complex, search
from asx_jax.dirichlet import fit_mean_logs, log_weights
from asx_jax.model._model import Model, SpreadCorrection
from asx_jax.model._source import Chunk
from asx_jax.projection import project_rows
from asx_jax.sphere import SphereMap, to_sphere

Locate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Takes points (n, d) to their simplices (n,) and barycentric weights (n, k)."""


def prepare_coefficients(complex: SimplexComplex, rows: Chunk) -> None:
    """Start to compile the steps that follow the search, for chunks like `rows`."""
    mask = bucketed(complex).mask
    logs = np.zeros(mask.shape, complex.bases.dtype)
    compile_ahead(fit_mean_logs, logs, mask)
    compile_ahead(_log_weights, Rows(tuple(resize(x, rows[1].shape) for x in (logs, mask))))


def locator(complex: SimplexComplex, is_pruned: bool) -> Locate:
    """On a complex that is not pruned, a point's nearest simplex is the face that it activates."""

    def by_search(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hit = to_host(call(search, index(), Rows(points), certify=False))
        return hit.simplex, hit.weights[:, : mask.shape[1]]

    def by_activation(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        code = to_host(call(project_rows, complex.bases, Rows(points), radius, certify=False))
        indices = np.where(code.weights > 0, code.indices, len(complex.bases))
        order, sizes = np.argsort(indices, axis=1), (code.weights > 0).sum(axis=1)
        faces = zip(np.take_along_axis(indices, order, axis=1), sizes, strict=True)
        simplex = np.array([row_of.get(tuple(face[:k].tolist()), len(mask)) for face, k in faces])
        weights = np.take_along_axis(code.weights, order[:, : mask.shape[1]], axis=1)
        unseen = simplex == len(mask)  # rows outside the sample that activated the complex
        if unseen.any():
            simplex[unseen], weights[unseen] = by_search(points[unseen])
        return simplex, weights

    index = functools.cache(lambda: to_host(call(index_complex, bucketed(complex))))
    radius = np.ones((), complex.bases.dtype)
    vertices, mask = to_host((complex.vertices, complex.mask))
    row_of = {tuple(vertices[t, mask[t]].tolist()): t for t in range(len(mask))}
    return by_search if is_pruned else by_activation


def sum_by_simplex(
    sphere: SphereMap,
    complex: SimplexComplex,
    locate: Locate,
    basis_length: np.ndarray,
    chunks: Iterable[Chunk],
) -> np.ndarray:
    """Weighted sums (T, 5 + slots) of 1, the length and its factor, their squares, and logs."""
    mask, at_vertices = to_host(bucketed(complex).mask), basis_length[to_host(complex.vertices)]
    sums = np.zeros((len(mask), 5 + mask.shape[1]))
    for rows, weight in chunks:
        points, length = to_host(to_sphere(sphere, rows))
        simplex, weights = locate(points)
        logs = call(_log_weights, Rows((resize(weights, (None, mask.shape[1])), mask[simplex])))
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
    """The model with the coefficients that `sums` give."""
    padded, dtype, mass = to_host(bucketed(complex)), complex.bases.dtype, sums[:, :1]
    means = np.where(mass > 0, sums / np.where(mass > 0, mass, 1), sums.sum(axis=0) / mass.sum())
    concentration = call(fit_mean_logs, means[:, 5:].astype(dtype), padded.mask & (mass > 0))
    probability = (mass[:, 0] / mass.sum()).astype(dtype)
    padded = dataclasses.replace(padded, probability=probability, concentration=concentration)
    mean, std = _log_normal(*means[: len(complex.mask), 1:5].T.reshape(2, 2, -1))
    ratio = np.divide(std[1], std[0], out=np.ones_like(std[0]), where=std[0] > 1e-3)
    fields = (basis_length, mean[1] - mean[0], ratio, np.ones_like(sphere.center), sphere.center)
    correction = SpreadCorrection(*(field.astype(dtype) for field in fields))
    complex = pad_complex(padded, *complex.mask.shape)
    return Model(sphere, complex, mean[0].astype(dtype), std[0].astype(dtype), None, correction)


def _log_normal(mean: np.ndarray, mean_square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters of the log-normal with these moments, which keeps the data's variance.

    Matching the moments of the logarithm instead triples the variance of a Gaussian on a line.
    """
    variance = np.log(np.fmax(mean_square / mean / mean, 1))
    return np.log(mean) - variance / 2, np.sqrt(variance)
