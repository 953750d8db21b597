"""Slow, plain answers in float64, which share no code with the library."""

import itertools
from fractions import Fraction

import numpy as np

from experiments.exactness import dense_weights as dense_weights
from experiments.exactness import true_weights

hull_weights = true_weights


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def on_sphere(seed, n, d):
    return unit(np.random.default_rng(seed).normal(size=(n, d))).astype(np.float32)


def hull_sq_distances(bases, points):
    bases = np.asarray(bases, np.float64)
    return np.array([np.sum((y - hull_weights(bases, y) @ bases) ** 2) for y in np.asarray(points)])


def simplices_of(complex):
    rows = zip(np.asarray(complex.vertices), np.asarray(complex.mask), strict=True)
    return [tuple(vertices[mask].tolist()) for vertices, mask in rows if mask.any()]


def distance_table(complex, points):
    """Squared distances (T, n) from each simplex to each point."""
    bases = np.asarray(complex.bases)
    return np.array([hull_sq_distances(bases[list(s)], points) for s in simplices_of(complex)])


def exact_weights(bases, point):
    """The weights in rational arithmetic, by trying every support. For a handful of bases."""
    rational = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])
    offsets = rational(bases) - rational(point)[None]
    gram = offsets @ offsets.T
    for size in range(1, len(bases) + 1):
        for support in map(list, itertools.combinations(range(len(bases)), size)):
            # Gauss-Jordan on (gram + 1) u = 1. The weights are u, up to scale.
            system = np.c_[gram[np.ix_(support, support)] + 1, np.full(size, Fraction(1))]
            for i in range(size):
                row = system[i] / system[i, i]
                system -= np.outer(system[:, i], row)
                system[i] = row
            weights = np.full(len(bases), Fraction(0))
            weights[support] = system[:, -1] / system[:, -1].sum()
            if min(weights) >= 0 and min(gram @ weights) >= weights @ gram @ weights:
                return weights.astype(float)


def finite_difference(f, primals, tangents, step=1e-6):
    def moved(sign):
        return np.asarray(f(*(x + sign * step * t for x, t in zip(primals, tangents, strict=True))))

    return (moved(1) - moved(-1)) / (2 * step)
