"""A complex over its data."""

from typing import Any, cast

import numpy as np

from asx_jax import topology
from asx_jax._runtime import ArrayLike, checks
from asx_jax.complex import SimplexComplex
from asx_jax.model import Model, in_data_space
from asx_jax.plot._axes import Axes, Axes3D, Color, draw_segments, get_axes

_MAX_POINTS = 4000


def complex(
    complex: Model | SimplexComplex,
    data: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    color: Color = "C0",
    boundary_color: Color | None = "C3",
) -> Axes:
    """Draw a complex in 2 or 3 dimensions over its data, with its boundary marked.

    Simplices above dimension 2 are drawn as their triangles. Loose and boundary segments are drawn
    in front, so that none is hidden. The parts are labelled "data", "simplices" and "boundary", for
    `ax.legend()`.

    Args:
        complex: A complex with bases (p, 2) or (p, 3); or a model, drawn as its `data_complex`.
        data: Shape (..., 2) or (..., 3). At most 4,000 rows are drawn, evenly spaced.
        ax: Where to draw; in 3 dimensions, axes made with `projection="3d"`.
        color: The colour of the simplices.
        boundary_color: The colour of `topology.boundary_simplices`, or None to leave them plain.

    Example:
        >>> kite = SimplexComplex.from_simplices(np.eye(4, 2), [(0, 1, 2), (2, 3)])
        >>> complex(kite, [[0.2, 0.3]]).get_legend_handles_labels()[1]
        ['data', 'simplices', 'boundary']
    """
    names = complex.feature_names if isinstance(complex, Model) else None
    complex = in_data_space(complex)
    bases = np.asarray(complex.bases, float)
    width = bases.shape[1]
    if width not in (2, 3):
        raise ValueError(
            f"a picture needs 2 or 3 coordinates, but complex has {width}; draw "
            "dataclasses.replace(complex, bases=...) with a projection of its bases"
        )
    points = np.empty((0, width))
    if data is not None:
        points = np.asarray(checks.as_points(checks.by_name(data, names), "data", width))
        points = points.reshape(-1, width)[:: max(1, -(-points.size // width // _MAX_POINTS))]
    ax = get_axes(ax, width)
    if len(points):
        ax.plot(*points.T, ".", color="0.35", markersize=1.5, alpha=0.6, zorder=0, label="data")
    boundary = [] if boundary_color is None else topology.boundary_simplices(complex)
    if triangles := topology.faces(complex, 2):
        marked = set(boundary)
        colors = [boundary_color if triangle in marked else color for triangle in triangles]
        _draw_triangles(ax, bases[np.array(triangles)], colors)
    maximal = topology.maximal_simplices(complex)
    _draw_low_simplices(ax, bases, maximal, color=color, linewidth=2, zorder=10)
    _draw_low_simplices(ax, bases, boundary, color=boundary_color, linewidth=2.5, zorder=11)
    ax.plot(*points[:0].T, color=color, label="simplices")
    if boundary:
        ax.plot(*points[:0].T, color=boundary_color, label="boundary")
    _frame(ax, np.concatenate([points, bases[np.ravel(topology.faces(complex, 0))]]))
    if names is not None:
        ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    return ax


def _draw_triangles(ax: Axes, corners: np.ndarray, colors: list[Color | None]) -> None:
    """Draw triangles (m, 3, 2) or (m, 3, 3), each in its colour."""
    to_rgba = checks.import_extra("matplotlib.colors", "plot").to_rgba
    edges, is_solid = np.array([to_rgba(color) for color in colors]), corners.shape[2] == 3
    tint = 0.2 + 0.5 * _shadow(corners)[:, None] if is_solid else 1.0
    fills = 1 - tint * (1 - edges)
    fills[:, 3] = 0.85 if is_solid else 0.25
    style = {"facecolors": fills, "edgecolors": edges, "linewidths": 0.6, "zorder": 1}
    if is_solid:
        art3d = checks.import_extra("mpl_toolkits.mplot3d.art3d", "plot")
        cast(Axes3D, ax).add_collection3d(art3d.Poly3DCollection(corners, **style))
    else:
        collections = checks.import_extra("matplotlib.collections", "plot")
        ax.add_collection(collections.PolyCollection(corners, **style))


def _draw_low_simplices(
    ax: Axes, bases: np.ndarray, simplices: list[topology.Simplex], **style: Any
) -> None:
    """Draw those that are points or segments, on bases (p, 2) or (p, 3)."""
    if points := [simplex[0] for simplex in simplices if len(simplex) == 1]:
        ax.plot(*bases[points].T, "o", markersize=5, **style)
    if segments := [simplex for simplex in simplices if len(simplex) == 2]:
        draw_segments(ax, bases[np.array(segments)], solid_capstyle="round", **style)


def _shadow(corners: np.ndarray) -> np.ndarray:
    """From 0 to 1, how far each triangle (m, 3, 3) turns from a light above, on either side."""
    normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    length = np.linalg.norm(normal, axis=1)
    return 1 - np.abs(normal @ np.array([-1, -2, 2]) / 3) / np.where(length > 0, length, 1)


def _frame(ax: Axes, points: np.ndarray) -> None:
    """Show all of `points` (n, 2) or (n, 3), at one scale in every direction."""
    if points.shape[1] == 3:
        low, high = points.min(axis=0), points.max(axis=0)
        margin = 0.02 * (high - low).max()
        cast(Axes3D, ax).auto_scale_xyz(*np.stack([low - margin, high + margin]).T, had_data=True)
        ax.locator_params(nbins=4)
    else:
        ax.update_datalim(points)
        ax.autoscale_view()
    ax.set_aspect("equal")
