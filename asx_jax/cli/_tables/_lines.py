"""From a text file's bytes to its lines, whole or in pieces."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from asx_jax._text import decoding
from asx_jax.cli._messages import note, quoted


class Lines(NamedTuple):
    """Some whole records of a file."""

    texts: list[str]
    before: int  # how many lines precede them
    is_last: bool

    def filled(self) -> list[int]:
        """The file's numbers, from 1, for the lines that are not blank."""
        return [row for row, text in enumerate(self.texts, self.before + 1) if text.strip()]

    def get(self, row: int) -> str:
        return self.texts[row - self.before - 1]

    def put(self, row: int, text: str) -> None:
        self.texts[row - self.before - 1] = text


def read_lines(path: Path, encoding: str | None, piece_bytes: int = -1) -> Iterator[Lines]:
    """The lines in pieces of about `piece_bytes`, or in one. A byte-order mark beats `encoding`."""
    if encoding and not decoding.is_encoding(encoding):
        raise ValueError(f"--encoding {encoding} is not a known text encoding")
    with open(path, "rb") as file:
        if not encoding and _is_binary(file.peek(decoding.HEAD_BYTES)[: decoding.HEAD_BYTES]):
            raise ValueError("it is binary, and none of .npy, .npz, .mat, .xlsx and Parquet")
        before, pending = 0, ""
        try:
            for text, is_last in decoding.decode(file, encoding, piece_bytes, on_guess=_note_guess):
                lines = (pending + text).split("\n")
                whole = len(lines) if is_last else _num_whole(lines)
                lines, pending = lines[:whole], "\n".join(lines[whole:])
                if lines:
                    yield Lines(_without_nul(lines, before), before, is_last)
                before += whole
        except decoding.DecodeError as error:
            raise ValueError(
                f"row {error.line} {error.cause}; name the file's encoding, such as "
                "--encoding cp1252 (Western Windows), mac-roman, cp1251 or gbk"
            ) from None


def _is_binary(start: bytes) -> bool:
    if decoding.marked_encoding(start) or decoding.unmarked_utf16(start):
        return False
    return len(start.translate(None, bytes([*range(9), *range(14, 26)]))) < 0.95 * len(start)


def _note_guess(row: int, word: str) -> None:
    note(
        f"it is not UTF-8, so it is read as cp1252 (Western Windows), in which row {row} has "
        f"{quoted(word)}; if that is wrong, pass --encoding"
    )


def _num_whole(lines: list[str]) -> int:
    """How many lines hold whole records: not the last, nor those after a quote that is open."""
    odd = [index for index, line in enumerate(lines[:-1]) if line.count('"') % 2]
    return odd[-1] if len(odd) % 2 and odd[-1] else len(lines) - 1


def _without_nul(lines: list[str], before: int) -> list[str]:
    """Fixed-width exports pad a field's end with NUL. Anywhere else it is damage."""
    for index in (index for index, line in enumerate(lines) if "\0" in line):
        lines[index] = re.sub(r'(?<=[^\d\0.,;])\0+(?=[,;\t"]|$)', "", lines[index])
        if "\0" in lines[index]:
            row = before + index + 1
            raise ValueError(f"row {row} has NUL bytes: the file is damaged, or is not a table")
    return lines
