"""Writing users' text so that it cannot run as a formula, or break the file that holds it."""

import re
from collections.abc import Sequence

# A spreadsheet set to another delimiter also starts a cell after a semicolon, tab or line end.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NUMBER = re.compile(r"[+-]?[\d.,]*([eE][+-]?\d+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """`text` with its control characters written out, but for tabs and line ends."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def as_cell(text: str) -> str:
    """`text` for the `csv` module to write, with an apostrophe before what could be a formula."""
    return text if _NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", printable(text))


def as_words(names: Sequence[str]) -> tuple[str, ...]:
    """Distinct names of one word each, for formats that have no quotes, such as TRC and BVH."""
    return distinct([as_cell(re.sub(r'[\s{}"]', "_", name)) or "unnamed" for name in names])


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """`names`, with "_2", "_3" and so on after those that repeat an earlier one."""
    taken, given = set(names), {}
    for name in names:
        candidate, number = name, 1
        while candidate in given or (number > 1 and candidate in taken):
            number += 1
            candidate = f"{name}_{number}"
        given[candidate] = name
    return tuple(given)
