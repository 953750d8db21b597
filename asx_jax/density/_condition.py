"""Evaluating a density and conditioning it, in the data's units and with a status for each row."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple, get_args, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import dot, einsum, norm
from asx_jax._runtime import ArrayLike, Rows, call, checks
from asx_jax.complex import SimplexComplex, index_complex, search
from asx_jax.density._density import (
    MAX_COLUMNS,
    Density,
    FactorConditional,
    FactorMixture,
    Measured,
    Posterior,
    Recovery,
    check_density,
    map_measurements,
    map_rows,
)
from asx_jax.density._student import LARGEST_BATCHED, Measurement, rounding
from asx_jax.model import data_complex
from asx_jax.projection import Schedule, Status
from asx_jax.sphere import SphereMap, in_data_units

Method = Literal["posterior", "simplex"]
_Given = tuple[jax.Array, jax.Array | None]  # values (n, m), and their noise if each has its own

_FARTHEST = 1e12  # in standard deviations; float32 could not square a whitened value beyond it


@overload
def condition(
    density: Density,
    observed: ArrayLike,
    matrix: ArrayLike | None = ...,
    *,
    noise: ArrayLike = ...,
    method: Literal["posterior"] = ...,
) -> Posterior: ...
@overload
def condition(
    density: Density,
    observed: ArrayLike,
    matrix: ArrayLike | None = ...,
    *,
    noise: ArrayLike = ...,
    method: Literal["simplex"],
) -> Recovery: ...
def condition(
    density: Density,
    observed: ArrayLike,
    matrix: ArrayLike | None = None,
    *,
    noise: ArrayLike = 0.0,
    method: Method = "posterior",
) -> Posterior | Recovery:
    """Recover rows from a linear measurement: `observed = rows @ matrix.T + noise`.

    With no matrix this fills the gaps in `observed`, and returns each cell that has no noise as it
    is. A row with nothing observed gets the density's own mean and variance. The results have
    derivatives with respect to every array here and in the density; a gap has derivative 0.

    Args:
        density: From `fit_density`, over d columns.
        observed: Shape (..., m). NaN marks a gap. A batch is much faster if all its rows have the
            same gaps and the same noise.
        matrix: Shape (m, d), or None for the identity. A DataFrame's columns are matched by name,
            here or else in `observed` and `noise`.
        noise: The standard deviation of each observed number: one for all, or shape (m,) or
            (..., m). The heavy tails scale it along with the density.
        method: "posterior" averages over the simplices, each with its spread. "simplex" is the
            paper's rule, found exactly: the point of the complex whose image is nearest. It
            divides each error by its noise, or where that is 0, by the column's `density.scale` or
            the length of the matrix's row in those units.

    Returns:
        A `Posterior`, or for "simplex" a `Recovery`.

    Raises:
        ValueError: For a wrong shape, or, outside `jit`, for infinity or a negative noise. Under
            `jit` such a row gets `Status.INVALID`, as does one over 1e12 deviations away.

    Example:
        >>> import asx_jax as asx
        >>> x = np.linspace(-1, 1, 200)
        >>> density = asx.fit_density(jax.random.key(0), np.c_[x, x**2, 2 * x], 8)
        >>> [round(cell, 1) for cell in condition(density, [0.9, np.nan, np.nan]).mean.tolist()]
        [0.9, 0.8, 1.8]
    """
    checks.check_choice(method, "method", get_args(Method))
    arguments = _as_problem(density, observed, matrix, noise, "observed")
    if method == "posterior":
        return call(_condition_rows, *arguments, schedule="auto")
    sphere, complex = density.model.sphere, density.model.complex
    # That map divides nothing out, and its inverse takes simplices to simplices.
    complex = data_complex(density.model) if sphere.kind == "stereographic" else complex
    return call(_recover_rows, sphere, complex, density.reach, *arguments, schedule="auto")


def log_density(density: Density, rows: ArrayLike, *, noise: ArrayLike = 0.0) -> jax.Array:
    """The log probability density of rows, in the data's units: `condition(...).log_evidence`.

    The density integrates to 1, so the temperature plays no part. It is smooth in its arguments.

    Args:
        density: From `fit_density`, over d columns.
        rows: Shape (..., d). A NaN is marginalised, so a row of them gives 0.
        noise: As for `condition`.

    Returns:
        Shape (...,). Under `jit`, a row that is not valid gives minus infinity.

    Example:
        >>> import asx_jax as asx
        >>> x = np.linspace(-1, 1, 200)
        >>> density = asx.fit_density(jax.random.key(0), np.c_[x, x**2, 2 * x], 8)
        >>> on, off = log_density(density, [[0.5, 0.25, 1.0], [0.5, 0.75, 1.0]])
        >>> bool(on > off)
        True
    """
    arguments = _as_problem(density, rows, None, noise, "rows")
    return call(_log_density_rows, *arguments, schedule="auto")


def sample_conditional(
    key: jax.Array,
    density: Density,
    observed: ArrayLike,
    n: int,
    matrix: ArrayLike | None = None,
    *,
    noise: ArrayLike = 0.0,
) -> jax.Array:
    """Draw rows from the posterior whose mean and variance `condition` gives.

    The draws are reparameterised, but for the choice of a simplex, which has no derivative.

    Args:
        key: A random key.
        density: From `fit_density`, over d columns.
        observed: Shape (..., m), as for `condition`. A row of NaN draws from the density itself.
        n: How many to draw for each row, as for multiple imputation.
        matrix, noise: As for `condition`.

    Returns:
        Shape (..., n, d). Under `jit`, the draws for a row that is not valid are NaN.

    Example:
        >>> import asx_jax as asx
        >>> x = np.linspace(-1, 1, 200)
        >>> density = asx.fit_density(jax.random.key(0), np.c_[x, x**2, 2 * x], 8)
        >>> sample_conditional(jax.random.key(1), density, [0.5, np.nan, np.nan], 2)[:, 0].tolist()
        [0.5, 0.5]
    """
    key, n = checks.as_key(key), checks.as_count(n, "n")
    problem, rows = _as_problem(density, observed, matrix, noise, "observed")
    batch = rows.tree[0].shape[: rows.batch_ndim]
    numbers = np.arange(math.prod(batch), dtype=np.uint32).reshape(batch)
    numbered = dataclasses.replace(rows, tree=(rows.tree, numbers), chunks=(1, 16))
    return call(_draw_rows, key, density.shared, problem, numbered, n=n, schedule="auto")


def _as_problem(
    density: Density, observed: ArrayLike, matrix: ArrayLike | None, noise: ArrayLike, name: str
) -> tuple["InverseProblem", Rows]:
    """What all the rows have in common, and the rows (..., m), checked and in one dtype."""
    check_density(density)
    names, size = density.model.feature_names, len(density.center)
    dtypes = [density.mean.dtype]
    if matrix is None:
        observed, noise = checks.by_name(observed, names), checks.by_name(noise, names)
    else:
        matrix = checks.as_matrix(checks.by_name(matrix, names), "matrix")
        if matrix.shape[1] != size or len(matrix) > MAX_COLUMNS:
            raise ValueError(
                f"matrix must have shape (m, {size}) with m up to {MAX_COLUMNS:,}, "
                f"not {matrix.shape}"
            )
        size, dtypes = len(matrix), [*dtypes, matrix.dtype]
    values = checks.as_float(observed, name)
    if values.shape[-1:] != (size,):
        raise ValueError(f"{name} must have shape (..., {size}), not {values.shape}")
    dtype = np.result_type(values.dtype, *dtypes)
    values = values.astype(dtype)
    noise = checked_noise(values, noise, name)
    matrix = None if matrix is None else matrix.astype(dtype)
    common, own = (noise, None) if noise.ndim == 1 else (None, noise)
    problem = call(_standardize, density, matrix, common, dtype=dtype)
    chunks = (4, 64, 1024) if size > LARGEST_BATCHED else (64, 1024)
    return problem, Rows((values, own), values.ndim - 1, chunks if values.ndim > 1 else (1,))


def checked_noise(values: Any, noise: ArrayLike, name: str) -> Any:
    """The noise of `values` (..., m), as (m,) or in their shape. Both are checked."""
    given = checks.as_float(noise, "noise").astype(values.dtype)
    shape = values.shape if given.ndim > 1 else values.shape[-1:]
    lengths = zip(given.shape[::-1], shape[::-1], strict=False)
    if given.ndim > len(shape) or any(n not in (1, wanted) for n, wanted in lengths):
        raise ValueError(f"noise must broadcast to the shape {values.shape}, not {given.shape}")
    given = given.__array_namespace__().broadcast_to(given, shape)

    def refuse(faults: np.ndarray, cause: str) -> None:
        if faults.any():
            *row, column = np.argwhere(faults)[0].tolist()
            place = f"row {row[0] if len(row) == 1 else tuple(row)}, " if row else ""
            raise ValueError(cause.format(f"{place}column {column}"))

    def check_noise(values: np.ndarray, noise: np.ndarray) -> None:
        is_sound = (noise >= 0) & (noise < np.inf)
        refuse(~is_sound & ~np.isnan(values), "noise is negative or not finite in {}")

    infinite = f"{name} is infinite or too large for {values.dtype} in {{}}; mark a gap with NaN"
    checks.require(lambda values: refuse(np.isinf(values), infinite), values)
    checks.require(check_noise, values, given)
    return given


class InverseProblem(NamedTuple):
    """A density and a measurement, in units where the columns and the m numbers are of order 1."""

    mixture: FactorMixture  # over `(row - center) / scale`
    center: jax.Array  # (d,)
    scale: jax.Array  # (d,)
    spread: jax.Array  # (d,)
    matrix: jax.Array | None  # (m, d), with rows of length 1 or 0; or None
    offset: jax.Array  # (m,): the image of `center`
    unit: jax.Array  # (m,): what each measurement is divided by
    noise: jax.Array | None  # (m,), in the data's units; None if each row has its own
    is_valid: jax.Array  # shape (): whether the matrix that was given is finite

    def observe(self, values: jax.Array, own_noise: Any) -> tuple[Measured, jax.Array]:
        """Values (n, m) in these units, safe to compute with, and which rows (n,) are valid."""
        noise = jnp.broadcast_to(own_noise if self.noise is None else self.noise, values.shape)
        seen, offset, unit = ~jnp.isnan(values), self.offset[None], self.unit[None]
        if self.matrix is not None:  # a row of zeros shows nothing but noise
            seen &= self.matrix.any(axis=1)[None] | (noise != 0)
        farthest = jnp.maximum(abs(values - offset), noise) / unit
        sound = (farthest < _FARTHEST) & (noise >= 0)
        is_valid = (sound | ~seen).all(axis=1) & self.is_valid
        seen &= is_valid[:, None]
        white = jnp.where(seen, values - offset, 0) / unit
        variance = (jnp.where(seen, noise, 0) / unit) ** 2
        return Measured(white, seen.astype(values.dtype), variance), is_valid

    def spread_of(self, observed: Measured) -> jax.Array:
        """What multiplies the deviations (n, d) of rows (n, m): a column's spread, in a gap."""
        if self.matrix is not None:
            return jnp.ones((len(observed.seen), len(self.spread)), self.spread.dtype)
        is_gap = (observed.seen == 0) & observed.seen.any(axis=1, keepdims=True)
        return jnp.where(is_gap, self.spread[None], 1)


