"""How large a file may be. Each limit is far above real use, so that only a mistake meets it.

The command's tables have no fixed limit: their size is compared with the free memory.
"""

import contextlib
from collections.abc import Iterator

LIMITS = {
    "frames": 5_000_000,  # nearly two days, at 30 a second
    "frames in one gap": 100_000,  # of which no file speaks: nearly an hour
    "joints": 2_000,  # MediaPipe's body, face and hands are 553
    "joints in all frames": 100_000_000,
    "people in one frame": 500,
}
NESTING = 100
"""Levels of brackets that are surely parsed. Python's recursion limit stops a parser later."""
INFLATION, FREE_BYTES = 100, 64 * 2**20
"""An `.npz` file's arrays may take that many times its size, and that much more."""


def check_limit(what: str, count: int, where: object) -> None:
    """Refuse a `count` above `LIMITS[what]`."""
    if count > LIMITS[what]:
        raise ValueError(f"{where} has {count:,} {what}, and the limit is {LIMITS[what]:,}")


def check_inflation(declared: int, size: int, factor: int = INFLATION) -> None:
    """Refuse an archive of `size` bytes that declares far more."""
    if declared > (most := factor * size + FREE_BYTES):
        raise ValueError(
            f"it declares {declared:,} bytes of arrays, and the limit for a file of its size is "
            f"{most:,}; if that is right, save it without compression"
        )


@contextlib.contextmanager
def limited_nesting(where: object) -> Iterator[None]:
    """Turn a parser's `RecursionError` into a refusal."""
    try:
        yield
    except RecursionError:
        raise ValueError(f"{where} is nested beyond the limit of {NESTING} levels") from None
