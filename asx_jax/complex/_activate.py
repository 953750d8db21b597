"""Activation: each point proposes the face of the hull that it projects to."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax import _rows, _sharding
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.complex._complex import SimplexComplex, trimmed
from asx_jax.projection import Code, Status, project


def activate(
    bases: ArrayLike,
    points: ArrayLike,
    radius: ArrayLike = 1.0,
    *,
    sample_weight: ArrayLike | None = None,
) -> SimplexComplex:
    """Collect the distinct faces of the hull that the points project to.

    Args:
        bases: Shape (p, d).
        points: Shape (n, d). Under `jit`, rows that are not finite activate nothing.
        radius: Scales the hull. The complex holds `radius * bases`.
        sample_weight: Shape (n,). A row of weight 0 activates nothing.

    Returns:
        The activated simplices, the most probable first, each with a uniform Dirichlet. Under
        `jit` there are n rows and min(p, d + 1) slots, padding included.

    Example:
        >>> complex = activate(jnp.eye(3), [[1.0, 1.0, 0.0], [0.6, 0.8, -1.0], [0.0, 0.0, 2.0]])
        >>> complex.dimensions.tolist(), complex.vertices[0].tolist()
        ([1, 0], [0, 1])
    """
    bases, points = checks.same_dtype(
        checks.as_matrix(bases, "bases"), checks.as_matrix(points, "points")
    )
    weight = checks.as_sample_weight(sample_weight, len(points), points.dtype)
    radius = checks.as_scalar(radius, "radius", points.dtype)
    code = project(bases, points, radius)
    if checks.is_traced(code, weight):
        return _rows.on_whole(_collect, (code, weight, bases, radius))
    bases, code, weight = _sharding.to_host((bases, code, weight))
    return trimmed(as_complex(radius * bases, *supports(code, weight, len(bases))))


def _collect(arguments: tuple[Code, jax.Array, jax.Array, jax.Array]) -> SimplexComplex:
    code, weight, bases, radius = arguments
    return as_complex(radius * bases, *supports(code, weight, len(bases)))


# The rest runs in JAX under jit. Otherwise it runs in NumPy, which compiles nothing for each
# new number of rows, and lets the number of simplices set the shape.


def supports(code: Code, weight: Any, num_bases: int) -> tuple[Any, Any]:
    """Each row's vertices (n, k) in order, with `num_bases` in spare slots, and its mass (n,)."""
    xp: Any = jnp if isinstance(code.indices, jax.Array) else np
    good = (code.status != Status.INVALID.value) & xp.isfinite(weight) & (weight > 0)
    used = (code.weights > 0) & good[:, None]
    return xp.sort(xp.where(used, code.indices, num_bases), axis=1), xp.where(good, weight, 0)


def distinct(vertices: Any, mass: Any, num_bases: int) -> tuple[Any, Any]:
    """Merge the equal rows of `supports`, heaviest first. JAX keeps n rows, and NumPy no spares."""
    xp: Any = jnp if isinstance(vertices, jax.Array) else np
    n, k = vertices.shape
    if xp is np:
        k = max(1, (vertices < num_bases).any(axis=0).sum())
    # Several indices share each sort key, since a sort's compile time grows with its keys.
    bits = num_bases.bit_length()
    words = [range(start, min(start + 31 // bits, k)) for start in range(0, k, 31 // bits)]
    keys = [
        functools.reduce(lambda key, slot: key << bits | vertices[:, slot], word, 0)
        for word in words
    ]
    order = xp.lexsort(keys[::-1])
    vertices, mass = vertices[order, :k], mass[order]
    first = xp.concatenate([xp.ones(1, bool), (vertices[1:] != vertices[:-1]).any(axis=1)])
    group = xp.cumsum(first) - 1
    totals = np.bincount(group, mass) if xp is np else jax.ops.segment_sum(mass, group, n)
    mass = xp.where(first, totals[group], 0)
    order = xp.argsort(-mass, stable=True)
    if xp is np:
        order = order[: max(1, np.count_nonzero(mass))]
    return xp.where(mass[order, None] > 0, vertices[order], num_bases), mass[order]


def as_complex(bases: Any, vertices: Any, mass: Any) -> SimplexComplex:
    """The complex on bases (p, d) of the rows of `supports`."""
    xp: Any = jnp if isinstance(vertices, jax.Array) else np
    vertices, mass = distinct(vertices, mass, len(bases))
    mask, total = vertices < len(bases), mass.sum()
    return SimplexComplex(
        bases,
        xp.where(mask, vertices, 0).astype(np.int32),
        mask,
        (mass / xp.where(total > 0, total, 1)).astype(bases.dtype),
        xp.ones(mask.shape, bases.dtype),
    )
