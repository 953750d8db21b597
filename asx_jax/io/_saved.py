"""Saving a fitted result to one file, and loading it.

Each kind of result has a description of its fields, by which it is taken apart, checked and put
together. docs/file-format.md says the same in words. A change to one that an older reader would
misread needs a new `VERSION`.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Iterator, Mapping
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from asx_jax._archive import PathLike, as_refusal, read_archive, write_archive
from asx_jax._runtime import checks, to_device, to_host
from asx_jax.classifier import Classifier
from asx_jax.complex import SimplexComplex
from asx_jax.density import Density, check_density
from asx_jax.model import Model, SpreadCorrection
from asx_jax.pose import Prior, Skeleton, check_prior
from asx_jax.sphere import KINDS, SphereMap, point_width

VERSION = 4
# The kinds and fields that came after version 1. Such a field may be None, which is left out of a
# file, so an older file gives None. A file states the oldest version that can hold it.
_ADDED = {"column_scale": 2, "correction": 2, "skeleton": 2, "density": 3, "spread": 4, "limits": 4}

# For each kind of array, NumPy's codes of the dtypes that it may have, and those in words.
_DTYPES = {
    "float": ("fd", "float32 or float64"),
    "int": (np.typecodes["AllInteger"], "integers"),
    "bool": ("?", "booleans"),
}

Saved = Model | Classifier | Density | Prior


class Array(NamedTuple):
    """An array field. Axes that share a letter must have the same size throughout a file."""

    kind: str  # "float", "int" or "bool"
    axes: str
    sign: str | None = None  # "positive" or "zero or more"

    def checked(self, array: np.ndarray, name: str, sizes: dict[str, int]) -> np.ndarray:
        """`array`, if it is sound. `sizes` holds the axes met so far, and gains the new ones."""
        shape, dtype, ndim = array.shape, array.dtype, len(self.axes)
        _require(array.ndim == ndim, f"{name} must have {ndim} axes, not the shape {shape}")
        _require(array.size, f"{name} is empty")
        wanted = tuple(map(sizes.setdefault, self.axes, shape))
        _require(shape == wanted, f"{name} has the shape {shape}, but the rest calls for {wanted}")
        allowed, in_words = _DTYPES[self.kind]
        _require(dtype.char in allowed, f"{name} must hold {in_words}, not {dtype}")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} has NaN, infinity or a value too large for {dtype}")
        if self.sign and (array.min() < 0 or (self.sign == "positive" and not array.all())):
            raise ValueError(f"{name} must be {self.sign}, but has {array.min()}")
        if self.kind == "int" and array.max() >= 2**31:
            raise ValueError(f"{name} has the index {array.max()}, which is out of range")
        return array.astype(np.int32) if self.kind == "int" else array


class Setting(NamedTuple):
    """A static field, kept as JSON, in which a tuple is a list."""

    is_valid: Callable[[Any], bool]
    expected: str  # what a valid one is, for messages


class Record:
    """A dataclass. `check` raises a ValueError if its fields, each sound alone, disagree."""

    def __init__(self, type: type, check: Callable[[Any], None] = lambda _: None, **fields: Any):
        self.type, self.check, self.fields = type, check, fields


def _require(condition: Any, cause: str) -> None:
    if not condition:
        raise ValueError(cause)


def _leaves(record: Record, value: Any, prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The name, such as "complex/bases", description and value of each array and setting."""
    if not isinstance(value, record.type):
        raise ValueError(f"{prefix[:-1]} is {type(value).__name__}, not {record.type.__name__}")
    for name in (field.name for field in dataclasses.fields(record.type)):
        field, part = record.fields[name], getattr(value, name)
        if part is None and name in _ADDED:
            continue
        if isinstance(field, Record):
            yield from _leaves(field, part, f"{prefix}{name}/")
        else:
            yield prefix + name, field, part


