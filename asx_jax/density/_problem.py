"""From the data's units to the mixture's and back, with a status for each row. Plain JAX."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import dot, norm
from asx_jax.complex import SimplexComplex
from asx_jax.density._blocks import map_in_blocks, map_views
from asx_jax.density._density import Density
from asx_jax.density._gaussian import Measurement, rounding
from asx_jax.density._posterior import FactorMixture, Observation, Posterior, View, map_rows
from asx_jax.density._simplex import Recovery, as_cones, nearest_image
from asx_jax.projection import Schedule, Status
from asx_jax.sphere import SphereMap, in_data_units

_Measured = tuple[jax.Array, jax.Array | None]  # values (n, m), and their noise if each has its own
_FARTHEST = 1e12  # in standard deviations; float32 could not square a whitened value beyond it


class Problem(NamedTuple):
    """A density and a measurement, in units where the columns and the m numbers are of order 1."""

    mixture: FactorMixture  # over `(row - center) / scale`
    center: jax.Array  # (d,)
    scale: jax.Array  # (d,)
    matrix: jax.Array | None  # (m, d), with rows of length 1 or 0; or None
    offset: jax.Array  # (m,): the image of `center`
    unit: jax.Array  # (m,): what each measurement is divided by
    is_valid: jax.Array  # shape (): whether the matrix that was given is finite

    def observe(self, noise: jax.Array | None, rows: _Measured) -> tuple[Observation, jax.Array]:
        """The rows' observations, safe to compute with, and whether each (n,) is valid."""
        given: Any = rows[1] if noise is None else noise[None]
        values, noise = rows[0], jnp.broadcast_to(given, rows[0].shape)
        seen, offset, unit = ~jnp.isnan(values), self.offset[None], self.unit[None]
        if self.matrix is not None:  # a row of zeros shows nothing but noise
            seen &= self.matrix.any(axis=1)[None] | (noise != 0)
        farthest = jnp.maximum(abs(values - offset), noise) / unit
        sound = (farthest < _FARTHEST) & (noise >= 0)
        is_valid = (sound | ~seen).all(axis=1) & self.is_valid
        seen &= is_valid[:, None]
        white = jnp.where(seen, values - offset, 0) / unit
        variance = (jnp.where(seen, noise, 0) / unit) ** 2
        return Observation(white, seen.astype(values.dtype), variance), is_valid

    def map(self, f: Callable[..., Any], rows: Any, is_shared: bool, **options: Any) -> Any:
        """`f(view, *row)` for each row, whose noise `is_shared` or not."""
        apart: Any = functools.partial(map_rows, f, self.mixture, self.matrix, **options)
        together = functools.partial(apart, together=True)
        return map_views(together, apart, rows, rows[0].seen) if is_shared else apart(rows)


def prepare(density: Density, matrix: jax.Array | None, *, dtype: np.dtype) -> Problem:
    # Where a caller's `jit` closes over the density, XLA would take seconds to fold its products.
    fields = (density.logits, density.mean, density.factor, density.shared, density.temperature)
    fields = lax.optimization_barrier((*fields, density.center, density.scale))
    logits, mean, factor, shared, temperature, center, scale = (x.astype(dtype) for x in fields)
    covariance = dot(shared.T, shared)
    covariance += jnp.diag(rounding(covariance))
    mixture = FactorMixture(jax.nn.log_softmax(logits), mean, factor, covariance, temperature)
    if matrix is None:
        return Problem(mixture, center, scale, None, center, scale, jnp.array(True))
    is_finite = jnp.isfinite(matrix)
    matrix = jnp.where(is_finite, matrix, 0)
    scaled = matrix * scale[None]
    unit = norm(scaled)
    unit = jnp.where(unit > 0, unit, 1)
    offset = dot(matrix, center)
    return Problem(mixture, center, scale, scaled / unit[:, None], offset, unit, is_finite.all())


def _status(is_valid: jax.Array) -> jax.Array:
    return jnp.where(is_valid, Status.OPTIMAL.value, Status.INVALID.value).astype(jnp.int32)


