"""SPAMS at its best: float64 in Fortran order, converted before the clock starts, on 2 threads."""

import importlib.util
from collections.abc import Callable

import numpy as np

INSTALLED = importlib.util.find_spec("spams") is not None
if INSTALLED:
    import spams

THREADS = 2


def columns(rows: np.ndarray) -> np.ndarray:
    return np.asfortranarray(np.asarray(rows, np.float64).T)


def project(hulls: list[np.ndarray], points: np.ndarray, gram: bool = True) -> Callable[[], object]:
    """Project the points (n, d) onto each of the hulls (p, d)."""
    hulls, points = [columns(bases) for bases in hulls], columns(points)
    options = {"computeXtX": gram, "numThreads": THREADS}
    return lambda: [spams.decompSimplex(points, bases, **options).nnz for bases in hulls]


def train(points: np.ndarray, num_bases: int, steps: int = 400) -> Callable[[], np.ndarray]:
    """Learn bases (p, d) with weights that are not negative and sum to at most 1."""
    points = columns(points)
    options = {"mode": 0, "lambda1": 1, "posAlpha": True, "batchsize": 512, "numThreads": THREADS}
    return lambda: spams.trainDL(points, K=num_bases, iter=steps, verbose=False, **options).T
