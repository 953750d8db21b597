"""The text files of YOLO's pose models: a file for each frame, and a line for each person."""

import numpy as np

from asx_jax._text.cells import is_number
from asx_jax._text.delimited import Text
from asx_jax.pose._formats._detections import NAME_THEM, Person

_BOX = 5  # the class, and the box's centre and size
_USUAL_JOINTS = 17


def is_yolo(text: Text) -> bool:
    """Whether a text starts as YOLO's does: a class, and then numbers between spaces."""
    words = [word for index in text.filled()[:1] for word in text.cells(index)]
    return len(words) >= _BOX and words[0].isdecimal() and all(map(is_number, words[:_BOX]))


def read_people(text: Text, num_joints: int | None) -> list[Person]:
    """The people of one frame, of COCO's 17 joints unless `num_joints` says otherwise."""
    return [_person(text, index, num_joints or _USUAL_JOINTS) for index in text.filled()]


def _person(text: Text, index: int, num_joints: int) -> Person:
    numbers = text.numbers(index, text.cells(index))[_BOX:]
    if not numbers.size:
        raise text.error(index, "a box without keypoints; use one of YOLO's pose models")
    for width in (3, 2):
        # After the joints may come the box's score, a tracker's id, or both.
        values, rest = np.split(numbers, [width * num_joints])
        has_id = bool(len(rest) and rest[-1] >= 1 and rest[-1] % 1 == 0)
        if len(values) == width * num_joints and len(rest) <= 1 + has_id:
            where = f"{text.path}, line {index + 1}"
            return Person(values.reshape(-1, width), where, f"{rest[-1]:.0f}" if has_id else "")
    raise text.error(
        index,
        f"{len(numbers)} numbers follow the box, not 2 or 3 for each of {num_joints} joints; "
        f"if the model has other joints, {NAME_THEM}",
    )


def check_width(values: np.ndarray, where: str) -> None:
    """Refuse values (N, 17, 2 or 3) that look like joints of the other number of columns.

    Cut in the right places, each joint lies near the next. Otherwise an x is followed by a y.
    """
    flat, steps = np.nan_to_num(values).reshape(len(values), -1), {}
    for width in (2, 3):
        points = flat[:, : flat.shape[1] // width * width].reshape(len(flat), -1, width)[..., :2]
        steps[width] = np.ma.abs(np.diff(np.ma.masked_equal(points, 0), axis=1)).mean()
    if steps[values.shape[-1]] > min(steps.values()):
        raise ValueError(f"{where}: the lines do not seem to hold COCO's 17 joints; {NAME_THEM}")
