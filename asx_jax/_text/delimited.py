"""The one reader of delimited text: finding the delimiter, splitting fields, reading numbers.

TRC files are read here too, as they hold both markers in 3D and some detectors' keypoints in 2D.
"""

import contextlib
import csv
import dataclasses
import functools
import statistics
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asx_jax._archive import PathLike
from asx_jax._limits import check_limit
from asx_jax._runtime import checks
from asx_jax._text import ADVICE, read_text
from asx_jax._text.cells import decimal_mark, is_missing, is_number, to_numbers

_LARGEST = 1e30  # leaves room to change units and add up a limb within float32


def fields(line: str, delimiter: str) -> list[str]:
    """The fields of one line. The delimiter " " stands for any run of spaces and tabs."""
    if delimiter != " " and '"' not in line:
        return line.split(delimiter)
    try:
        return next(_split([line], delimiter, ""))
    except csv.Error:  # a field too long for the csv module: this is not the delimiter
        return [line]


def records(lines: Sequence[str], delimiter: str, before: int) -> list[list[str]]:
    """The fields of each record, which may span lines. `before` rows precede the first."""
    found: list[list[str]] = []
    with contextlib.suppress(csv.Error):
        found.extend(_split([*lines, ""], delimiter, "\n"))
        if not found.pop():  # only an open quote swallows the added line
            return found
    raise ValueError(f"row {before + len(found) + 1} opens a quote that never closes")


