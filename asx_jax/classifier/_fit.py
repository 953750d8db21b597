"""Training: a complex for each class, all in one compiled program."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import relative
from asx_jax._runtime import (
    ArrayLike,
    Rows,
    bucket,
    call,
    checks,
    compile_ahead,
    in_blocks,
    known,
    padded_shape,
    resize,
    trim,
)
from asx_jax.classifier._classifier import Classifier, padded_width
from asx_jax.classifier._labels import Label, Labels, encode_labels
from asx_jax.complex import SimplexComplex
from asx_jax.dictionary import (
    BATCH_SIZE,
    TOLERANCE,
    Optimizer,
    Settings,
    learn_bases,
    make_settings,
)
from asx_jax.model import Options, Points, choose_simplices, examine, make_options, warn_unconverged
from asx_jax.projection import Schedule, by_schedule
from asx_jax.sphere import KINDS, Kind, as_rounded, fit_sphere, to_sphere

_FEWEST_ROWS, _FEWEST_CLASS_ROWS = 1024, 128
_BLOCK_FLOATS = 2**26  # the working memory of the classes that train in lockstep
_FEW_SIMPLICES, _MANY_SIMPLICES = 32, 512  # padding to these keeps the shapes of a search fixed

Result = TypeVar("Result")


class _Jobs(NamedTuple):
    """The complexes to fit: one for each class and member of its ensemble."""

    rows: np.ndarray  # (..., capacity): the class's rows, and then its last again
    size: np.ndarray
    seed: np.ndarray


def fit_classifier(
    key: jax.Array,
    data: ArrayLike,
    labels: Labels,
    num_bases: int,
    sphere: Kind = "center",
    *,
    prune: bool = True,
    radius: ArrayLike = 1.0,
    whole_hull: bool = False,
    ensemble_size: int = 1,
    sample_weight: ArrayLike | None = None,
    max_simplices: int | None = None,
    simplex_penalty: ArrayLike | None = None,
    dimension_penalty: ArrayLike | None = None,
    optimizer: Optimizer | None = None,
    batch_size: int | None = None,
    max_steps: int | None = None,
    tolerance: ArrayLike = TOLERANCE,
    standardize: bool = False,
    num_starts: int = 1,
) -> Classifier:
    """Learn a complex for each class: `fit_bases`, `activate` and `prune` on its rows.

    All classes train through one compiled program: side by side on an accelerator, and shared
    among the cores of a CPU. They are padded to a common size with room to spare, so that another
    split of the same data finds that program compiled. It also works under `jit` and `vmap` if the
    labels are constants; rows that are not finite are then left out.

    Args:
        key: A random key.
        data: Shape (n, d). The column names of a data frame are kept.
        labels: Shape (n,): strings, numbers or booleans.
        num_bases: Bases for each class. A class with fewer distinct rows repeats some.
        sphere: The sphere map, as for `fit_sphere`. It is fitted to all classes together.
        prune: Whether to prune each class's activated simplices.
        radius: Scales each hull. Above 1, it lets a class reach beyond its training rows.
        whole_hull: Describe a class by the whole hull of its bases, in place of the faces that its
            rows activate. This often classifies better when a class has few rows for each basis.
        ensemble_size: Complexes for each class, from different random starts. The distance to a
            class is the mean of the squared distances to them.
        sample_weight: Shape (n,). Every class needs some weight.
        max_simplices: For each complex, as for `prune`.
        simplex_penalty: As for `prune`.
        dimension_penalty: As for `prune`.
        optimizer: As for `fit_bases`.
        batch_size: As for `fit_bases`. By default 64 to 256, growing with the classes.
        max_steps: As for `fit_bases`.
        tolerance: As for `fit_bases`.
        standardize: Whether to put the columns on a par, as for `fit_sphere`.
        num_starts: As for `fit_bases`: each complex is the best of this many starts.

    Warns:
        FitWarning: Outside `jit`, as `fit` does.

    Example:
        >>> import asx_jax as asx
        >>> data = [[0.0, 1.0], [0.2, 0.9], [1.0, 0.0], [0.9, 0.3]]
        >>> classifier = fit_classifier(jax.random.key(0), data, ["up", "up", "right", "right"], 4)
        >>> asx.classify(classifier, [[0.1, 1.2], [2.0, 0.5]]).tolist()
        ['up', 'right']

    References:
        Wang, Flynn, Wang and Yuille, "Representing Data by a Mixture of Activated Simplices".
    """
    key, feature_names = checks.as_key(key), checks.column_names(data)
    checks.check_choice(sphere, "sphere", KINDS)
    data = checks.as_matrix(as_rounded(data), "data")
    weight = checks.as_sample_weight(sample_weight, len(data), data.dtype)
    names, classes = encode_labels(labels, len(data), "row")
    jobs = _make_jobs(classes, known(weight, np.ones(len(data))), names, ensemble_size)
    if batch_size is None:
        batch_size = min(BATCH_SIZE, jobs.rows.shape[-1] // 2)
    settings = make_settings(num_bases, optimizer, batch_size, max_steps, num_starts)
    options = make_options(
        data.dtype,
        tolerance,
        radius,
        prune,
        whole_hull,
        max_simplices=max_simplices,
        simplex_penalty=simplex_penalty,
        dimension_penalty=dimension_penalty,
    )

    sphere_map = fit_sphere(data, sphere, sample_weight=weight, standardize=standardize)
    checks.require(functools.partial(examine, names=feature_names), data, weight, sphere_map)
    points, _ = to_sphere(sphere_map, data)
    shape = (*padded_shape(points, _FEWEST_ROWS), padded_width(data.shape[1]))
    rows = (resize(points, shape), resize(weight, shape[:1]))
    complexes = _fit_complexes(key, rows, jobs, settings, options, names)
    bases = resize(complexes.bases, (None, None, None, points.shape[1]))
    complexes = dataclasses.replace(trim(_with_less_padding, complexes), bases=bases)
    return Classifier(sphere_map, complexes, names, None, feature_names)


def _fit_complexes(
    key: jax.Array,
    rows: Points,
    jobs: _Jobs,
    settings: Settings,
    options: Options,
    names: tuple[Label, ...],
) -> SimplexComplex:
    """Train, and choose the simplices: two programs, which compile at the same time."""
    each = functools.partial(Rows, batch_ndim=2, chunks=(1,), accelerator_chunks=(4, 16))
    points, arguments = rows[0], (key, rows, options.radius, options.tolerance)
    static = {"settings": settings, "schedule": "auto"}
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), jobs)
    bases = jax.ShapeDtypeStruct(
        (jobs.seed.size, settings.num_bases, points.shape[1]), points.dtype
    )
    choices = each((flat, bases), batch_ndim=1)
    compile_ahead(_choose_for_jobs, rows, options, choices, schedule="auto")
    bases, converged = call(_train_jobs, *arguments, each(jobs), **static)
    checks.require(functools.partial(_check_training, names, settings), options, bases, converged)
    return call(_choose_for_jobs, rows, options, each((jobs, bases)), schedule="auto")


def _make_jobs(
    classes: np.ndarray, weight: np.ndarray, names: tuple[Label, ...], ensemble_size: int
) -> _Jobs:
    """The jobs, with the leading axes (C, R), on the rows of `classes` (n,) that have weight."""
    (rows,) = np.nonzero(weight)
    sizes = np.bincount(classes[rows], minlength=len(names))
    if not sizes.all():
        raise ValueError(f"sample_weight is zero for every row of class {names[sizes.argmin()]!r}")
    rows = rows[np.argsort(classes[rows], kind="stable")]
    # A larger ensemble begins with a smaller one's members.
    count = checks.as_count(ensemble_size, "ensemble_size") * len(names)
    seed = np.arange(count).reshape(-1, len(names)).T
    size, end = sizes[seed % len(names)], np.cumsum(sizes)[seed % len(names), None]
    slots = np.minimum(end - size[..., None] + np.arange(_capacity(sizes)), end - 1)
    return _Jobs(*(column.astype(np.int32) for column in (rows[slots], size, seed)))


def _capacity(sizes: np.ndarray) -> int:
    """The rows that each class is padded to.

    Chance moves a class's size by about its square root. Allowing for that from the mean size,
    which a new split leaves alone, keeps the splits of balanced data in one bucket.
    """
    by_chance = math.ceil(sizes.mean() + 2.5 * math.sqrt(sizes.mean()))
    return bucket(max(int(sizes.max()), by_chance), _FEWEST_CLASS_ROWS)


def _train_jobs(
    key: jax.Array,
    rows: Points,
    radius: jax.Array,
    tolerance: jax.Array,
    jobs: _Jobs,
    *,
    settings: Settings,
    schedule: Schedule,
) -> tuple[jax.Array, jax.Array]:
    def train(job: _Jobs) -> tuple[jax.Array, jax.Array]:
        # Keys need only differ, and `fold_in` is slow to compile.
        bits = jax.random.key_data(key) + job.seed.astype(jnp.uint32)
        own = jax.random.wrap_key_data(bits, impl=jax.random.key_impl(key)), _rows_of(job, rows)
        bases, info = learn_bases(*own, radius, tolerance, settings=settings)
        return bases, info.converged

    return _for_each_job(train, jobs, rows, schedule)


def _choose_for_jobs(
    rows: Points, options: Options, jobs: tuple[_Jobs, jax.Array], *, schedule: Schedule
) -> SimplexComplex:
    def choose(job: tuple[_Jobs, jax.Array]) -> SimplexComplex:
        return choose_simplices(job[1], _rows_of(job[0], rows), options)

    return _for_each_job(choose, jobs, rows, schedule)


def _rows_of(job: _Jobs, rows: Points) -> Points:
    points, weight = rows
    own = jnp.where(jnp.arange(len(job.rows), dtype=jnp.int32) < job.size, weight[job.rows], 0)
    largest = jnp.where(jnp.isfinite(own), own, 0).max()
    return points[job.rows], relative(own, largest)


def _for_each_job(
    f: Callable[..., Result], jobs: object, rows: Points, schedule: Schedule
) -> Result:
    """In lockstep on an accelerator. On a CPU that would make each class wait for the slowest."""
    capacity = jax.tree.leaves(jobs)[0].shape[1]
    size = max(1, _BLOCK_FLOATS // (capacity * (capacity + rows[0].shape[1])))
    f = jax.jit(f)  # traced once for both
    in_turn = functools.partial(lax.map, f)
    in_lockstep = functools.partial(in_blocks, jax.vmap(f), size=size)
    return by_schedule(schedule, in_turn, in_lockstep, jobs)


def _check_training(
    names: tuple[Label, ...],
    settings: Settings,
    options: Options,
    bases: np.ndarray,
    converged: np.ndarray,
) -> None:
    if not np.isfinite(bases).all():
        raise ValueError("optimizer drove the bases to NaN or infinity; lower its rate")
    if not converged.all():
        warn_unconverged(
            options, settings.max_steps, f" of class {names[converged.all(axis=1).argmin()]!r}"
        )


def _with_less_padding(complexes: SimplexComplex) -> SimplexComplex:
    used = int(complexes.mask.any(axis=(0, 1, 3)).sum())
    kept = _FEW_SIMPLICES if used <= _FEW_SIMPLICES else bucket(used, _MANY_SIMPLICES)
    return jax.tree.map(lambda leaf: leaf[:, :, :kept], complexes)
