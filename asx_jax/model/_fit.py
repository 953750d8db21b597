"""From data to a model: sphere map, bases, activation, pruning, coefficients."""

import contextlib
import dataclasses
import os

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, checks, to_device, to_host
from asx_jax.complex import SimplexComplex, bucketed, pad_complex
from asx_jax.dictionary import BATCH_SIZE, TOLERANCE, Optimizer, make_settings
from asx_jax.model._checkpoint import Checkpoint
from asx_jax.model._coefficients import Locator, make_model, prepare_last_pass, sum_by_simplex
from asx_jax.model._first_pass import FirstPass, first_pass, sample_size
from asx_jax.model._misleading import warn_if_misleading
from asx_jax.model._model import Model
from asx_jax.model._pipeline import (
    Options,
    Points,
    choose_simplices,
    make_options,
    prepare_to_choose,
    warn_unconverged,
)
from asx_jax.model._process_group import ProcessGroup
from asx_jax.model._progress import Progress
from asx_jax.model._source import Chunk, Data, Source, digest
from asx_jax.model._spread import LENGTH_ROWS, basis_lengths, with_column_gains
from asx_jax.model._training import train_in_rounds
from asx_jax.sphere import KINDS, Kind, SphereMap, from_moments, pooled_moments, to_sphere

_NOT_TRACEABLE = (
    "fit sizes its result by the data, so it cannot run under jit, vmap or grad; "
    "fit_bases, activate and prune can"
)


def fit(
    key: jax.Array,
    data: Data,
    num_bases: int,
    sphere: Kind = "center",
    *,
    prune: bool = True,
    radius: float = 1.0,
    sample_weight: ArrayLike | None = None,
    max_simplices: int | None = None,
    simplex_penalty: float | None = None,
    dimension_penalty: float | None = None,
    optimizer: Optimizer | None = None,
    batch_size: int = BATCH_SIZE,
    max_steps: int | None = None,
    tolerance: float = TOLERANCE,
    max_rows: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    standardize: bool = False,
    num_starts: int = 1,
) -> Model:
    """Learn a simplicial model of the data.

    It reads the data twice, in chunks. The first pass fits the sphere map and keeps a sample, on
    which `fit_bases`, `activate` and `prune` run. The second gives every row to its nearest
    simplex, and fits the coefficients that `sample` uses. The data set the model's shape, so this
    cannot run under `jit`.

    The work is spread over the devices that hold `data`, or those of the mesh set by
    `jax.set_mesh`. Where they span several processes, all must call `fit`, each with a global
    array or with its own share of the rows, and all get the same model.

    Args:
        key: A random key.
        data: Shape (n, d): an array, which may be memory-mapped or sharded by row. Or batches
            (m, d) of any sizes: an iterable that can be read twice, or a function that returns an
            iterator. Rows may come in any order.
        num_bases: How many bases to learn; fewer, if the data has fewer distinct points.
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
        max_rows: The size of each process's sample, which bounds the memory, and of the one that
            they pool to activate and prune. By default 262,144, or fewer beyond 256 columns.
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

    References:
        Wang, Flynn, Wang and Yuille, "Representing Data by a Mixture of Activated Simplices".
    """
    key = checks.as_key(key)
    key_data = jax.random.key_data(key)  # traced under jit, even if the key is a constant
    arrays = data if isinstance(data, jax.Array | list) else None
    checks.refuse_traced(_NOT_TRACEABLE, key_data, arrays, sample_weight, radius, tolerance)
    checks.check_choice(sphere, "sphere", KINDS)
    training = make_settings(num_bases, optimizer, batch_size, max_steps, num_starts)
    options = make_options(
        np.dtype(float),
        tolerance,
        radius,
        prune,
        max_simplices=max_simplices,
        simplex_penalty=simplex_penalty,
        dimension_penalty=dimension_penalty,
    )
    max_rows = None if max_rows is None else checks.as_count(max_rows, "max_rows")
    group, key_data = ProcessGroup(data), to_host(key_data)
    bars = Progress(progress if group.rank == 0 else False)

    with group.alone(), contextlib.closing(bars):
        with group.failing_together():
            source = Source(data, sample_weight, hashed=checkpoint is not None)
            rng = np.random.default_rng([group.rank, *key_data.tolist()])
            seen = first_pass(bars.over(source, "reading"), max_rows, rng)
        saved = None
        if checkpoint is not None:
            identity = {
                "data": group.gather(np.array([source.digest])).tobytes().hex(),
                "sample": group.gather(np.array([digest(seen.rows, seen.weight)])).tobytes().hex(),
                "key": key_data.tolist(),
                "num_bases": training.num_bases,
                "sphere": sphere,
                "radius": float(options.radius),
                "batch_size": training.batch_size,
                "max_steps": training.max_steps,
                "tolerance": float(options.tolerance),
                "standardize": bool(standardize),
                "num_starts": training.num_starts,
            }
            with group.failing_together():
                saved = Checkpoint(checkpoint, identity)

        totals = group.gather(np.array([seen.total_weight]))
        means, stds = (group.gather(each[None]) for each in seen.moments)
        moments = pooled_moments(means, stds, totals)
        sphere_map = from_moments(sphere, standardize, moments, seen.rows.dtype)
        with group.failing_together():
            rows = _on_sphere(sphere_map, seen, totals.sum())
            warn_if_misleading(seen, sphere_map, source.feature_names)
        few_rows = group.shared_sample(seen.rows, seen.weight, LENGTH_ROWS)
        del seen

        size = (max_rows or sample_size(len(moments.mean))) // group.size
        pooled = to_host(group.shared_sample(*rows, max(size, 1)))
        training = training._replace(num_bases=_count_distinct(pooled[0], training.num_bases))
        options = jax.tree.map(lambda x: x.astype(rows[0].dtype), options)
        key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(key))
        with group.locally():
            prepare_to_choose(training.num_bases, pooled, options)
        bases, info = train_in_rounds(group, bars, saved, rows, key, training, options)
        if not info.converged:
            warn_unconverged(options, training.max_steps)
        bars.begin("choosing simplices")
        with group.locally():
            locate = Locator(sphere_map, _padded_choice(bases, pooled, options), options.prune)

        lengths = basis_lengths(locate, few_rows)
        with group.failing_together(), group.locally():
            sums = sum_by_simplex(locate, lengths, bars.over(source, "assigning", source.num_rows))
        sums = group.gather(sums[None]).sum(axis=0)
        model = with_column_gains(make_model(sphere_map, locate.complex, lengths, sums), moments)
        return to_device(dataclasses.replace(model, feature_names=source.feature_names), data)


