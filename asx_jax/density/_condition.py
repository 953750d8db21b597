"""Evaluating a density and conditioning it: the public calls, in the data's units."""

import dataclasses
import math
from typing import Any, Literal, get_args, overload

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, Rows, call, checks
from asx_jax.density._arguments import as_measured
from asx_jax.density._density import Density
from asx_jax.density._gaussian import LARGEST_BATCHED
from asx_jax.density._posterior import Posterior
from asx_jax.density._problem import (
    Problem,
    condition_rows,
    draw_rows,
    log_density_rows,
    prepare,
    recover_rows,
)
from asx_jax.density._simplex import Recovery
from asx_jax.model import data_complex

Method = Literal["posterior", "simplex"]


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
    values, matrix, noise = as_measured(density, observed, matrix, noise, "observed")
    if method == "posterior":
        return posterior_of(density, values, matrix, noise)
    sphere, complex = density.model.sphere, density.model.complex
    # That map divides nothing out, and its inverse takes simplices to simplices.
    complex = data_complex(density.model) if sphere.kind == "stereographic" else complex
    arguments = _arguments(density, values, matrix, noise)
    return call(recover_rows, sphere, complex, density.reach, *arguments, schedule="auto")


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
    measured = as_measured(density, rows, None, noise, "rows")
    return call(log_density_rows, *_arguments(density, *measured), schedule="auto")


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
        matrix: As for `condition`.
        noise: As for `condition`.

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
    *common, rows = _arguments(density, *as_measured(density, observed, matrix, noise, "observed"))
    batch = rows.tree[0].shape[:-1]
    numbers = np.arange(math.prod(batch), dtype=np.uint32).reshape(batch)
    numbered = dataclasses.replace(rows, tree=(rows.tree, numbers), chunks=(1, 16))
    return call(draw_rows, key, density.shared, *common, numbered, n=n, schedule="auto")


def posterior_of(density: Density, values: Any, matrix: Any, noise: Any) -> Posterior:
    """`condition`, for arguments that are checked already."""
    return call(condition_rows, *_arguments(density, values, matrix, noise), schedule="auto")


def _arguments(density: Density, values: Any, matrix: Any, noise: Any) -> tuple[Problem, Any, Rows]:
    """The problem, the noise if all rows share it, and the rows."""
    problem = call(prepare, density, matrix, dtype=values.dtype)
    shared, own = (noise, None) if noise.ndim == 1 else (None, noise)
    chunks = (4, 64, 1024) if values.shape[-1] > LARGEST_BATCHED else (64, 1024)
    rows = Rows((values, own), values.ndim - 1, chunks if values.ndim > 1 else (1,))
    return problem, shared, rows
