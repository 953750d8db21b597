"""Pictures, in matplotlib's manner: each function draws on `ax`, or on new axes, and returns them.

This needs the `plot` extra.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, cast

import numpy as np

from asx_jax import topology
from asx_jax._runtime import ArrayLike, checks
from asx_jax.complex import PruningCurve, SimplexComplex
from asx_jax.dictionary import FitInfo
from asx_jax.model import Model, in_data_space
from asx_jax.pose import H36M, Skeleton
from asx_jax.topology import Persistence

__all__ = ["barcode", "bases", "complex", "loss", "pruning", "skeleton", "tuning"]

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.typing
    from mpl_toolkits.mplot3d import Axes3D as Axes3D

    Axes: TypeAlias = matplotlib.axes.Axes | Axes3D
    Color: TypeAlias = matplotlib.typing.ColorType
else:  # matplotlib loads only when something is drawn
    Axes = Axes3D = Color = Any

_MAX_POINTS = 4000

_FEATURES = ("pieces", "loops", "cavities")


def _get_axes(ax: Axes | None, dimensions: int = 2) -> Axes:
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


def _draw_segments(ax: Axes, ends: np.ndarray, **style: Any) -> None:
    """Draw segments (m, 2, d) as one line, in which a NaN lifts the pen after each."""
    line = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    ax.plot(*line.reshape(-1, ends.shape[2]).T, **style)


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
    data = np.empty((0, width)) if data is None else checks.by_name(data, names)
    points = np.asarray(checks.as_points(data, "data", width)).reshape(-1, width)
    points = points[:: max(1, math.ceil(len(points) / _MAX_POINTS))]
    ax = _get_axes(ax, width)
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
        _draw_segments(ax, bases[np.array(segments)], solid_capstyle="round", **style)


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
    ax = _get_axes(ax, width)
    linked = {joint for bone in skeleton.bones for joint in bone}
    alone = [(joint, joint) for joint in range(joints) if joint not in linked]  # drawn as a dot
    bones = poses[..., np.array([*skeleton.bones, *alone]), :].reshape(-1, 2, width)
    _draw_segments(ax, bones, **{"marker": ".", **style})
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
    ax = _get_axes(ax)
    ax.imshow(grid[:-gap, :-gap], **{"cmap": "gray", "interpolation": "nearest", **style})
    ax.set_axis_off()
    return ax


def loss(info: FitInfo, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw each training step's minibatch loss.

    Args:
        info: From `fit_bases`. A stack of them, from `vmap`, gives a line each.
        ax: Where to draw.
        style: Passed to `ax.plot`, such as `color` and `label`.

    Example:
        >>> info = FitInfo(np.array([4.0, 2.0, 2.0]), num_steps=2, converged=True, status=0)
        >>> loss(info).lines[0].get_ydata().tolist()
        [4.0, 2.0]
    """
    checks.check_type(info, "info", FitInfo, "fit_bases")
    ax = _get_axes(ax)
    runs = np.reshape(np.asarray(info.losses), (-1, info.losses.shape[-1]))
    for losses, num_steps in zip(runs, np.ravel(np.asarray(info.num_steps)), strict=True):
        ax.plot(np.arange(1, num_steps + 1), losses[:num_steps], **style)
    ax.set(xlabel="step", ylabel="mean squared distance")
    if runs.max() > 10 * runs.min() > 0:
        ax.set_yscale("log")
    return ax


