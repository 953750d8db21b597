"""Traced programs, kept between runs of the command.

JAX finds a compiled program by its StableHLO, so it traces and lowers it again in every process,
and on a small table that is most of the wait. Here the StableHLO is kept too, with `jax.export`,
under a digest of all that tracing depends on. What cannot be described in full is traced as usual.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from jax.tree_util import PyTreeDef

import asx_jax
from asx_jax._archive import replacing
from asx_jax._runtime import num_threads

_Types = list[jax.core.ShapedArray]
_Trace = tuple[PyTreeDef, jax.export.Exported]
"""The structure of a function's result, and the program from leaves to leaves."""


@dataclasses.dataclass(frozen=True)
class TraceStore:
    """Turns a function of pytrees and static keywords into one that replays its stored trace."""

    folder: Path

    def __call__(self, f: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(f)
        def replayed(*arguments: Any, **static: Any) -> Any:
            leaves, structure = jax.tree.flatten(arguments)
            bound, types = functools.partial(f, **static), [jax.typeof(leaf) for leaf in leaves]
            try:
                digest = _digest([f, static, _outline(structure)], types)
                path = self.folder / f"trace-{digest}-cache"
                result, program = _load(path) or _store(path, _export(bound, structure, types))
            except _NotStorableError:
                return bound(*arguments)
            return result.unflatten(program.call(*leaves))

        return replayed


class _NotStorableError(Exception):
    pass


def _load(path: Path) -> _Trace | None:
    with contextlib.suppress(Exception):  # absent or unreadable, it is made again
        return _parse(path.read_bytes())
    return None


def _store(path: Path, content: bytes) -> _Trace:
    """The trace as the next run will read it, so that both compile the same program."""
    with contextlib.suppress(OSError), replacing(path) as file:
        file.write(content)
    return _parse(content)


def _parse(content: bytes) -> _Trace:
    header, _, program = content.partition(b"\n")
    result = jax.tree.structure(_from_json(json.loads(header)))
    return result, jax.export.deserialize(bytearray(program))


def _digest(parts: list[object], types: _Types) -> str:
    settings = {name: x for name, x in jax.config.values.items() if "cache" not in name}
    call = _to_json(parts)
    about = (call, types, sorted(settings.items()), num_threads(), jax.device_count(), _software())
    return hashlib.sha256(repr(about).encode()).hexdigest()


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
