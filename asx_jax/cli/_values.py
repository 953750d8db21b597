"""From what is typed after a flag to its value, or to a message that says what was expected."""

import contextlib
import math
import re
from argparse import ArgumentTypeError

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_MILLIMETRES = {"m": 1000.0, "cm": 10.0, "mm": 1.0}
_HEIGHTS = (300, 2800)  # in millimetres; at most one unit puts a bare number in this range


def count(text: str) -> int:
    return _whole(text, 1, 2**31 - 1)


def seed(text: str) -> int:
    return _whole(text, 0, 2**32 - 1)


def positive(text: str) -> float:
    if not 0 < _real(text) < math.inf:
        raise ArgumentTypeError(f"expected a number above 0, not {text!r}")
    return float(text)


def non_negative(text: str) -> float:
    if not 0 <= _real(text) < math.inf:
        raise ArgumentTypeError(f"expected a number of 0 or more, not {text!r}")
    return float(text)


def delimiter(text: str) -> str:
    character = _DELIMITERS.get(text.lower(), text)
    if len(character) != 1 or not character.isascii() or character in '"\r\n':
        raise ArgumentTypeError("expected comma, semicolon, tab, space, pipe or one character")
    return character


def decimal(text: str) -> str:
    if text.lower() not in _DECIMALS:
        raise ArgumentTypeError(f"expected point or comma, not {text!r}")
    return _DECIMALS[text.lower()]


def header(text: str) -> int:
    """A row's number, or 0 for none."""
    if text.lower() == "none":
        return 0
    if not (text.isdecimal() and int(text)):
        raise ArgumentTypeError(f"expected a row's number, from 1, or none; not {text!r}")
    return int(text)


def rows(text: str) -> list[range]:
    """Rows such as "1-3,17,90-"."""
    spans = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)(-(\d*))?\s*", part)
        first = int(match[1]) if match else 0
        last = int(match[3] or 2**62) if match and match[2] else first
        if not 1 <= first <= last:
            raise ArgumentTypeError(f"expected rows, from 1, such as 1-3,17,90-; not {text!r}")
        spans.append(range(first, last + 1))
    return spans


def sizes(text: str) -> list[tuple[float, float]]:
    is_several = len(re.findall("[x\u00d7]", text.lower())) > 1
    return [*map(_size, names(text) if is_several else [text])]


def _size(text: str) -> tuple[float, float]:
    if not (match := re.fullmatch(r"([1-9]\d{0,5}) ?[x,\u00d7] ?([1-9]\d{0,5})", text.lower())):
        raise ArgumentTypeError(f"expected a width and a height such as 1920x1080, not {text!r}")
    return float(match[1]), float(match[2])


def direction(text: str) -> list[float]:
    if match := re.fullmatch(r"([+-]?)([xyz])", text.lower()):
        return [float(f"{match[1]}1") if axis == match[2] else 0.0 for axis in "xyz"]
    with contextlib.suppress(ValueError):
        x, y, z = map(float, text.split(","))
        if 0 < (length := math.hypot(x, y, z)) < math.inf:
            return [x / length, y / length, z / length]
    raise ArgumentTypeError(f"expected an axis such as -y, or three numbers X,Y,Z; not {text!r}")


def height(text: str) -> float:
    """In millimetres."""
    if match := re.fullmatch(r"(\d+\.?\d*) ?(m|cm|mm)?", text.lower().replace(",", ".")):
        for unit in [match[2]] if match[2] else _MILLIMETRES:
            if _HEIGHTS[0] <= (length := float(match[1]) * _MILLIMETRES[unit]) <= _HEIGHTS[1]:
                return length
    raise ArgumentTypeError(f"expected a person's height such as 1.75m or 175cm, not {text!r}")


def index(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number from 0, not {text!r}")
    return int(text)


def names(text: str) -> list[str]:
    if not all(parts := [name.strip() for name in text.split(",")]):
        raise ArgumentTypeError(f"expected names joined by commas, not {text!r}")
    return parts


def layout(text: str) -> str | list[str]:
    return names(text) if "," in text else text.lower()


def people(text: str) -> list[int | str]:
    return [int(who) if who.isdecimal() else who.removeprefix("id:") for who in names(text)]


def hips(text: str) -> tuple[str, ...]:
    """Two names, or none."""
    if text.lower() != "none" and len(names(text)) != 2:
        raise ArgumentTypeError(f"expected a left and a right joint, or none; not {text!r}")
    return () if text.lower() == "none" else tuple(names(text))


def _whole(text: str, least: int, most: int) -> int:
    value = _real(text)  # so that 1e6 will do
    if not (least <= value <= most and value % 1 == 0):
        raise ArgumentTypeError(f"expected a whole number from {least} to {most}, not {text!r}")
    return int(value)


def _real(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
