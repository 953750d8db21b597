"""Users' tables, for the command line: messages here name its flags.

`read_tables` tells a file's format from its first bytes, whatever its name says, and turns it into
a `Table` of cells. `choose_samples` gives each column a role and turns the cells into numbers.
Whatever either leaves out gets a note.
"""

import contextlib
import errno
import importlib
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from asx_jax._archive import PICKLE, PICKLE_STARTS, ZIP_DAMAGE, as_damage, stored_arrays, writing_to
from asx_jax._limits import format_size
from asx_jax.cli._tables import _arrays
from asx_jax.cli._tables._delimited import read_delimited
from asx_jax.cli._tables._table import Table, TableFlags, check_room

STANDARD_INPUT = Path("-")

_REFUSED = {
    PICKLE_STARTS: PICKLE,
    (b"\xd0\xcf\x11\xe0",): "an old or password-protected workbook; save it as .xlsx or CSV",
    (b"\x1f\x8b", b"\xfd7zXZ"): "compressed twice; unpack it first",
    (b"\x28\xb5\x2f\xfd",): "compressed by zstd; unpack it first",
    (b"ARROW1", b"\x89HDF"): "Arrow or HDF5; save it as Parquet, .npy or CSV",
    (b"version https://git-lfs",): "a Git LFS pointer; fetch its data with git lfs pull",
}
_FLAG_APPLIES_TO = {
    "array": ("an .npz file", "a .mat file"),
    "sheet": ("a workbook",),
    "encoding": ("text",),
    "delimiter": ("text",),
    "decimal": ("text", "a workbook", "a Parquet file"),
    "header": ("text", "a workbook"),
    "skip": ("text", "a workbook"),
}
_COMPRESSIONS = {
    (b"\x1f\x8b",): "gzip",
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): "bz2",
    (b"\xfd7zXZ",): "lzma",
}
_CHUNK_BYTES = 2**22


def read_tables(path: Path | str, flags: TableFlags) -> Iterator[Table]:
    """The table in a text, `.xlsx`, Parquet, `.npy`, `.npz` or `.mat` file, in one or more pieces.

    The file may be compressed or a pipe; "-" is standard input.
    """
    with as_damage(*ZIP_DAMAGE), _unpacked(Path(path), flags.stream) as plain:
        kind = _kind(plain, start := _start(plain))
        for flag, kinds in _FLAG_APPLIES_TO.items():
            if getattr(flags, flag) is not None and kind not in kinds:
                raise ValueError(f"--{flag} does not apply to {kind}")
        if kind == "text":
            yield from read_delimited(plain, flags)
        elif kind == "a Parquet file":
            yield from _arrays.read_parquet(plain, flags)
        elif kind == "a workbook":
            yield _arrays.read_workbook(plain, flags)
        elif kind == "a .npy file":
            yield _arrays.as_table(stored_arrays(plain)[""].load(), flags)
        else:
            is_npz = kind == "an .npz file"
            arrays = stored_arrays(plain) if is_npz else _arrays.mat_arrays(plain, start)
            yield _arrays.choose_array(arrays, flags)


def _kind(path: Path, start: bytes) -> str:
    if not start:
        raise ValueError("it is empty")
    if start.startswith(b"\x93NUMPY"):
        return "a .npy file"
    if start.startswith(b"PAR1") and b"\x15" in start[4:8]:  # not a gene's name in a header
        return "a Parquet file"
    is_version_4 = path.suffix.lower() == ".mat" and 0 in start[:4]  # which has no signature
    if is_version_4 or start.startswith((b"MATLAB 5", b"MATLAB 7")):
        return "a .mat file"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            return "a workbook"
        if "header.npy" in members and any(name.endswith("/bases.npy") for name in members):
            raise ValueError("it is a saved model, not a table")
        if all(name.endswith(".npy") for name in members):
            return "an .npz file"
        raise ValueError("it is a zip file but neither .npz nor .xlsx; unpack it, or save as CSV")
    for signatures, what in _REFUSED.items():
        if start.startswith(signatures):
            raise ValueError(f"it is {what}")
    return "text"


@contextlib.contextmanager
def _unpacked(path: Path, stream: bool) -> Iterator[Path]:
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
        start = _start(path)
        for module in (name for marks, name in _COMPRESSIONS.items() if start.startswith(marks)):
            codec = importlib.import_module(module)
            try:
                path = copy(stack.enter_context(codec.open(path)), path.stem)
            except (OSError, getattr(codec, "LZMAError", OSError)) as error:
                if getattr(error, "errno", None):  # the disk's fault, not the file's
                    raise
                raise ValueError(f"it is cut short or damaged: {error}") from None
        yield path


def _start(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(128)


def _copy(source: IO[bytes], target: Path, stream: bool) -> Path:
    """Copy, but stop before a small archive fills the memory or the disk."""
    room = shutil.disk_usage(target.parent).free // 2
    with writing_to(target), open(target, "xb") as file:
        while chunk := source.read(_CHUNK_BYTES):
            size = file.tell() + len(chunk)
            if not stream:
                check_room(2 * size, f"{format_size(size)} or more")
            if size > room:
                raise ValueError(
                    f"it holds over {format_size(room)}, half the room in {target.parents[1]}; "
                    "set TMPDIR to a larger disk"
                )
            file.write(chunk)
    return target
