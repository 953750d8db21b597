"""From paths to detections: which files make up a recording, and which format each is in."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from asx_jax._archive import PICKLE, PICKLE_STARTS, PathLike
from asx_jax._limits import limited_nesting
from asx_jax._runtime import checks
from asx_jax._text.decoding import read_text
from asx_jax._text.delimited import Text
from asx_jax._text.trc import is_trc
from asx_jax.pose._formats import _json, _yolo
from asx_jax.pose._formats._arrays import read_arrays
from asx_jax.pose._formats._detections import Detections, Person, gather, number_frames
from asx_jax.pose._formats._tables import read_table, read_trc

_NUMPY = (b"\x93NUMPY", b"PK")
_NOT_READ = {
    (b"\x89HDF",): "an HDF5 file; export CSV, by save_as_csv=True in DeepLabCut, or by File > "
    "Export Analysis CSV in SLEAP",
    PICKLE_STARTS: f"{PICKLE}, in the shape (frames, joints, 2 or 3)",
}
_FOOTAGE = (".mp4", ".mov", ".avi", ".mkv", ".webm", ".jpg", ".jpeg", ".png", ".gif")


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


def read_detections(
    files: Sequence[Path], where: str, num_joints: int | None, view: int | None, has_person: bool
) -> Detections:
    """A recording in one file, or in a file for each frame."""
    with open(files[0], "rb") as file:
        start = file.read(8)
    for signatures, kind in _NOT_READ.items():
        if start.startswith(signatures):
            raise ValueError(f"{files[0]} is {kind}")
    if files[0].suffix.lower() in _FOOTAGE:
        raise ValueError(f"{where} is footage; run a pose detector, and pass what that writes")
    if start.startswith(_NUMPY) and not files[1:]:
        return read_arrays(files[0], view, has_person)
    with limited_nesting(where):
        found = _read_frames(files, where, num_joints) if files[1:] else _read(files[0], num_joints)
    if found.format == "YOLO" and found.values.size and num_joints is None:
        _yolo.check_width(found.values, where)
    return found


def _read_frames(files: Sequence[Path], where: str, num_joints: int | None) -> Detections:
    numbers, rate = number_frames([str(file.with_suffix("")) for file in files], where)
    formats, frames = set(), []
    for number, file in zip(numbers, files, strict=True):
        is_empty = file.suffix.lower() == ".txt" and file.stat().st_size <= len("\r\n")
        content = [] if is_empty else _parse(file)
        place = f"{file}, frame {number}"
        if (frame := _one_frame(content, place, num_joints) if content != [] else ("", [])) is None:
            raise ValueError(f"{place}: not one frame of OpenPose, MMPose, MediaPipe or YOLO")
        formats |= {frame[0]} if frame[1] else set()
        frames.append(frame[1])
    return gather(" and ".join(sorted(formats)), frames, numbers, rate)


def _read(path: Path, num_joints: int | None) -> Detections:
    if frame := _one_frame(content := _parse(path), str(path), num_joints):
        return gather(frame[0], [frame[1]], np.arange(1))
    if not isinstance(content, Text):
        return _json.read_recording(path, content)
    if (found := read_trc(content) if is_trc(content) else read_table(content)) is None:
        raise ValueError(
            f"{path} is in no known format of keypoints: it is not JSON, YOLO's text, TRC or a "
            f"table with headings such as nose_x and nose_y. It starts {content.lines[0][:40]!r}"
        )
    return found


def _parse(path: Path) -> _json.Json | Text:
    def on_guess(line: int, word: str) -> None:
        checks.warn(
            f"{path} is not UTF-8, so it is read as cp1252, in which line {line} has {word!r}"
        )

    text = read_text(path, on_guess=on_guess)
    return _json.parse(path, text) if re.match(r"\s*[\[{]", text) else Text(path, text.split("\n"))


def _one_frame(
    content: _json.Json | Text, where: str, num_joints: int | None
) -> tuple[str, list[Person]] | None:
    if not isinstance(content, Text):
        return _json.read_frame(content, where)
    return ("YOLO", _yolo.read_people(content, num_joints)) if _yolo.is_yolo(content) else None
