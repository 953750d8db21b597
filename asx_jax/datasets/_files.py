"""Finding a data set's files."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from asx_jax._archive import PathLike as PathLike
from asx_jax._runtime import checks


def find_files(folder: PathLike, pattern: str, example: str) -> dict[tuple[Any, ...], Path]:
    """The files at any depth under `folder` whose absolute path ends in `/` and then `pattern`.

    They are keyed and sorted by the pattern's groups, with numbers as integers.
    """
    root = Path(folder).expanduser().absolute()
    if not root.is_dir():
        problem = NotADirectoryError if root.exists() else FileNotFoundError
        raise problem(f"{folder} is not a folder; expected one with files such as {example}")
    ending = re.compile(f"/{pattern}$", re.IGNORECASE)
    files: dict[tuple[Any, ...], Path] = {}
    for path in _walk(root):
        if not (match := ending.search(path.as_posix())):
            continue
        key = tuple(int(x) if x.lstrip("+-").isdecimal() else x for x in match.groups())
        if files.setdefault(key, path) != path:  # a second copy would count twice
            raise ValueError(
                f"{files[key]} and {path} name the same recording; pass a folder with one of them"
            )
    if not files:
        raise FileNotFoundError(f"{folder} has no files such as {example}")
    return dict(sorted(files.items()))


def _walk(root: Path) -> Iterable[Path]:
    """Every file under `root`, through links to folders too, entering each folder once."""

    def report(error: OSError) -> None:
        checks.warn(f"left out {error.filename}: {error.strerror}")

    seen = set()
    for folder, subfolders, names in os.walk(root, onerror=report, followlinks=True):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        if (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
        else:
            seen.add(real)
            yield from (Path(folder, name) for name in sorted(names))
