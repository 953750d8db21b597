"""Who is who: linking the detections of successive frames, and ranking the people.

Detections with no id are first linked into tracklets over short gaps. Tracklets are then joined
across longer gaps, the most prominent first, so that a bystander cannot take the place of someone
who is hidden. Distances are in body sizes, and time is in frames.
"""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asx_jax._runtime import checks
from asx_jax.pose._formats._detections import Detections

_MEMORY = 5  # frames for which a tracklet waits
_ID_MEMORY = 30  # frames for which a tracker's id that has ended may go on under another
_LEAST_STEP = 0.3  # a step that is always allowed
_DRIFT = 0.03  # what each unseen frame adds to it: a brisk walk, at 30 frames a second
_UNLIKE = 0.25  # what a relative difference in size adds to a distance
_SHARED_FRAMES = 2  # a detector may split one person in two for this long
_RUNNERS_UP = 8  # further people that are put together, in case one outranks the first


class _Bodies(NamedTuple):
    """N detections in order of time, each with at least one joint."""

    frames: np.ndarray  # (N,) their frames' numbers
    points: np.ndarray  # (N, J, 2), 0 where missing
    weights: np.ndarray  # (N, J), 0 where missing
    sizes: np.ndarray  # (N,) the diagonals of their bounding boxes

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Between the detections of two arrays of indices, which broadcast."""
        weights = self.weights[a] * self.weights[b]
        apart = np.linalg.norm(self.points[a] - self.points[b], axis=-1)
        total, size = weights.sum(axis=-1), np.maximum(self.sizes[a], self.sizes[b])
        mean = (weights * apart).sum(axis=-1) / np.where(total > 0, total, 1)
        unlike = 1 - np.minimum(self.sizes[a], self.sizes[b]) / size
        return np.where(total > 0, mean / size + _UNLIKE * unlike, np.inf)

    def ranked(self, groups: Sequence[Sequence[int] | np.ndarray]) -> list[np.ndarray]:
        """Groups of indices, with first whoever is nearest, clearest and present for longest."""
        arrays = map(np.asarray, groups)
        return sorted(arrays, key=lambda x: -self.sizes[x] @ self.weights[x].mean(axis=1))


def choose(found: Detections, person: int | str | None, is_video: bool, where: str) -> Detections:
    """That person's detections. Their values (N, J, 3) are pixels, or NaN, and a confidence."""
    found = found.take(np.flatnonzero(found.values[..., 2].any(axis=1)))
    points, weights, ids = found.values[..., :2], found.values[..., 2], found.identities
    box = np.nanmax(points, axis=1) - np.nanmin(points, axis=1)
    bodies = _Bodies(found.frames, np.nan_to_num(points), weights, np.hypot(*box.T).clip(1e-9))
    # An id that two people of one frame share tells nobody apart.
    pairs = collections.Counter(zip(bodies.frames.tolist(), ids.tolist(), strict=True))
    ids[np.isin(ids, list({name for (_, name), count in pairs.items() if count > 1}))] = ""
    if isinstance(person, str):
        if person not in (known := _distinct(ids)):
            shown = checks.listed(known) or "none, so give a rank from 0"
            raise ValueError(f"{where} has no person {person!r}; its ids are {shown}")
        return found.take(ids == person)
    rank = person or 0
    if is_video or all(ids):
        people = _follow(bodies, ids, rank + 1, found.has_roster)
    else:
        people = _by_picture(bodies)
    if rank >= len(people):
        raise ValueError(f"{where} has no person {rank}, only 0 to {len(people) - 1}")
    if person is None and len(people) > 1:
        checks.warn(
            f"{where} shows several people. The most prominent is taken, who is in "
            f"{len(people[0])} of {len(found.listed)} frames; for the next, in "
            f"{len(people[1])}, pass person=1 or --person 1"
        )
    if len(joined := _distinct(ids[people[rank]])) > 1:
        checks.warn(
            f"{where}: the ids {checks.listed(joined)} follow each other closely, and are read as "
            f"one person; for one of them, pass person={joined[0]!r} or --person id:{joined[0]}"
        )
    return found.take(people[rank])


def _distinct(ids: np.ndarray) -> list[str]:
    return [name for name in dict.fromkeys(ids.tolist()) if name]


