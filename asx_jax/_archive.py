"""One file of named arrays under a JSON header: written atomically, checked on reading.

The file is an ordinary `.npz` that `numpy.load` opens. It never holds a pickle.
"""

import contextlib
import errno
import functools
import json
import math
import os
import secrets
import shutil
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from asx_jax._limits import check_inflation

PathLike = str | os.PathLike[str]

ZIP_DAMAGE = (EOFError, zipfile.BadZipFile, zlib.error)
_DAMAGE = (*ZIP_DAMAGE, RuntimeError, SyntaxError, TypeError, ValueError, tokenize.TokenError)
"""What `zipfile`, `json` and NumPy raise on bytes that are not what they should be."""

_NO_PICKLES = "a pickle, and asx_jax opens no pickles"
PICKLE = f"{_NO_PICKLES}; save plain numbers with numpy.save, or as CSV"
PICKLE_STARTS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))

_FORMAT = "asx_jax"
_HEADER = "header"


class Stored(NamedTuple):
    """An array in a file, known by its layout until it is needed."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write `header` (JSON values) and `arrays` (numbers or booleans, any shape) to `path`.

    The same content gives the same bytes. If the process dies, `path` keeps its old content.
    The header's keys "format" and "arrays" are reserved.
    """
    members = {name: np.asarray(array) for name, array in arrays.items()}
    for name, array in members.items():
        if name == _HEADER:
            raise ValueError(f"an array cannot be named {_HEADER!r}")
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} cannot be saved: it holds {array.dtype}, not real numbers")
    text = json.dumps({**header, "format": _FORMAT, "arrays": list(members)})
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {_HEADER: np.array(text.encode()), **members}.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays that `write_archive` was given.

    Raises:
        ValueError: the file is cut short, damaged, a pickle or another program's. No declared
            size is allocated before it is compared with the file's own.
    """
    with open(path, "rb") as file:
        try:
            if (start := file.read(2)) != b"PK":
                kind = _NO_PICKLES if start in PICKLE_STARTS else "not an .npz archive"
                raise ValueError(f"it is {kind}" if start else "it is empty")
            with zipfile.ZipFile(file) as archive:
                return _read_members(archive, os.fstat(file.fileno()).st_size)
        except (*ZIP_DAMAGE, OSError) as error:
            raise ValueError(f"{path} is cut short or damaged: {error}") from None
        except _DAMAGE as error:
            raise ValueError(f"{path} is not a valid asx_jax file: {error}") from None


def stored_arrays(path: Path) -> dict[str, Stored]:
    """The arrays of an `.npz` file by name; or, memory-mapped, that of an `.npy` file under ""."""

    def load(info: zipfile.ZipInfo) -> np.ndarray:
        with as_damage(*ZIP_DAMAGE), zipfile.ZipFile(path) as archive:
            return _read_member(archive, info)

    with open(path, "rb") as file, as_damage(*_DAMAGE):
        if file.peek(2).startswith(b"PK"):
            arrays = {}
            with zipfile.ZipFile(file) as archive:
                for info in (x for x in archive.infolist() if x.filename.endswith(".npy")):
                    with archive.open(info) as member:
                        layout = _array_layout(member, info.file_size)
                    arrays[info.filename[:-4]] = Stored(*layout, functools.partial(load, info))
            return arrays
        shape, dtype = _array_layout(file, path.stat().st_size)
    if dtype.hasobject:
        raise ValueError(f"it holds {PICKLE}")
    return {"": Stored(shape, dtype, lambda: np.load(path, mmap_mode="r"))}


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """All of `stored_arrays`, in memory. An error names the file."""
    with as_refusal(f"{path} cannot be read as NumPy's arrays", *_DAMAGE):
        stored = stored_arrays(path)
        check_inflation(sum(array.nbytes for array in stored.values()), path.stat().st_size)
        return {name: np.array(array.load()) for name, array in stored.items()}


def main_array(arrays: Mapping[str, np.ndarray], names: Sequence[str]) -> str | None:
    """The name of a file's only array, or else the first of `names` that it has."""
    return next((name for name in (arrays if len(arrays) == 1 else names) if name in arrays), None)


@contextlib.contextmanager
def as_refusal(sentence: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn errors of those kinds, other than a lack of memory, into "`sentence`: their cause"."""
    try:
        yield
    except MemoryError:
        raise
    except kinds as error:
        raise ValueError(f"{sentence}: {error}") from None


as_damage = functools.partial(as_refusal, "it is cut short or damaged")


def _array_layout(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and dtype that a `.npy` stream of `size` bytes declares, if it can hold them."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    held = size - file.tell()
    if not dtype.hasobject and not 0 <= math.prod(shape) * dtype.itemsize <= held:
        raise ValueError(f"an array declares the shape {shape} but has only {held} bytes")
    return shape, dtype


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only once it is whole and on the disk."""
    target = check_writable(path)
    scratch = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with writing_to(path), open(scratch, "xb") as file:
            if target.exists():
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    """Name `path` in the error of a full disk or a size limit, which the system leaves nameless."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            error.filename = error.filename or os.fspath(path)
        raise


def check_writable(path: PathLike) -> Path:
    """The file that `path` leads to, through any links, if `replacing` can write it."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Is a folder, not a file", os.fspath(path))
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "Is not a regular file", os.fspath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", os.fspath(target.parent))
    is_read_only = target.exists() and not os.access(target, os.W_OK)
    if is_read_only or not os.access(target.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "No permission to write", os.fspath(path))
    return target


def check_suffix(path: PathLike, suffixes: Sequence[str]) -> str:
    """The suffix of an output in lower case, which must be one of `suffixes`."""
    if (suffix := Path(path).suffix.lower()) not in suffixes:
        choice = "one of " * (len(suffixes) > 1) + ", ".join(suffixes)
        raise ValueError(f"{path}: the output's name must end in {choice}")
    return suffix


def _read_members(
    archive: zipfile.ZipFile, file_size: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    if _HEADER not in members:
        raise ValueError("it has no asx_jax header, so another program wrote it")
    # Archives are written uncompressed, and a small one that was zipped again is still admitted.
    check_inflation(sum(info.file_size for info in members.values()), file_size, factor=1)
    text = _read_member(archive, members.pop(_HEADER))
    header = json.loads(text.item()) if text.dtype.kind in "SU" and text.size == 1 else None
    if not isinstance(header, dict) or header.pop("format", None) != _FORMAT:
        raise ValueError("its header is another program's")
    arrays = {name: _read_member(archive, info) for name, info in members.items()}
    # The zip directory has no checksum, so damage there can hide members.
    if missing := set(header.pop("arrays", ())) - set(arrays):
        raise ValueError(f"it lacks the arrays {sorted(missing)}")
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} holds {array.dtype}, not real numbers")
    return header, arrays


def _read_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(info) as member:
        _, dtype = _array_layout(member, info.file_size)
        if dtype.hasobject:
            raise ValueError(f"{info.filename} is {PICKLE}")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # `zipfile` compares the checksum only at a member's end
            raise ValueError(f"{info.filename} is longer than its declared shape")
    return array.astype(dtype.newbyteorder("="), copy=False)
