"""A training run on disk, so that a fit that was stopped goes on from where it was."""

import os

import jax
import numpy as np

from asx_jax import _archive
from asx_jax._runtime import resize, to_host
from asx_jax.dictionary import Run
from asx_jax.model._options import Request

_VERSION = 2
_IF_ABSENT = {"standardize": False, "num_starts": 1, "nonnegative": False}  # from an older file


class Checkpoint:
    """The file of one run, which its data, key and settings tell from any other."""

    def __init__(self, path: _archive.PathLike, request: Request, digests: np.ndarray) -> None:
        """`digests` (processes, 2) are those of each process's data, and of its sample."""
        _archive.check_writable(path)
        self._path, settings, controls = path, request.settings, request.options.controls
        self._identity = {
            "data": digests[:, 0].tobytes().hex(),
            "sample": digests[:, 1].tobytes().hex(),
            "key": to_host(jax.random.key_data(request.key)).tolist(),
            "num_bases": settings.num_bases,
            "sphere": request.sphere,
            "radius": float(controls.radius),
            "batch_size": settings.batch_size,
            "max_steps": settings.max_steps,
            "tolerance": float(controls.tolerance),
            "standardize": request.standardize,
            "num_starts": settings.num_starts,
            "nonnegative": bool(controls.floor == 0),
        }

    def save(self, run: Run) -> None:
        header = {"kind": "checkpoint", "version": _VERSION, "identity": self._identity}
        _archive.write_archive(self._path, header, _stored(run))

    def restore(self, fresh: Run) -> Run:
        """The saved run, or `fresh` if there is none. Another run's file is refused, and kept."""
        if not os.path.exists(self._path):
            return fresh
        header, saved = _archive.read_archive(self._path)
        if header.get("kind") != "checkpoint" or not isinstance(header.get("identity"), dict):
            raise ValueError(f"{self._path} is not a checkpoint")
        if header.get("version") not in (1, _VERSION):
            raise ValueError(f"{self._path} is from a newer asx_jax; upgrade to resume")
        theirs, expected = _IF_ABSENT | header["identity"], _stored(fresh)
        ours = dict(self._identity)
        sample = ours.pop("sample")  # all that version 1 knew of the data
        ours |= {"data": sample} if header["version"] == 1 else {}
        changed = [name for name, value in ours.items() if theirs.get(name) != value]
        if not changed and _layout(saved) != _layout(expected):
            changed = ["optimizer"]
        if changed:
            raise ValueError(
                f"{self._path} is from a fit with a different {' and '.join(changed)}; "
                "repeat that fit, or choose another path"
            )
        arrays = jax.tree.unflatten(jax.tree.structure(fresh), [saved[name] for name in expected])
        return jax.tree.map(_as_leaf, arrays, fresh)


def resized(run: Run, like: Run) -> Run:
    """A run's padding is all zero, so cutting it off loses nothing."""
    return jax.tree.map(
        lambda x, y: x if np.shape(x) == np.shape(y) else resize(x, y.shape), run, like
    )


def _stored(run: Run) -> dict[str, np.ndarray]:
    """The leaves by name. Keys, bfloat16 and whatever else NumPy cannot name go as their bits."""

    def store(leaf: jax.Array) -> np.ndarray:
        array = to_host(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        is_plain = array.dtype.kind in "biuf" and array.dtype.isbuiltin == 1
        return array if is_plain else np.frombuffer(array.tobytes(), np.uint8)

    leaves = jax.tree.leaves_with_path(run)
    return {jax.tree_util.keystr(path, simple=True, separator="."): store(x) for path, x in leaves}


def _as_leaf(array: np.ndarray, like: jax.Array) -> jax.Array:
    if _is_key(like):
        return jax.random.wrap_key_data(jax.device_put(array), impl=jax.random.key_impl(like))
    return jax.device_put(array.view(like.dtype).reshape(like.shape))


def _is_key(leaf: jax.Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _layout(arrays: dict[str, np.ndarray]) -> dict[str, object]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
