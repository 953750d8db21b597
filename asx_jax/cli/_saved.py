"""`asx-jax info`, `bases`, `sample` and `project`: what a saved file gives, as facts or rows."""

import collections
import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import asx_jax as asx
from asx_jax._archive import read_archive
from asx_jax._limits import format_size
from asx_jax._text.cells import to_text, to_texts
from asx_jax.cli._describe import describe
from asx_jax.cli._input import for_rows, loaded, read_samples
from asx_jax.cli._messages import Facts, counted, note, print_facts, report
from asx_jax.cli._output import TABLES, Field, check_output, write_fields
from asx_jax.cli._tables._samples import Samples

_BATCH_VALUES = 2**22
_FORMATS = (*TABLES, ".npy", ".npz")


def run_info(args: Namespace) -> None:
    header, arrays = read_archive(args.model)
    if header.get("kind") == "checkpoint":
        facts = _checkpoint(args.model, header, arrays)
    else:
        with loaded(args.model) as fitted:
            facts = describe(fitted)
    size = format_size(args.model.stat().st_size)
    print_facts(facts | {"file": f"{size}, format version {header.get('version')!r:.20}"})


def _checkpoint(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> Facts:
    try:
        # With several starts, each array has an axis for them first.
        step, converged = int(arrays["state.step"].max()), bool(arrays["converged"].all())
        *_, num_bases, _ = arrays["state.bases"].shape
        settings = {name: x for name, x in header["identity"].items() if name != "data"}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is a checkpoint that this asx_jax cannot read") from None
    return {
        "kind": "checkpoint",
        "bases": f"{num_bases:,}",
        "steps": f"{step:,}" + ", converged" * converged,
        "settings": repr(settings),
    }


def run_bases(args: Namespace) -> None:
    check_output(args.output, args.model, suffixes=_FORMATS)
    with loaded(args.model) as saved:
        if isinstance(fitted := for_rows(saved), asx.Model):
            classes, bases = [], np.asarray(asx.data_complex(fitted).bases)
        else:
            bases = _of_classes(fitted)
            classes = [Field("class", np.repeat(fitted.labels, len(bases) // len(fitted.labels)))]
    numbered = [f"feature_{j + 1}" for j in range(bases.shape[1])] if classes else None
    fields = [*classes, Field("bases", bases, fitted.feature_names or numbered)]
    write_fields(args.output, [fields], len(bases))
    if args.output is not None:
        print(f"{args.output}: {len(bases):,} {'basis' if len(bases) == 1 else 'bases'}")


def _of_classes(classifier: asx.Classifier) -> np.ndarray:
    """Every class's bases (C * E * p, d), moved out to the sphere and mapped back."""
    sphere, bases = classifier.sphere, np.asarray(classifier.complexes.bases)
    bases = bases.reshape(-1, bases.shape[-1])
    length = np.linalg.norm(bases, axis=1, keepdims=True)
    if sphere.kind != "stereographic":
        note(
            f"a classifier with --sphere {sphere.kind} keeps no lengths, so these are directions "
            "from its centre; --sphere stereographic gives bases in the data's units"
        )
        sphere = dataclasses.replace(sphere, center=sphere.center * 0)
    return np.asarray(asx.from_sphere(sphere, bases / np.where(length > 0, length, 1)))


def run_sample(args: Namespace) -> None:
    check_output(args.output, args.model, suffixes=_FORMATS, num_rows=args.rows)
    with loaded(args.model) as fitted:
        if not isinstance(model := for_rows(fitted), asx.Model):
            raise ValueError(f"{args.model} is a classifier; sample needs a model")
        batches = _draw(jax.random.key(args.seed), model, args.rows)
        fields = ([Field("samples", rows, model.feature_names)] for rows in batches)
        write_fields(args.output, fields, args.rows)
    if args.output is not None:
        print(f"{args.output}: {counted(args.rows, 'row')}")


def _draw(key: jax.Array, model: asx.Model, count: int) -> Iterator[np.ndarray]:
    """`count` rows in batches of one shape. If one batch will do, it is `asx.sample`'s own."""
    size = min(count, max(1, _BATCH_VALUES // max(model.complex.bases.shape)))
    for index, start in enumerate(range(0, count, size)):
        rows = asx.sample(jax.random.fold_in(key, index) if index else key, model, size)
        yield np.asarray(rows)[: count - start]


def run_project(args: Namespace) -> None:
    """Write each row's place on a model, or its class."""
    check_output(args.output, args.model, args.file, suffixes=(*TABLES, ".npz"))
    tally: dict[str, float] = collections.defaultdict(float)
    with loaded(args.model) as fitted:
        if isinstance(fitted, asx.Classifier):
            _check_classifier(args, fitted)
        write_fields(args.output, _batches(args, for_rows(fitted), tally))
    if tally["inexact"]:
        note(f"the solver stopped short of the optimum on {counted(int(tally['inexact']), 'row')}")
    summary = counted(int(tally["rows"]), "row")
    if "squares" in tally:
        summary += f", root mean square error {np.sqrt(tally['squares'] / tally['rows']):.4g}"
    if "right" in tally:
        summary += f", accuracy {tally['right'] / tally['rows']:.1%}"
    report(args.output, summary)


def _check_classifier(args: Namespace, classifier: asx.Classifier) -> None:
    if classifier.snippet_length is not None:
        raise ValueError(f"{args.model} is for sequences; use it with asx_jax.classify_sequences")
    if args.reconstruct or args.basis_weights:
        flag = "--reconstruct" if args.reconstruct else "--basis-weights"
        raise ValueError(f"{flag} needs a model, and {args.model} is a classifier")


def _batches(
    args: Namespace, fitted: asx.Model | asx.Classifier, tally: dict[str, float]
) -> Iterator[list[Field]]:
    """The output's fields, batch by batch, adding to the sums in `tally` on the way."""

    def admit(samples: Samples) -> None:
        check_output(args.output, num_rows=len(samples.source))

    for samples in read_samples(args, fitted, admit):
        for indices, rows in samples.batches():
            fields = [Field(name, values[indices]) for name, values in samples.ids.items()]
            places = np.array([samples.table.rows[index] for index in indices])
            fields.append(Field("column" if samples.table.transposed else "row", places))
            labels = None if samples.labels is None else to_texts(samples.labels[indices])
            if labels is not None:
                fields.append(Field("label", labels))
            tally["rows"] += len(rows)
            if isinstance(fitted, asx.Model):
                yield fields + _place(args, fitted, rows, tally)
            else:
                yield fields + _predict(fitted, rows, labels, tally)


def _place(
    args: Namespace, model: asx.Model, rows: np.ndarray, tally: dict[str, float]
) -> list[Field]:
    code = asx.encode(model, rows)
    code, decoded, complex = jax.device_get((code, asx.decode(model, code), model.complex))
    error = np.linalg.norm(decoded - rows.astype(np.float64), axis=1)
    tally["squares"] += error @ error
    tally["inexact"] += np.count_nonzero(code.status)
    vertices = np.ma.array(complex.vertices[code.simplex], mask=~complex.mask[code.simplex])
    slots = range(1, vertices.shape[1] + 1)
    fields = [
        Field("simplex", code.simplex),
        Field("error", error.astype(rows.dtype)),
        Field("length", code.length),
        Field("vertices", vertices, [f"vertex_{slot}" for slot in slots]),
        Field("weights", code.weights, [f"weight_{slot}" for slot in slots]),
    ]
    if args.basis_weights:
        weights = np.asarray(asx.basis_weights(model, rows))
        headings = [f"basis_{index}" for index in range(weights.shape[1])]
        fields.append(Field("basis_weights", weights, headings))
    if args.reconstruct:
        names = model.feature_names or range(1, rows.shape[1] + 1)
        fields.append(Field("reconstructed", decoded, [f"reconstructed_{x}" for x in names]))
    return fields


def _predict(
    classifier: asx.Classifier, rows: np.ndarray, labels: np.ndarray | None, tally: dict[str, float]
) -> list[Field]:
    distances = jax.device_get(asx.class_distances(classifier, rows))
    prediction = np.asarray(classifier.labels)[distances.sq_distance.argmin(axis=1)]
    tally["inexact"] += np.count_nonzero(distances.status)
    if labels is not None:
        tally["right"] += np.count_nonzero(to_texts(prediction) == labels)
    headings = [f"sq_distance_{to_text(label)}" for label in classifier.labels]
    return [Field("prediction", prediction), Field("sq_distance", distances.sq_distance, headings)]
