"""Standard input, pipes and compressed files, as the plain file that every reader needs."""

import contextlib
import errno
import importlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from asx_jax.cli._memory import check_memory, format_size

STANDARD_INPUT = Path("-")

_COMPRESSIONS = {
    (b"\x1f\x8b",): "gzip",
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): "bz2",
    (b"\xfd7zXZ",): "lzma",
}
_CHUNK_BYTES = 2**22


@contextlib.contextmanager
def unpacked(path: Path, stream: bool) -> Iterator[Path]:
    """`path` if it is a plain file, or else a temporary file with what it holds."""
    with contextlib.ExitStack() as stack:

        def copy(source: IO[bytes], name: str) -> Path:
            folder = tempfile.TemporaryDirectory(prefix="asx-jax-", ignore_cleanup_errors=True)
            return _copy(source, Path(stack.enter_context(folder), name), stream)

        if path == STANDARD_INPUT:
            path = copy(sys.stdin.buffer, "input")
        elif path.is_fifo():
            path = copy(stack.enter_context(open(path, "rb")), "input")
        elif path.exists() and not (path.is_file() or path.is_dir()):
            raise OSError(errno.EINVAL, "Is not a regular file; save the table to one", str(path))
        if module := _compression(path):
            codec = importlib.import_module(module)
            try:
                path = copy(stack.enter_context(codec.open(path)), path.stem)
            except (OSError, getattr(codec, "LZMAError", OSError)) as error:
                if getattr(error, "errno", None):  # the disk's fault, not the file's
                    raise
                raise ValueError(f"it is cut short or damaged: {error}") from None
        yield path


def _compression(path: Path) -> str | None:
    with open(path, "rb") as file:
        start = file.read(10)
    return next((name for marks, name in _COMPRESSIONS.items() if start.startswith(marks)), None)


def _copy(source: IO[bytes], target: Path, stream: bool) -> Path:
    """Copy, but stop before a small archive fills the memory or the disk."""
    room = shutil.disk_usage(target.parent).free // 2
    with open(target, "xb") as file:
        while chunk := source.read(_CHUNK_BYTES):
            size = file.tell() + len(chunk)
            if not stream:
                check_memory(2 * size, f"reading {format_size(size)} or more")
            if size > room:
                raise ValueError(
                    f"it holds over {format_size(room)}, half the room in {target.parents[1]}; "
                    "set TMPDIR to a larger disk"
                )
            file.write(chunk)
    return target
