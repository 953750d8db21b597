"""The axes to draw on, and line segments on them."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from asx_jax._runtime import checks

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.typing
    from mpl_toolkits.mplot3d import Axes3D as Axes3D

    Axes: TypeAlias = matplotlib.axes.Axes | Axes3D
    Color: TypeAlias = matplotlib.typing.ColorType
else:  # matplotlib loads only when something is drawn
    Axes = Axes3D = Color = Any


def get_axes(ax: Axes | None, dimensions: int = 2) -> Axes:
    """`ax` if it has as many dimensions, or for None those of a new figure."""
    if ax is None:
        figure = checks.import_extra("matplotlib.pyplot", "plot").figure(layout="constrained")
        return figure.add_subplot(projection="3d" if dimensions == 3 else None)
    if not isinstance(ax, checks.import_extra("matplotlib.axes", "plot").Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    if (ax.name == "3d") != (dimensions == 3):
        made = "with" if dimensions == 3 else "without"
        raise ValueError(f'this is a {dimensions}D picture, so make ax {made} projection="3d"')
    return ax


def draw_segments(ax: Axes, ends: np.ndarray, **style: Any) -> None:
    """Draw segments (m, 2, d) as one line, in which a NaN lifts the pen after each."""
    line = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    ax.plot(*line.reshape(-1, ends.shape[2]).T, **style)
