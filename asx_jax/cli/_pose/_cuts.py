"""Finding the cuts in a video, from its keypoints."""

import numpy as np

from asx_jax.cli._pose._clip import Clip

_LEAST_JOINTS = 4
_LEAST_JUMP = 0.15  # of the body's radius in the picture, which is about 500 mm of a person
_SUDDENNESS = 3  # how many times further the joints jump than in any frame nearby
_NEARBY = 0.25  # seconds


def find_cuts(clip: Clip, joints: list[int]) -> list[int]:
    """The indices of the frames that start a new shot, judged by some of the clip's `joints`.

    At a cut most joints jump at once, and stay. The x and the y must also jump in sorted order,
    which a detector's exchange of left and right leaves alone. Calibrated cameras have no cuts.
    """
    points = clip.points[0][:, joints]
    frames = np.flatnonzero(np.isfinite(points[..., 0]).sum(axis=1) >= _LEAST_JOINTS)
    if clip.is_calibrated or len(frames) < 2:
        return []
    pairs = np.stack([points[frames[:-1]], points[frames[1:]]])
    pairs = pairs + 0 * pairs[::-1]  # NaN but for the joints in both frames
    pairs, ordered = map(np.ma.masked_invalid, (pairs, np.sort(pairs, axis=2)))
    moves = np.ma.stack([after - before for before, after in (pairs, ordered)])
    jumps = np.ma.median(np.ma.hypot(moves[..., 0], moves[..., 1]), axis=2).min(axis=0)
    radii = np.ma.sqrt(pairs.var(axis=2).sum(axis=-1)).max(axis=0)
    is_known = pairs[0, ..., 0].count(axis=1) >= _LEAST_JOINTS
    speeds = is_known * np.ma.filled(jumps / radii, 0) / np.diff(frames)
    reach = max(2, round(_NEARBY * clip.frame_rate))
    return [
        int(frames[step + 1])
        for step in np.flatnonzero(speeds > _LEAST_JUMP)
        if reach <= step < len(speeds) - reach
        and speeds[step] > _SUDDENNESS * np.sort(speeds[step - reach : step + reach + 1])[-2]
    ]
