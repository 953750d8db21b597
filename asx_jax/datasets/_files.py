"""Finding a data set's files, and reading text so that every error names file, line and cause."""

import dataclasses
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from asx_jax._archive import PathLike as PathLike
from asx_jax._text import decoding

_Key = TypeVar("_Key")

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LARGEST = 1e30  # leaves room to change units and add up a limb within float32


@dataclasses.dataclass(frozen=True)
class Text:
    """A file's lines. A line's `index` counts from 0, and messages count from 1."""

    path: Path
    lines: list[str]
    count_hint: str = ""  # a likely cause, for a line with too many numbers

    @property
    def last(self) -> int:
        """The index of the last line, which is blank unless the file ends without a line end."""
        return len(self.lines) - 1

    def filled(self, start: int = 0) -> list[int]:
        """The indices of the lines that are not blank."""
        return [i for i, line in enumerate(self.lines[start:], start) if line.strip()]

    def error(self, index: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {index + 1}: {cause}")

    def numbers(self, index: int, words: Sequence[str], count: int) -> np.ndarray:
        """`words`, from that line, as exactly `count` finite numbers."""
        for word in words:
            if not (_NUMBER.fullmatch(word) and math.fabs(float(word)) < _LARGEST):
                hint = "; use spaces between numbers and a decimal point" * bool(
                    set(word) & {*",;"}
                )
                raise self.error(index, f"expected a finite number, found {word[:30]!r}{hint}")
        if len(words) != count:
            expected = "1 number" if count == 1 else f"{count} numbers"
            hint = self.count_hint * (len(words) > count)
            raise self.error(index, f"expected {expected}, found {len(words)}{hint}")
        return np.array(words, float)

    def table(self, indices: Sequence[int], width: int, *, labelled: bool = False) -> np.ndarray:
        """Those lines as an array (lines, width), leaving out each first word if `labelled`."""
        rows = [self.lines[index] for index in indices]
        if not rows:
            return np.zeros((0, width))
        converters: dict[int | str, Callable[[str], float]] | None = {0: len} if labelled else None
        try:
            table = np.loadtxt(rows, comments=None, ndmin=2, converters=converters)[:, labelled:]
            if table.shape[1] == width and (np.abs(table) < _LARGEST).all():
                return table
        except ValueError:
            pass  # NumPy's parser is fast, but only the one below can name the file's line
        return np.array([self.numbers(i, self.lines[i].split()[labelled:], width) for i in indices])


def read_text(path: PathLike, encoding: str | None = None) -> Text:
    """A file that is not blank, with any line ends. Bytes that do not decode become U+FFFD."""
    path = Path(path).expanduser()
    return Text(path, decoding.read_text(path, encoding, errors="replace").split("\n"))


def find_files(folder: PathLike, pattern: str, example: str) -> list[tuple[Path, re.Match[str]]]:
    """The files at any depth under `folder` whose absolute path ends in `/` and then `pattern`."""
    root = Path(folder).expanduser().absolute()
    if not root.is_dir():
        problem = NotADirectoryError if root.exists() else FileNotFoundError
        raise problem(f"{folder} is not a folder; expected one with files such as {example}")
    ending = re.compile(f"/{pattern}$", re.IGNORECASE)
    found = [(path, match) for path in _walk(root) if (match := ending.search(path.as_posix()))]
    if not found:
        raise FileNotFoundError(f"{folder} has no files such as {example}")
    return found


def _walk(root: Path) -> Iterable[Path]:
    """Every file under `root`, through links to folders too, entering each folder once."""

    def report(error: OSError) -> None:
        warn(f"left out {error.filename}: {error.strerror}")

    seen = set()
    for folder, subfolders, names in os.walk(root, onerror=report, followlinks=True):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        if (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
        else:
            seen.add(real)
            yield from (Path(folder, name) for name in sorted(names))


def index_files(keyed: Iterable[tuple[_Key, Path]]) -> dict[_Key, Path]:
    """Files in the order of their keys. A second copy would count twice, so it is refused."""
    files: dict[_Key, Path] = {}
    for key, path in keyed:
        if files.setdefault(key, path) != path:
            raise ValueError(
                f"{files[key]} and {path} name the same recording; pass a folder with one of them"
            )
    return dict(sorted(files.items()))


def warn(message: str) -> None:
    """Warn at the line that called a reader, however deep inside the reader this is."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
