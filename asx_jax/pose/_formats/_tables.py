"""Keypoints in delimited text: the CSV of DeepLabCut and SLEAP, tables of landmarks, and TRC."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from asx_jax._limits import check_limit
from asx_jax._runtime import checks
from asx_jax._text.cells import is_number, names_a_total, to_text
from asx_jax._text.delimited import Text, read_markers
from asx_jax.pose._formats._detections import LARGEST_FRACTION, ONLY_PERSON, Detections, from_rows
from asx_jax.pose._formats._frames import as_frames, frames_at, number_frames

_HEADER_WITHIN = 20  # lines, which leaves room for a title
_ABSENT = -1  # the empty column that `_Sheet.rows` adds
_MOST_METRES = 30  # a coordinate beyond this is in pixels
_VISIBILITY = ("visibility", "vis", "v")
_SCORES = (*_VISIBILITY, "likelihood", "confidence", "score", "conf", "c")
_FIELD = "|".join(("x", "y", "z", *_SCORES))
_COLUMN = (
    re.compile(rf"(?P<joint>.+?)(?:[_. :-]+|(?<=\d))(?P<field>{_FIELD})", re.IGNORECASE),
    re.compile(rf"(?P<field>{_FIELD})(?:[_. :-]+|(?=\d))(?P<joint>.+)", re.IGNORECASE),
)
_FRAME = r"frame[_ ]?(id|idx|index|number|num|no|#)?"
_JOINT = r"(landmark|joint|keypoint|bodypart|node)[_ ]?(id|idx|index|name)?|name"
_PERSON = r"(track|person|animal|individual)([_ ]?id)?"
_VIDEO = r"video([_ ]?(id|idx|name|path))?"
_TIME = r"time(stamp)?([_ ]?\(?(s|sec|seconds|ms)\)?)?"
_SLOT = r"(.+)[. ]track[_ ]score"  # a heading of each person, in sleap-io's format "frames"

_Columns = dict[str, list[int]]  # each joint's columns of x, y, its score and z


class _Sheet(NamedTuple):
    """The last row of a header, in lower case, and the indices of the n lines below it."""

    text: Text
    headings: list[str]
    body: list[int]

    def find(self, pattern: str) -> list[int]:
        """The first column whose heading matches, or none."""
        return [i for i, name in enumerate(self.headings) if re.fullmatch(pattern, name)][:1]

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[int, list[str]]]:
        """Each line's index, and its cells in those columns."""
        width = max(i for i, heading in enumerate(self.headings, 1) if heading)
        for index in self.body:
            cells = self.text.cells(index)
            if (len(cells) < width and any(cells[1:])) or any(cells[len(self.headings) :]):
                raise self.text.error(index, f"the row has {len(cells)} cells for {width} headings")
            cells += [""] * (width - len(cells) + 1)
            yield index, [cells[column] for column in columns]

    def words(self, columns: Sequence[int]) -> list[str]:
        words = ["/".join(cells) for _, cells in self.rows(columns)]
        return [word if word.isascii() else to_text(word) for word in words]

    def numbers(self, columns: Sequence[int] | Sequence[Sequence[int]]) -> np.ndarray:
        """Shape (n, *columns.shape), with NaN in a gap."""
        rows = [self.text.numbers(*row) for row in self.rows(np.ravel(columns).tolist())]
        return np.reshape(rows, (-1, *np.shape(columns)))

    def frames(self, frame: list[int], video: list[int]) -> tuple[np.ndarray, float | None]:
        """The rows' frames (n,), by the column `frame` or in order; and any rate that is stated."""
        for index in self.body[-3:]:
            if names_a_total(label := self.text.cells(index)[0]):
                raise self.text.error(index, f"{label!r} sums up the other rows; delete that row")
        if video and len(videos := sorted(set(self.words(video)))) > 1:
            raise ValueError(
                f"{self.text.path} holds several videos, such as {videos[0]!r} and {videos[1]!r}; "
                "give each a file of its own"
            )
        where, names = str(self.text.path), self.words(frame) if frame else []
        if names and not any(map(is_number, names)):
            return number_frames(names, where)
        numbers = self.numbers(frame)[:, 0] if frame else np.arange(len(self.body))
        numbers = as_frames(numbers, where)
        if not (self.body and (time := self.find(_TIME))):
            return numbers, None
        if odd := [word for word in self.words(time) if not is_number(word)]:
            checks.warn(f"{where}: the column of times is not used, since {odd[0]!r} is no number")
            return numbers, None
        seconds = self.numbers(time)[:, 0] / (1000 if "ms" in self.headings[time[0]] else 1)
        # Rows of one time are several people's, or else the clock is too coarse to count frames.
        counts = not frame and (self.find(_PERSON) or len({*seconds}) == len(seconds))
        return frames_at(seconds, None if counts else numbers, where) or (numbers, None)


