"""The intervals of a filtration, as bars."""

import numpy as np

from asx_jax._runtime import checks
from asx_jax.plot._axes import Axes, get_axes
from asx_jax.topology import Persistence

_NAMES = ("pieces", "loops", "cavities")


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
    ax = get_axes(ax)
    top, ticks, labels = 0, [], []
    for dimension, lives in enumerate(persistence.intervals):
        longest = np.argsort(lives[:, 0] - np.minimum(lives[:, 1], end), kind="stable")
        births, deaths = lives[longest[:max_bars]].T
        places, color = top + np.arange(len(births)), f"C{dimension}"
        ax.hlines(places, births, np.minimum(deaths, end), color, linewidth=2.5)
        lasting = places[deaths > end]
        ax.plot(np.full(len(lasting), end), lasting, ">", color=color, markersize=5)
        name = _NAMES[dimension] if dimension < len(_NAMES) else f"dimension {dimension}"
        labels.append(name + f"\n({max_bars} of {len(lives):,})" * (len(lives) > max_bars))
        ticks.append(top + max(len(births) - 1, 0) / 2)
        top += len(births) + 3
    betti = ", ".join(map(str, persistence.betti_numbers))
    ax.set_title(f"Betti numbers {betti} over {persistence.stability:.0%} of the range")
    ax.set_yticks(ticks, labels)
    ax.tick_params(axis="y", length=0)
    ax.set(xlabel="relaxation", xlim=(0, 1.03 * end), ylim=(top - 1, -2))
    return ax
