"""What every format is parsed into: all the detections of a recording, as its files give them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LARGEST_FRACTION = 3.0  # of the image's size: MediaPipe guesses joints far outside the picture
OVERSHOOT = 0.25  # how far a score that is a heatmap's peak may pass 0 or 1
ONLY_PERSON = "subject"  # the id in a file that has room for one person
NAME_THEM = "give their names or layout (names=, or --joints)"


class Detections(NamedTuple):
    """N detections of J joints each."""

    format: str  # the name of the format, for messages
    listed: np.ndarray  # (F,) rising: the frames that the files mention, with or without a person
    frames: np.ndarray  # (N,) the number of each detection's frame
    values: np.ndarray  # (N, J, 2), or (N, J, 3) with what should be a score last
    identities: np.ndarray  # (N,) strings that say who is who, and are empty where the files do not
    names: tuple[str, ...] | None = None  # the J joints' names, if the files give them
    image_size: tuple[float, float] | None = None  # width and height in pixels, likewise
    frame_rate: float | None = None  # frames a second, likewise
    numbers: tuple[int, ...] | None = None  # the J joints', rising, if the files give no names
    like_mediapipe: bool = False  # whether the joints have a relative depth, as MediaPipe's do
    has_roster: bool = False  # whether the ids are a fixed list; a tracker's may change

    def take(self, index: np.ndarray) -> "Detections":
        """Those of the detections that a mask (N,) or some indices select."""
        frames, values, ids = self.frames[index], self.values[index], self.identities[index]
        return self._replace(frames=frames, values=values, identities=ids)


class Person(NamedTuple):
    """One detection: its values (J, 2 or 3), its place for messages, and a tracker's id."""

    values: np.ndarray
    where: str
    identity: str = ""


def gather(
    format: str, frames: Sequence[Sequence[Person]], numbers: np.ndarray, rate: float | None = None
) -> Detections:
    """The people of each frame, in one set of arrays, given the frames' numbers (L,)."""
    people = [person for found in frames for person in found]
    for person in people:
        if person.values.shape != people[0].values.shape:
            (joints, width), (usual, usual_width) = person.values.shape, people[0].values.shape
            raise ValueError(
                f"{person.where}: a person has {joints} joints of {width} numbers, "
                f"but the first has {usual} of {usual_width}"
            )
    owners = np.repeat(numbers, [len(found) for found in frames])
    values = np.stack([person.values for person in people]) if people else np.zeros((0, 0, 2))
    ids = np.array([person.identity for person in people], str)
    found = Detections(format, np.unique(numbers), owners, values, ids, frame_rate=rate)
    return found._replace(like_mediapipe=format == "MediaPipe")


def from_rows(format: str, frames: np.ndarray, values: np.ndarray) -> Detections:
    """The detections `values` (N, J, 2 or 3) in `frames` (N,), all with the id `ONLY_PERSON`."""
    return Detections(format, np.unique(frames), frames, values, np.full(len(frames), ONLY_PERSON))


def with_scores(points: np.ndarray, scores: np.ndarray, where: str) -> np.ndarray:
    """Values (..., 3) from points and scores that are stored apart. A third number is depth."""
    if points.shape[-1] == 3:
        raise ValueError(
            f"{where}: the keypoints are 3D (x, y and depth, with their scores apart); "
            "lifting needs a 2D detector's output"
        )
    if scores.shape != points.shape[:-1]:
        raise ValueError(f"{where}: keypoints {points.shape} have scores {scores.shape}")
    return np.concatenate([points, scores[..., None]], axis=-1)
