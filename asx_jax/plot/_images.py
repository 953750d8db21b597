"""Bases as images."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from asx_jax._runtime import ArrayLike, checks
from asx_jax.complex import SimplexComplex
from asx_jax.model import Model, in_data_space
from asx_jax.plot._axes import Axes, get_axes


def bases(
    bases: Model | SimplexComplex | ArrayLike,
    shape: Sequence[int],
    *,
    ax: Axes | None = None,
    columns: int | None = None,
    **style: Any,
) -> Axes:
    """Draw bases, or any rows of pixels, as a grid of images on one colour scale.

    Args:
        bases: Shape (p, height * width); or a complex; or a model, drawn as its `data_complex`.
        shape: An image's height and width.
        ax: Where to draw.
        columns: Images in a row; by default the grid is about square.
        style: Passed to `ax.imshow`, such as `cmap`, which is "gray" by default.

    Example:
        >>> bases(np.eye(4), (2, 2), columns=4).images[0].get_array().shape  # with gaps between
        (2, 11)
    """
    if isinstance(bases, Model | SimplexComplex):
        bases = in_data_space(bases).bases
    rows = np.asarray(checks.as_matrix(bases, "bases"))
    if np.shape(shape) != (2,) or math.prod(shape) != rows.shape[1]:
        raise ValueError(
            f"shape must be a height and a width whose product is {rows.shape[1]}, not {shape}"
        )
    height, width = (checks.as_count(size, "shape") for size in shape)
    columns = math.isqrt(len(rows) - 1) + 1 if columns is None else columns
    columns = checks.as_count(columns, "columns")
    gap = max(1, max(height, width) // 16)
    padding = ((0, -len(rows) % columns), (0, gap), (0, gap))
    tiles = np.pad(rows.reshape(-1, height, width), padding, constant_values=np.nan)
    grid = np.vstack([np.hstack(list(row)) for row in np.split(tiles, len(tiles) // columns)])
    ax = get_axes(ax)
    ax.imshow(grid[:-gap, :-gap], **{"cmap": "gray", "interpolation": "nearest", **style})
    ax.set_axis_off()
    return ax
