"""Arguments whose leading axes broadcast against each other, as rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax import _rows
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.pose._skeleton import Skeleton

Batched = dict[str, tuple[Any, int]]
"""Arguments by name: each an array, and how many of its axes follow the batch axes."""


def as_shaped(value: ArrayLike, name: str, tail: tuple[int | str, ...]) -> Any:
    """`value` as a float array of shape (..., *tail). A string in `tail` allows any length."""
    array = checks.as_float(value, name)
    lengths = zip(array.shape[::-1], tail[::-1], strict=False)
    if array.ndim < len(tail) or any(isinstance(want, int) and n != want for n, want in lengths):
        wanted = ", ".join(map(str, ("...", *tail)))
        raise ValueError(f"{name} must have shape ({wanted}), not {array.shape}")
    return array


def as_poses(value: ArrayLike, name: str, skeleton: Skeleton | None = None) -> Any:
    """`value` as a finite float array of shape (..., J, 3)."""
    poses = as_shaped(value, name, ("J", 3))
    if skeleton is not None:
        checks.check_type(skeleton, "skeleton", Skeleton, "a motion's .skeleton")
        if poses.shape[-2] != len(skeleton.names):
            raise ValueError(
                f"{name} must have shape (..., {len(skeleton.names)}, 3), not {poses.shape}; "
                "for other joints pass skeleton=, such as the motion's own .skeleton"
            )
    checks.check_finite(poses, name)
    return poses


def batch_shape(arguments: Batched) -> tuple[int, ...]:
    """The shape that the arguments' leading axes broadcast to."""
    shapes = {name: array.shape[: array.ndim - ndim] for name, (array, ndim) in arguments.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the leading axes of {listed} do not broadcast") from None


def as_rows(array: Any, ndim: int, batch: tuple[int, ...]) -> Any:
    """`array`, broadcast to `batch` and flattened to one leading axis, which `ndim` axes follow."""
    shape = batch + array.shape[array.ndim - ndim :]
    if array.shape != shape:
        on_host = not checks.is_traced(array) and checks.is_on_host(array)
        array = np.broadcast_to(array, shape) if on_host else jnp.broadcast_to(array, shape)
    return _rows.flatten_batch(array, ndim)[0]


def map_batch(f: Callable[..., jax.Array], arguments: Batched, **static: Any) -> jax.Array:
    """`f(**rows, **static)` for an `f` that treats each row by itself, in the batch's shape."""
    batch = batch_shape(arguments)
    rows = {name: as_rows(array, ndim, batch) for name, (array, ndim) in arguments.items()}
    return _rows.unflatten_batch(_rows.map_rows(_call, None, rows, function=f, **static), batch)


def _call(_: None, rows: dict[str, jax.Array], *, function: Any, **static: Any) -> jax.Array:
    return function(**rows, **static)
