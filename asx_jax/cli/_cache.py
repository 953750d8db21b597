"""The command's cache of traced and compiled programs: private, bounded and checked.

JAX runs whatever machine code it finds there, and never replaces an entry. So each entry gets a
seal, an empty file named for its checksum, and one that does not match its seal is deleted.
"""

import contextlib
import os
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
_ENTRIES, _SEALS = "*-cache", "*.seal"
_TROUBLE = "persistent compilation cache"  # in JAX's warnings about reading and writing


@contextlib.contextmanager
def cached_compilation() -> Iterator[None]:
    """Keep what is compiled in the block, unless the user has a JAX cache of their own."""
    folder = None if jax.config.values["jax_compilation_cache_dir"] else _sound_folder()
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
            _seal_and_bound(folder, 0 if is_troubled else MAX_BYTES)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _sound_folder() -> Path | None:
    """The folder, with only sealed entries in it; or None if it cannot be trusted or made."""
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
        stale = set(folder.glob(_SEALS))
        for entry in folder.glob(_ENTRIES):
            with contextlib.suppress(FileNotFoundError):  # another run has just deleted it
                if (seal := _seal_of(entry)) in stale and entry.stat().st_size:
                    stale.remove(seal)
                else:
                    entry.unlink()
        for seal in stale:
            seal.unlink(missing_ok=True)
    except (OSError, RuntimeError):  # the latter where there is no home folder
        return None
    return folder


def _seal_of(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.{zlib.crc32(entry.read_bytes()):08x}.seal")


def _seal_and_bound(folder: Path, room: int) -> None:
    """Keep the newest entries that fit in `room` bytes, and seal those that have no seal."""
    sealed = {seal.name.rsplit(".", 2)[0] for seal in folder.glob(_SEALS)}
    entries = {entry: entry.stat() for entry in folder.glob(_ENTRIES)}
    for entry in sorted(entries, key=lambda entry: -entries[entry].st_mtime):
        room -= entries[entry].st_size
        if room < 0:
            entry.unlink(missing_ok=True)
        elif entry.name not in sealed:
            _seal_of(entry).touch()
