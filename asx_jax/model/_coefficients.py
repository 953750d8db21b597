"""What `sample` needs: each simplex's probability, Dirichlet and lengths, and the data's spread.

On a table in mixed units, the directions of the small columns belong to the short rows. A length
drawn without regard to its direction would blow those columns up, so each basis has a length too.
"""

import dataclasses
import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import Array, divide, dot
from asx_jax._runtime import Rows, Weighted, call, decide, resize, to_host
from asx_jax.complex import SimplexComplex, index_complex, is_small, search
from asx_jax.dirichlet import fit_mean_logs, log_weights
from asx_jax.model._driver import Driver, Mapped
from asx_jax.model._encode import dense_weights, on_sphere
from asx_jax.model._model import Model, SpreadCorrection, padded_model, resize_model
from asx_jax.model._sample import place_draws
from asx_jax.model._source import Sample
from asx_jax.projection import project_roughly
from asx_jax.sphere import Moments, SphereMap, or_one, resize_points, weighted_moments

_SEARCHED_AT_ONCE = (512,)
_EM_STEPS = 30
_PRIOR_ROWS = 0.1  # a basis that the rows hardly use keeps the mean length
_TRIAL_ROWS = 8192
_TOLERATED = 0.1  # a column whose spread is this nearly right is left alone
_LARGEST_GAIN = 10.0

Assignment = tuple[jax.Array, jax.Array]  # simplices (n,), and barycentric weights (n, k)
Face = tuple[int, ...]


class Assigned(NamedTuple):
    """Rows on their nearest simplices. One that has no direction has no weight."""

    simplex: jax.Array  # (n,)
    weights: jax.Array  # (n, k): barycentric
    length: jax.Array  # (n,)
    weight: jax.Array  # (n,)


class Summary(NamedTuple, Generic[Array]):
    """The rows of each of T simplices, by 2 + k values: the length, its factor, and log weights."""

    mass: Array  # (T, 1)
    mean: Array  # (T, 2 + k). The length is in units of the first basis's
    variance: Array  # (T, 2 + k)


def fit_coefficients(
    complex: SimplexComplex, mapped: Mapped, few: Sample, fewest_rows: int, driver: Driver
) -> Model:
    """The model with the coefficients of all the rows, and the bases' lengths from a `few`.

    Each chunk of the data is padded to `fewest_rows`, so that all of them share one program.
    """
    sphere, dtype = mapped.sphere, mapped.sphere.center.dtype
    width, zeros = mapped.width, np.zeros(len(complex.mask), dtype)
    complex = dataclasses.replace(complex, bases=resize(complex.bases, (None, width)))
    padded = padded_model(Model(sphere, complex, zeros, zeros), 16)  # type: ignore[arg-type]
    light = is_small(mapped.num_rows, len(padded.complex.bases))
    assign = _assigner(padded.complex, mapped.options.prune, light)

    points = resize(few.points, (None, width))
    points = resize_points(sphere.kind, points, len(padded.sphere.center))
    assigned = Weighted(Assigned(*assign(points), few.length, few.weight), divided=False)
    lengths = driver.agreed(call(_basis_lengths, padded.complex, assigned, light=True))

    def summarise_rows(rows: jax.Array, weight: jax.Array) -> Summary:
        points, length = on_sphere(padded.sphere, rows)
        assigned = Weighted(Assigned(*assign(points), length, weight), fewest_rows, divided=False)
        return call(_summarise, padded.complex, lengths, assigned, light=True)

    summary = driver.summarise(summarise_rows, _pooled)
    shape = padded.sphere.center.shape
    moments = Moments(*(resize(leaf.astype(dtype), shape) for leaf in mapped.moments))
    facts = lengths, summary, moments, mapped.options.controls.floor == 0
    model = call(_make_model, padded.sphere, padded.complex, *facts, light=True)
    return resize_model(model, mapped.num_bases, complex.mask.shape, len(sphere.center))


