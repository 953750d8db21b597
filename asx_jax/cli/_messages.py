"""What the command tells the user: facts and notes, and the phrases that errors share."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

Facts = dict[str, str]  # the lines of a summary, by their headings

note = logging.getLogger("asx_jax.cli").warning


def print_facts(facts: Facts) -> None:
    width = max(map(len, facts)) + 2
    for name, fact in facts.items():
        print(f"{name + ':':<{width}}{fact}".replace("\n", "\n" + " " * width))


def report(path: Path | None, summary: str) -> None:
    """Say what was written to `path`, or with none, keep that apart from the printed table."""
    if path is None:
        print(summary, file=sys.stderr)
    else:
        print(f"{path}: {summary}")


@contextlib.contextmanager
def warnings_to(show: Callable[[Warning | str], None]) -> Iterator[None]:
    """Hand each warning of the block to `show` at once. The block may set filters of its own."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: show(message)  # type: ignore[assignment]
        yield


def quoted(value: object) -> str:
    """A cell for a message: short, in quotes, with no control character."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
