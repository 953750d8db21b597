"""Poses as stick figures."""

from typing import Any, Literal, cast

import numpy as np

from asx_jax._runtime import ArrayLike, checks
from asx_jax.plot._axes import Axes, Axes3D, draw_segments, get_axes
from asx_jax.pose import H36M, Skeleton


def skeleton(
    poses: ArrayLike,
    skeleton: Skeleton = H36M,
    *,
    ax: Axes | None = None,
    up: Literal["x", "y", "z"] = "y",
    **style: Any,
) -> Axes:
    """Draw poses as stick figures, over one another and in one colour.

    Args:
        poses: Shape (..., J, 3) or (..., J, 2). A joint that is NaN is left out, with its bones.
        skeleton: Says which joints the bones connect.
        ax: Where to draw; for 3D poses, axes made with `projection="3d"`.
        up: The vertical axis of 3D poses: "x", "y" or "z". 2D poses are drawn with y up; for
            pixels, call `ax.invert_yaxis()`.
        style: Passed to `ax.plot`, such as `color` and `label`.

    Example:
        >>> from matplotlib.figure import Figure
        >>> leg = Skeleton(("hip", "knee"), (None, 0))
        >>> len(skeleton([[0, 1], [0, 0]], leg, ax=Figure().add_subplot()).lines)
        1
    """
    checks.check_type(skeleton, "skeleton", Skeleton, "a motion's .skeleton")
    checks.check_choice(up, "up", ("x", "y", "z"))
    poses, joints = np.asarray(checks.as_float(poses, "poses")), len(skeleton.names)
    if poses.shape[-2:] not in ((joints, 2), (joints, 3)):
        raise ValueError(f"poses must have shape (..., {joints}, 2 or 3), not {poses.shape}")
    width = poses.shape[-1]
    ax = get_axes(ax, width)
    bones = poses[..., np.array(skeleton.bones, int).reshape(-1, 2), :].reshape(-1, 2, width)
    draw_segments(ax, bones, **{"marker": ".", **style})
    if width == 3:
        cast(Axes3D, ax).view_init(elev=12, azim=30, vertical_axis=up)
        _fit_cube(cast(Axes3D, ax))
    else:
        ax.set_aspect("equal")
    return ax


def _fit_cube(ax: Axes3D) -> None:
    """Show all the lines in a cube, which has one scale whichever axis is up."""
    points = np.concatenate([np.column_stack(line.get_data_3d()) for line in ax.lines])
    points = points[np.isfinite(points).all(axis=1)]
    if len(points):
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        reach = 0.52 * np.ptp(points, axis=0).max() or 1.0
        xlim, ylim, zlim = np.stack([middle - reach, middle + reach], axis=1)
        ax.set(xlim=xlim, ylim=ylim, zlim=zlim, box_aspect=(1, 1, 1))
        ax.locator_params(nbins=4)