def _standardize(
    density: Density, matrix: jax.Array | None, noise: jax.Array | None, *, dtype: np.dtype
) -> InverseProblem:
    # Where a caller's `jit` closes over the density, XLA would take seconds to fold its products.
    fields = (density.logits, density.mean, density.factor, density.shared, density.temperature)
    fields = lax.optimization_barrier((*fields, density.center, density.scale))
    logits, mean, factor, shared, temperature, center, scale = (x.astype(dtype) for x in fields)
    covariance = dot(shared.T, shared)
    covariance += jnp.diag(rounding(covariance))
    mixture = FactorMixture(jax.nn.log_softmax(logits), mean, factor, covariance, temperature)
    spread = jnp.ones_like(scale) if density.spread is None else density.spread.astype(dtype)
    columns = center, scale, spread
    if matrix is None:
        return InverseProblem(mixture, *columns, None, center, scale, noise, jnp.array(True))
    is_valid, matrix = jnp.isfinite(matrix).all(), jnp.where(jnp.isfinite(matrix), matrix, 0)
    scaled, offset = matrix * scale[None], dot(matrix, center)
    unit = jnp.where(scaled.any(axis=1), norm(scaled), 1)
    matrix = scaled / unit[:, None]
    return InverseProblem(mixture, *columns, matrix, offset, unit, noise, is_valid)


