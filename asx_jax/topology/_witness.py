"""The strong witness filtration, in NumPy."""

import itertools
import math
from typing import NamedTuple

import numpy as np

_CHUNK_VALUES = 2**21
_MAX_SIMPLICES = 5 * 10**6


class Chain(NamedTuple):
    """Simplices of one dimension, in the order in which they enter."""

    vertices: np.ndarray  # (m, dimension + 1), each row ascending
    relaxation: np.ndarray  # (m,)


def witness_filtration(
    landmarks: np.ndarray, witnesses: np.ndarray, max_relaxation: float, max_dimension: int
) -> list[Chain]:
    """The simplices on `landmarks` (p, d) that `witnesses` (n, d) see, for each dimension.

    A witness y sees a simplex at the relaxation

        max over its vertices v of |y - v|^2  -  min over all landmarks l of |y - l|^2

    and the simplex enters with the first witness to see it. The unit is the mean squared distance
    from a landmark to the nearest other. All points are on the unit sphere.
    """
    between = _sq_distances(landmarks, landmarks)
    np.fill_diagonal(between, np.inf)
    unit = between.min(axis=1).mean()
    chains = [Chain(np.empty((0, k + 1), int), np.empty(0)) for k in range(max_dimension + 1)]
    size = max(1, _CHUNK_VALUES // len(landmarks))
    for start in range(0, len(witnesses), size):
        distances = _sq_distances(witnesses[start : start + size], landmarks)
        order, distances = np.argsort(distances, axis=1), np.sort(distances, axis=1)
        relaxation = (distances - distances[:, :1]) / unit
        counts = (relaxation <= max_relaxation).sum(axis=1)
        _check_size(math.comb(counts.max(), min(max_dimension + 1, counts.max() // 2)))
        for rank in range(counts.max()):
            sees = counts > rank
            nearest = np.column_stack([np.sort(order[sees, :rank], axis=1), order[sees, rank]])
            seen = _earliest(Chain(nearest, relaxation[sees, rank]))
            chains = [_joined(chain, seen) for chain in chains]
    return chains


def _sq_distances(points: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    return (points**2).sum(axis=1)[:, None] + (landmarks**2).sum(axis=1) - 2 * points @ landmarks.T


def _joined(chain: Chain, seen: Chain) -> Chain:
    """`chain`, and those faces of `seen` (m, k) that have its size and a row's last vertex."""
    size, last = chain.vertices.shape[1], seen.vertices.shape[1] - 1
    slots = np.array([(*x, last) for x in itertools.combinations(range(last), size - 1)], int)
    _check_size(len(chain.vertices) + len(slots) * len(seen.vertices))
    faces = np.sort(seen.vertices[:, slots.reshape(-1, size)], axis=2).reshape(-1, size)
    relaxation = np.concatenate([chain.relaxation, np.repeat(seen.relaxation, len(slots))])
    return _earliest(Chain(np.concatenate([chain.vertices, faces]), relaxation))


def _earliest(chain: Chain) -> Chain:
    """Each distinct row once, with its least relaxation, and in that order."""
    order = np.lexsort([chain.relaxation, *chain.vertices.T])
    is_first = np.diff(chain.vertices[order], axis=0, prepend=-1).any(axis=1)
    order = order[is_first]
    order = order[np.argsort(chain.relaxation[order], kind="stable")]
    return Chain(chain.vertices[order], chain.relaxation[order])


def _check_size(num_simplices: int) -> None:
    if num_simplices > _MAX_SIMPLICES:
        raise ValueError(
            "rows of data are about equally near to many bases, as in high dimension, so the "
            f"filtration has over {_MAX_SIMPLICES:,} simplices; lower max_relaxation or "
            "max_dimension"
        )
