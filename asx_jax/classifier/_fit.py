"""Training: a complex for each class, all in one compiled program."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax import _rows, _sharding
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.classifier._classifier import Classifier
from asx_jax.classifier._labels import Label, encode_labels
from asx_jax.classifier._padding import padded_columns, padded_rows
from asx_jax.complex import SimplexComplex, _prune, activate
from asx_jax.dictionary import fit_bases
from asx_jax.dictionary._fit import BATCH_SIZE, TOLERANCE, Settings, make_settings
from asx_jax.dictionary._step import Optimizer
from asx_jax.sphere import fit_sphere, to_sphere
from asx_jax.sphere._maps import KINDS

_FEWEST_CLASS_ROWS = 128
_BLOCK_FLOATS = 2**26  # the working memory of the classes that train in lockstep
_SPARE_SIMPLICES = 512  # up to here, padding costs a search little, and keeps its shapes fixed


class _Jobs(NamedTuple):
    """The complexes to fit: one for each class and member of its ensemble."""

    start: Any  # where the class begins in the rows, once they are sorted by class
    size: Any
    seed: Any


class _Scalars(NamedTuple):
    """The options that can change with no new compilation."""

    radius: Any
    tolerance: Any
    simplex_penalty: Any
    dimension_penalty: Any


class _Plan(NamedTuple):
    """The options that shape the program."""

    capacity: int
    settings: Settings
    prune: bool
    whole_hull: bool
    max_simplices: int | None


def fit_classifier(
    key: jax.Array,
    data: ArrayLike,
    labels: Any,
    num_bases: int,
    sphere: str = "center",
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

    Example:
        >>> import asx_jax as asx
        >>> data = [[0.0, 1.0], [0.2, 0.9], [1.0, 0.0], [0.9, 0.3]]
        >>> classifier = fit_classifier(jax.random.key(0), data, ["up", "up", "right", "right"], 4)
        >>> asx.classify(classifier, [[0.1, 1.2], [2.0, 0.5]]).tolist()
        ['up', 'right']
    """
    key, feature_names = checks.as_key(key), checks.column_names(data)
    checks.check_choice(sphere, "sphere", KINDS)
    data = checks.as_matrix(data, "data")
    weight = checks.as_sample_weight(sample_weight, len(data), data.dtype)
    names, classes = encode_labels(labels, len(data), "row")
    ensemble_size = checks.as_count(ensemble_size, "ensemble_size")
    scalars = _Scalars(
        checks.as_scalar(radius, "radius", data.dtype),
        checks.as_scalar(tolerance, "tolerance", data.dtype, allow_zero=True),
        *_prune.check_penalties(simplex_penalty, dimension_penalty, data.dtype),
    )
    if max_simplices is not None:
        max_simplices = checks.as_count(max_simplices, "max_simplices")
    pruning = (max_simplices, simplex_penalty, dimension_penalty)
    if (whole_hull or not prune) and any(option is not None for option in pruning):
        raise ValueError("max_simplices and the penalties need prune=True and whole_hull=False")

    if not checks.is_traced(data, weight):
        data, weight = _sharding.to_host((data, weight))
    order, sizes = _sort_by_class(classes, weight, names)
    capacity = _capacity(sizes)
    if batch_size is None:
        batch_size = min(BATCH_SIZE, capacity // 2)
    settings = make_settings(num_bases, optimizer, batch_size, max_steps)
    plan = _Plan(capacity, settings, bool(prune or whole_hull), bool(whole_hull), max_simplices)

    sphere_map = fit_sphere(data, sphere, sample_weight=weight)
    points, _ = to_sphere(sphere_map, data)
    shared = (key, padded_rows((padded_columns(points), weight), order), scalars)
    jobs = _make_jobs(sizes, ensemble_size)
    if _on_accelerator():
        complexes = _rows.on_whole(_fit_in_lockstep, (shared, jobs), plan=plan)
    else:
        complexes = _rows.map_rows(_fit_in_turn, shared, jobs, chunks=(1,), plan=plan)
    complexes = _by_class(complexes, len(names), points.shape[1])
    return Classifier(sphere_map, complexes, names, None, feature_names)


def _sort_by_class(
    classes: np.ndarray, weight: Any, names: tuple[Label, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that may have weight, class by class, and how many (C,) each class has."""
    rows = np.arange(len(classes)) if checks.is_traced(weight) else np.flatnonzero(weight)
    sizes = np.bincount(classes[rows], minlength=len(names))
    if not sizes.all():
        raise ValueError(f"sample_weight is zero for every row of class {names[sizes.argmin()]!r}")
    return rows[np.argsort(classes[rows], kind="stable")], sizes


def _capacity(sizes: np.ndarray) -> int:
    """The rows that each class is padded to.

    Chance moves a class's size by about its square root. Allowing for that from the mean size,
    which a new split leaves alone, keeps the splits of balanced data in one bucket.
    """
    by_chance = math.ceil(sizes.mean() + 2.5 * math.sqrt(sizes.mean()))
    return _rows.bucket(max(int(sizes.max()), by_chance), _FEWEST_CLASS_ROWS)


def _make_jobs(sizes: np.ndarray, ensemble_size: int) -> _Jobs:
    classes, members = np.divmod(np.arange(len(sizes) * ensemble_size), ensemble_size)
    seeds = members * len(sizes) + classes  # a larger ensemble begins with a smaller one's members
    columns = ((np.cumsum(sizes) - sizes)[classes], sizes[classes], seeds)
    return _Jobs(*(column.astype(np.int32) for column in columns))


def _on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def _fit_in_turn(shared: Any, jobs: _Jobs, *, plan: _Plan) -> SimplexComplex:
    """On a CPU, lockstep would make every class wait for the one that converges last."""
    return lax.map(functools.partial(_fit_job, shared, plan), jobs)


def _fit_in_lockstep(arguments: Any, *, plan: _Plan) -> SimplexComplex:
    shared, jobs = arguments
    _, (points, _), _ = shared
    footprint = plan.capacity * (plan.capacity + points.shape[1])
    fit = jax.vmap(functools.partial(_fit_job, shared, plan))
    return _rows.in_blocks(fit, jobs, max(1, _BLOCK_FLOATS // footprint))


def _fit_job(shared: Any, plan: _Plan, job: _Jobs) -> SimplexComplex:
    key, (points, weight), scalars = shared
    slots = jnp.arange(plan.capacity, dtype=jnp.int32)
    rows = job.start + jnp.minimum(slots, job.size - 1)
    own_weight = jnp.where(slots < job.size, weight[rows], 0)
    return _fit_class(jax.random.fold_in(key, job.seed), points[rows], own_weight, scalars, plan)


def _fit_class(
    key: jax.Array, points: jax.Array, weight: jax.Array, scalars: _Scalars, plan: _Plan
) -> SimplexComplex:
    bases, _ = fit_bases(
        key,
        points,
        radius=scalars.radius,
        sample_weight=weight,
        tolerance=scalars.tolerance,
        **plan.settings._asdict(),
    )
    if plan.whole_hull:
        hull = jnp.arange(len(bases), dtype=jnp.int32)[None]
        ones = jnp.ones(hull.shape, bases.dtype)
        return SimplexComplex(scalars.radius * bases, hull, ones > 0, ones[:, 0], ones)
    complex = activate(bases, points, scalars.radius, sample_weight=weight)
    if not plan.prune:
        return complex
    return _prune.prune(
        complex,
        points,
        sample_weight=weight,
        simplex_penalty=scalars.simplex_penalty,
        dimension_penalty=scalars.dimension_penalty,
        max_simplices=plan.max_simplices,
        whole_curve=False,
    )[0]


def _by_class(complexes: SimplexComplex, num_classes: int, width: int) -> SimplexComplex:
    """The jobs' complexes with the leading axes (C, R), and on the host with less padding."""
    kept = None
    if not checks.is_traced(complexes):
        complexes = _sharding.to_host(complexes)
        if not np.isfinite(complexes.bases).all():
            raise ValueError("optimizer drove the bases to NaN or infinity; lower its rate")
        kept = _rows.bucket(int(complexes.mask.any(axis=(0, 2)).sum()), _SPARE_SIMPLICES)
    cut = jax.tree.map(lambda leaf: leaf[:, :kept], complexes)
    cut = dataclasses.replace(cut, bases=complexes.bases[..., :width])
    return _rows.to_device(jax.tree.map(lambda x: x.reshape(num_classes, -1, *x.shape[1:]), cut))
