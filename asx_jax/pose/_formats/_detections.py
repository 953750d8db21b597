"""What every format is parsed into: all the detections of a recording, as its files give them."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LAST_FRAME = 2**53
OVERSHOOT = 0.25  # how far a score that is a heatmap's peak may pass 0 or 1


@dataclasses.dataclass(frozen=True)
class Detections:
    """N detections of J joints each.

    Attributes:
        format: The name of the format, for messages.
        listed: (L,) the numbers of the frames that the files mention, with or without a person.
        frames: (N,) the number of each detection's frame.
        values: (N, J, 2), or (N, J, 3) with what should be a score last.
        identities: (N,) strings, if the files say who is who.
        names: The J joints' names, if the files give them.
        image_size: Width and height in pixels, if the files give them.
        frame_rate: Frames a second, if the files give it.
    """

    format: str
    listed: np.ndarray
    frames: np.ndarray
    values: np.ndarray
    identities: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    image_size: tuple[float, float] | None = None
    frame_rate: float | None = None


class Person(NamedTuple):
    """One detection: its values (J, 2 or 3), its place for messages, and a tracker's id."""

    values: np.ndarray
    where: str
    identity: str | None = None


def gather(format: str, frames: Sequence[tuple[int, Sequence[Person]]]) -> Detections:
    """The people of each numbered frame, in one set of arrays."""
    people = [person for _, found in frames for person in found]
    for person in people:
        if person.values.shape != people[0].values.shape:
            (joints, width), (usual, usual_width) = person.values.shape, people[0].values.shape
            raise ValueError(
                f"{person.where}: a person has {joints} joints of {width} numbers, "
                f"but the first has {usual} of {usual_width}"
            )
    numbers = np.array([number for number, _ in frames], np.int64)
    owners = np.repeat(numbers, [len(found) for _, found in frames])
    values = np.stack([person.values for person in people]) if people else np.zeros((0, 0, 2))
    identities = [person.identity for person in people]
    is_tracked = None not in identities and len({*zip(owners, identities, strict=True)}) == len(
        people
    )
    return Detections(format, numbers, owners, values, np.array(identities) if is_tracked else None)


def one_person(format: str, frames: np.ndarray, values: np.ndarray) -> Detections:
    """A recording that holds one row of `values` (F, J, 2 or 3) for each of `frames` (F,)."""
    return Detections(format, frames, frames, values, np.full(len(frames), ""))


def frame_numbers(names: Sequence[str]) -> list[int] | None:
    """The one number in which names such as "2.jpg" and "10.jpg" differ, if there is one."""
    parts = [re.split(r"(\d{1,15})", name) for name in names]
    if len({tuple(part[::2]) for part in parts}) != 1 or len(parts[0]) == 1:
        return None
    runs = list(zip(*(part[1::2] for part in parts), strict=True))
    varying = [run for run in runs if len(set(run)) > 1] or [max(reversed(runs), key=_digits)]
    return [int(number) for number in varying[0]] if len(varying) == 1 else None


def _digits(run: Sequence[str]) -> int:
    return len(run[0])


def refuse_depth(values: np.ndarray, where: str) -> None:
    """Refuse points (..., 3) whose scores are stored apart, so that the third number is depth."""
    if values.shape[-1] == 3:
        raise ValueError(
            f"{where}: the keypoints are 3D (x, y and depth, with their scores apart); "
            "lifting needs a 2D detector's output"
        )
