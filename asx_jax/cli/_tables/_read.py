"""Telling a file's format from its first bytes, whatever its name says."""

import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path

from asx_jax._archive import PICKLE, PICKLE_STARTS, ZIP_DAMAGE, PathLike, as_damage, stored_arrays
from asx_jax.cli._tables import _arrays
from asx_jax.cli._tables._delimited import read_text
from asx_jax.cli._tables._matlab import mat_arrays
from asx_jax.cli._tables._parquet import read_parquet
from asx_jax.cli._tables._table import Layout, Table
from asx_jax.cli._tables._unpack import unpacked
from asx_jax.cli._tables._workbook import read_workbook

_REFUSED = {
    PICKLE_STARTS: PICKLE,
    (b"\xd0\xcf\x11\xe0",): "an old or password-protected workbook; save it as .xlsx or CSV",
    (b"\x1f\x8b", b"\xfd7zXZ"): "compressed twice; unpack it first",
    (b"\x28\xb5\x2f\xfd",): "compressed by zstd; unpack it first",
    (b"ARROW1", b"\x89HDF"): "Arrow or HDF5; save it as Parquet, .npy or CSV",
    (b"version https://git-lfs",): "a Git LFS pointer; fetch its data with git lfs pull",
}
_FLAGS = {
    "a .npy file": (),
    "an .npz file": ("array",),
    "a .mat file": ("array",),
    "a Parquet file": ("decimal",),
    "a workbook": ("sheet", "decimal", "header", "skip"),
    "text": ("encoding", "delimiter", "decimal", "header", "skip"),
}


def read_tables(
    path: PathLike, layout: Layout, reserved: Collection[str] = (), stream: bool = False
) -> Iterator[Table]:
    """The table in a text, `.xlsx`, Parquet, `.npy`, `.npz` or `.mat` file.

    Args:
        path: The file, which may be compressed or a pipe; "-" is standard input.
        layout: What the user said about it.
        reserved: Names of arrays that hold labels or ids, and so are not the data.
        stream: Whether text and Parquet may come in several pieces. Otherwise there is exactly one.
    """
    with as_damage(*ZIP_DAMAGE), unpacked(Path(path), stream) as plain:
        with open(plain, "rb") as file:
            start = file.read(128)
        kind = _kind(plain, start)
        for flag, value in vars(layout).items():
            if value is not None and flag not in (*_FLAGS[kind], "samples_in"):
                raise ValueError(f"--{flag} does not apply to {kind}")
        if kind == "text":
            yield from read_text(plain, layout, stream)
        elif kind == "a Parquet file":
            yield from read_parquet(plain, layout, stream)
        elif kind == "a workbook":
            yield read_workbook(plain, layout)
        elif kind == "a .npy file":
            yield _arrays.as_table(stored_arrays(plain)[""].load(), layout)
        else:
            arrays = stored_arrays(plain) if kind == "an .npz file" else mat_arrays(plain, start)
            yield _arrays.choose_array(arrays, layout, reserved)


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
