"""The text files of YOLO's pose models: a file for each frame, and a line for each person."""

import numpy as np

from asx_jax.pose._formats._detections import Person

_BOX = 5  # the class, and the box's centre and size
_USUAL_JOINTS = 17


def is_yolo(text: str) -> bool:
    """Whether a text starts as YOLO's does: a class, and then numbers between spaces."""
    words = text.lstrip().partition("\n")[0].split()
    return len(words) >= _BOX and words[0].isdecimal() and not {*"".join(words)} & {*",;"}


def read_lines(text: str, where: str, num_joints: int | None) -> list[Person]:
    """The people of one frame, of COCO's 17 joints unless `num_joints` says otherwise."""
    lines = enumerate(text.split("\n"), 1)
    joints = num_joints or _USUAL_JOINTS
    return [_person(line, f"{where}, line {n}", joints) for n, line in lines if line.strip()]


def _person(line: str, where: str, num_joints: int) -> Person:
    try:
        numbers = np.array(line.split(), float)[_BOX:]
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    if not numbers.size:
        raise ValueError(f"{where}: a box without keypoints; use one of YOLO's pose models")
    for width in (3, 2):
        # After the joints may come the box's score, a tracker's id, or both.
        values, rest = np.split(numbers, [width * num_joints])
        if len(values) == width * num_joints and len(rest) <= 2:
            has_id = len(rest) and rest[-1] >= 1 and rest[-1] % 1 == 0
            return Person(values.reshape(-1, width), where, f"{rest[-1]:.0f}" if has_id else None)
    raise ValueError(
        f"{where}: {len(numbers)} numbers follow the box, not 2 or 3 for each of {num_joints} "
        "joints; if the model has other joints, give their names (names=, or --joints)"
    )
