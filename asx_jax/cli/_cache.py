"""The command's cache of traced and compiled programs: private, bounded and checked.

JAX runs whatever machine code it finds there, and does not write an entry atomically. So each run
gets a folder of its own, with links to the entries that match the checksum in their names. When it
ends, its new entries get their checksums and move up. No run sees another's unfinished file.

JAX finds a compiled program by its StableHLO, so it traces and lowers it again in every process,
and on a small table that is most of the wait. Here the StableHLO is kept too, with `jax.export`,
under a digest of all that tracing depends on. What cannot be described in full is traced as usual.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import shutil
import sys
import tempfile
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache
from jax.tree_util import PyTreeDef

import asx_jax
from asx_jax._archive import replacing
from asx_jax._runtime import num_threads, tracing_through
from asx_jax.cli._messages import note, warnings_to

MAX_BYTES = 64 * 10**6
_ABANDONED = 7 * 24 * 3600  # seconds after which a run's folder is taken to be a killed run's
_TROUBLE = "persistent compilation cache"  # in JAX's warnings about reading and writing

_Types = list[jax.core.ShapedArray]
_Trace = tuple[PyTreeDef, jax.export.Exported]
"""The structure of a function's result, and the program from leaves to leaves."""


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
    troubles: list[Warning | str] = []  # which the user need not hear of
    try:
        _configure(settings)
        with warnings_to(lambda x: troubles.append(x) if _TROUBLE in str(x) else note(x)):
            warnings.filterwarnings("always", f".*{_TROUBLE}")
            with tracing_through(functools.partial(_replaying, folder)):
                yield
    finally:
        _configure(before)
        with contextlib.suppress(OSError):
            _hand_over(folder, is_troubled=bool(troubles))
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


def _replaying(folder: Path, f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, of pytrees and static keywords, as a function that replays its trace from `folder`."""

    @functools.wraps(f)
    def replayed(*arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        bound, types = functools.partial(f, **static), [jax.typeof(leaf) for leaf in leaves]
        try:
            path = folder / f"trace-{_digest([f, static, _outline(structure)], types)}-cache"
            result, program = _kept(path, lambda: _export(bound, structure, types))
        except _NotStorableError:
            return bound(*arguments)
        return result.unflatten(program.call(*leaves))

    return replayed


class _NotStorableError(Exception):
    """A call that cannot be described in full or exported, and so is traced as usual."""


def _kept(path: Path, export: Callable[[], bytes]) -> _Trace:
    """The trace in `path`. A new one is parsed as the next run will, so both compile the same."""
    with contextlib.suppress(Exception):  # absent or unreadable, it is made again
        return _parse(path.read_bytes())
    content = export()
    with contextlib.suppress(OSError), replacing(path) as file:
        file.write(content)
    return _parse(content)


def _parse(content: bytes) -> _Trace:
    header, _, program = content.partition(b"\n")
    result = jax.tree.structure(_from_json(json.loads(header)))
    return result, jax.export.deserialize(bytearray(program))


def _digest(parts: list[object], types: _Types) -> str:
    settings = {name: x for name, x in jax.config.values.items() if "cache" not in name}
    process = sorted(settings.items()), num_threads(), jax.device_count(), _software()
    return hashlib.sha256(repr((_to_json(parts), types, process)).encode()).hexdigest()


@functools.cache
def _software() -> str:
    """Changes with a release of the libraries, and with any edit to this package."""
    source = hashlib.sha256()
    for path in sorted(Path(asx_jax.__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    versions = (asx_jax, jax, sys.modules["jaxlib.version"], optax, np)
    return " ".join([source.hexdigest(), *(module.__version__ for module in versions)])


def _export(f: Callable[..., Any], structure: PyTreeDef, types: _Types) -> bytes:
    """A line of JSON with the structure of the result, and then the program for its leaves."""
    found = []

    def on_leaves(*leaves: jax.Array) -> list[jax.Array]:
        results, result_structure = jax.tree.flatten(f(*structure.unflatten(leaves)))
        found.append(result_structure)
        return results

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    try:
        exported = jax.export.export(jax.jit(on_leaves), platforms=["cpu"])(*shapes)
        header, program = json.dumps(_to_json(_outline(found[0]))), exported.serialize()
        is_same = jax.tree.structure(_from_json(json.loads(header))) in found
    except Exception as error:  # if the fault is the function's own, its usual trace raises it
        raise _NotStorableError from error
    if not is_same or any(result.weak_type for result in exported.out_avals):
        raise _NotStorableError
    return header.encode() + b"\n" + program


def _outline(structure: PyTreeDef) -> object:
    return structure.unflatten([0] * structure.num_leaves)


def _to_json(value: Any) -> Any:
    """A plain value as it is, and any other as its kind, its name, and its parts."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (tuple, list):
        return [type(value).__name__, None, [_to_json(part) for part in value]]
    if type(value) is dict:
        return ["dict", None, [_to_json(item) for item in value.items()]]
    if isinstance(value, np.dtype):
        return ["dtype", value.name, []]
    if type(value) is type(_to_json) and "<" not in value.__qualname__ and not value.__closure__:
        return ["function", f"{value.__module__}:{value.__qualname__}", []]
    name = f"{type(value).__module__}:{type(value).__qualname__}"
    if _is_record(type(value)):
        names = vars(value) if dataclasses.is_dataclass(value) else value._fields
        return ["record", name, [_to_json((x, getattr(value, x))) for x in names]]
    raise _NotStorableError(name)


def _from_json(value: Any) -> Any:
    """The containers and plain values that `_to_json` was given. It imports nothing."""
    if not isinstance(value, list):
        return value
    kind, name, parts = value[0], value[1], [_from_json(part) for part in value[2]]
    if kind != "record":
        return {"tuple": tuple, "list": list, "dict": dict}[kind](parts)
    module, _, name = name.partition(":")
    if not _is_record(record := getattr(sys.modules[module], name)):
        raise _NotStorableError(name)
    return record(**dict(parts))


def _is_record(kind: type) -> bool:
    is_named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
    return (is_named_tuple or dataclasses.is_dataclass(kind)) and "<" not in kind.__qualname__
