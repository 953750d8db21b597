"""From points on the sphere to a complex: the steps and options of `fit` and `fit_classifier`."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._runtime import ArrayLike, checks
from asx_jax.complex import SimplexComplex, activate, check_penalties, prune
from asx_jax.dictionary import FitInfo, Optimizer, Settings, learn_bases, make_settings
from asx_jax.sphere import warn

Points = tuple[jax.Array, jax.Array]
"""Points (n, d) on the sphere, and their weights (n,)."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The checked options, which `fit` describes. The arrays change with no new compilation."""

    radius: jax.Array
    tolerance: jax.Array
    simplex_penalty: jax.Array | None
    dimension_penalty: jax.Array | None
    training: Settings = dataclasses.field(metadata={"static": True})
    max_simplices: int | None = dataclasses.field(metadata={"static": True})
    prune: bool = dataclasses.field(metadata={"static": True})
    whole_hull: bool = dataclasses.field(metadata={"static": True})


def make_options(
    dtype: np.dtype,
    training: tuple[int, Optimizer | None, int, int | None, int],
    tolerance: ArrayLike,
    radius: ArrayLike,
    prune: bool,
    whole_hull: bool = False,
    **pruning: ArrayLike | None,
) -> Options:
    """Check the options before any work is done. `training` is what `make_settings` takes."""
    prune = bool(prune and not whole_hull)
    given = [name for name, value in pruning.items() if value is not None]
    if given and not prune:
        needs = "prune=True and whole_hull=False" if whole_hull else "prune=True"
        raise ValueError(f"{given[0]} is an option of pruning, and those need {needs}")
    limit = pruning["max_simplices"]
    return Options(
        checks.as_scalar(radius, "radius", dtype),
        checks.as_scalar(tolerance, "tolerance", dtype, allow_zero=True),
        *check_penalties(pruning["simplex_penalty"], pruning["dimension_penalty"], dtype),
        make_settings(*training),
        None if limit is None else checks.as_count(limit, "max_simplices"),
        prune,
        bool(whole_hull),
    )


def _train(key: jax.Array, rows: Points, options: Options) -> tuple[jax.Array, FitInfo]:
    return learn_bases(key, rows, options.radius, options.tolerance, settings=options.training)


def learn_complex(
    key: jax.Array,
    rows: Points,
    options: Options,
    train: Callable[..., tuple[jax.Array, FitInfo]] = _train,
) -> tuple[SimplexComplex, jax.Array]:
    """Learn the bases, activate faces of their hull and prune them; say if training converged.

    It is plain JAX, but for the `train` that `fit` passes, which saves and spans processes.
    """
    bases, info = train(key, rows, options)
    bases = options.radius * bases
    if options.whole_hull:
        hull = jnp.arange(len(bases), dtype=jnp.int32)[None]
        ones = jnp.ones(hull.shape, bases.dtype)
        return SimplexComplex(bases, hull, ones > 0, ones[:, 0], ones), info.converged
    points, weight = rows
    complex = activate(bases, points, sample_weight=weight)
    if options.prune:
        complex, _ = prune(
            complex,
            points,
            sample_weight=weight,
            simplex_penalty=options.simplex_penalty,
            dimension_penalty=options.dimension_penalty,
            max_simplices=options.max_simplices,
            whole_curve=False,
        )
    return complex, info.converged


def warn_unconverged(options: Options, which: str = "") -> None:
    """Say that training ran out of steps, unless a tolerance of 0 asked for just that."""
    if options.tolerance > 0:
        warn(
            f"training{which} did not converge in {options.training.max_steps} steps; "
            "raise max_steps, or pass tolerance=0 to take that many on purpose"
        )