def _assigner(
    complex: SimplexComplex, is_pruned: bool, light: bool
) -> Callable[[jax.Array], Assignment]:
    """The function that takes points (n, d) to their nearest simplices."""
    slots = complex.mask.shape[1]
    options: dict[str, Any] = {"schedule": "auto", "light": light}
    index = functools.cache(lambda: call(index_complex, complex, light=True))

    def by_search(points: jax.Array) -> Assignment:
        hit = call(search, index(), Rows(points, 1, _SEARCHED_AT_ONCE), certify=False, **options)
        return hit.simplex, resize(hit.weights, (None, slots))

    def by_face(points: jax.Array) -> Assignment:
        rows, radius = Rows(points, 1, _SEARCHED_AT_ONCE), np.ones((), points.dtype)
        code = to_host(call(project_roughly, complex.bases, rows, radius, **options))
        used, unknown = code.weights > 0, len(complex.mask)
        order = np.argsort(np.where(used, code.indices, len(complex.bases)), axis=1)
        indices, weights, used = (
            np.take_along_axis(each, order, axis=1) for each in (code.indices, code.weights, used)
        )
        simplex: Any = np.array([numbers.get(x, unknown) for x in _faces(indices, used)], np.int32)
        weights = resize(weights, (None, slots))
        if (missing := simplex == unknown).any():
            simplex[missing], weights[missing] = to_host(by_search(to_host(points)[missing]))
        return simplex, weights

    if is_pruned:
        return by_search
    # A second route. Unpruned, there may be a simplex for every row, and the search then takes
    # quadratic time: docs/results/fitting.md. But a point's nearest simplex is its own face, if
    # that was surveyed, and where the complex is known the host can look the face up.
    faces: list[Face] = decide(_faces, complex.vertices, complex.mask, otherwise=[])
    numbers = {face: number for number, face in enumerate(faces)}
    return by_face if numbers else by_search


def _faces(vertices: np.ndarray, mask: np.ndarray) -> list[Face]:
    """The `vertices` (n, k) of each row that `mask` (n, k) marks, which come first."""
    sizes = mask.sum(axis=1).tolist()
    return [tuple(row[:size]) for row, size in zip(vertices.tolist(), sizes, strict=True)]


def _pooled(parts: Summary[Array]) -> Summary[Array]:
    """The summary of all the rows of those along a leading axis."""
    mass = parts.mass.sum(axis=0)
    share = parts.mass / or_one(mass)[None]
    mean = (share * parts.mean).sum(axis=0)
    variance = (share * (parts.variance + (parts.mean - mean[None]) ** 2)).sum(axis=0)
    return Summary(mass, mean, variance)


def _basis_lengths(complex: SimplexComplex, rows: Assigned) -> jax.Array:
    """The lengths L (p,) for which `length * sum(weights / L)` is most nearly 1 over the rows.

    This is expectation-maximisation, with that product taken to be Gamma distributed.
    """
    weight, length = _usable(rows)
    weight, dense = divide(weight, weight.sum()), dense_weights(complex, rows.simplex, rows.weights)
    prior = _PRIOR_ROWS / jnp.maximum((weight > 0).sum().astype(weight.dtype), 1)
    typical = or_one(dot(weight, length))
    extent = dot(weight * (length / typical), dense) + prior

    def step(_: int, lengths: jax.Array) -> jax.Array:
        responsibility = dot(divide(weight, dot(dense, 1 / lengths)), dense) / lengths
        return extent / (responsibility + prior)

    return typical * lax.fori_loop(0, _EM_STEPS, step, jnp.ones_like(extent))


def _usable(rows: Assigned) -> tuple[jax.Array, jax.Array]:
    """The weights (n,) and the lengths (n,), both 0 where either is."""
    used = (rows.weight > 0) & (rows.length > 0)
    return jnp.where(used, rows.weight, 0), jnp.where(used, rows.length, 0)


def _summarise(
    complex: SimplexComplex, basis_length: jax.Array, rows: Assigned
) -> Summary[jax.Array]:
    """The summary of some rows, given `_basis_lengths` (p,)."""
    (weight, length), simplex = _usable(rows), rows.simplex
    factor = length * jnp.sum(rows.weights / basis_length[complex.vertices[simplex]], axis=1)
    logs = log_weights(rows.weights, complex.mask[simplex])
    values = jnp.column_stack([length / basis_length[0], factor, logs])
    mass = jax.ops.segment_sum(weight[:, None], simplex, len(complex.mask))

    def average(values: jax.Array) -> jax.Array:
        return divide(jax.ops.segment_sum(weight[:, None] * values, simplex, len(mass)), mass)

    mean = average(values)
    # Large concentrations hang on the last digits of the mean, which the first sum rounds away.
    deviation = values - mean[simplex]
    shift, square = average(deviation), average(deviation**2)
    return Summary(mass, mean + shift, jnp.maximum(square - shift**2, 0))


