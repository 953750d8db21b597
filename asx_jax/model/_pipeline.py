"""What `fit` and `fit_classifier` share: their options, and the steps that follow training."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._runtime import ArrayLike, Rows, call, checks, compile_ahead
from asx_jax.complex import SimplexComplex, activate_code, check_penalties, prune_checked
from asx_jax.projection import project_rows
from asx_jax.sphere import warn

Points = tuple[jax.Array, jax.Array]
"""Points (n, d) on the sphere, and their weights (n,)."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `fit` beside `Settings`. The arrays change with no new compilation."""

    radius: jax.Array
    tolerance: jax.Array
    simplex_penalty: jax.Array | None
    dimension_penalty: jax.Array | None
    max_simplices: int | None = dataclasses.field(metadata={"static": True})
    prune: bool = dataclasses.field(metadata={"static": True})
    whole_hull: bool = dataclasses.field(metadata={"static": True})


def make_options(
    dtype: np.dtype,
    tolerance: ArrayLike,
    radius: ArrayLike,
    prune: bool,
    whole_hull: bool = False,
    **pruning: ArrayLike | None,
) -> Options:
    """Check the options before any work is done."""
    prune = bool(prune and not whole_hull)
    given = [name for name, value in pruning.items() if value is not None]
    if given and not prune:
        needs = "prune=True and whole_hull=False" if whole_hull else "prune=True"
        raise ValueError(f"{given[0]} is an option of pruning, and those need {needs}")
    limit = pruning["max_simplices"]
    penalties = check_penalties(pruning["simplex_penalty"], pruning["dimension_penalty"], dtype)
    return Options(
        checks.as_scalar(radius, "radius", dtype),
        checks.as_scalar(tolerance, "tolerance", dtype, allow_zero=True),
        penalties[0],
        penalties[1],
        None if limit is None else checks.as_count(limit, "max_simplices"),
        prune,
        bool(whole_hull),
    )


def prepare_to_choose(num_bases: int, rows: Points, options: Options) -> None:
    """Start to compile the first step of `choose_simplices`, while the bases are yet to learn."""
    bases = jax.ShapeDtypeStruct((num_bases, rows[0].shape[1]), rows[0].dtype)
    compile_ahead(project_rows, bases, Rows(rows[0]), options.radius, certify=False)


def choose_simplices(
    bases: jax.Array,
    rows: Points,
    options: Options,
    while_pruning: Callable[[SimplexComplex], object] | None = None,
) -> SimplexComplex:
    """Activate faces of the hull of the learned bases (p, d), and prune them."""
    (points, weight), radius = rows, options.radius
    if options.whole_hull:
        hull = jnp.arange(len(bases), dtype=jnp.int32)[None]
        ones = jnp.ones(hull.shape, bases.dtype)
        return SimplexComplex(radius * bases, hull, ones > 0, ones[:, 0], ones)
    code = call(project_rows, bases, Rows(points), radius, certify=False)
    complex = activate_code(bases, radius, code, weight)
    if not options.prune:
        return complex
    penalties, limit = (options.simplex_penalty, options.dimension_penalty), options.max_simplices
    return prune_checked(complex, rows, penalties, limit, meanwhile=while_pruning)[0]


def warn_unconverged(options: Options, max_steps: int, which: str = "") -> None:
    """Say that training ran out of steps, unless a tolerance of 0 asked for just that."""
    if options.tolerance > 0:
        warn(
            f"training{which} did not converge in {max_steps} steps; "
            "raise max_steps, or pass tolerance=0 to take that many on purpose"
        )
