"""The three sphere maps, their inverses, and the columns' moments that they are fitted to."""

import dataclasses
from typing import Generic, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import Array, divide, norm, relative
from asx_jax._runtime import (
    ArrayLike,
    Axes,
    Rows,
    Weighted,
    call,
    checks,
    padded_size,
    prefer_host,
    resize,
    to_device,
    to_host,
)
from asx_jax.sphere._warnings import as_rounded

Kind = Literal["center", "normalize", "stereographic"]
KINDS = get_args(Kind)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SphereMap:
    """A fitted map from data to the unit sphere.

    Attributes:
        center: Shape (d,): subtracted first. The data's mean, or zero for "normalize".
        scale: Shape (): for "stereographic", the data's root mean square distance from `center`,
            which lands on the equator. Otherwise 1.
        kind: "center", "normalize" or "stereographic".
        column_scale: Shape (d,), if the map standardises: what each column is divided by once
            `center` is subtracted. `scale` and all lengths are then in those units.
    """

    center: jax.Array
    scale: jax.Array
    kind: Kind = dataclasses.field(metadata={"static": True})
    column_scale: jax.Array | None = None


class Moments(NamedTuple, Generic[Array]):
    """The mean (d,) and the standard deviation (d,) of each column, in NumPy or JAX alike."""

    mean: Array
    std: Array


def fit_sphere(
    data: ArrayLike,
    kind: Kind = "center",
    *,
    sample_weight: ArrayLike | None = None,
    standardize: bool = False,
) -> SphereMap:
    """Fit a map from data to the unit sphere.

    Args:
        data: Shape (n, d). Under `jit`, rows that are not finite are left out.
        kind: "normalize" divides each row by its length. "center" subtracts the mean first, which
            gives simplices of lower dimension. "stereographic" adds a coordinate and loses
            nothing, so it keeps a manifold's topology.
        sample_weight: Shape (n,).
        standardize: Whether to divide each column by its standard deviation, as a table in mixed
            units needs. A constant column is divided by its size instead.

    Example:
        >>> sphere = fit_sphere([[1.0, 1.0], [7.0, 9.0]], standardize=True)
        >>> sphere.center.tolist(), [round(unit) for unit in sphere.column_scale.tolist()]
        ([4.0, 5.0], [3, 4])
    """
    checks.check_choice(kind, "kind", KINDS)
    data = checks.as_matrix(as_rounded(data), "data")
    weight = checks.as_sample_weight(sample_weight, len(data), data.dtype)
    padded = resize(data, (None, padded_size(data.shape[1])))
    moments = call(column_moments, Weighted((padded, weight), 1024), light=padded.size <= 2**20)
    moments = Moments(*(leaf[: data.shape[1]] for leaf in prefer_host(moments)))
    return to_device(from_moments(kind, bool(standardize), moments, data.dtype), data)


def from_moments(kind: Kind, standardize: bool, moments: Moments, dtype: np.dtype) -> SphereMap:
    """The map for data with these moments."""
    (mean, std), column_scale = moments, None
    if standardize:
        is_varied = varies(mean, std, dtype).astype(std.dtype)
        column_scale = or_one(is_varied * std + (1 - is_varied) * abs(mean)).astype(dtype)
        std = std / column_scale
    center = mean - mean if kind == "normalize" else mean
    scale = or_one(_root_sum_square(std) * int(kind == "stereographic"))
    return SphereMap(center.astype(dtype), scale.astype(dtype), kind, column_scale)


def point_width(kind: Kind, num_columns: int) -> int:
    """How many coordinates a row has on the sphere."""
    return num_columns + (kind == "stereographic")


def padded_columns(kind: Kind, num_columns: int) -> int:
    """How many columns an eager call pads data to, with zeros, which change no distance."""
    return padded_size(point_width(kind, num_columns)) - point_width(kind, 0)


def resize_sphere(sphere: SphereMap, num_columns: int) -> SphereMap:
    """The same map, for data with columns of zeros added or removed."""
    units = None if sphere.column_scale is None else resize(sphere.column_scale, (num_columns,), 1)
    return SphereMap(resize(sphere.center, (num_columns,)), sphere.scale, sphere.kind, units)


