"""`fit`: its arguments, and its driver inside a trace."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import relative
from asx_jax._runtime import ArrayLike, Weighted, bucket, call, checks, drive
from asx_jax.dictionary import BATCH_SIZE, TOLERANCE, Optimizer, make_settings, train_and_survey
from asx_jax.model._driver import Request, fit_on_host
from asx_jax.model._encode import on_sphere
from asx_jax.model._first_pass import sample_size
from asx_jax.model._model import Model
from asx_jax.model._options import FitOptions, make_options
from asx_jax.model._source import Data, is_stream
from asx_jax.model._stages import Driver, Sample, run_stages
from asx_jax.projection import Status
from asx_jax.sphere import KINDS, Kind, column_moments, from_moments

_NO_DERIVATIVE = (
    "fit makes discrete choices, so it has no derivative; pass its inputs through "
    "jax.lax.stop_gradient, and differentiate train_step or the calls that use the model"
)


def fit(
    key: jax.Array,
    data: Data,
    num_bases: int,
    sphere: Kind = "center",
    *,
    prune: bool = True,
    radius: ArrayLike = 1.0,
    sample_weight: ArrayLike | None = None,
    max_simplices: int | None = None,
    simplex_penalty: ArrayLike | None = None,
    dimension_penalty: ArrayLike | None = None,
    optimizer: Optimizer | None = None,
    batch_size: int = BATCH_SIZE,
    max_steps: int | None = None,
    tolerance: ArrayLike = TOLERANCE,
    max_rows: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    standardize: bool = False,
    num_starts: int = 1,
) -> Model:
    """Learn a simplicial model of the data.

    It reads the data twice, in chunks. The first pass fits the sphere map and keeps a sample, on
    which `fit_bases`, `activate` and `prune` run. The second gives every row to its nearest
    simplex, and fits the coefficients that `sample` uses.

    It runs under `jit`, `vmap` and `scan` if `data` is one array. The key, the data, the weights,
    the radius, the penalties and the tolerance may then be traced. The model is padded, to
    `max_simplices` simplices (by default one for each row, up to 4,096 with pruning) of
    min(p, d + 1) slots, and nothing is warned of. Where the call would have raised on a value,
    every float in the model is NaN: under `jit` its encodings are `Status.INVALID`, and outside it
    every call refuses it. A row of weight 0 is padding there, whatever it holds. It has no
    derivative, since its choices are discrete.

    The work is spread over the devices that hold `data`, or those of the mesh set by
    `jax.set_mesh`. Where they span several processes, all must call `fit`, each with a global
    array or with its own share of the rows, and all get the same model.

    Args:
        key: A random key.
        data: Shape (n, d): an array, which may be memory-mapped or sharded by row. Or batches
            (m, d) of any sizes: an iterable that can be read twice, or a function that returns an
            iterator. Rows may come in any order.
        num_bases: How many bases to learn; fewer, if the data has fewer distinct points.
            Under `jit` it is static, and such bases are repeated instead.
        sphere: "center", "normalize" or "stereographic", as for `fit_sphere`.
        prune: Whether to prune, or to keep every activated simplex.
        radius: Scales the hull. `model.complex.bases` are multiplied by it.
        sample_weight: Shape (n,).
        max_simplices: As for `prune`.
        simplex_penalty: As for `prune`.
        dimension_penalty: As for `prune`.
        optimizer: As for `fit_bases`.
        batch_size: As for `fit_bases`.
        max_steps: As for `fit_bases`.
        tolerance: As for `fit_bases`.
        max_rows: The size of each process's sample, which bounds the memory. Rounded up to a power
            of two, it also limits the rows that activate simplices. By default 262,144, or fewer
            beyond 256 columns.
        checkpoint: A file in which training is saved as it goes. If it exists, the same call
            resumes from it, and gives the same model as one that was never stopped. A file of
            other data or settings is refused; of an optimizer, only the state's layout is compared.
        progress: Whether to show progress bars. By default a long fit shows them at a terminal or
            in a notebook.
        standardize: Whether to put the columns on a par, as for `fit_sphere`. Results in the data's
            units stay in them.
        num_starts: As for `fit_bases`: train from this many starts, and keep the best.

    Warns:
        FitWarning: If training reached `max_steps` before it converged; if one column or one row
            dominates, or a column looks like an id; or if the map leaves too few dimensions.

    Raises:
        ValueError: If the data has no rows, no variety, or a row that is not finite.

    Example:
        >>> model = fit(jax.random.key(0), [[3, 0, 0], [0, 3, 0], [0, 0, 3]], 3, "normalize")
        >>> model.complex.bases.shape, model.complex.dimensions.tolist()
        ((3, 3), [0, 0, 0])
        >>> sweep = jax.vmap(lambda r: fit(jax.random.key(0), jnp.eye(3), 3, radius=r))
        >>> jax.eval_shape(sweep, jnp.array([0.8, 1.0])).complex.bases.shape
        (2, 3, 3)

    References:
        Wang, Flynn, Wang and Yuille, "Representing Data by a Mixture of Activated Simplices".
    """
    key = checks.as_key(key)
    checks.check_choice(sphere, "sphere", KINDS)
    settings = make_settings(num_bases, optimizer, batch_size, max_steps, num_starts)
    max_rows = None if max_rows is None else checks.as_count(max_rows, "max_rows")
    request = Request(
        key,
        data,
        sample_weight,
        sphere,
        bool(standardize),
        settings,
        max_rows,
        checkpoint,
        progress,
    )
    pruning = max_simplices, simplex_penalty, dimension_penalty

    def options(dtype: np.dtype) -> FitOptions:
        return make_options(dtype, num_bases, radius, tolerance, prune, pruning)

    arrays = data if isinstance(data, jax.Array | list | tuple) else None
    # Under jit the key's data are traced, even if the key is a constant.
    inputs = jax.random.key_data(key), arrays, sample_weight, radius, tolerance, pruning
    return drive(
        lambda: fit_on_host(request, options(np.dtype(float))),
        lambda: _fit_in_trace(request, options),
        inputs,
    )


def _fit_in_trace(request: Request, make: Callable[[np.dtype], FitOptions]) -> Model:
    """Run the stages straight through, on rows that are all at hand."""
    if request.checkpoint is not None or is_stream(request.data):
        raise ValueError("under jit or vmap, fit needs its data in one array, and no checkpoint")
    rows = checks.as_matrix(cast(ArrayLike, request.data), "data")
    weight = checks.as_sample_weight(request.sample_weight, len(rows), rows.dtype)
    rows, weight, options = checks.refuse_derivative(
        _NO_DERIVATIVE, (rows, weight, make(rows.dtype))
    )
    is_bad = (weight != 0) & ~(jnp.isfinite(rows).all(axis=1) & jnp.isfinite(weight) & (weight > 0))
    weight = jnp.where(is_bad, 0, weight)
    rows, weight = jnp.where(weight[:, None] > 0, rows, 0), relative(weight, weight.max())

    moments = call(column_moments, Weighted((rows, weight)))
    sphere = from_moments(request.sphere, request.standardize, moments, rows.dtype)
    points, length = on_sphere(sphere, rows)
    sample = Weighted(Sample(points, jnp.where(length > 0, weight, 0), length))
    surveyed = bucket(request.max_rows or sample_size(rows.shape[1]))
    settings = request.settings._replace(max_surveyed=surveyed)
    driver = Driver(functools.partial(call, train_and_survey), lambda f: f(rows, weight), len(rows))
    model, info = run_stages(
        request.key, sphere, moments, sample, settings.num_bases, settings, options, driver
    )

    numbers = jnp.stack(jax.tree.leaves((options.penalties, options.controls[1:])))
    valid = ~is_bad.any() & jnp.isfinite(length).all() & (info.status != Status.INVALID.value)
    valid &= (jnp.isfinite(numbers) & (numbers >= 0)).all() & (options.controls.radius > 0)
    model = jax.tree.map(functools.partial(_spoiled_unless, valid), model)
    return dataclasses.replace(model, feature_names=checks.column_names(request.data))


def _spoiled_unless(valid: jax.Array, leaf: jax.Array) -> jax.Array:
    return jnp.where(valid, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
