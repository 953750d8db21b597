"""Saving a fitted result to one file, and loading it."""

import json
from typing import Any

import numpy as np

from asx_jax._archive import PathLike, as_refusal, read_archive, write_archive
from asx_jax._runtime import checks, to_device, to_host
from asx_jax.classifier import Classifier
from asx_jax.density import Density
from asx_jax.io._kinds import CLASSIFIER, DENSITY, MODEL, PRIOR, with_valid_probabilities
from asx_jax.io._schema import Array, assemble, leaves, oldest_version
from asx_jax.model import Model
from asx_jax.pose import Prior

VERSION = 3
KINDS = {"model": MODEL, "classifier": CLASSIFIER, "density": DENSITY, "pose prior": PRIOR}

Saved = Model | Classifier | Density | Prior


def save(path: PathLike, model: Saved) -> None:
    """Write a `Model`, a `Classifier`, a `Density` or a pose prior to one file.

    The file is an `.npz` without pickles, under exactly the name given. It takes the place of an
    older file only once it is whole. What `load` would refuse is refused here, and not written.

    Args:
        path: The file. Its folder must exist.
        model: What to save, with concrete arrays: call this outside `jit`.

    Example:
        >>> import tempfile
        >>> import asx_jax as asx
        >>> segment = asx.SimplexComplex.from_simplices(np.eye(2), [(0, 1)])
        >>> sphere = asx.fit_sphere(np.eye(2), "normalize")
        >>> model = asx.Model(sphere, segment, np.zeros(1, "f4"), np.zeros(1, "f4"), ("x", "y"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     asx.save(f"{folder}/segment.asx", model)
        ...     asx.load(f"{folder}/segment.asx").feature_names
        ('x', 'y')
    """
    kind = next((name for name, record in KINDS.items() if isinstance(model, record.type)), None)
    if kind is None:
        raise ValueError(
            "save takes a path and then a Model, a Classifier, a Density or a pose prior, "
            f"not {type(model).__name__}"
        )
    checks.refuse_traced("save needs values, so it cannot run under jit, vmap or grad", model)
    with as_refusal(f"this {kind} cannot be saved", ValueError):
        model = with_valid_probabilities(model) if isinstance(model, Prior) else model
        settings, arrays = {}, {}
        for name, field, value in leaves(KINDS[kind], model):
            if isinstance(field, Array):
                arrays[name] = to_host(value)
            else:
                settings[name] = json.loads(json.dumps(value, default=_plain))
        assemble(KINDS[kind], settings, arrays)
    version = oldest_version(KINDS[kind], model)
    write_archive(path, {"kind": kind, "version": version, "settings": settings}, arrays)


def load(path: PathLike) -> Saved:
    """Read the `Model`, `Classifier`, `Density` or pose prior that `save` wrote. No code runs.

    A float64 file needs JAX's x64 setting; without it, it is rounded to float32, with a warning.

    Raises:
        ValueError: If the file is cut short, damaged, a pickle, another program's or from a newer
            version of the format, or if its shapes, indices or values make no sound model.

    Example:
        >>> import tempfile
        >>> import asx_jax as asx
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     asx.save(f"{folder}/prior.asx", asx.pose.default_prior())
        ...     type(asx.load(f"{folder}/prior.asx")).__name__
        'Prior'
    """
    header, arrays = read_archive(path)
    kind, version, settings = (header.get(key) for key in ("kind", "version", "settings"))
    if kind == "checkpoint":
        raise ValueError(f"{path} is a checkpoint, not a model; repeat its fit to finish that")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has version {version} of the file format, and this asx_jax reads up to "
            f"version {VERSION}; upgrade asx_jax"
        )
    if not (type(version) is int and version > 0 and isinstance(settings, dict)):
        raise ValueError(f"{path} is not a valid asx_jax file: it has no version or no settings")
    if not (isinstance(kind, str) and kind in KINDS):
        raise ValueError(f"{path} holds a {kind!r:.40}, which this asx_jax does not know")
    computable = {name: _as_computable(array) for name, array in arrays.items()}
    with as_refusal(f"{path} is not a valid {kind}", ValueError):
        model = assemble(KINDS[kind], settings, computable)
    if any(computable[name].dtype != array.dtype for name, array in arrays.items()):
        checks.warn(
            f"{path} holds float64 and is rounded to float32; set jax_enable_x64 to keep it"
        )
    return to_device(model)


def _as_computable(array: np.ndarray) -> np.ndarray:
    return checks.as_float(array, "array") if array.dtype == np.float64 else array


def _plain(value: Any) -> Any:
    if not isinstance(value, np.generic | np.ndarray) or value.dtype.kind not in "biufU":
        raise ValueError(f"{value!r:.60} is neither a string nor a number")
    return value.tolist()
