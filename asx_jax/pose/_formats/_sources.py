"""From paths to detections: which files make up a recording, and which format each is in.

The two formats without headings, YOLO's text and NumPy's arrays, are read here.
"""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asx_jax._archive import PICKLE, PICKLE_STARTS, PathLike, as_refusal, load_arrays, main_array
from asx_jax._limits import TOO_NESTED
from asx_jax._text import read_text
from asx_jax._text.cells import is_number
from asx_jax._text.delimited import Text, is_trc
from asx_jax.pose._formats import _detections, _json
from asx_jax.pose._formats._detections import NAME_THEM, OVERSHOOT, Detections, Person, gather
from asx_jax.pose._formats._frames import number_frames
from asx_jax.pose._formats._tables import read_table, read_trc

_NUMPY = (b"\x93NUMPY", b"PK")
_NOT_READ = {
    (b"\x89HDF",): "an HDF5 file; export CSV, by save_as_csv=True in DeepLabCut, or by File > "
    "Export Analysis CSV in SLEAP",
    PICKLE_STARTS: f"{PICKLE}, in the shape (frames, joints, 2 or 3)",
}
_FOOTAGE = (".mp4", ".mov", ".avi", ".mkv", ".webm", ".jpg", ".jpeg", ".png", ".gif")

_YOLO_BOX = 5  # the class, and the box's centre and size
_YOLO_JOINTS = 17  # COCO's, unless the caller names others

_POINTS = ("points2d", "points", "keypoints")
_MOST_CAMERAS = 32  # a longer first axis is time
_SCORES = ("confidence", "scores", "keypoint_scores")


class Hints(NamedTuple):
    """What the caller says of a recording, and its files may not."""

    num_joints: int | None
    view: int | None
    has_person: bool  # whether a person is chosen
    encoding: str | None


