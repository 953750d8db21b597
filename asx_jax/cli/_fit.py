"""`asx-jax fit`: from a table to a saved model or classifier."""

import contextlib
import dataclasses
import functools
import itertools
import math
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import asx_jax as asx
from asx_jax.cli._describe import describe, print_facts, reconstruction_error
from asx_jax.cli._input import read_samples
from asx_jax.cli._memory import check_memory
from asx_jax.cli._messages import counted, note
from asx_jax.cli._output import check_output
from asx_jax.cli._tables import Samples
from asx_jax.model import sample_size

_PRUNING = ("max_simplices", "simplex_penalty", "dimension_penalty")
_SHARED = ("radius", "batch_size", "max_steps", "tolerance", *_PRUNING)
_MODEL_ONLY = ("max_rows", "checkpoint")
_CLASSIFIER_ONLY = ("whole_hull", "ensemble_size")
_MOST_DEFAULT_BASES = 100
_REPORTED_ROWS = 2048
# Fitted to the peak memory on 60,000 rows of 51 and of 1,000 columns, and rounded up.
_WORKING_COPIES, _WORKING_BYTES_PER_ROW = 5, 4096


def run(args: Namespace) -> None:
    _check_flags(args)
    check_output(args.output, args.file, args.checkpoint)
    check_output(args.checkpoint, args.file)
    started = time.monotonic()
    dtype = np.dtype(np.float64 if args.float64 else np.float32)
    with jax.enable_x64(args.float64):
        try:
            pieces = read_samples(args, dtype, functools.partial(_admit, args))
            fitted, facts = (_fit_model if args.label is None else _fit_classifier)(args, pieces)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(_how_to_resume(args)) from None
    facts["saved"] = f"{args.output}, after {time.monotonic() - started:.1f} s"
    print_facts(describe(fitted) | facts)


def _fit_model(args: Namespace, pieces: Iterator[Samples]) -> tuple[Any, dict[str, str]]:
    first = next(pieces)
    with _all_rows(args, first, pieces) as rows:
        num_rows, width = rows.shape
        if num_rows > (sampled := args.max_rows or sample_size(width)):
            note(
                f"bases and simplices are learned on a sample of {sampled:,} rows (see "
                f"--max-rows), and their coefficients on all {num_rows:,}"
            )
        if width <= 3 and args.sphere == "center":
            note("center keeps only directions; to follow a shape, pass --sphere stereographic")
        if args.checkpoint is not None and args.checkpoint.exists():
            note(f"resuming from {args.checkpoint}")
        num_bases, options = _num_bases(args, num_rows), _options(args, _MODEL_ONLY)
        data = rows.__iter__ if isinstance(rows, Samples) else rows
        model = asx.fit(jax.random.key(args.seed), data, num_bases, args.sphere, **options)
        model = dataclasses.replace(model, feature_names=first.names)
        asx.save(args.output, model)
        if len(model.complex.bases) < num_bases:
            note(f"the data has too few distinct points for {num_bases:,} bases")
        some = _some(rows)
    error = f"{reconstruction_error(model, some)}, on {_which_rows(len(some), num_rows)}"
    return model, {"rows": f"{num_rows:,}", "error": error}


def _fit_classifier(args: Namespace, pieces: Iterator[Samples]) -> tuple[Any, dict[str, str]]:
    (samples,) = pieces
    rows, labels = samples.gathered(), np.asarray(samples.labels)[samples.complete]
    classes = np.unique(labels)
    if len(classes) < 2 or (len(rows) >= 20 and 2 * len(classes) > len(rows)):
        raise ValueError(
            f"{args.file}: --label {args.label} has {counted(len(classes), 'distinct value')} in "
            f"{counted(len(rows), 'row')}, so it does not hold classes"
        )
    if classes.dtype.kind == "f" and not (classes % 1).any():
        labels = labels.astype(np.int64)  # only the gaps that were left out made them floats
    classifier = asx.fit_classifier(
        jax.random.key(args.seed),
        rows,
        labels,
        _num_bases(args, len(rows) / len(classes)),
        args.sphere,
        **_options(args, _CLASSIFIER_ONLY),
    )
    classifier = dataclasses.replace(classifier, feature_names=samples.names)
    asx.save(args.output, classifier)
    some, truth = _some(rows), _some(labels)
    right = np.mean(asx.classify(classifier, some) == truth)
    accuracy = f"{right:.1%} on {_which_rows(len(some), len(rows))}"
    return classifier, {"rows": f"{len(rows):,}", "accuracy": accuracy}