def _condition_rows(problem: InverseProblem, rows: _Given, *, schedule: Schedule) -> Posterior:
    values, own_noise = rows
    observed, is_valid = problem.observe(values, own_noise)
    arguments = FactorConditional.summarise, problem.mixture, problem.matrix, (observed,), schedule
    found = map_rows(*arguments, same_noise=own_noise is None)
    mean = problem.center[None] + problem.scale[None] * found.mean
    variance = (problem.scale[None] * problem.spread_of(observed)) ** 2 * found.variance
    if problem.matrix is None:
        is_given = observed.is_exact
        mean, variance = jnp.where(is_given, values, mean), jnp.where(is_given, 0, variance)
    log_evidence = found.log_evidence - dot(observed.seen, jnp.log(abs(problem.unit)))
    is_valid &= jnp.isfinite(log_evidence)
    mean, variance = (jnp.where(is_valid[:, None], x, jnp.nan) for x in (mean, variance))
    log_evidence = jnp.where(is_valid, log_evidence, -jnp.inf)
    status = jnp.where(is_valid, found.status, Status.INVALID.value)
    return Posterior(mean, variance, log_evidence, found.simplex, status)


def _log_density_rows(problem: InverseProblem, rows: _Given, *, schedule: Schedule) -> jax.Array:
    """A program of its own, in which the means and the variances are never computed."""
    return _condition_rows(problem, rows, schedule=schedule).log_evidence