def read_table(text: Text) -> Detections:
    """The keypoints under the first row that heads x and y columns. No format is tried after it."""
    text, header = text.delimited(), {}
    lines = [index for index in text.filled() if not text.lines[index].startswith("# ")]
    for count, index in enumerate(lines[:_HEADER_WITHIN], 1):
        cells = text.cells(index)
        sheet = _Sheet(text, [cell.lower() for cell in cells], lines[count:])
        header[sheet.headings[0]] = cells
        if sheet.headings[0] == "coords" and sheet.find("x"):
            return _deeplabcut(sheet, header)
        if sheet.find("x") and sheet.find("y") and sheet.find(_JOINT):
            return _row_for_each_joint(sheet)
        if slots := [match[1] for x in cells if (match := re.fullmatch(_SLOT, x, re.IGNORECASE))]:
            return _sleap_frames(sheet, cells, slots)
        if joints := _joint_columns([_joint_and_field(cell) for cell in cells]):
            joints = {x: own for x, own in joints.items() if "world" not in x.lower()} or joints
            return _landmarks(sheet, sheet.numbers(list(joints.values())), list(joints))
    raise ValueError(
        f"{text.path} is in no known format of keypoints: it is not JSON, YOLO's text, TRC or a "
        f"table with headings such as nose_x and nose_y. It starts {text.lines[0][:40]!r}"
    )


def _joint_and_field(heading: str) -> tuple[str, str]:
    match = _COLUMN[0].fullmatch(heading) or _COLUMN[1].fullmatch(heading)
    return (match["joint"], match["field"].lower()) if match else ("", heading.lower())


def _joint_columns(headings: Sequence[tuple[str, str]]) -> _Columns:
    fields: dict[str, dict[str, int]] = {}
    for column, (joint, field) in enumerate(headings):
        fields.setdefault(joint, {}).setdefault(field, column)
    kinds = (("x",), ("y",), _SCORES, ("z",))
    return {
        joint: [next((own[key] for key in keys if key in own), _ABSENT) for keys in kinds]
        for joint, own in fields.items()
        if joint and {"x", "y"} <= own.keys()
    }


def _scored(values: np.ndarray) -> np.ndarray:
    """(..., 3) from (..., 4). A point that was placed by hand has no score, and is certain."""
    return np.dstack([values[..., :2], np.nan_to_num(values[..., 2], nan=1)])


def _deeplabcut(sheet: _Sheet, header: dict[str, list[str]]) -> Detections:
    path, fields = sheet.text.path, sheet.headings
    if "z" in fields:
        raise ValueError(f"{path} holds 3D points; lifting needs each camera's 2D file")
    if "bodyparts" not in header:
        raise ValueError(f'{path} has a row "coords", but no row "bodyparts" above it')
    owners = header.get("individuals", [ONLY_PERSON] * len(fields))
    headings = list(zip(owners, header["bodyparts"], fields, strict=False))
    parts, across = {}, [(owner, joint) for owner, joint, field in headings if field == "x"]
    if len(set(across)) < len(across):
        raise ValueError(f'{path} gives a body part twice, and no row "individuals" says whose')
    for individual in dict.fromkeys(owner for owner, _ in across):
        own = [(joint if owner == individual else "", field) for owner, joint, field in headings]
        parts[individual] = _joint_columns(own)
    # DeepLabCut files the landmarks of the scene under an individual of their own, "single".
    parts = {owner: joints for owner, joints in parts.items() if owner != "single"} or parts
    # The index ends in the frame. That of labelled images starts with the video's folder.
    *video, frame = range(sheet.find("[xy]")[0])
    found = _side_by_side("DeepLabCut", sheet, parts, [frame], video)
    return found._replace(has_roster=True)


def _sleap_frames(sheet: _Sheet, cells: list[str], slots: list[str]) -> Detections:
    """Headings such as "inst0.nose.x". A slot is a track, unless "inst0.track" names its holder."""
    parts = {}
    for slot in slots:
        own = [x[len(slot) + 1 :] if x.startswith((f"{slot}.", f"{slot} ")) else "" for x in cells]
        parts[slot] = _joint_columns([*map(_joint_and_field, own)])
    found = _side_by_side("SLEAP", sheet, parts, sheet.find(_FRAME), sheet.find(_VIDEO))
    if not all(holders := [sheet.find(re.escape(slot.lower()) + "[. ]track") for slot in slots]):
        return found
    return found._replace(identities=np.array([*map(sheet.words, holders)], str).T.ravel())


