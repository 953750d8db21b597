"""`fit`: the paper's stages, in order."""

import os

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, Rows, bucket, call, checks, drive, prefer_host
from asx_jax.complex import MAX_POINTS, SimplexComplex, activate_faces, is_small
from asx_jax.dictionary import BATCH_SIZE, TOLERANCE, Optimizer, make_settings, survey
from asx_jax.model._coefficients import fit_coefficients
from asx_jax.model._driver import Mapped, TraceDriver, host_driver
from asx_jax.model._model import Model
from asx_jax.model._options import Request, check_map, make_options, prune_by
from asx_jax.model._source import Data, draw_samples, sample_size
from asx_jax.sphere import Kind

_DRAWN = MAX_POINTS, 2048  # rows: enough to prune by, and enough to fit the bases' lengths to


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
    nonnegative: bool = False,
    keep_outliers: bool = False,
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
        data: Shape (n, d): an array, which may be memory-mapped or sharded by row, or a SciPy
            sparse matrix. Or batches (m, d) of any sizes: an iterable that can be read twice, or a
            function that returns an iterator. Rows may come in any order.
        num_bases: How many bases to learn; fewer, if the data has fewer distinct points.
            Under `jit` it is static, and such bases are repeated instead.
        sphere: "center", "normalize" or "stereographic", as for `fit_sphere`.
        prune: Whether to prune, or to keep every activated simplex.
        radius: Scales the hull. `model.complex.bases` are multiplied by it.
        sample_weight: Shape (n,).
        max_simplices, simplex_penalty, dimension_penalty: As for `prune`.
        optimizer, batch_size, max_steps, tolerance: As for `fit_bases`.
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
        nonnegative: Whether to keep the bases non-negative, as for counts. It needs "normalize".
        keep_outliers: Outside `jit`, `standardize` takes a cell far from the rest of its column
            for an error, warns, and puts the column's mean in its place. True keeps such cells.

    Warns:
        FitWarning: If training reached `max_steps` before it converged; if one column or one row
            dominates, or a column looks like an id; or if the map leaves too few dimensions.

    Raises:
        ValueError: If the data has no rows, no variety, or a row that is not finite.

    Example:
        >>> model = fit(jax.random.key(0), [[3, 0, 0], [0, 3, 0], [0, 0, 3]], 3, "normalize")
        >>> model.complex.bases.shape, model.complex.dimensions.tolist()
        ((3, 3), [0, 0, 0])
        >>> sweep = jax.vmap(lambda r: fit(jax.random.key(0), np.eye(3), 3, radius=r))
        >>> jax.eval_shape(sweep, np.array([0.8, 1.0])).complex.bases.shape
        (2, 3, 3)

    References:
        Wang, Flynn, Wang and Yuille, "Representing Data by a Mixture of Activated Simplices".
    """
    key = checks.as_key(key)
    check_map(sphere, nonnegative)
    settings = make_settings(num_bases, optimizer, batch_size, max_steps, num_starts)
    pruning = max_simplices, simplex_penalty, dimension_penalty
    numbers = num_bases, radius, tolerance
    request = Request(
        key,
        data,
        sample_weight,
        sphere,
        bool(standardize),
        bool(keep_outliers),
        settings,
        make_options(np.dtype(float), *numbers, prune, pruning, nonnegative=nonnegative),
        None if max_rows is None else checks.as_count(max_rows, "max_rows"),
        checkpoint,
        progress,
    )
    arrays = data if isinstance(data, jax.Array | list | tuple) else None
    # Under jit the key's data are traced, even if the key is a constant.
    inputs = jax.random.key_data(key), arrays, sample_weight, request.options

    with drive(host_driver, TraceDriver, request, inputs) as driver:
        # 1. Map the data to the unit sphere (equations 14 to 16).
        mapped = driver.map_to_sphere()
        # 2. Learn bases whose convex hull lies close to the points (equations 3 and 5).
        bases, info = driver.learn_bases(mapped)
        # 3. Activate the faces of that hull that the points project to (equation 2).
        complex = _activate(bases, mapped, request.max_rows)
        # 4. Prune them (equation 6).
        many, few = prefer_host(call(draw_samples, mapped.sample, sizes=_DRAWN, light=True))
        complex = driver.agreed(prune_by(mapped.options, complex, (many.points, many.weight)))
        # 5. Give every row to its nearest simplex (equation 1), and fit each simplex's Dirichlet.
        model = fit_coefficients(complex, mapped, few, len(many.weight), driver)
        return driver.finish(model, info)


def _activate(bases: jax.Array, mapped: Mapped, max_rows: int | None) -> SimplexComplex:
    """The distinct faces of the sample's points, on the hull of bases (p, width)."""
    sample, most = mapped.sample.tree, bucket(max_rows or sample_size(len(mapped.sphere.center)))
    if len(sample.weight) > most:
        (sample,) = call(draw_samples, mapped.sample, sizes=(most,), light=True)
    rows, radius = Rows((sample.points, sample.weight), 1, (1024,)), mapped.options.controls.radius
    light = is_small(mapped.num_rows, len(bases))
    found = call(survey, bases, rows, radius, schedule="auto", light=light)
    return activate_faces(bases, radius, found.faces, found.weight)
