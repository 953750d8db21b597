"""The command's cache of traced and compiled programs: private, bounded and checked.

JAX runs whatever machine code it finds there, and does not write an entry atomically. So each run
gets a folder of its own, with links to the entries that match the checksum in their names. When it
ends, its new entries get their checksums and move up. No run sees another's unfinished file.
"""

import contextlib
import os
import shutil
import tempfile
import time
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from asx_jax._runtime import tracing_through
from asx_jax.cli._messages import note
from asx_jax.cli._traces import TraceStore

MAX_BYTES = 64 * 10**6
_ABANDONED = 7 * 24 * 3600  # seconds after which a run's folder is taken to be a killed run's
_TROUBLE = "persistent compilation cache"  # in JAX's warnings about reading and writing


@contextlib.contextmanager
def cached_compilation() -> Iterator[None]:
    """Keep what is compiled in the block, unless the user has a JAX cache of their own."""
    folder = None if jax.config.values["jax_compilation_cache_dir"] else _own_folder()
    if folder is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_persistent_cache_enable_xla_caches": "none",  # which the bound would not cover
    }
    before = {name: getattr(jax.config, name) for name in settings}
    is_troubled, show = False, warnings.showwarning

    def intercept(message: Warning | str, *place: object) -> None:
        nonlocal is_troubled
        if _TROUBLE in str(message):
            is_troubled = True
        else:
            show(message, *place)  # type: ignore[arg-type]

    try:
        _configure(settings)
        with warnings.catch_warnings(), tracing_through(TraceStore(folder)):
            warnings.filterwarnings("always", f".*{_TROUBLE}")
            warnings.showwarning = intercept  # type: ignore[assignment]
            yield
    finally:
        _configure(before)
        with contextlib.suppress(OSError):
            _hand_over(folder, is_troubled)
        shutil.rmtree(folder, ignore_errors=True)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _own_folder() -> Path | None:
    """This run's folder, with the sound entries; or None if the cache cannot be trusted or made."""
    try:
        folder = platformdirs.user_cache_path("asx-jax", appauthor=False).resolve()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid"):  # on Windows the user's profile is private already
            if status.st_uid != os.getuid() or status.st_mode & 0o022:
                note(f"others can write to {folder}, so it is not used as a cache; delete it")
                return None
            if status.st_mode & 0o077:
                folder.chmod(status.st_mode & 0o700)
        own = Path(tempfile.mkdtemp(prefix="run-", dir=folder))
        for entry in folder.iterdir():
            with contextlib.suppress(OSError):  # another run has just deleted it
                _borrow(entry, own)
    except (OSError, RuntimeError):  # the latter where there is no home folder
        return None
    return own


def _borrow(entry: Path, own: Path) -> None:
    """Link a sound entry into `own`; delete a damaged one, and an abandoned folder."""
    if entry.is_dir():
        if entry.stat().st_mtime < time.time() - _ABANDONED:
            shutil.rmtree(entry)
    elif entry.suffix != _checksum(entry) or not entry.stat().st_size:
        entry.unlink()
    elif not (own / entry.stem).exists():
        try:
            os.link(entry, own / entry.stem)
        except OSError:  # a file system with no links
            shutil.copy2(entry, own / entry.stem)


def _checksum(entry: Path) -> str:
    return f".{zlib.crc32(entry.read_bytes()):08x}"


def _hand_over(own: Path, is_troubled: bool) -> None:
    """Move a run's entries up, or drop them if JAX had trouble; keep the newest that fit."""
    for entry in own.glob("*-cache"):
        shared = own.parent / (entry.name + _checksum(entry))
        if is_troubled:
            shared.unlink(missing_ok=True)
        elif not shared.exists():
            entry.replace(shared)
    entries, room = {entry: entry.stat() for entry in own.parent.glob("*-cache.*")}, MAX_BYTES
    for entry in sorted(entries, key=lambda entry: -entries[entry].st_mtime):
        if (room := room - entries[entry].st_size) < 0:
            entry.unlink(missing_ok=True)
