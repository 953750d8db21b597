"""Keypoints in delimited text: DeepLabCut's CSV, and the tables that MediaPipe's users write."""

import csv
import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asx_jax.pose._formats._detections import LAST_FRAME, Detections, one_person

_HEADER_WITHIN = 20  # lines, which leaves room for a title
_ONE = -1  # the column that `_Table.rows` adds, for joints that have no score
_MISSING = {"", "na", "n/a", "none", "null", "#n/a"}
_SCORES = ("visibility", "likelihood", "confidence", "score", "conf", "vis", "v", "c")
_FIELD = "|".join(("x", "y", *_SCORES))
_COLUMN = (
    re.compile(rf"(?P<joint>.+?)(?:[_. :-]+|(?<=\d))(?P<field>{_FIELD})", re.IGNORECASE),
    re.compile(rf"(?P<field>{_FIELD})(?:[_. :-]+|(?=\d))(?P<joint>.+)", re.IGNORECASE),
)
_FRAME = re.compile(r"frame[_ ]?(id|idx|index|number|num|no|#)?")
_JOINT = re.compile(r"(landmark|joint|keypoint|bodypart)[_ ]?(id|idx|index|name)?|name")


class _Row(NamedTuple):
    line: int
    cells: list[str]


@dataclasses.dataclass(frozen=True)
class _Table:
    """The header's rows, and the lines of the whole file."""

    path: Path
    lines: list[str]
    delimiter: str
    header: list[_Row]

    def rows(self) -> Iterator[_Row]:
        """The rows below the header, each as wide as it, and then a cell that holds 1."""
        line, headings = self.header[-1]
        width = max(i for i, heading in enumerate(headings, 1) if heading)
        for row in _split(self.lines, self.delimiter, line):
            if len(row.cells) < width and any(row.cells[1:]):
                raise self.error(row, f"the row has {len(row.cells)} of {width} cells")
            if any(row.cells[len(headings) :]):
                raise self.error(row, f"the row has {len(row.cells)} cells for {width} headings")
            yield _Row(row.line, row.cells + [""] * (width - len(row.cells)) + ["1"])

    def numbers(self, row: _Row, columns: Sequence[int]) -> np.ndarray:
        try:
            return np.array([row.cells[column] for column in columns], float)
        except ValueError:
            return np.array([self._number(row, column) for column in columns])

    def _number(self, row: _Row, column: int) -> float:
        cell = row.cells[column].replace("\N{MINUS SIGN}", "-")
        try:
            plain = cell if self.delimiter == "," else cell.replace(",", ".")
            return np.nan if cell.lower() in _MISSING else float(plain)
        except ValueError:
            cause = f"expected a number in column {column + 1}, found {cell!r:.30}"
            raise self.error(row, cause) from None

    def frame(self, row: _Row, column: int) -> int:
        """The row's frame, from a number or from a name such as `img012.png`."""
        if named := re.fullmatch(r".*?(\d{1,15})\.[a-zA-Z]+", row.cells[column]):
            return int(named[1])
        number = self._number(row, column)
        if not (0 <= number < LAST_FRAME and number % 1 == 0):
            raise self.error(row, f"expected a frame number, found {row.cells[column]!r:.30}")
        return int(number)

    def error(self, row: _Row, cause: str) -> ValueError:
        first = row.cells[0]
        frame = f" (frame {first})" if first.isdecimal() else ""
        return ValueError(f"{self.path}, line {row.line}{frame}: {cause}")


def read_table(path: Path, text: str) -> Detections | None:
    """The keypoints under the first row that heads x and y columns, or None if there is none."""
    lines = text.split("\n")
    try:
        for delimiter in ",;\t|":
            top = list(_split(lines[:_HEADER_WITHIN], delimiter))
            for count, row in enumerate(top, 1):
                table = _Table(path, lines, delimiter, top[:count])
                headings = [cell.lower() for cell in row.cells]
                if headings[0] == "coords" and "x" in headings:
                    return _deeplabcut(table)
                if {"x", "y"} <= {*headings} and any(map(_JOINT.fullmatch, headings)):
                    return _row_for_each_joint(table, headings)
                if joints := _joint_columns([_joint_and_field(cell) for cell in row.cells]):
                    return _row_for_each_frame(table, headings, joints)
    except csv.Error as error:
        raise ValueError(f"{path} is not a table of keypoints: {error}") from None
    return None


def _split(lines: Sequence[str], delimiter: str, start: int = 0) -> Iterator[_Row]:
    """The rows from index `start` on, without blank ones and comments."""
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells) and not cells[0].startswith("# "):
            yield _Row(start + reader.line_num, cells)


def _joint_and_field(heading: str) -> tuple[str, str]:
    match = _COLUMN[0].fullmatch(heading) or _COLUMN[1].fullmatch(heading)
    return (match["joint"], match["field"].lower()) if match else ("", "")