def _split(lines: Iterable[str], delimiter: str, end: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + end for line in lines), delimiter=delimiter, skipinitialspace=True)


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that splits `lines` into the largest share of numbers."""
    shares = {}
    for delimiter in "\t;,| ":
        rows = [fields(line, delimiter) for line in lines]
        if statistics.median_high(map(len, rows)) > 1:
            cells = [cell for row in rows for cell in row[:100] if cell.strip()]
            shares[delimiter] = sum(map(is_number, cells)) / max(len(cells), 1)
    if shares.get("\t") and shares.get(" ", 1) < 1:  # the spaces are inside texts: "Room 12"
        del shares[" "]
    return max(shares, key=shares.__getitem__, default=" ")


def plain_numbers(lines: Iterable[str], delimiter: str, **options: Any) -> np.ndarray:
    """The fast way: (n, d) if `numpy.loadtxt` reads the lines with those options, else (0, 0)."""
    separator = None if delimiter == " " else delimiter
    try:
        return np.loadtxt(lines, comments=None, delimiter=separator, ndmin=2, **options)
    except ValueError:
        return np.zeros((0, 0))


@dataclasses.dataclass(frozen=True)
class Text:
    """A file's lines, whose errors name file, line and cause. An `index` counts lines from 0."""

    path: Path
    lines: list[str]
    delimiter: str = " "
    count_hint: str = ""  # a likely cause, for a line with too many numbers

    @classmethod
    def read(cls, path: PathLike, encoding: str | None = None) -> "Text":
        """A file that is not blank. A comment may be in any code page, so see `check_name`."""
        path = Path(path).expanduser()
        return cls(path, read_text(path, encoding, "replace").split("\n"))

    def delimited(self) -> "Text":
        """This text, with the delimiter that some lines of its second half show."""
        lines = [line for line in self.lines if line.strip()]
        sample = lines[len(lines) // 2 :: len(lines) // 20 + 1]
        return dataclasses.replace(self, delimiter=find_delimiter(sample))

    @functools.cached_property
    def decimal(self) -> str:
        """The decimal mark. In doubt, as with 300,125 alone, a mark is not one of thousands."""
        return decimal_mark(cell for index in self.filled() for cell in self.cells(index))[0]

    def filled(self, start: int = 0) -> list[int]:
        """The indices of the lines that hold more than delimiters."""
        lines = enumerate(self.lines[start:], start)
        return [index for index, line in lines if line.strip().strip(f'{self.delimiter} "')]

    def cells(self, index: int) -> list[str]:
        return [*map(str.strip, fields(self.lines[index], self.delimiter))]

    def error(self, index: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {index + 1}: {cause}")

    def check_name(self, index: int, name: str) -> None:
        if "\N{REPLACEMENT CHARACTER}" in name:
            raise self.error(index, f"cannot decode {name!r:.60}; {ADVICE}")

    def numbers(self, index: int, words: Sequence[str], count: int | None = None) -> np.ndarray:
        """That line's `words` as `count` finite numbers; with no `count`, a gap is NaN."""
        values = to_numbers(words, self.decimal)
        for place in np.flatnonzero(~(np.abs(values) < _LARGEST)).tolist():
            if count is not None or not is_missing(words[place]):
                raise self.error(index, f"expected a finite number, found {words[place][:30]!r}")
        if count is not None and len(words) != count:
            expected = "1 number" if count == 1 else f"{count} numbers"
            hint = self.count_hint * (len(words) > count)
            raise self.error(index, f"expected {expected}, found {len(words)}{hint}")
        return values

    def table(self, indices: Sequence[int], width: int, *, labelled: bool = False) -> np.ndarray:
        """Those lines as finite numbers (lines, width), without each first word if `labelled`."""
        if not indices:
            return np.zeros((0, width))
        lines, labels = [self.lines[index] for index in indices], {0: len} if labelled else None
        table = plain_numbers(lines, self.delimiter, converters=labels)[:, labelled:]
        if table.shape == (len(indices), width) and (np.abs(table) < _LARGEST).all():
            return table
        return np.array([self.numbers(i, self.cells(i)[labelled:], width) for i in indices])

    def check_count(self, index: int, keyword: str, announced: float, found: int) -> None:
        """Refuse fewer frames than that line announces. Exporters often write one more."""
        error = self.error(index, f"{keyword} announces {announced:.10g}, but {found} follow")
        if found < announced:
            raise error
        if found > announced:
            checks.warn(f"{error}; all are read")


class Markers(NamedTuple):
    """J markers in n frames, as the file gives them."""

    names: list[str]
    frames: np.ndarray  # (n,)
    poses: np.ndarray  # (n, J, 3), with NaN in a gap
    unit: str
    rate: float


def is_trc(text: Text) -> bool:
    return any("pathfiletype" in text.lines[index].lower() for index in text.filled()[:1])


def read_markers(text: Text) -> Markers:
    text = text.delimited()
    if len(lines := text.filled()) < 5 or not is_trc(text):
        raise ValueError(f"{text.path} is not a TRC file: five lines that start with PathFileType")
    keys, values = (" ".join(_words(text, index)).lower().split() for index in lines[1:3])
    facts = dict(zip(keys, values, strict=False))
    stated = [facts.get(key, "") for key in ("datarate", "numframes", "nummarkers")]
    if not all(stated) or "units" not in facts:
        raise text.error(lines[1], "expected DataRate, NumFrames, NumMarkers and Units")
    rate, num_frames, num_markers = text.numbers(lines[2], stated, 3).tolist()
    names = _words(text, lines[3])[2:]
    text.check_name(lines[3], " ".join(names))
    check_limit("joints", len(names), text.path)
    if len(names) != num_markers or not names:
        raise text.error(lines[3], f"NumMarkers is {num_markers:g}, but {len(names)} are named")
    text.check_count(lines[2], "NumFrames", num_frames, len(lines[5:]))
    rows = np.reshape([_row(text, i, 3 * len(names)) for i in lines[5:]], (-1, 3 * len(names) + 1))
    return Markers(names, rows[:, 0], rows[:, 1:].reshape(-1, len(names), 3), facts["units"], rate)


def _words(text: Text, index: int) -> list[str]:
    """A header's cells that are not empty. It may have tabs above rows that have spaces."""
    line = text.lines[index]
    cells = fields(line, "\t" if "\t" in line else text.delimiter)
    return [cell.strip() for cell in cells if cell.strip()]


def _row(text: Text, index: int, width: int) -> np.ndarray:
    """A line's frame number, and the `width` coordinates after its time."""
    cells = text.cells(index)
    frame, words = cells[0], cells[2:]
    # Some programs drop the tabs of a row's last gaps. A last line without its end may be cut.
    may_be_short = text.delimiter != " " and index + 1 < len(text.lines) and len(words) % 3 == 0
    if any(words[width:]) or (len(words) < width and not may_be_short):
        raise text.error(index, f"frame {frame} has {len(words)} numbers, not 3 x {width // 3}")
    return text.numbers(index, [frame, *words, *[""] * width][: width + 1])