def resize_points(kind: Kind, points: jax.Array, num_columns: int) -> jax.Array:
    """Points (..., width) as `resize_sphere`'s map gives them: the pole's axis stays the last."""
    leading, width = (None,) * (points.ndim - 1), point_width(kind, num_columns)
    if kind != "stereographic" or width == points.shape[-1]:
        return resize(points, (*leading, width))
    known = to_host(points)
    flat = resize(known[..., :-1], (*leading, num_columns))
    return to_device(np.concatenate([flat, known[..., -1:]], axis=-1), points)  # type: ignore[return-value]


def to_sphere(sphere: SphereMap, data: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """Map data to the unit sphere.

    Under "center" and "normalize", a row equal to `sphere.center` has no direction: it maps to
    the origin, with length 0, and comes back exactly.

    Args:
        sphere: From `fit_sphere`.
        data: Shape (..., d).

    Returns:
        The points, of shape (..., d), or (..., d + 1) for "stereographic"; and the lengths (...,)
        that were divided out, which are 1 for "stereographic".

    Example:
        >>> points, length = to_sphere(fit_sphere([[1.0, 1.0], [7.0, 9.0]]), [4.0, 7.0])
        >>> points.tolist(), float(length)
        ([0.0, 1.0], 2.0)
    """
    checks.check_type(sphere, "sphere", SphereMap, "fit_sphere")
    data = checks.as_points(data, "data", len(sphere.center))
    return call(to_sphere_rows, sphere, Rows(data, data.ndim - 1))


def to_sphere_rows(sphere: SphereMap, data: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`to_sphere` for rows (n, d). A row that is not finite gives NaN, and no NaN gradient."""
    valid = jnp.isfinite(data).all(axis=1, keepdims=True)
    offset = _centered(sphere, jnp.where(valid, data, sphere.center[None].astype(data.dtype)))
    if sphere.kind == "stereographic":
        points = _stereographic(offset / sphere.scale.astype(data.dtype))
        length = jnp.ones_like(points[:, 0])
    else:
        points, length = _normalize(offset)
    return jnp.where(valid, points, jnp.nan), length


def _centered(sphere: SphereMap, data: jax.Array) -> jax.Array:
    """The numerator of the paper's equation 15, y - mean, in any standardised units."""
    offset = data - sphere.center[None].astype(data.dtype)
    if sphere.column_scale is None:
        return offset
    return offset / sphere.column_scale[None].astype(data.dtype)


def _normalize(offsets: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The paper's equation 14, y / |y|, which completes 15 for `_centered` rows; and each |y|."""
    length = norm(offsets)
    return divide(offsets, length[:, None]), length


def _stereographic(flat: jax.Array) -> jax.Array:
    """The paper's equation 16: N + 2 (P - N) / (1 + |P|^2), where N is the north pole."""
    ray = jnp.concatenate([flat, -jnp.ones_like(flat[:, :1])], axis=1)
    length = norm(ray)[:, None]
    north = (jnp.arange(ray.shape[1]) == flat.shape[1]).astype(ray.dtype)
    return north[None] + 2 * (ray / length) / length


def from_sphere(sphere: SphereMap, points: ArrayLike, length: ArrayLike = 1.0) -> jax.Array:
    """Map points on or inside the sphere back to data space.

    "center" and "normalize" give `center + length * points`. "stereographic" follows the line
    from the north pole through each point, which takes simplices to simplices. The pole itself
    stands for infinity: it comes back as `center`, and the points beside it as large and finite.
    A map that standardises gives the data's own units back.

    Args:
        sphere: From `fit_sphere`.
        points: Shape (..., d), or (..., d + 1) for "stereographic".
        length: A number, or shape (...,), as `to_sphere` gave. "stereographic" ignores it.

    Returns:
        Data of shape (..., d).

    Example:
        >>> from_sphere(fit_sphere([[1.0, 1.0], [7.0, 9.0]]), [0.0, 1.0], 2.0).tolist()
        [4.0, 7.0]
    """
    checks.check_type(sphere, "sphere", SphereMap, "fit_sphere")
    width = point_width(sphere.kind, len(sphere.center))
    points = checks.as_points(points, "points", width)
    length = checks.as_float(length, "length").astype(points.dtype)
    batch_shape = points.shape[:-1]
    if length.shape not in ((), batch_shape):
        raise ValueError(f"length must have shape () or {batch_shape}, not {length.shape}")
    checks.require(lambda known: checks.check_finite(known.reshape(-1, 1), "length"), length)
    if length.shape != batch_shape:
        length = length.reshape((1,) * len(batch_shape)) * np.ones(batch_shape, points.dtype)
    return call(from_sphere_rows, sphere, Rows((points, length), len(batch_shape)))


def from_sphere_rows(sphere: SphereMap, rows: tuple[jax.Array, jax.Array]) -> jax.Array:
    """`from_sphere` for points (n, width) and lengths (n,)."""
    points, length = rows
    if sphere.kind != "stereographic":
        return in_data_units(sphere, length[:, None] * points)
    return in_data_units(sphere, sphere.scale.astype(points.dtype) * _inverse_stereographic(points))


def _inverse_stereographic(points: jax.Array) -> jax.Array:
    """The paper's equation 17: N + (Q - N) / (1 - Q[-1]), less its last coordinate, which is 0."""
    return points[:, :-1] / jnp.maximum(1 - points[:, -1:], jnp.finfo(points.dtype).eps)


def in_data_units(sphere: SphereMap, offsets: jax.Array) -> jax.Array:
    """Undo the centring and the standardising of rows (n, d)."""
    if sphere.column_scale is not None:
        offsets *= sphere.column_scale[None].astype(offsets.dtype)
    return sphere.center[None].astype(offsets.dtype) + offsets


def column_moments(rows: tuple[jax.Array, jax.Array], *, axes: Axes) -> Moments[jax.Array]:
    """The moments of the finite ones of rows (n, d), by their weights (n,)."""
    data, weight = rows
    valid = jnp.isfinite(data).all(axis=1) & jnp.isfinite(weight) & (weight > 0)
    data, weight = jnp.where(valid[:, None], data, 0), jnp.where(valid, weight, 0)
    moments = weighted_moments(data, weight)
    if axes:
        largest = lax.pmax(lax.stop_gradient(weight.max()), axes)
        total = relative(weight, largest).sum()
        moments = pooled_moments(*lax.all_gather((*moments, total), axes))
    return moments


def varies(mean: Array, std: Array, dtype: np.dtype) -> Array:
    """Which columns (d,) vary by more than rounding. Two adjacent floats reach half this bound."""
    return std > float(np.finfo(dtype).eps) * abs(mean)


def weighted_moments(rows: Array, weight: Array) -> Moments[Array]:
    """The moments of finite rows (n, d) with weights (n,), at any scale of either."""
    weight = relative(weight, weight.max())
    weight = (weight / or_one(weight.sum()))[:, None]
    mean = (weight * rows).sum(axis=0)
    mean = mean + (weight * (rows - mean[None])).sum(axis=0)  # mends the first sum's rounding
    return Moments(mean, _root_sum_square((rows - mean[None]) * _root(weight)))


def pooled_moments(means: Array, stds: Array, weight: Array) -> Moments[Array]:
    """The moments of m sets of rows together, from their own (m, d) and their weights (m,)."""
    mean, between = weighted_moments(means, weight)
    within, uneven = weighted_moments(stds, weight)
    unit = or_one(between + within)
    variance = (between / unit) ** 2 + (within / unit) ** 2 + (uneven / unit) ** 2
    return Moments(mean, unit * _root(variance))


def _root_sum_square(values: Array) -> Array:
    """The length along the first axis, without overflow, and with a finite gradient at 0."""
    largest = or_one(abs(values).max(axis=0))
    return largest * _root(((values / largest[None]) ** 2).sum(axis=0))


def or_one(values: Array) -> Array:
    """`values`, with 1 in place of 0."""
    return values + (values == 0).astype(values.dtype)


def _root(values: Array) -> Array:
    return or_one(values) ** 0.5 * (values > 0).astype(values.dtype)
