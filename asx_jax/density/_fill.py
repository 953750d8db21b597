"""A first filling of a table's gaps under one Gaussian, which stochastic EM learns.

The Gaussian's ridge falls from round to round, and the round that best predicts some hidden cells
is kept. Rows are solved for by conjugate gradients, since a factorisation for each would cost the
cube of the columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from asx_jax._linalg import divide, dot
from asx_jax.density._cells import moments
from asx_jax.density._gaussian import rounding, whitening
from asx_jax.density._posterior import Observation

_MOST_ROWS = 4096  # that the Gaussian is learned from
_HIDDEN = 0.1  # of the cells
_FALL, _LEAST_RIDGE, _PATIENCE = 2.0, 1e-5, 3
_ROUGH, _FINE = (1e-2, 20), (1e-4, 100)  # the tolerance and the most steps of a solve
_LEAST_VARIANCE = 1e-8


class _Gaussian(NamedTuple):
    mean: jax.Array
    whitener: jax.Array
    ridge: jax.Array


class _Round(NamedTuple):
    rows: jax.Array  # (2, n, d): the conditional means, and draws
    ridge: jax.Array
    best: _Gaussian
    least_error: jax.Array


def fill(
    key: jax.Array, observed: Observation, weight: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The rows (n, d) filled in, the mean covariance (d, d) of their errors, and the best ridge.

    The rows come in random order, with those of no `weight` (n,) last.
    """
    hide_key, round_key, last_key = jax.random.split(key, 3)
    few, few_weight = jax.tree.map(lambda leaf: leaf[:_MOST_ROWS], (observed, weight))
    hidden = few.seen * jax.random.bernoulli(hide_key, _HIDDEN, few.seen.shape)
    shown = few._replace(values=few.values * (1 - hidden), seen=few.seen - hidden)

    def improve(state: tuple[jax.Array, _Round]) -> tuple[jax.Array, _Round]:
        step, (rows, ridge, best, least_error) = state
        mean, covariance = moments(rows[1], few_weight)
        covariance += jnp.diag(ridge + rounding(covariance))
        gaussian = _Gaussian(mean, whitening(covariance[None])[0][0], ridge)
        rows = _solve(jax.random.fold_in(round_key, step), gaussian, shown, rows, *_ROUGH)
        error = dot(few_weight, jnp.sum(hidden * (rows[0] - few.values) ** 2, axis=1))
        best = jax.tree.map(lambda *pair: jnp.where(error < least_error, *pair), gaussian, best)
        return step + 1, _Round(rows, ridge / _FALL, best, jnp.fmin(error, least_error))

    def goes_on(state: tuple[jax.Array, _Round]) -> jax.Array:
        return state[1].ridge > jnp.maximum(_LEAST_RIDGE, state[1].best.ridge / _FALL**_PATIENCE)

    one, width = jnp.ones((), weight.dtype), observed.values.shape[1]
    standard = _Gaussian(jnp.zeros(width, one.dtype), jnp.eye(width, dtype=one.dtype), one)
    first = _Round(jnp.stack([shown.values] * 2), one, standard, jnp.inf * one)
    best = lax.while_loop(goes_on, improve, (jnp.int32(0), first))[1].best
    mean, draw = _solve(last_key, best, observed, jnp.stack([observed.values] * 2), *_FINE)
    return mean, moments(draw - mean, weight)[1], best.ridge


def _solve(
    key: jax.Array,
    gaussian: _Gaussian,
    observed: Observation,
    start: jax.Array,
    tolerance: float,
    max_steps: int,
) -> jax.Array:
    """Each row's conditional mean and a draw (2, n, d), from a `start` that has its exact cells.

    Both minimise a sum of squares. For the draw, each term's target is perturbed by its own noise.
    """
    free = 1 - observed.is_exact.astype(start.dtype)
    trust = divide(free * observed.seen, jnp.maximum(observed.variance, _LEAST_VARIANCE))
    precision = dot(gaussian.whitener.T, gaussian.whitener)
    normal = jax.random.normal(key, start.shape, start.dtype)
    push = dot(normal[0], gaussian.whitener) + jnp.sqrt(trust) * normal[1]

    def solve_row(x: jax.Array, push: jax.Array, values: jax.Array, *masks: jax.Array) -> jax.Array:
        free, trust = masks
        downhill = push + dot(gaussian.mean - x, precision) + trust * (values - x)
        step, _ = cg(
            lambda step: free * (dot(step, precision) + trust * step),
            free * downhill,
            M=lambda residual: residual / (jnp.diagonal(precision) + trust),
            tol=tolerance,
            maxiter=max_steps,
        )
        return x + step

    both = jax.vmap(jax.vmap(solve_row), (0, 0, None, None, None))
    return both(start, jnp.stack([jnp.zeros_like(push), push]), observed.values, free, trust)
