"""From paths to detections: which files make up a recording, and which format each is in."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from asx_jax._archive import PathLike
from asx_jax._text.decoding import read_text
from asx_jax.pose._formats import _json, _yolo
from asx_jax.pose._formats._arrays import read_arrays
from asx_jax.pose._formats._detections import Detections, Person, frame_numbers, gather
from asx_jax.pose._formats._tables import read_table

_NUMPY = (b"\x93NUMPY", b"PK")
_NOT_READ = {
    b"\x89HDF": "an HDF5 file; export it as CSV (in DeepLabCut, save_as_csv=True)",
    **{bytes([0x80, n]): "a pickle, and asx_jax opens no pickles" for n in range(2, 6)},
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


def read_detections(files: Sequence[Path], num_joints: int | None, view: int | None) -> Detections:
    """A recording in one file, or in a file for each frame."""
    if len(files) == 1:
        return _read_file(files[0], num_joints, view)
    if (numbers := frame_numbers([str(file.with_suffix("")) for file in files])) is None:
        kinds = {re.sub(r"\d+(?=\D*$)", "*", str(file)): None for file in files}
        raise ValueError(
            "the files are not the numbered frames of one recording; pass one pattern, such as "
            + " or ".join(map(repr, list(kinds)[:3]))
        )
    formats, frames = set(), []
    for number, file in zip(numbers, files, strict=True):
        format, people = _read_frame(file, f"{file}, frame {number}", num_joints)
        formats |= {format} if people else set()
        frames.append((number, people))
    return gather(" and ".join(sorted(formats)), frames)


def _read_file(path: Path, num_joints: int | None, view: int | None) -> Detections:
    with open(path, "rb") as file:
        start = file.read(8)
    if start.startswith(_NUMPY):
        return read_arrays(path, view)
    for signature, kind in _NOT_READ.items():
        if start.startswith(signature):
            raise ValueError(f"{path} is {kind}")
    if path.suffix.lower() in _FOOTAGE:
        raise ValueError(f"{path} is footage; run a pose detector on it, and pass what that writes")
    text = read_text(path)
    if _is_json(text):
        content = _json.parse(path, text)
        if (frame := _json.read_frame(content, str(path))) is None:
            return _json.read_recording(path, content)
        return gather(frame[0], [(0, frame[1])])
    if _yolo.is_yolo(text):
        return gather("YOLO", [(0, _yolo.read_lines(text, str(path), num_joints))])
    if (found := read_table(path, text)) is None:
        raise ValueError(
            f"{path} is in no known format of keypoints: it is not JSON, YOLO's text or a table "
            f"with headings such as nose_x and nose_y. It starts {text.lstrip()[:40]!r}"
        )
    return found


def _read_frame(path: Path, where: str, num_joints: int | None) -> tuple[str, list[Person]]:
    if path.suffix.lower() == ".txt" and path.stat().st_size <= len("\r\n"):
        return "YOLO", []
    text = read_text(path)
    if _yolo.is_yolo(text):
        return "YOLO", _yolo.read_lines(text, where, num_joints)
    content = _json.parse(path, text) if _is_json(text) else None
    if (frame := ("", []) if content == [] else _json.read_frame(content, where)) is None:
        raise ValueError(f"{where}: not one frame of OpenPose, MMPose, MediaPipe or YOLO")
    return frame


def _is_json(text: str) -> bool:
    return re.match(r"\s*[\[{]", text) is not None