def _side_by_side(
    format: str, sheet: _Sheet, parts: dict[str, _Columns], frame: list[int], video: list[int]
) -> Detections:
    """A row for each frame, in which each of the owners of `parts` has columns of their own."""
    if not (names := tuple({name: None for joints in parts.values() for name in joints})):
        raise ValueError(f"{sheet.text.path} has no body part with both x and y")
    columns = [joints.get(name, [_ABSENT] * 4) for joints in parts.values() for name in names]
    values = _scored(sheet.numbers(columns)).reshape(-1, len(names), 3)
    frames, rate = sheet.frames(frame, video)
    if len(np.unique(frames)) < len(frames):
        raise ValueError(f"{sheet.text.path} gives a frame twice; give each video its own file")
    found = from_rows(format, frames.repeat(len(parts)), values)
    return found._replace(identities=np.tile([*parts], len(frames)), names=names, frame_rate=rate)


def _row_for_each_joint(sheet: _Sheet) -> Detections:
    if not (frame := sheet.find(_FRAME) or sheet.find(_TIME)):
        raise ValueError(f'{sheet.text.path} has a row for each joint, but no column "frame"')
    joints = sheet.words(sheet.find(_JOINT))
    owners = sheet.words(frame + sheet.find(_PERSON) + sheet.find(_VIDEO))
    first_lines = dict(zip(owners[::-1], sheet.body[::-1], strict=True))
    rows, slots = ({x: i for i, x in enumerate(dict.fromkeys(each))} for each in (owners, joints))
    check_limit("joints", len(slots), sheet.text.path)
    check_limit("joints in all frames", len(rows) * len(slots), sheet.text.path)
    numbers = sheet.numbers(_joint_columns([("any", x) for x in sheet.headings])["any"])
    values = np.full((len(rows), len(slots), 4), np.nan)
    for index, owner, joint, own in zip(sheet.body, owners, joints, numbers, strict=True):
        if not np.isnan(values[rows[owner], slots[joint], 0]):
            cause = f'{joint!r} is given twice; tell people apart by a column "person"'
            raise sheet.text.error(index, cause)
        values[rows[owner], slots[joint]] = own
    firsts = sheet._replace(body=[first_lines[owner] for owner in rows])
    return _landmarks(firsts, values, [joint.removesuffix(".0") for joint in slots])


def _landmarks(sheet: _Sheet, values: np.ndarray, joints: list[str]) -> Detections:
    """A detection for each row of `sheet`, from its x, y, score and z (n, J, 4)."""
    depths = np.abs(values[..., 3])
    has_visibility = any(_joint_and_field(x)[1] in _VISIBILITY for x in sheet.headings)
    if not has_visibility and (depths > LARGEST_FRACTION).any():  # MediaPipe's z is a fraction
        raise ValueError(
            f"{sheet.text.path} holds 3D points, and lifting needs a 2D detector's output; "
            "if x and y are pixels, delete the columns of z"
        )
    frames, rate = sheet.frames(sheet.find(_FRAME), sheet.find(_VIDEO))
    is_sleap = "instance.score" in sheet.headings
    found = from_rows("SLEAP" if is_sleap else "landmark table", frames, _scored(values))
    found = found._replace(frame_rate=rate, like_mediapipe=bool((depths >= 0).any()))
    if person := sheet.find(_PERSON):
        found = found._replace(identities=np.array(sheet.words(person), str))
    # Headings such as "7" or "landmark_7" number the joints, and do not name them.
    stems = {joint.rstrip("0123456789") for joint in joints}
    if is_sleap or len(stems) != 1 or stems & {*joints}:
        return found._replace(names=tuple(joints))
    numbers = [int(joint.removeprefix(*stems)) for joint in joints]
    ordered = found.values[:, np.argsort(numbers)]
    return found._replace(values=ordered, numbers=tuple(sorted(numbers)))


def read_trc(text: Text) -> Detections:
    """Pixels as markers whose z is 0, as Sports2D writes them, whatever unit the file states."""
    markers = read_markers(text)
    pixels, depths = markers.poses[..., :2], np.nan_to_num(markers.poses[..., 2])
    if depths.any() or not (np.abs(pixels) > _MOST_METRES).any():
        raise ValueError(
            f"{text.path} holds 3D points or metres, not pixels; lifting needs a 2D detector's "
            "output, and asx-jax fit-prior reads 3D files"
        )
    found = from_rows("TRC", as_frames(markers.frames, str(text.path)), pixels)
    return found._replace(names=tuple(markers.names), frame_rate=max(markers.rate, 0) or None)