def _make_model(
    sphere: SphereMap,
    complex: SimplexComplex,
    basis_length: jax.Array,
    summary: Summary[jax.Array],
    moments: Moments[jax.Array],
    nonnegative: jax.Array,
) -> Model:
    """The model whose coefficients fit the `summary` of the rows, and their columns' `moments`."""
    mass, everywhere = summary.mass, _pooled(summary)
    mean = jnp.where(mass > 0, summary.mean, everywhere.mean[None])
    variance = jnp.where(mass > 0, summary.variance, everywhere.variance[None])
    complex = dataclasses.replace(
        complex,
        probability=divide(mass[:, 0], mass.sum()),
        concentration=fit_mean_logs(mean[:, 2:], complex.mask & (mass > 0)),
    )
    (of_length, of_factor), (std, factor_std) = _log_normal(mean[:, :2].T, variance[:, :2].T)
    of_length += jnp.log(basis_length[0])
    ratio = jnp.where(std > 1e-3, divide(factor_std, std), 1)
    ones = jnp.ones_like(moments.mean)
    correction = SpreadCorrection(basis_length, of_factor - of_length, ratio, ones, moments.mean)
    model = Model(sphere, complex, of_length, std, None, correction)
    # Stretching a column about its mean would take its zeros below zero.
    gain = _column_gain(model, moments.std, jnp.where(nonnegative, 1.0, _LARGEST_GAIN))
    return dataclasses.replace(model, correction=dataclasses.replace(correction, column_gain=gain))


def _log_normal(mean: jax.Array, variance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The parameters of the log-normal with these moments, which keeps the data's variance.

    Matching the moments of the logarithm instead triples the variance of a Gaussian on a line.
    """
    spread = jnp.log1p(variance / mean / mean)
    return jnp.log(mean) - spread / 2, jnp.sqrt(spread)


def _column_gain(model: Model, std: jax.Array, largest: jax.Array) -> jax.Array:
    """Factors (d,) for the columns where a trial sample misses the data's deviations `std` (d,)."""
    count = min(_TRIAL_ROWS, max(512, 2**22 // len(std)))
    rows = place_draws(model, _trial_draws(model.complex, count))
    drawn = weighted_moments(rows, jnp.ones_like(rows[:, 0])).std
    wanted = jnp.clip(drawn, (1 - _TOLERATED) * std, (1 + _TOLERATED) * std)
    misses = (drawn > 0) & (wanted != drawn)
    return jnp.where(misses, jnp.minimum(divide(wanted, drawn), largest), 1)


def _trial_draws(complex: SimplexComplex, count: int) -> tuple[jax.Array, ...]:
    """Simplices (n,), weights (n, k) and normals (n,) that have nearly the moments of `sample`'s.

    JAX's gamma sampler would take longer than the rest of a small fit. So Gamma(a) is a uniform to
    the power 1 / a times Gamma(a + 1), and that is Wilson and Hilferty's cube of a normal.
    """
    rng, dtype = np.random.default_rng(0), complex.bases.dtype
    # Steps of the golden ratio spread each simplex's lengths evenly, where chance would miss tails.
    even = list(map(NormalDist().inv_cdf, (0.5 + np.arange(count) * (5**0.5 - 1) / 2) % 1))
    noise = np.stack([even, rng.normal(size=count), rng.exponential(size=count)])
    noise = lax.optimization_barrier(jnp.asarray(noise.astype(dtype)))  # or XLA folds it, slowly
    cumulative, rows = jnp.cumsum(complex.probability), jnp.arange(count, dtype=jnp.int32)
    simplex = jnp.searchsorted(cumulative, (rows.astype(dtype) + 0.5) / count * cumulative[-1])
    simplex = jnp.minimum(simplex, len(cumulative) - 1)
    slots = jnp.arange(complex.mask.shape[1], dtype=jnp.int32)
    shifted = (rows[:, None] + 61 * slots[None]) % count  # so each slot reads other noise
    alpha = complex.concentration[simplex]
    root = jnp.maximum(1 - 1 / (9 * alpha + 9) + noise[1][shifted] / jnp.sqrt(9 * alpha + 9), 1e-3)
    log_gamma = jnp.log((alpha + 1) * root**3) - noise[2][shifted] / alpha
    return simplex, jax.nn.softmax(log_gamma, where=complex.mask[simplex]), noise[0]
