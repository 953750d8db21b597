"""Which joints a file holds, when it only counts them."""

import itertools
from collections.abc import Sequence

import numpy as np

from asx_jax.pose._layouts import LAYOUTS

# Joints that lie close together in any pose and from any side.
_CLUSTERS = (
    ("nose", "left_eye", "right_eye", "left_ear", "right_ear"),
    ("left_ankle", "left_heel", "left_big_toe", "left_small_toe"),
    ("right_ankle", "right_heel", "right_big_toe", "right_small_toe"),
    ("pelvis", "left_hip", "right_hip"),
    ("thorax", "neck", "head"),
)
_CLEARLY = 2.0  # times tighter than under any other layout
_USUAL = "coco17"  # what 17 joints are, unless they are clearly Human3.6M's


def stated_names(names: str | Sequence[str]) -> tuple[str, ...]:
    """The joints of a layout's name, or the names as they are."""
    if not isinstance(names, str):
        return tuple(map(str, names))
    if names not in LAYOUTS:
        raise ValueError(f"names must be joints or one of {', '.join(LAYOUTS)}, not {names!r}")
    return LAYOUTS[names]


def guess_names(points: np.ndarray, where: str) -> tuple[str, ...] | None:
    """The known layout of points (F, J, 2), by their count and, if need be, by their shape."""
    known = {key: names for key, names in LAYOUTS.items() if len(names) == points.shape[1]}
    if len(known) < 2:
        return next(iter(known.values()), None)
    spreads = {key: _spread(points, names) for key, names in known.items()}
    best, second = sorted(spreads, key=spreads.__getitem__)[:2]
    if _CLEARLY * spreads[best] < spreads[second] < np.inf:
        return known[best]
    if _USUAL in known:
        return known[_USUAL]
    raise ValueError(
        f"{where}: {points.shape[1]} joints can be {' or '.join(known)}, and the points do not "
        "show which; say it (names=, or --joints)"
    )


def _spread(points: np.ndarray, names: tuple[str, ...]) -> float:
    """The mean distance within the clusters, if the points (F, J, 2) are those joints."""
    members = [[names.index(name) for name in cluster if name in names] for cluster in _CLUSTERS]
    # A pair alone says little: the two hips are near each other under several layouts.
    pairs = [pair for each in members if len(each) > 2 for pair in itertools.combinations(each, 2)]
    first, second = np.transpose(pairs)
    sample = points[:: max(1, len(points) // 1000)]
    distances = np.linalg.norm(sample[:, first] - sample[:, second], axis=-1)
    seen = distances[np.isfinite(distances)]
    return float(seen.mean()) if seen.size else np.inf