def _draw_rows(
    key: jax.Array,
    shared_root: jax.Array,
    problem: InverseProblem,
    numbered: tuple[_Given, jax.Array],
    *,
    n: int,
    schedule: Schedule,
) -> jax.Array:
    (values, own_noise), numbers = numbered
    observed, is_valid = problem.observe(values, own_noise)
    mixture, matrix, root = problem.mixture, problem.matrix, shared_root.astype(values.dtype)

    def draw(
        conditional: FactorConditional, one: Measured, number: jax.Array, spread: jax.Array
    ) -> jax.Array:
        keys = jax.random.split(jax.random.fold_in(key, number), n)
        return conditional.draw(keys, one, root, spread)

    extra = n * math.prod(mixture.factor.shape[1:])
    rows = observed, numbers, problem.spread_of(observed)
    found = map_rows(draw, mixture, matrix, rows, schedule, extra=extra)
    found = problem.center[None, None] + problem.scale[None, None] * found
    if matrix is None:
        found = jnp.where(observed.is_exact[:, None], values[:, None], found)
    return jnp.where(is_valid[:, None, None], found, jnp.nan)


def _recover_rows(
    sphere: SphereMap,
    complex: SimplexComplex,
    reach: jax.Array,
    problem: InverseProblem,
    rows: _Given,
    *,
    schedule: Schedule,
) -> Recovery:
    center, scale = problem.center[None], problem.scale[None]
    if sphere.kind != "stereographic":
        complex = as_cones(complex, reach)
        complex = dataclasses.replace(complex, bases=in_data_units(sphere, complex.bases))
    complex = dataclasses.replace(complex, bases=(complex.bases - center) / scale)

    def together(observed: Measured) -> Recovery:
        variance = observed.variance[0]
        gain = observed.seen[0] * lax.rsqrt(jnp.where(variance > 0, variance, 1))
        measurement = Measurement(problem.matrix, variance, gain)
        return nearest_image(complex, measurement, observed.values * gain[None], schedule)

    observed, is_valid = problem.observe(*rows)
    footprint = 4 * complex.mask.size * (complex.mask.shape[1] + len(problem.unit))
    seen = None if problem.noise is None else observed.seen
    found = map_measurements(together, observed, seen, footprint, schedule)
    return Recovery(
        mean=jnp.where(is_valid[:, None], center + scale * found.mean, jnp.nan),
        sq_distance=jnp.where(is_valid, found.sq_distance, jnp.inf),
        simplex=found.simplex,
        status=jnp.where(is_valid, found.status, Status.INVALID.value),
    )


def as_cones(complex: SimplexComplex, reach: jax.Array) -> SimplexComplex:
    """Every simplex moved out to the length `reach`, and joined to the origin as vertex 0.

    That leaves free each row's length, which the sphere map divided out.
    """
    return SimplexComplex(
        bases=jnp.pad(reach * complex.bases, ((1, 0), (0, 0))),
        vertices=jnp.pad(complex.vertices + 1, ((0, 0), (1, 0))),
        mask=jnp.hstack([complex.mask.any(axis=1, keepdims=True), complex.mask]),
        probability=complex.probability,
        concentration=jnp.pad(complex.concentration, ((0, 0), (1, 0)), constant_values=1),
    )


def nearest_image(
    complex: SimplexComplex, measurement: Measurement, observed: jax.Array, schedule: Schedule
) -> Recovery:
    """The paper's equation 7: the simplex S and weights b that minimise |M S b - O|^2; and S b.

    The observations O (n, m) share one measurement M. The image of a complex under a linear map is
    a complex too, so this is a search for the nearest simplex.
    """
    shown = dataclasses.replace(complex, bases=measurement.image(complex.bases))
    hit = search(index_complex(shown), observed, schedule=schedule)
    corners = complex.bases[complex.vertices[hit.simplex]]
    points = einsum("nk,nkd->nd", hit.weights[:, : corners.shape[1]], corners)
    return Recovery(points, hit.sq_distance, hit.simplex, hit.status)
