"""Finding a data set's files."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from asx_jax._archive import PathLike as PathLike
from asx_jax._runtime import checks

_Key = TypeVar("_Key")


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
        checks.warn(f"left out {error.filename}: {error.strerror}")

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