def _joint_columns(headings: Sequence[tuple[str, str]]) -> dict[str, list[int]]:
    """Each joint's columns of x, y and its score. A z is never taken for a score."""
    fields: dict[str, dict[str, int]] = {}
    for column, (joint, field) in enumerate(headings):
        fields.setdefault(joint, {}).setdefault(field, column)
    joints = {joint: own for joint, own in fields.items() if joint and {"x", "y"} <= own.keys()}
    return {
        joint: [own["x"], own["y"], next((own[key] for key in _SCORES if key in own), _ONE)]
        for joint, own in joints.items()
    }


def _read_rows(
    table: _Table, frame_column: int | None, joints: dict[str, list[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """The frame numbers (F,) and the values (F, J, 3)."""
    columns = np.array(list(joints.values()))
    wanted, frames, values = columns.ravel().tolist(), [], []
    for place, row in enumerate(table.rows()):
        frames.append(place if frame_column is None else table.frame(row, frame_column))
        values.append(table.numbers(row, wanted))
    return np.array(frames, np.int64), np.reshape(values, (-1, *columns.shape))


def _deeplabcut(table: _Table) -> Detections:
    levels = {row.cells[0].lower(): row.cells for row in table.header}
    fields = [field.lower() for field in levels["coords"]]
    if "z" in fields:
        raise ValueError(f"{table.path} holds 3D points; lifting needs each camera's 2D file")
    if "bodyparts" not in levels:
        raise ValueError(f'{table.path} has a row "coords", but no row "bodyparts" above it')
    owners = levels.get("individuals", [""] * len(fields))
    headings = list(zip(owners, levels["bodyparts"], fields, strict=False))
    parts = {}
    for individual in dict.fromkeys(owner for owner, _, field in headings if field == "x"):
        own = [(joint if owner == individual else "", field) for owner, joint, field in headings]
        parts[individual] = _joint_columns(own)
    names = max(map(tuple, parts.values()), key=len, default=())
    if not names:
        raise ValueError(f"{table.path} has no body part with both x and y")
    # DeepLabCut files landmarks of the scene under an individual of their own, "single".
    parts = {owner: joints for owner, joints in parts.items() if tuple(joints) == names}
    columns = {f"{owner}/{name}": parts[owner][name] for owner in parts for name in names}
    # The frame is the last of the index's columns, of which labelled images have three.
    frames, values = _read_rows(table, min(map(fields.index, "xy")) - 1, columns)
    values = values.reshape(-1, len(names), values.shape[-1])
    identities = np.tile(list(parts), len(frames))
    return Detections("DeepLabCut", frames, frames.repeat(len(parts)), values, identities, names)


def _row_for_each_frame(
    table: _Table, headings: list[str], joints: dict[str, list[int]]
) -> Detections:
    joints = {name: own for name, own in joints.items() if "world" not in name.lower()} or joints
    frames, values = _read_rows(table, _find(_FRAME, headings), joints)
    return _named(frames, values, list(joints))


def _row_for_each_joint(table: _Table, headings: list[str]) -> Detections:
    frame_column, joint_column = _find(_FRAME, headings), _find(_JOINT, headings)
    if frame_column is None or joint_column is None:
        raise ValueError(f'{table.path} has a row for each joint, but no column "frame"')
    columns = [headings.index(key) for key in ("x", "y", *_SCORES) if key in headings][:3]
    cells: dict[tuple[int, str], np.ndarray] = {}
    for row in table.rows():
        key = table.frame(row, frame_column), row.cells[joint_column]
        if key in cells:
            raise table.error(row, f"{key[1]!r} is given twice; this layout holds one person")
        cells[key] = table.numbers(row, columns)
    frames = sorted({frame for frame, _ in cells})
    joints = list(dict.fromkeys(joint for _, joint in cells))
    if all(joint.isdecimal() for joint in joints):
        joints.sort(key=int)
    absent = np.full(len(columns), np.nan)
    values = [[cells.get((frame, joint), absent) for joint in joints] for frame in frames]
    shape = len(frames), len(joints), len(columns)
    return _named(np.array(frames, np.int64), np.reshape(values, shape), joints)


def _named(frames: np.ndarray, values: np.ndarray, joints: list[str]) -> Detections:
    """Headings such as "7" or "landmark_7" only count the joints, and do not name them."""
    stems = {joint.rstrip("0123456789") for joint in joints}
    if len(stems) == 1 and not stems & {*joints}:
        order = np.argsort([int(joint.removeprefix(*stems)) for joint in joints])
        values, names = values[:, order], None
    else:
        names = tuple(joints)
    found = one_person("landmark table", frames, values)
    if len(np.unique(frames)) < len(frames):  # a row for each of several people
        found = dataclasses.replace(found, identities=None)
    return dataclasses.replace(found, names=names)


def _find(pattern: re.Pattern[str], headings: Sequence[str]) -> int | None:
    return next((i for i, heading in enumerate(headings) if pattern.fullmatch(heading)), None)