def _on_sphere(sphere: SphereMap, seen: FirstPass, total_weight: float) -> Chunk:
    """The sample's rows (n, d) that have a direction, on the sphere, and their weights."""
    (points, length), weight = to_host(to_sphere(sphere, seen.rows)), seen.weight / total_weight
    if not np.isfinite(length).all():
        raise ValueError(f"data has rows whose lengths are too large for {points.dtype}")
    if not length.any():
        same = f"equal to the mean in {points.dtype} (are all the same?)"
        cause = "zero" if sphere.kind == "normalize" else same
        raise ValueError(f"every row of data is {cause}, so none has a direction on the sphere")
    if not length.all():
        points, weight = points[length > 0], weight[length > 0]
    return points, weight.astype(points.dtype)


def _padded_choice(bases: jax.Array, rows: Points, options: Options) -> SimplexComplex:
    """The chosen simplices, in the shape for which the last pass was compiled, if they fit it."""
    shapes = []
    prepare = lambda activated: shapes.append(prepare_last_pass(rows[0], activated))  # noqa: E731
    complex = bucketed(choose_simplices(bases, rows, options, while_pruning=prepare))
    return to_host(pad_complex(complex, *np.max([complex.mask.shape, *shapes], axis=0)))


def _count_distinct(points: np.ndarray, enough: int) -> int:
    """How many distinct points (n, d) there are, counting no further than `enough`."""
    seen: set[bytes] = set()
    for point in points:
        seen.add((point + 0).tobytes())  # adding 0 turns -0.0 into 0.0
        if len(seen) == enough:
            break
    return len(seen)
