"""From a text file's bytes to its text: the one decoder of every reader in the package."""

import codecs
import io
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal

HEAD_BYTES = 4096
"""How much of a file's start tells its encoding."""

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_DOS_END = "\x1a"
# Western text has an accent here and there. Other scripts have runs of high bytes, cp1252 leaves
# five bytes undefined, and the last pattern is UTF-8, in which a stray byte is damage.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5][\x80-\xbf]")


class DecodeError(ValueError):
    """Bytes that are not text in the file's encoding.

    Attributes:
        line: Where, from 1.
        cause: The rest of a sentence about that line.
    """

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line} {cause}")
        self.line, self.cause = line, cause


def read_text(path: str | os.PathLike[str], encoding: str | None = None, **options: Any) -> str:
    """A whole file that is not blank, by `decode` with those options. An error names the file."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            text = "".join(piece for piece, _ in decode(file, encoding, **options))
        except DecodeError as error:
            raise ValueError(f"{path}: {error}; save it as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} has NUL bytes: it is binary or damaged")
    if not text.strip():
        raise ValueError(f"{path} is empty")
    return text


def decode(
    file: io.BufferedReader,
    encoding: str | None = None,
    piece_bytes: int = -1,
    *,
    errors: Literal["strict", "replace"] = "strict",
    on_guess: Callable[[int, str], None] | None = None,
) -> Iterator[tuple[str, bool]]:
    """A file's text in pieces, with "\\n" for every line end, and whether each piece is the last.

    Args:
        file: At its start.
        encoding: A byte-order mark overrules it. With neither, the text is UTF-8 or UTF-16.
        piece_bytes: How much to read at a time; by default all.
        errors: Whether bytes that do not decode raise a `DecodeError`, or become U+FFFD.
        on_guess: If given, what is not UTF-8 but looks Western is read as cp1252, and this is
            told the line and the word that it rests on.
    """
    start = file.peek(HEAD_BYTES)[:HEAD_BYTES]
    stated = marked_encoding(start) or encoding or unmarked_utf16(start)
    encoding = stated or "utf-8"
    if not is_encoding(encoding):
        raise ValueError(f"encoding must name a text encoding, not {encoding!r}")
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    may_guess, line, held, is_last = not stated, 1, "", False
    while not is_last:
        raw, is_last = file.read(piece_bytes), not file.peek(1)
        try:
            text = held + decoder.decode(raw, is_last)
        except UnicodeDecodeError as error:
            raw, place = error.object, error.start
            where = line + len((held.encode() + raw[:place] + b".").splitlines()) - 1
            if not (on_guess and may_guess and raw[:place].isascii()) or _NOT_WESTERN.search(raw):
                near = repr(b" ".join(raw[max(place - 12, 0) : error.end + 12].split()))[1:]
                raise DecodeError(where, f"is not {encoding} text (near {near})") from None
            encoding, decoder = "cp1252", codecs.getincrementaldecoder("cp1252")()
            text = held + decoder.decode(raw, is_last)
            on_guess(where, _word_at(text, len(held) + place))
        may_guess &= text.isascii()
        body = text.removesuffix(_DOS_END) if is_last else text.rstrip("\r")
        held = text[len(body) :]  # the next piece may start with the rest of a line end
        body = re.sub(r"\r+\n|\r", "\n", body) if "\r" in body else body
        line += body.count("\n")
        yield body, is_last


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark declares, if `start` begins with one."""
    return next((name for name, mark in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)


def unmarked_utf16(start: bytes) -> str | None:
    """Which UTF-16 a file is, if every other byte of its start is mostly zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if 4 * max(even, odd) > len(start) > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_encoding(name: str) -> bool:
    """Whether Python knows a text encoding of that name."""
    try:
        b" ".decode(name, "ignore")
    except LookupError:
        return False
    return True


def _word_at(text: str, place: int) -> str:
    before, after = text[max(place - 20, 0) : place], text[place : place + 20]
    separators = r'[ \t\r\n,;|"]'
    return re.split(separators, before)[-1] + re.split(separators, after)[0]
