"""From a table with gaps to a density: rounds of filling it, fitting a model, and smoothing."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._runtime import ArrayLike, Rows, Weighted, bucket, call, checks, decide, resize
from asx_jax.density._condition import checked_noise
from asx_jax.density._covariance import ColumnStatistics, FilledTable, SimplexMoments, summarise
from asx_jax.density._density import MAX_COLUMNS, Density, FactorMixture
from asx_jax.density._fill import first_fill, is_sparse, predict, refill
from asx_jax.density._screen import screen_cells, warn_of_rows
from asx_jax.density._validation import folds_needed, starts, validate
from asx_jax.model import Model, Progress, check_model, decode, encode, fit
from asx_jax.projection import Schedule
from asx_jax.sphere import FitWarning, Kind, as_rounded

_MOST_DEFAULT_BASES, _MOST_DEFAULT_SIMPLICES, _ROWS_PER_SIMPLEX = 100, 64, 16
_ROUNDS = (64, 3), (256, 4), (MAX_COLUMNS, 1)  # up to so many columns, so many rounds
_ROUGH = 0.02  # the tolerance of the model that only serves to fill the table

_Settings = tuple[Any, Any]  # the shares (4,) and the temperature; NaN for what is yet to be chosen
_padded = functools.partial(Weighted, divided=False)


def fit_density(
    key: jax.Array,
    data: ArrayLike,
    num_bases: int | None = None,
    sphere: Kind = "center",
    *,
    standardize: bool = False,
    noise: ArrayLike = 0.0,
    sample_weight: ArrayLike | None = None,
    max_simplices: int | None = None,
    rank: int = 12,
    num_rounds: int | None = None,
    smoothing: ArrayLike | None = None,
    temperature: ArrayLike | None = None,
    model: Model | None = None,
    keep_outliers: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> Density:
    """Learn a probability density from rows that may have gaps.

    One Gaussian fills the gaps, and `fit` learns a model of the filled rows. Each simplex then gets
    the mean and the covariance of the rows nearest to it. It has too few rows for that to be
    enough, so its covariance is smoothed by those of all the residuals and of all the rows. That
    density fills the gaps better than the Gaussian did, and the next round starts from there.
    Cross-validation then chooses the smoothing, and the width of each column's intervals.

    It runs under `jit` and `vmap` as `fit` does. It has no derivative, since its steps are
    discrete choices; the arrays of the result can be tuned by gradient.

    Args:
        key: A random key.
        data: Shape (n, d), with d up to 2,048. NaN marks a gap. A DataFrame's names are kept.
        num_bases: As for `fit`. By default the square root of n, up to 100.
        sphere, progress: As for `fit`.
        standardize: As for `fit`. Columns in different units need it.
        noise: The standard deviation of each cell's error: one for all, or shape (d,) or (n, d).
            The density is then that of the rows without their noise.
        sample_weight: Shape (n,).
        max_simplices: As for `fit`. By default one for 16 rows, up to 64. The time of `condition`
            grows with them.
        rank: How many directions of its own each simplex keeps.
        num_rounds: By default 3; 4 beyond 64 columns; and 1 beyond 256, where filling is slow.
        smoothing: Shape (4,): the shares, in each scale matrix, of the simplex's own covariance
            (with 0.3 of that of the 4% of rows around it), of that of all the residuals, of that
            of all the rows, and of the identity. By default cross-validation chooses them.
        temperature: See `Density`. By default cross-validation chooses it.
        model: A fitted model of these columns, to use in place of a new one.
        keep_outliers: A row far from all the others is left out, and outside `jit` a cell far from
            the rest of its column is taken for a gap. True keeps both.
        options: Further keywords of `fit`, such as `radius`.

    Warns:
        FitWarning: For such cells and rows, and as `fit` does.

    Raises:
        ValueError: For too many columns, or, outside `jit`, for infinity or a column with nothing
            observed. Under `jit` a row that holds infinity is left out.

    Example:
        >>> x = np.linspace(-1, 1, 200)
        >>> table = np.c_[x, x**2, 2 * x]
        >>> table[::5, 1] = np.nan
        >>> fit_density(jax.random.key(0), table, 8).model.complex.bases.shape
        (8, 3)
    """
    key, rank = checks.as_key(key), checks.as_count(rank, "rank")
    if model is not None:
        check_model(model)
        data = checks.by_name(data, model.feature_names)
    names, rows = checks.column_names(data), _as_table(data)
    noise = checked_noise(rows, checks.by_name(noise, names), "data")
    weight = checks.as_sample_weight(sample_weight, len(rows), rows.dtype)
    given = _as_settings(smoothing, temperature, rows.dtype)
    if num_rounds is None:
        num_rounds = next(rounds for width, rounds in _ROUNDS if rows.shape[1] <= width)
    num_rounds = checks.as_count(num_rounds, "num_rounds")
    if num_bases is None:
        num_bases = min(math.ceil(math.sqrt(len(rows))), _MOST_DEFAULT_BASES)
    if max_simplices is None and options.get("prune", True):
        max_simplices = min(-(-len(rows) // _ROWS_PER_SIMPLEX), _MOST_DEFAULT_SIMPLICES)
    options |= {"standardize": standardize, "max_simplices": max_simplices}
    options |= {"keep_outliers": True, "progress": False}

    screen = functools.partial(screen_cells, names, keep_outliers, rows.dtype)
    as_given: tuple[Any, Any, Any] = rows, np.zeros(rows.shape[1], rows.dtype), None
    rows, origin, limits = decide(screen, checks.as_real(data, "data"), weight, otherwise=as_given)
    if decide(_is_complete, rows, noise, otherwise=False):
        num_rounds = 1  # they would all be the same, and each costs a whole fit
    order_key, rank = jax.random.fold_in(key, 1), min(rank, rows.shape[1])

    def fit_model(table: FilledTable, is_rough: bool) -> Model:
        filled = call(jnp.add, table.filled, origin[None]) if origin.any() else table.filled
        keywords = {"tolerance": _ROUGH} | options | {"checkpoint": None} if is_rough else options
        with checks.muted(FitWarning) if is_rough else contextlib.nullcontext():
            fitted = fit(key, filled, num_bases, sphere, sample_weight=table.weight, **keywords)
        return dataclasses.replace(fitted, feature_names=names)

    with contextlib.closing(Progress(progress)) as bars:
        bar = bars.begin("fitting the density", 2 * num_rounds + 1, "stages")
        cells = _padded((rows, noise.__array_namespace__().broadcast_to(noise, rows.shape), weight))
        has_sparse = decide(_has_sparse, rows, weight, otherwise=True)
        static = {"standardize": bool(standardize), "has_sparse": has_sparse, "schedule": "auto"}
        columns, padded = call(first_fill, order_key, np.bool_(keep_outliers), cells, **static)
        table, remoteness = jax.tree.map(lambda leaf: resize(leaf, (len(rows),)), padded)
        checks.require(warn_of_rows, remoteness)

        own: Any = model
        for rounds_left in reversed(range(num_rounds)):
            bar.update()
            # The rounds between the first and the last keep the first's model.
            if model is None and (own is None or not rounds_left):
                own = fit_model(table, is_rough=rounds_left > 0)
            moved = _about(own, origin)
            code = encode(moved, table.filled)
            coded = _padded((table, code.simplex, decode(moved, code))).placed()
            sizes = {"count": bucket(len(own.complex.mask), 8), "rank": rank}
            without_fold = functools.partial(call, summarise, order_key, columns, **sizes)
            whole = without_fold(np.int32(-1), coded)
            bar.update()
            if rounds_left:
                mixture = call(_untuned, whole, columns, given, light=True)
                found = call(predict, mixture, Rows(table.observed, 1, (256,)), schedule="auto")
                columns, filled = call(refill, columns, _padded((table, found)), light=True)
                table = table._replace(filled=resize(filled, (len(rows),)))

        folds = [without_fold(np.int32(k), coded) for k in range(folds_needed(rows.shape[1]))]
        arguments = order_key, whole, folds, columns, given, origin, _padded((table, code.length))
        fields = jax.block_until_ready(call(_tuned, *arguments, schedule="auto"))
    for name in ("logits", "mean", "factor"):
        fields[name] = resize(fields[name], (len(own.complex.mask),))
    return Density(own, limits=None if limits is None else jax.device_put(limits), **fields)


def _about(model: Model, origin: np.ndarray) -> Model:
    """The model, for rows from which `origin` (d,) is subtracted."""
    if not origin.any():
        return model
    sphere = dataclasses.replace(model.sphere, center=model.sphere.center - origin)
    return dataclasses.replace(model, sphere=sphere)


def _untuned(whole: SimplexMoments, columns: ColumnStatistics, given: _Settings) -> FactorMixture:
    return whole.smoothed(starts(columns, jnp.append(*given))[0])


def _tuned(
    key: jax.Array,
    whole: SimplexMoments,
    folds: list[SimplexMoments],
    columns: ColumnStatistics,
    given: _Settings,
    origin: jax.Array,
    rows: tuple[FilledTable, jax.Array],
    *,
    schedule: Schedule,
) -> dict[str, jax.Array]:
    """A density's arrays, from the statistics of all the rows and of those outside each fold.

    The `rows` are the table, and the lengths (n,) that the sphere map divided out.
    """
    (table, length), settings = lax.stop_gradient((rows, jnp.append(*given)))
    settings, spread, inflation = validate(key, whole, folds, table, columns, settings, schedule)
    mixture = whole.smoothed(settings)
    # The tails and the spread will scale the optimism too, so it is divided by both.
    covariance = mixture.covariance + jnp.diag(columns.optimism / (inflation * spread**2))
    # Beside a large origin the centre cannot hold the rest of a column's mean, so the means do.
    lost = jnp.where(origin == 0, 0, columns.center / columns.scale)
    return {
        "center": jnp.where(origin == 0, columns.center, origin),
        "scale": columns.scale,
        "logits": mixture.log_probability,
        "mean": mixture.mean + lost[None],
        "factor": mixture.factor,
        "shared": lax.linalg.cholesky(covariance).T,
        "temperature": mixture.temperature,
        "smoothing": settings[:-1],
        "reach": jnp.where(table.weight > 0, length, 0).max().astype(spread.dtype),
        "spread": spread,
    }


def _as_table(data: ArrayLike) -> Any:
    rows = as_rounded(data)
    if rows.ndim != 2 or 0 in rows.shape:
        raise ValueError(f"data must have shape (rows, columns), with some of each: {rows.shape}")
    if rows.shape[1] > MAX_COLUMNS:
        raise ValueError(
            f"data has {rows.shape[1]:,} columns, and a density can have {MAX_COLUMNS:,}; "
            "reduce them first, as by PCA"
        )
    return rows


def _is_complete(rows: np.ndarray, noise: np.ndarray) -> bool:
    return not (np.isnan(rows).any() or noise.any())


def _has_sparse(rows: np.ndarray, weight: np.ndarray) -> bool:
    return bool(is_sparse(np.sum(~np.isnan(rows[weight > 0]), axis=0)).any())


def _as_settings(smoothing: Any, temperature: Any, dtype: np.dtype) -> _Settings:
    def check(shares: np.ndarray) -> None:
        if not (np.isfinite(shares).all() and shares.min() >= 0 and shares[1:].any()):
            raise ValueError("smoothing must be finite, not negative, and not 0 after its first")

    shares = np.full(4, np.nan, dtype)
    if smoothing is not None:
        shares = checks.as_float(smoothing, "smoothing").astype(dtype)
        if shares.shape != (4,):
            raise ValueError(f"smoothing must be four shares, not of shape {shares.shape}")
        checks.require(check, shares)
    if temperature is None:
        return shares, np.asarray(np.nan, dtype)
    return shares, checks.as_scalar(temperature, "temperature", dtype)
