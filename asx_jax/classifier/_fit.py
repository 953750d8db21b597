"""Training: a complex for each class, with all the classes in the same compiled programs."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax import _runtime
from asx_jax._linalg import relative
from asx_jax._runtime import ArrayLike, Rows, bucket, call, checks, resize
from asx_jax.classifier._classifier import Classifier, Label, Labels, check_trained, encode_labels
from asx_jax.complex import SimplexComplex, activate_faces, in_fewer_slots, is_small, pad_complex
from asx_jax.dictionary import (
    BATCH_SIZE,
    TOLERANCE,
    Controls,
    Optimizer,
    Settings,
    WeightedPoints,
    learn_bases,
    make_settings,
    survey,
    with_room,
)
from asx_jax.model import FitOptions, examine, make_options, on_sphere, prune_by, warn_unconverged
from asx_jax.projection import Schedule, by_schedule
from asx_jax.sphere import (
    KINDS,
    Kind,
    as_rounded,
    fit_sphere,
    point_width,
    resize_points,
    resize_sphere,
)

_FEWEST_ROWS, _FEWEST_CLASS_ROWS = 1024, 128
_FEWEST_BASES = 16  # fewer than `fit` pads to, since a classifier has many complexes
_BLOCK_FLOATS = 2**26  # the working memory of the classes that train in lockstep
_FEW_SIMPLICES, _MANY_SIMPLICES = 32, 512  # padding to these keeps the shapes of a search fixed


class _Jobs(NamedTuple):
    """The complexes to fit: one for each class and member of its ensemble."""

    rows: np.ndarray  # (..., capacity): the class's rows, and then its last again
    size: np.ndarray  # (...,): how many rows the class has
    seed: np.ndarray  # (...,)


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
        max_simplices, simplex_penalty, dimension_penalty: For each complex, as for `prune`.
        optimizer, max_steps, tolerance: As for `fit_bases`.
        batch_size: As for `fit_bases`. By default 64 to 256, growing with the classes.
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
    weighted = _runtime.compress(_runtime.prefer_host(weight) > 0, np.arange(len(data)))
    jobs = _make_jobs(classes, weighted, names, ensemble_size)
    if batch_size is None:
        batch_size = min(BATCH_SIZE, jobs.rows.shape[-1] // 2)
    settings = make_settings(num_bases, optimizer, batch_size, max_steps, num_starts)
    pruning = max_simplices, simplex_penalty, dimension_penalty
    options = make_options(data.dtype, num_bases, radius, tolerance, prune, pruning, whole_hull)

    sphere_map = fit_sphere(data, sphere, sample_weight=weight, standardize=standardize)
    checks.require(functools.partial(examine, names=feature_names), data, weight, sphere_map)
    num_bases, num_columns = settings.num_bases, data.shape[1]
    settings, width = with_room(settings, point_width(sphere, num_columns), _FEWEST_BASES)
    points, _ = on_sphere(resize_sphere(sphere_map, width - point_width(sphere, 0)), data)
    shape = (_runtime.padded_rows(len(data), _FEWEST_ROWS),)
    rows, controls = (resize(points, shape), resize(weight, shape)), options.controls
    bases, converged = _for_each_job(
        _learn, jobs.seed, rows, jobs, key, controls, settings=settings
    )
    checks.require(check_trained, bases)
    checks.require(functools.partial(_warn_of_class, names, settings), controls, converged)
    if whole_hull:
        complexes = call(_whole_hulls, bases, controls.radius, light=True)
    else:  # two programs, so that the second gets fewer slots
        found = _for_each_job(survey, bases, rows, jobs, controls.radius)
        faces = in_fewer_slots(found.faces, found.weight, bases.shape[2])
        light = is_small(*shape, bases.shape[2])
        complexes = _for_each_job(_prune, (bases, *faces), rows, jobs, options, light=light)
    bases = resize_points(sphere, resize(complexes.bases, (None, None, num_bases)), num_columns)
    complexes = dataclasses.replace(complexes, bases=bases)
    complexes = _runtime.trim(functools.partial(_with_less_padding, num_bases), complexes)
    return Classifier(sphere_map, complexes, names, None, feature_names)


def _whole_hulls(bases: jax.Array, radius: jax.Array) -> SimplexComplex:
    """For each of bases (C, R, p, d), the one simplex that has them all."""
    ones = jnp.ones_like(bases, shape=(*bases.shape[:2], 1, bases.shape[2]))
    vertices = lax.broadcasted_iota(jnp.int32, ones.shape, 3)
    return SimplexComplex(radius * bases, vertices, ones > 0, ones[..., 0], ones)


def class_sizes(classes: np.ndarray, names: tuple[Label, ...]) -> np.ndarray:
    """How often (C,) each class is among the `classes` (m,) of the rows that have weight."""
    if not (sizes := np.bincount(classes, minlength=len(names))).all():
        raise ValueError(f"sample_weight is zero for every row of class {names[sizes.argmin()]!r}")
    return sizes


def _make_jobs(
    classes: np.ndarray, rows: np.ndarray, names: tuple[Label, ...], ensemble_size: int
) -> _Jobs:
    """The jobs, with the leading axes (C, R), on some `rows` (m,) of `classes` (n,)."""
    sizes = class_sizes(classes[rows], names)
    rows = rows[np.argsort(classes[rows], kind="stable")]
    start = np.cumsum(sizes) - sizes
    slots = start[:, None] + np.minimum(np.arange(_capacity(sizes)), sizes[:, None] - 1)
    # A larger ensemble begins with a smaller one's members.
    count = checks.as_count(ensemble_size, "ensemble_size") * len(names)
    seed = np.arange(count).reshape(-1, len(names)).T
    own = seed % len(names)
    return _Jobs(*(column.astype(np.int32) for column in (rows[slots[own]], sizes[own], seed)))


def _capacity(sizes: np.ndarray) -> int:
    """The rows that each class is padded to.

    Chance moves a class's size by about its square root. Allowing for that from the mean size,
    which a new split leaves alone, keeps the splits of balanced data in one bucket.
    """
    by_chance = math.ceil(sizes.mean() + 2.5 * math.sqrt(sizes.mean()))
    return bucket(max(int(sizes.max()), by_chance), _FEWEST_CLASS_ROWS)


def _for_each_job(
    work: Callable[..., Any], own: Any, rows: WeightedPoints, jobs: _Jobs, *shared: Any, **rest: Any
) -> Any:
    """`work(own, rows, *shared)` for each job, on its part of `own` (C, R, ...) and of the rows."""
    each = Rows((jobs, own), batch_ndim=2, chunks=(1,), accelerator_chunks=(4, 16))
    return call(_map_jobs, rows, shared, each, work=work, schedule="auto", **rest)


def _map_jobs(
    rows: WeightedPoints, shared: Any, each: Any, *, work: Callable[..., Any], **static: Any
) -> Any:
    """In lockstep on an accelerator, but in turn on a CPU, which would wait for the slowest."""
    (points, weight), capacity = rows, each[0].rows.shape[1]

    @jax.jit  # traced once for both schedules
    def one(pair: tuple[_Jobs, Any]) -> Any:
        job, own = pair
        kept = jnp.where(jnp.arange(capacity, dtype=jnp.int32) < job.size, weight[job.rows], 0)
        largest = jnp.where(jnp.isfinite(kept), kept, 0).max()
        return work(own, (points[job.rows], relative(kept, largest)), *shared, **static)

    size = max(1, _BLOCK_FLOATS // (capacity * (capacity + points.shape[1])))
    in_lockstep = functools.partial(_runtime.in_blocks, jax.vmap(one), size=size)
    return by_schedule(static["schedule"], functools.partial(lax.map, one), in_lockstep, each)


def _learn(
    seed: jax.Array, rows: WeightedPoints, key: jax.Array, controls: Controls, **static: Any
) -> tuple[jax.Array, jax.Array]:
    # Keys need only differ, and `fold_in` is slow to compile.
    bits = jax.random.key_data(key) + seed.astype(jnp.uint32)
    own_key = jax.random.wrap_key_data(bits, impl=jax.random.key_impl(key))
    bases, info = learn_bases(own_key, rows, controls, settings=static["settings"])
    return bases, info.converged


def _prune(
    own: Any, rows: WeightedPoints, options: FitOptions, schedule: Schedule
) -> SimplexComplex:
    bases, faces, weight = own
    complex = activate_faces(bases, options.controls.radius, faces, weight)
    return prune_by(options, complex, rows, schedule)


def _warn_of_class(
    names: tuple[Label, ...], settings: Settings, controls: Controls, converged: np.ndarray
) -> None:
    if not converged.all():
        which = f" of class {names[converged.all(axis=1).argmin()]!r}"
        warn_unconverged(controls, settings.max_steps, which)


def _with_less_padding(num_bases: int, complexes: SimplexComplex) -> SimplexComplex:
    """Few spare simplices, and no more slots than bases, which also unpads a whole hull."""
    used = int(complexes.mask.any(axis=(0, 1, 3)).sum())
    kept = _FEW_SIMPLICES if used <= _FEW_SIMPLICES else bucket(used, _MANY_SIMPLICES)
    count, slots = complexes.mask.shape[2:]
    return pad_complex(complexes, min(kept, count), min(num_bases, slots))