def _check_flags(args: Namespace) -> None:
    def refuse(names: tuple[str, ...], reason: str) -> None:
        for name in _given(args, names):
            raise ValueError(f"--{name.replace('_', '-')} {reason}")

    if args.label is None:
        refuse(_CLASSIFIER_ONLY, "is for a classifier; name its classes with --label")
    else:
        refuse((*_MODEL_ONLY, "stream"), "does not go with --label: classes train in one piece")
    if args.no_prune or args.whole_hull:
        refuse(_PRUNING, "is for pruning, which --no-prune and --whole-hull turn off")


def _given(args: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    values = {name: getattr(args, name) for name in names}
    return {name: x for name, x in values.items() if x is not None and x is not False}


def _options(args: Namespace, own: tuple[str, ...]) -> dict[str, Any]:
    return {"prune": not args.no_prune, **_given(args, _SHARED + own)}


def _num_bases(args: Namespace, num_rows: float) -> int:
    return args.bases or min(_MOST_DEFAULT_BASES, math.ceil(math.sqrt(num_rows)))


def _admit(args: Namespace, samples: Samples) -> None:
    """Refuse samples that seem to lie the other way, or that memory cannot hold."""
    num_rows, width = len(samples.source), len(samples.features)
    size = f"{counted(num_rows, 'row')} of {counted(width, 'feature')}"
    if width > num_rows and not (args.samples_in or args.label or args.stream):
        if width >= 4 * num_rows:
            raise ValueError(
                f"it has only {size}, so its samples could lie either way; "
                "pass --samples-in rows or --samples-in columns"
            )
        note(f"read as {size}; if the samples are in columns, pass --samples-in columns")

    item, job = samples.dtype.itemsize, f"fitting {size}"
    held = num_rows if args.label else min(num_rows, args.max_rows or sample_size(width))
    num_bases = min(held, _num_bases(args, num_rows))
    working = _WORKING_COPIES * (held * width + num_bases**2) * item + _WORKING_BYTES_PER_ROW * held
    if args.label is not None:
        advice = "a classifier holds all its rows, so use fewer; --stream works without --label"
        check_memory(working + num_rows * width * item, job, advice)
    elif args.stream:
        check_memory(working, job, "lower --max-rows or --bases")
    else:
        advice = "pass --stream to read it in pieces, and lower --max-rows or --bases if need be"
        check_memory(working + num_rows * width * item, job, advice)


@contextlib.contextmanager
def _all_rows(args: Namespace, first: Samples, rest: Iterator[Samples]) -> Iterator[Any]:
    """The rows in memory, or with --stream as something that can be read again from the disk."""
    if not args.stream:
        yield first.gathered()
    elif (second := next(rest, None)) is None:
        yield first
    else:
        # Text is parsed once. The copy goes beside the model, as /tmp is often in memory.
        with tempfile.TemporaryFile(dir=args.output.resolve().parent) as file:
            for piece in itertools.chain([first, second], rest):
                file.writelines(batch.tobytes() for batch in piece)
            file.flush()
            yield np.memmap(file, first.dtype, "r").reshape(-1, len(first.features))


def _some(rows: Any) -> np.ndarray:
    """A few rows, evenly spaced through an array or a mapped file's samples."""
    step = math.ceil(rows.shape[0] / _REPORTED_ROWS)
    if isinstance(rows, Samples):
        return rows.values(np.flatnonzero(rows.complete)[::step])
    return np.array(rows[::step])


def _which_rows(some: int, total: int) -> str:
    return "the training rows" if some == total else f"{some:,} of the training rows"


def _how_to_resume(args: Namespace) -> str:
    if args.checkpoint is not None and args.checkpoint.exists():
        return f"run the same command again to resume from {args.checkpoint}"
    if args.checkpoint is None and args.label is None:
        return "with --checkpoint FILE, a fit can be resumed"
    return "training had saved nothing yet"