def pruning(curve: PruningCurve, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the loss against the number of simplices, with a dot where pruning stopped.

    Args:
        curve: From `prune`.
        ax: Where to draw.
        style: Passed to `ax.plot`, such as `color` and `label`.

    Example:
        >>> losses = np.array([9.0, 5.0, 4.0])
        >>> line, stop = pruning(PruningCurve(np.arange(3), losses, losses, num_kept=2)).lines
        >>> stop.get_xydata().tolist()
        [[2.0, 5.0]]
    """
    checks.check_type(curve, "curve", PruningCurve, "prune")
    if curve.loss.ndim != 1:
        raise ValueError(f"curve must be one curve, not a stack of shape {curve.loss.shape}")
    ax = _get_axes(ax)
    losses = np.asarray(curve.loss)[: len(np.unique(np.asarray(curve.order)))]  # less the padding
    (line,) = ax.plot(np.arange(1, len(losses) + 1), losses, **style)
    kept = int(curve.num_kept)
    ax.plot(kept, losses[kept - 1], "o", color=line.get_color())
    ax.set(xlabel="simplices", ylabel="mean squared distance", xscale="log")
    return ax


def tuning(scores: Sequence[Mapping[str, Any]], *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the held-out error against the number of bases, with their stability as bars behind.

    Args:
        scores: From `tune_bases`. A ring marks the elbow, if there is one.
        ax: Where to draw.
        style: Passed to `ax.errorbar`, such as `color` and `label`.

    Returns:
        The axes of the error.

    Example:
        >>> rest = {"standard_error": 0.0, "stability": 1.0, "elbow": False}
        >>> scores = [{"num_bases": p, "error": 1 / p, **rest} for p in (1, 2)]
        >>> tuning(scores).get_title()
        'no elbow'
    """
    names = ("num_bases", "error", "standard_error", "stability", "elbow")
    if not (scores and all(isinstance(x, Mapping) and x.keys() >= set(names) for x in scores)):
        raise ValueError("scores must be the list that tune_bases returns after its settings")
    sizes, error, spread, stability, elbow = (np.array([x[name] for x in scores]) for name in names)
    ax = _get_axes(ax)
    bars = ax.twinx()
    bars.bar(sizes, stability, color="0.88")
    bars.set(ylim=(0, 1), ylabel="stability of the bases (bars)")
    line = ax.errorbar(sizes, error, spread, **{"marker": ".", **style})[0]
    ax.plot(sizes[elbow], error[elbow], "o", ms=12, mfc="none", color=line.get_color())
    ax.set(xlabel="bases", ylabel="held-out mean squared distance", xticks=sizes)
    ax.set(zorder=bars.get_zorder() + 1, facecolor="none")  # in front of the bars
    ax.set_yscale("log" if error.all() else "linear")
    ax.set_title(f"an elbow at {sizes[elbow][0]} bases" if elbow.any() else "no elbow")
    return ax


def barcode(persistence: Persistence, *, ax: Axes | None = None, max_bars: int = 15) -> Axes:
    """Draw a bar for each piece, loop and cavity, from its birth to its death.

    A bar that outlasts the filtration ends in an arrow.

    Args:
        persistence: From `topology.persistence`.
        ax: Where to draw.
        max_bars: How many of each dimension to draw, the longest first.

    Example:
        >>> intervals = (np.array([[0, np.inf], [0, 0.1]]), np.array([[0.2, 0.9]]))
        >>> barcode(Persistence(intervals, 1.0)).get_title()
        'Betti numbers 1, 1 over 70% of the range'
    """
    checks.check_type(persistence, "persistence", Persistence, "topology.persistence")
    max_bars, end = checks.as_count(max_bars, "max_bars"), persistence.max_relaxation
    ax = _get_axes(ax)
    top, ticks, labels = 0, [], []
    for dimension, lives in enumerate(persistence.intervals):
        longest = np.argsort(lives[:, 0] - np.minimum(lives[:, 1], end), kind="stable")
        births, deaths = lives[longest[:max_bars]].T
        places, color = top + np.arange(len(births)), f"C{dimension}"
        ax.hlines(places, births, np.minimum(deaths, end), color, linewidth=2.5)
        lasting = places[deaths > end]
        ax.plot(np.full(len(lasting), end), lasting, ">", color=color, markersize=5)
        name = _FEATURES[dimension] if dimension < len(_FEATURES) else f"dimension {dimension}"
        labels.append(name + f"\n({max_bars} of {len(lives):,})" * (len(lives) > max_bars))
        ticks.append(top + max(len(births) - 1, 0) / 2)
        top += len(births) + 3
    betti = ", ".join(map(str, persistence.betti_numbers))
    ax.set_title(f"Betti numbers {betti} over {persistence.stability:.0%} of the range")
    ax.set_yticks(ticks, labels)
    ax.tick_params(axis="y", length=0)
    ax.set(xlabel="relaxation", xlim=(0, 1.03 * end), ylim=(top - 1, -2))
    return ax