def condition_rows(
    problem: Problem, noise: jax.Array | None, rows: _Measured, *, schedule: Schedule
) -> Posterior:
    observed, is_valid = problem.observe(noise, rows)
    summarise = lambda view, one: view.summarise(one.values)  # noqa: E731
    found = problem.map(summarise, (observed,), noise is not None, schedule=schedule)
    mean, variance, log_evidence, simplex = found
    mean = problem.center[None] + problem.scale[None] * mean
    variance *= problem.scale[None] ** 2
    if problem.matrix is None:
        is_given = observed.is_exact
        mean, variance = jnp.where(is_given, rows[0], mean), jnp.where(is_given, 0, variance)
    log_evidence -= dot(observed.seen, jnp.log(abs(problem.unit)))
    is_valid &= jnp.isfinite(log_evidence)
    mean, variance = (jnp.where(is_valid[:, None], x, jnp.nan) for x in (mean, variance))
    log_evidence = jnp.where(is_valid, log_evidence, -jnp.inf)
    return Posterior(mean, variance, log_evidence, simplex, _status(is_valid))


def log_density_rows(*arguments: Any, schedule: Schedule) -> jax.Array:
    return condition_rows(*arguments, schedule=schedule).log_evidence


def draw_rows(
    key: jax.Array,
    shared_root: jax.Array,
    problem: Problem,
    noise: jax.Array | None,
    numbered: tuple[_Measured, jax.Array],
    *,
    n: int,
    schedule: Schedule,
) -> jax.Array:
    (rows, numbers), (rank, width) = numbered, problem.mixture.factor.shape[1:]
    observed, is_valid = problem.observe(noise, rows)
    root = shared_root.astype(problem.scale.dtype)

    def draw(view: View, one: Observation, number: jax.Array) -> jax.Array:
        return view.draw(jax.random.split(jax.random.fold_in(key, number), n), one.values, root)

    found = problem.map(draw, (observed, numbers), False, schedule=schedule, extra=n * rank * width)
    found = problem.center[None, None] + problem.scale[None, None] * found
    if problem.matrix is None:
        found = jnp.where(observed.is_exact[:, None], rows[0][:, None], found)
    return jnp.where(is_valid[:, None, None], found, jnp.nan)


def recover_rows(
    sphere: SphereMap,
    complex: SimplexComplex,
    reach: jax.Array,
    problem: Problem,
    noise: jax.Array | None,
    rows: _Measured,
    *,
    schedule: Schedule,
) -> Recovery:
    center, scale = problem.center[None], problem.scale[None]
    if sphere.kind != "stereographic":
        complex = as_cones(complex, reach)
        complex = dataclasses.replace(complex, bases=in_data_units(sphere, complex.bases))
    complex = dataclasses.replace(complex, bases=(complex.bases - center) / scale)

    def together(observed: Observation) -> Recovery:
        variance = observed.variance[0]
        gain = observed.seen[0] * lax.rsqrt(jnp.where(variance > 0, variance, 1))
        measurement = Measurement(problem.matrix, variance, gain)
        return nearest_image(complex, measurement, observed.values * gain[None], schedule)

    def alone(one: Observation) -> Recovery:
        found = together(jax.tree.map(lambda leaf: leaf[None], one))
        return jax.tree.map(lambda leaf: leaf[0], found)

    observed, is_valid = problem.observe(noise, rows)
    footprint = 4 * complex.mask.size * (complex.mask.shape[1] + len(problem.unit))
    apart = functools.partial(map_in_blocks, alone, footprint=footprint, schedule=schedule)
    found = (
        apart(observed) if noise is None else map_views(together, apart, observed, observed.seen)
    )
    return Recovery(
        mean=jnp.where(is_valid[:, None], center + scale * found.mean, jnp.nan),
        sq_distance=jnp.where(is_valid, found.sq_distance, jnp.inf),
        simplex=found.simplex,
        status=jnp.where(is_valid, found.status, _status(is_valid)),
    )