def _assemble(record: Record, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Any:
    """The checked result, with NumPy leaves."""
    sizes: dict[str, int] = {}

    def build(field: Array | Setting | Record, name: str) -> Any:
        is_saved = any(f"{key}/".startswith(f"{name}/") for key in (*settings, *arrays))
        if not is_saved and name.rpartition("/")[2] in _ADDED:
            return None
        if isinstance(field, Record):
            parts = {k: build(part, f"{name}/{k}".lstrip("/")) for k, part in field.fields.items()}
            field.check(value := field.type(**parts))
            return value
        _require(name in (arrays if isinstance(field, Array) else settings), f"{name} is missing")
        if isinstance(field, Array):
            return field.checked(arrays[name], name, sizes)
        if not field.is_valid(value := settings[name]):
            raise ValueError(f"{name} cannot be {value!r:.60}: it must be {field.expected}")
        return tuple(value) if isinstance(value, list) else value

    return build(record, "")


def _is_list_of(value: Any, *types: type) -> bool:
    return isinstance(value, list) and all(type(each) in types for each in value)


def _are_labels(value: Any) -> bool:
    are_numbers = _is_list_of(value, bool, int, float) and all(abs(x) < math.inf for x in value)
    return (are_numbers or _is_list_of(value, str)) and len(set(value)) == len(value)


_TEXTS = Setting(lambda x: _is_list_of(x, str), "a list of strings")
_NAMES = Setting(lambda x: x is None or _is_list_of(x, str), "a list of strings")
_LABELS = Setting(_are_labels, "a list of only strings, or only finite numbers, with none repeated")
_PARENTS = Setting(lambda x: _is_list_of(x, int, NoneType), "a list of integers, or null for roots")


def _check_complex(complex: Any) -> None:
    num_bases, mask = complex.bases.shape[-2], complex.mask
    largest = complex.vertices.max()
    _require(largest < num_bases, f"the vertex {largest} is out of range for {num_bases} bases")
    _require(mask.any(axis=(-2, -1)).all(), "a complex has no simplices")
    _require((mask[..., :-1] >= mask[..., 1:]).all(), "a spare slot comes before a vertex")
    rising = np.diff(complex.vertices) > 0
    _require(rising[mask[..., 1:]].all(), "a simplex's vertices are repeated or out of order")
    _require(complex.concentration[mask].all(), "a vertex has a concentration of 0")
    shares = complex.probability * mask[..., 0]
    _require(shares.any(axis=-1).all(), "no simplex of a complex has any probability")


def _check_columns(sphere: SphereMap, bases: Any, names: tuple[str, ...] | None) -> None:
    width, columns = bases.shape[-1], len(sphere.center)
    mismatch = f"bases of {width} numbers do not fit a {sphere.kind!r} map of {columns} columns"
    _require(width == point_width(sphere.kind, columns), mismatch)
    _require(names is None or len(names) == columns, f"feature_names must name {columns} columns")


def _check_classifier(classifier: Classifier) -> None:
    bases = classifier.complexes.bases
    _check_columns(classifier.sphere, bases, classifier.feature_names)
    _require(len(classifier.labels) == len(bases), f"labels must name {len(bases)} classes")
    remainder = len(classifier.sphere.center) % (classifier.snippet_length or 1)
    _require(remainder == 0, "snippet_length does not divide the number of columns")


def _check_prior(prior: Prior) -> None:
    sphere = prior.model.sphere
    is_poses = len(sphere.center) % 3 == 0 and sphere.kind != "stereographic"
    _require(is_poses, "its model must have 3 columns a joint, and no stereographic map")
    check_prior(prior)


def _with_valid_probabilities(prior: Prior) -> Prior:
    """The same prior, with a model that is valid even if an optimiser made an entry negative."""
    check_prior(prior)
    entries = to_host(prior.model.complex.probability)
    if not (entries < 0).any():
        return prior
    shares = abs(entries) / abs(entries).sum()
    complex = dataclasses.replace(prior.model.complex, probability=shares)
    return prior.replace(model=dataclasses.replace(prior.model, complex=complex))


def _complex(leading: str) -> Record:
    return Record(
        SimplexComplex,
        _check_complex,
        bases=Array("float", leading + "pe"),
        vertices=Array("int", leading + "Tk", "zero or more"),
        mask=Array("bool", leading + "Tk"),
        probability=Array("float", leading + "T", "zero or more"),
        concentration=Array("float", leading + "Tk", "zero or more"),
    )


_SPHERE = Record(
    SphereMap,
    center=Array("float", "d"),
    scale=Array("float", "", "positive"),
    kind=Setting(lambda x: x in KINDS, f"one of {', '.join(KINDS)}"),
    column_scale=Array("float", "d", "positive"),
)
_CORRECTION = Record(  # on axes of its own, since a model's complex may have been replaced
    SpreadCorrection,
    basis_length=Array("float", "b", "positive"),
    log_shift=Array("float", "s"),
    std_ratio=Array("float", "s", "zero or more"),
    column_gain=Array("float", "c", "zero or more"),
    column_mean=Array("float", "c"),
)
_MODEL = Record(
    Model,
    lambda model: _check_columns(model.sphere, model.complex.bases, model.feature_names),
    sphere=_SPHERE,
    complex=_complex(""),
    log_length_mean=Array("float", "T"),
    log_length_std=Array("float", "T", "zero or more"),
    feature_names=_NAMES,
    correction=_CORRECTION,
)
_CLASSIFIER = Record(
    Classifier,
    _check_classifier,
    sphere=_SPHERE,
    complexes=_complex("CR"),
    labels=_LABELS,
    snippet_length=Setting(lambda x: x is None or (type(x) is int and x > 0), "a positive integer"),
    feature_names=_NAMES,
)
_DENSITY = Record(
    Density,
    check_density,
    model=_MODEL,
    center=Array("float", "d"),
    scale=Array("float", "d", "positive"),
    logits=Array("float", "T"),
    mean=Array("float", "Td"),
    factor=Array("float", "Trd"),
    shared=Array("float", "dd"),
    temperature=Array("float", "", "positive"),
    smoothing=Array("float", "m", "zero or more"),
    reach=Array("float", "", "positive"),
    spread=Array("float", "d", "positive"),
    limits=Array("float", "ld"),
)
_PRIOR = Record(
    Prior,
    _check_prior,
    model=_MODEL,
    scale=Array("float", "", "positive"),
    reach=Array("float", "", "positive"),
    mean=Array("float", "Tm"),
    factor=Array("float", "Tmm"),
    temperature=Array("float", "", "positive"),
    skeleton=Record(Skeleton, names=_TEXTS, parents=_PARENTS),
)
_RECORDS = {"model": _MODEL, "classifier": _CLASSIFIER, "density": _DENSITY, "pose prior": _PRIOR}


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
    kind = next((name for name, record in _RECORDS.items() if isinstance(model, record.type)), None)
    if kind is None:
        raise ValueError(
            "save takes a path and then a Model, a Classifier, a Density or a pose prior, "
            f"not {type(model).__name__}"
        )
    checks.refuse_traced("save needs values, so it cannot run under jit, vmap or grad", model)
    with as_refusal(f"this {kind} cannot be saved", ValueError):
        model = _with_valid_probabilities(model) if isinstance(model, Prior) else model
        settings, arrays = {}, {}
        for name, field, value in _leaves(_RECORDS[kind], model):
            if isinstance(field, Array):
                arrays[name] = to_host(value)
            else:
                settings[name] = json.loads(json.dumps(value, default=_plain))
        _assemble(_RECORDS[kind], settings, arrays)
    version = max(_ADDED.get(part, 1) for part in "/".join([kind, *settings, *arrays]).split("/"))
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
    if not (isinstance(kind, str) and kind in _RECORDS):
        raise ValueError(f"{path} holds a {kind!r:.40}, which this asx_jax does not know")
    wide = [name for name, array in arrays.items() if array.dtype == np.float64]
    arrays |= {name: checks.as_float(arrays[name], name) for name in wide}
    with as_refusal(f"{path} is not a valid {kind}", ValueError):
        model = _assemble(_RECORDS[kind], settings, arrays)
    if any(arrays[name].dtype != np.float64 for name in wide):
        advice = "set jax_enable_x64 to keep it"
        checks.warn(f"{path} holds float64 and is rounded to float32; {advice}")
    return to_device(model)


def _plain(value: Any) -> Any:
    if not isinstance(value, np.generic | np.ndarray) or value.dtype.kind not in "biufU":
        raise ValueError(f"{value!r:.60} is neither a string nor a number")
    return value.tolist()