def _by_picture(bodies: _Bodies) -> list[np.ndarray]:
    """For unrelated pictures: the most prominent detection of each, the second, and so on."""
    order = np.lexsort((-bodies.sizes * bodies.weights.mean(axis=1), bodies.frames))
    rank = np.arange(len(order)) - np.searchsorted(bodies.frames, bodies.frames)
    return [order[rank == each] for each in range(rank.max() + 1)]


def _follow(
    bodies: _Bodies, identities: np.ndarray, count: int, has_roster: bool
) -> list[np.ndarray]:
    """The detections of the `count` most prominent people, and of some more, in that order.

    Those with one of the `identities` (N,) stay together. Unless the ids are a fixed roster, one
    that starts where another has just ended is the same person's.
    """
    step = max(_LEAST_STEP, 3 * _usual_step(bodies))
    tracks: dict[str, list[int]] = {}
    for index, identity in enumerate(identities.tolist()):
        tracks.setdefault(identity, []).append(index)
    unknown = [[index] for index in tracks.pop("", [])]
    known = _linked(bodies, list(tracks.values()), step, 0 if has_roster else _ID_MEMORY, _DRIFT)
    people, most = bodies.ranked(known), count + _RUNNERS_UP
    left = bodies.ranked(_linked(bodies, unknown, step, _MEMORY, 0.0))
    for rank, person in enumerate(people[:most]):
        people[rank], left = _grow(bodies, person, left, step)
    while left and len(people) < len(known) + most:
        person, left = _grow(bodies, left[0], left[1:], step)
        people.append(person)
    return bodies.ranked(people)


def _usual_step(bodies: _Bodies) -> float:
    """How far a body moves between frames, which is far in footage with few frames a second."""
    frames = np.split(np.arange(len(bodies.frames)), np.flatnonzero(np.diff(bodies.frames)) + 1)
    sample = range(1, len(frames), max(1, len(frames) // 200))
    steps = [bodies.distance(frames[i - 1][:, None], frames[i]).min() for i in sample]
    finite = [step for step in steps if step < np.inf]
    return float(np.median(finite)) if len(finite) > 2 else 0.0


def _linked(
    bodies: _Bodies, tracks: list[list[int]], step: float, memory: int, drift: float
) -> list[list[int]]:
    """Tracks, in the order of their starts, added to those that ended within `memory` frames.

    Of those that start in one frame, the nearest pairs are linked first. A link may be `step` long,
    and `drift` longer for each frame that it spans.
    """
    chains: list[list[int]] = []
    alive: list[list[int]] = []
    for now, group in itertools.groupby(tracks, lambda track: bodies.frames[track[0]]):
        alive = [chain for chain in alive if now - bodies.frames[chain[-1]] <= memory]
        ends, new = np.array([chain[-1] for chain in alive], int)[:, None], dict(enumerate(group))
        gaps, starts = now - bodies.frames[ends], np.array([track[0] for track in new.values()])
        cost = np.where(gaps > 0, bodies.distance(ends, starts) - drift * gaps, np.inf)
        while cost.size and cost.min() <= step:
            row, column = divmod(int(cost.argmin()), len(starts))
            alive[row] += new.pop(column)
            cost[row], cost[:, column] = np.inf, np.inf
        chains += new.values()
        alive += new.values()
    return chains


def _grow(
    bodies: _Bodies, person: np.ndarray, tracklets: list[np.ndarray], step: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """`person` with every tracklet that can be the same person's, and the other tracklets."""
    others, times = [], bodies.frames[person]
    for tracklet in tracklets:
        own = bodies.frames[tracklet]
        places = np.searchsorted(times, own)
        is_shared = times[places.clip(max=len(times) - 1)] == own
        # Each end of the tracklet, against the person's detections just before and after it.
        ends = tracklet[[0, 0, -1, -1]]
        beside = person[(places[[0, 0, -1, -1]] - [1, 0, 1, 0]).clip(0, len(person) - 1)]
        reach = step + _DRIFT * np.abs(bodies.frames[ends] - bodies.frames[beside])
        if is_shared.sum() <= _SHARED_FRAMES and (bodies.distance(ends, beside) <= reach).all():
            person = np.union1d(person, tracklet[~is_shared])
            times = bodies.frames[person]
        else:
            others.append(tracklet)
    return person, others
