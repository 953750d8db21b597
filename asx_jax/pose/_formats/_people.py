"""Who is who: linking the detections of successive frames, and ranking the people.

Detections with no id are first linked into tracklets over short gaps. Tracklets are then joined
across longer gaps, the most prominent first, so that a bystander cannot take the place of someone
who is hidden. Distances are in body sizes, and time is in frames.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MEMORY = 5  # frames for which a tracklet waits
_ID_MEMORY = 30  # frames for which a tracker's id that has ended may go on under another
_LEAST_STEP = 0.3  # a step that is always allowed
_DRIFT = 0.03  # what each unseen frame adds to it: a brisk walk, at 30 frames a second
_SHARED_FRAMES = 2  # a detector may split one person in two for this long
_RUNNERS_UP = 8  # further people that are put together, in case one outranks the first


class Bodies(NamedTuple):
    """N detections in order of time, each with at least one joint."""

    frames: np.ndarray  # (N,) their frames' numbers
    points: np.ndarray  # (N, J, 2), 0 where missing
    weights: np.ndarray  # (N, J), 0 where missing
    sizes: np.ndarray  # (N,) the diagonals of their bounding boxes

    @classmethod
    def of(cls, frames: np.ndarray, points: np.ndarray, confidence: np.ndarray) -> "Bodies":
        """From points (N, J, 2) that are NaN where missing."""
        box = np.nanmax(points, axis=1) - np.nanmin(points, axis=1)
        return cls(frames, np.nan_to_num(points), confidence, np.hypot(*box.T).clip(1e-9))

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Between the detections of two arrays of indices, which broadcast."""
        weights = self.weights[a] * self.weights[b]
        apart = np.linalg.norm(self.points[a] - self.points[b], axis=-1)
        total, size = weights.sum(axis=-1), np.maximum(self.sizes[a], self.sizes[b])
        mean = (weights * apart).sum(axis=-1) / np.where(total > 0, total, 1)
        unlike = 1 - np.minimum(self.sizes[a], self.sizes[b]) / size
        return np.where(total > 0, mean / size + 0.25 * unlike, np.inf)

    def ranked(self, groups: Sequence[Sequence[int] | np.ndarray]) -> list[np.ndarray]:
        """Groups of indices, with first whoever is nearest, clearest and present for longest."""
        arrays = map(np.asarray, groups)
        return sorted(arrays, key=lambda x: -self.sizes[x] @ self.weights[x].mean(axis=1))


def by_picture(bodies: Bodies) -> list[np.ndarray]:
    """For unrelated pictures: the most prominent detection of each, the second, and so on."""
    order = np.lexsort((-bodies.sizes * bodies.weights.mean(axis=1), bodies.frames))
    rank = np.arange(len(order)) - np.searchsorted(bodies.frames, bodies.frames)
    return [order[rank == each] for each in range(rank.max() + 1)]


def follow(
    bodies: Bodies, identities: np.ndarray, count: int, has_roster: bool
) -> list[np.ndarray]:
    """The detections of the `count` most prominent people, and of some more, in that order.

    Those with one of the `identities` (N,) stay together. Unless the ids are a fixed roster, one
    that starts where another has just ended is the same person's.
    """
    step = max(_LEAST_STEP, 3 * _usual_step(bodies, _by_frame(bodies, np.arange(len(identities)))))
    tracks: dict[str, list[int]] = {}
    for index, identity in enumerate(identities.tolist()):
        tracks.setdefault(identity, []).append(index)
    unknown = _by_frame(bodies, np.array(tracks.pop("", []), int))
    known = _joined(bodies, list(tracks.values()), step, 0 if has_roster else _ID_MEMORY)
    people, most = bodies.ranked(known), count + _RUNNERS_UP
    left = bodies.ranked(_tracklets(bodies, unknown, step))
    for rank, person in enumerate(people[:most]):
        people[rank], left = _grow(bodies, person, left, step)
    while left and len(people) < len(known) + most:
        person, left = _grow(bodies, left[0], left[1:], step)
        people.append(person)
    return bodies.ranked(people)


def _by_frame(bodies: Bodies, indices: np.ndarray) -> list[np.ndarray]:
    starts = np.flatnonzero(np.diff(bodies.frames[indices], prepend=-1))
    return np.split(indices, starts)[1:]


def _joined(bodies: Bodies, tracks: list[list[int]], step: float, memory: int) -> list[list[int]]:
    """Tracks in the order of their starts, each added to the nearest that has just ended."""
    people: list[list[int]] = []
    for track in tracks:
        ends = np.array([person[-1] for person in people], int)
        gaps = bodies.frames[track[0]] - bodies.frames[ends]
        ended = np.flatnonzero((gaps > 0) & (gaps <= memory))
        cost = bodies.distance(ends[ended], np.array(track[:1])) - _DRIFT * gaps[ended]
        if cost.size and cost.min() <= step:
            people[ended[cost.argmin()]] += track
        else:
            people.append(track)
    return people


def _usual_step(bodies: Bodies, frames: list[np.ndarray]) -> float:
    """How far a body moves between frames, which is far in footage with few frames a second."""
    sample = range(1, len(frames), max(1, len(frames) // 200))
    steps = [bodies.distance(frames[i - 1][:, None], frames[i]).min() for i in sample]
    finite = [step for step in steps if step < np.inf]
    return float(np.median(finite)) if len(finite) > 2 else 0.0


def _tracklets(bodies: Bodies, frames: list[np.ndarray], step: float) -> list[list[int]]:
    """Runs of detections that are surely one person's. The nearest pairs are linked first."""
    tracklets: list[list[int]] = []
    alive: list[list[int]] = []
    for found in frames:
        now = bodies.frames[found[0]]
        alive = [each for each in alive if now - bodies.frames[each[-1]] <= _MEMORY]
        cost = bodies.distance(np.array([each[-1] for each in alive], int)[:, None], found)
        unclaimed = set(found.tolist())
        while cost.size and cost.min() <= step:
            row, column = np.unravel_index(cost.argmin(), cost.shape)
            alive[row].append(int(found[column]))
            unclaimed.remove(found[column])
            cost[row], cost[:, column] = np.inf, np.inf
        fresh = [[index] for index in sorted(unclaimed)]
        tracklets += fresh
        alive += fresh
    return tracklets


def _grow(
    bodies: Bodies, person: np.ndarray, tracklets: list[np.ndarray], step: float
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