def list_files(source: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files of a folder, a pattern or a list; or the one file."""
    if not isinstance(source, str | os.PathLike):
        if not (isinstance(source, Sequence) and source):
            raise ValueError(f"path must be a path or a list of them, not {source!r:.40}")
        return [file for each in source for file in list_files(each)]
    path = Path(source).expanduser()
    if not path.is_dir():
        return [path] if path.exists() else sorted(map(Path, glob.glob(str(path)))) or [path]
    held = sorted(each for each in path.iterdir() if not each.name.startswith("."))
    for suffix in (".json", ".txt"):
        if files := [each for each in held if each.suffix.lower() == suffix]:
            return [file for file in files if re.search(r"\d", file.stem)] or files
    inside = f"; pass one of its entries, such as {held[0]}" if held else ""
    raise FileNotFoundError(f"{path} has no .json or .txt file for each frame{inside}")


def read_detections(files: Sequence[Path], where: str, hints: Hints) -> Detections:
    """A recording in one file, or in a file for each frame."""
    with open(files[0], "rb") as file:
        start = file.read(8)
    for signatures, kind in _NOT_READ.items():
        if start.startswith(signatures):
            raise ValueError(f"{files[0]} is {kind}")
    if files[0].suffix.lower() in _FOOTAGE:
        raise ValueError(f"{where} is footage; run a pose detector, and pass what that writes")
    if start.startswith(_NUMPY) and not files[1:]:
        return _read_arrays(files[0], hints.view, hints.has_person)
    with as_refusal(f"{where} {TOO_NESTED}", RecursionError):
        found = _read_frames(files, where, hints) if files[1:] else _read(files[0], hints)
    if found.format == "YOLO" and found.values.size and hints.num_joints is None:
        _check_yolo_width(found.values, where)
    return found


def _read_frames(files: Sequence[Path], where: str, hints: Hints) -> Detections:
    numbers, rate = number_frames([str(file.with_suffix("")) for file in files], where)
    formats, frames = set(), []
    for number, file in zip(numbers, files, strict=True):
        is_empty = file.suffix.lower() == ".txt" and file.stat().st_size <= len("\r\n")
        content = [] if is_empty else _parse(file, hints.encoding)
        place = f"{file}, frame {number}"
        if (frame := _one_frame(content, place, hints) if content != [] else ("", [])) is None:
            raise ValueError(f"{place}: not one frame of OpenPose, MMPose, MediaPipe or YOLO")
        formats |= {frame[0]} if frame[1] else set()
        frames.append(frame[1])
    return gather(" and ".join(sorted(formats)), frames, numbers, rate)


def _read(path: Path, hints: Hints) -> Detections:
    if frame := _one_frame(content := _parse(path, hints.encoding), str(path), hints):
        return gather(frame[0], [frame[1]], np.arange(1))
    if not isinstance(content, Text):
        return _json.read_recording(path, content)
    return read_trc(content) if is_trc(content) else read_table(content)


def _parse(path: Path, encoding: str | None) -> _json.Json | Text:
    text = read_text(path, encoding)
    return _json.parse(path, text) if re.match(r"\s*[\[{]", text) else Text(path, text.split("\n"))


def _one_frame(
    content: _json.Json | Text, where: str, hints: Hints
) -> tuple[str, list[Person]] | None:
    if not isinstance(content, Text):
        return _json.read_frame(content, where)
    # YOLO's lines start with a class and a box, with spaces between the numbers.
    box = [word for index in content.filled()[:1] for word in content.cells(index)][:_YOLO_BOX]
    if not (len(box) == _YOLO_BOX and box[0].isdecimal() and all(map(is_number, box))):
        return None
    num_joints = hints.num_joints or _YOLO_JOINTS
    return "YOLO", [_yolo_person(content, index, num_joints) for index in content.filled()]


def _yolo_person(text: Text, index: int, num_joints: int) -> Person:
    numbers = text.numbers(index, text.cells(index))[_YOLO_BOX:]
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


def _check_yolo_width(values: np.ndarray, where: str) -> None:
    """Refuse values (N, 17, 2 or 3) that look like joints of the other number of columns.

    Cut in the right places, each joint lies near the next. Otherwise an x is followed by a y.
    """
    flat, steps = np.nan_to_num(values).reshape(len(values), -1), {}
    for width in (2, 3):
        points = flat[:, : flat.shape[1] // width * width].reshape(len(flat), -1, width)[..., :2]
        steps[width] = np.ma.abs(np.diff(np.ma.masked_equal(points, 0), axis=1)).mean()
    if steps[values.shape[-1]] > min(steps.values()):
        raise ValueError(f"{where}: the lines do not seem to hold COCO's 17 joints; {NAME_THEM}")


def _read_arrays(path: Path, view: int | None, has_person: bool) -> Detections:
    """The points, with what else an `.npz` holds.

    Of four axes the first are cameras and frames, or else frames and people. `view` says the
    former. The latter needs more frames than people, and `has_person` unless they are many.
    """
    arrays = load_arrays(path)
    if (name := main_array(arrays, _POINTS)) is None:
        held = ", ".join(arrays) or "nothing"
        raise ValueError(f"{path} holds {held}; name the keypoints {' or '.join(_POINTS)}")
    values = arrays.pop(name)
    scores = _first(arrays, _SCORES)
    is_numeric = values.dtype.kind in "iuf" and (scores is None or scores.dtype.kind in "biuf")
    if not is_numeric or values.ndim not in (3, 4) or values.shape[-1] not in (2, 3, 4):
        raise ValueError(
            f"{path}: keypoints must be numbers of shape (frames, joints, 2 or 3), "
            f"not {values.dtype} of shape {values.shape}"
        )
    if like_mediapipe := values.shape[-1] == 4:  # MediaPipe's x, y, z and visibility
        values = values[..., [0, 1, 3]]
    elif scores is not None:
        values = _detections.with_scores(values, scores, str(path))
    elif values.shape[-1] == 3 and ((values[..., 2] > 1 + OVERSHOOT) & (values[..., 2] != 2)).any():
        raise ValueError(
            f"{path}: the third column reaches {np.nanmax(values[..., 2]):.3g}, so it may be depth "
            'and not a score; save only x and y, and any scores apart as "confidence"'
        )
    views = values.reshape(-1, *values.shape[-3:]) if values.size else np.zeros((1, 0, 0, 2))
    outer, inner, *joints = views.shape
    if view is None and outer > max(inner, 0 if has_person else _MOST_CAMERAS) and inner:
        frames, values = np.arange(outer).repeat(inner), views.reshape(-1, *joints)
    elif (view is None and outer > 1) or (view or 0) >= outer:
        people = "; or, if it is frames of people, a person (person=, or --person)"
        raise ValueError(
            f"{path} has shape {values.shape}, which is {outer} views of {inner} frames; choose "
            f"one from 0 to {outer - 1} (view=, or --view){people * (outer > inner)}"
        )
    else:
        frames, values = np.arange(inner), views[view or 0]
    names = _first(arrays, ("joint_names", "names"))
    size = _positive(arrays.get("image_size"), 2, view or 0)
    rate = _positive(_first(arrays, ("frame_rate", "fps")), 1, view or 0)
    return _detections.from_rows("array", frames, values.astype(float))._replace(
        like_mediapipe=like_mediapipe,
        names=None if names is None else tuple(names.astype(str).ravel().tolist()),
        image_size=(size[0], size[1]) if size else None,
        frame_rate=rate[0] if rate else None,
    )


def _first(arrays: Mapping[str, np.ndarray], names: tuple[str, ...]) -> np.ndarray | None:
    return next((arrays[name] for name in names if name in arrays), None)


def _positive(array: np.ndarray | None, width: int, view: int) -> list[float]:
    """That view's `width` positive numbers, from one row for all views or one each; or none."""
    if array is None or array.dtype.kind not in "iuf" or not array.size or array.size % width:
        return []
    rows = array.reshape(-1, width).astype(float)
    row = rows[view % len(rows)]
    return row.tolist() if (np.isfinite(row) & (row > 0)).all() else []
