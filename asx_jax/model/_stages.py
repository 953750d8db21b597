"""The stages of a fit, composed once. A driver supplies the rows, and may pause the training."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from asx_jax._runtime import Axes, Rows, Weighted, call, prefer_host, resize, to_host, with_shortcut
from asx_jax.complex import (
    MAX_POINTS,
    SearchIndex,
    SimplexComplex,
    activate_faces,
    index_complex,
    is_small,
    prune_checked,
    search,
)
from asx_jax.dictionary import FitInfo, Settings, Trained, WeightedPoints, draw_rows, make_pool
from asx_jax.model._coefficients import Placed, Summary, basis_lengths, make_model, summarise
from asx_jax.model._encode import on_sphere
from asx_jax.model._model import Model, padded_model, resize_model
from asx_jax.model._options import FitOptions
from asx_jax.projection import project_rows
from asx_jax.sphere import Moments, SphereMap, point_width, resize_points

_LENGTH_ROWS = 2048
_SLACK = 1.0  # halves the time of the greedy choice, and on poses raises its objective by 0.02%
_SEARCHED_AT_ONCE = (512,)

Summariser = Callable[[jax.Array, jax.Array], Summary]
"""Summarises rows of data (n, d) with their weights (n,)."""


class Sample(NamedTuple):
    """The rows that a fit learns from, on the sphere."""

    points: jax.Array  # (n, width), perhaps with columns of zeros after the true ones
    weight: jax.Array  # (n,)
    length: jax.Array  # (n,)


class Driver(NamedTuple):
    """What differs between a fit on the host and one inside a trace."""

    train: Callable[..., Trained]  # takes the arguments of `train_and_survey`, and does as it does
    summarise: Callable[[Summariser], Summary]  # gives the summary of every row of the data
    num_rows: int  # how many those are, in all processes


def run_stages(
    key: jax.Array,
    sphere: SphereMap,
    moments: Moments,
    sample: Weighted,
    num_bases: int,
    settings: Settings,
    options: FitOptions,
    driver: Driver,
) -> tuple[Model, FitInfo]:
    """The model of a `Sample` under a fitted map, and how its training went."""
    num_columns, width = len(sphere.center), point_width(sphere.kind, len(sphere.center))
    dtype, training = sphere.center.dtype, dataclasses.replace(sample, tree=sample.tree[:2])
    trained = driver.train(key, training, options.controls, settings=settings)
    many, few = prefer_host(call(_draw_samples, sample, light=True))

    faces = trained.faces, trained.weight
    complex = choose_simplices(trained.bases, faces, many[:2], options)

    zeros = np.zeros(len(complex.mask), dtype)
    complex = dataclasses.replace(complex, bases=resize(complex.bases, (None, width)))
    padded = padded_model(Model(sphere, complex, zeros, zeros), 16)  # type: ignore[arg-type]
    light = is_small(driver.num_rows, len(padded.complex.bases))
    locate = _Locator(padded.complex, options.prune, light)
    points = resize_points(
        sphere.kind, resize(few.points, (None, width)), len(padded.sphere.center)
    )
    placed = Weighted(Placed(*locate(points), few.length, few.weight), divided=False)
    lengths = call(basis_lengths, padded.complex, placed, light=True)

    def summarise_rows(rows: jax.Array, weight: jax.Array) -> Summary:
        points, length = on_sphere(padded.sphere, rows)
        placed = Weighted(Placed(*locate(points), length, weight), len(many.weight), divided=False)
        return call(summarise, padded.complex, lengths, placed, light=True)

    summary = driver.summarise(summarise_rows)
    moments = Moments(*(resize(x.astype(dtype), padded.sphere.center.shape) for x in moments))
    model = call(make_model, padded.sphere, padded.complex, lengths, summary, moments, light=True)
    return resize_model(model, num_bases, complex.mask.shape, num_columns), trained.info


def _draw_samples(sample: Sample, *, axes: Axes) -> list[Sample]:
    """Rows from every device: enough to prune by, and enough to fit the bases' lengths to."""
    pool, samples = make_pool(sample.points, sample.weight, axes), []
    for size in (MAX_POINTS, _LENGTH_ROWS):
        rows, weight = draw_rows(jax.random.key(0), pool, size, axes)
        samples.append(Sample(pool.points[rows], weight, sample.length[rows]))
    return lax.all_gather(samples, axes, tiled=True)


def choose_simplices(
    bases: jax.Array, faces: tuple[jax.Array, jax.Array], rows: WeightedPoints, options: FitOptions
) -> SimplexComplex:
    """Activate the surveyed faces (n, k), by weights (n,), and prune them to suit the `rows`."""
    complex = activate_faces(bases, options.controls.radius, *faces)
    if not options.prune:
        return complex
    # Slack pays only on a large table, and under a cap each of the few choices matters.
    slack = _SLACK if len(rows[0]) >= MAX_POINTS and options.max_simplices is None else 0.0
    return prune_checked(complex, rows, options.penalties, options.max_simplices, slack=slack)[0]


class _Locator:
    """Takes points (n, d) to their nearest simplices (n,) and barycentric weights (n, k)."""

    def __init__(self, complex: SimplexComplex, is_pruned: bool, light: bool) -> None:
        self._complex, self._is_pruned, self._light = complex, is_pruned, light

    def __call__(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self._is_pruned:
            return self._by_search(points)
        return with_shortcut(self._by_search, self._by_activation, points)

    @functools.cached_property
    def _index(self) -> SearchIndex:
        return call(index_complex, self._complex, light=True)

    def _by_search(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        hit = call(
            search,
            self._index,
            Rows(points, 1, _SEARCHED_AT_ONCE),
            schedule="auto",
            certify=False,
            light=self._light,
        )
        return hit.simplex, resize(hit.weights, (None, self._complex.mask.shape[1]))

    @functools.cached_property
    def _row_of(self) -> dict[tuple[int, ...], int]:
        faces = zip(*to_host((self._complex.vertices, self._complex.mask)), strict=True)
        return {tuple(face[used].tolist()): t for t, (face, used) in enumerate(faces)}

    def _by_activation(self, points: np.ndarray) -> tuple[tuple[Any, Any], np.ndarray]:
        """Where nothing was pruned, a point's nearest simplex is its face, if that was surveyed."""
        bases, (count, slots) = self._complex.bases, self._complex.mask.shape
        rows, one = Rows(points, 1, _SEARCHED_AT_ONCE), np.ones((), bases.dtype)
        code = to_host(
            call(project_rows, bases, rows, one, schedule="auto", certify=False, light=self._light)
        )
        indices = np.where(code.weights > 0, code.indices, len(bases))
        order, sizes = np.argsort(indices, axis=1), (code.weights > 0).sum(axis=1)
        faces = zip(np.take_along_axis(indices, order, axis=1), sizes, strict=True)
        found = [self._row_of.get(tuple(face[:k].tolist()), count) for face, k in faces]
        simplex = np.array(found, np.int32)
        weights = resize(np.take_along_axis(code.weights, order, axis=1), (None, slots))
        return (simplex, weights), simplex == count
