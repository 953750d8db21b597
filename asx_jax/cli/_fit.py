"""`asx-jax fit`, from a table to a saved model or classifier."""

import contextlib
import dataclasses
import functools
import itertools
import math
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import asx_jax as asx
from asx_jax._archive import writing_to
from asx_jax._limits import check_memory
from asx_jax.cli._describe import Rows, describe, held_out, model_facts, training_accuracy
from asx_jax.cli._input import Places, file_title, read_samples, save_domains, with_gaps
from asx_jax.cli._messages import Facts, counted, note, print_facts
from asx_jax.cli._output import PICTURES, check_output, try_picture
from asx_jax.cli._tables._samples import Samples
from asx_jax.model import PRUNING, sample_size

_TRAINING = ("num_starts", "batch_size", "max_steps", "tolerance")
_SHARED = ("num_bases", "sphere", "standardize", "radius", *_TRAINING, *PRUNING)
_MODEL_ONLY = ("max_rows", "checkpoint", "nonnegative", "keep_outliers")
_CLASSIFIER_ONLY = ("whole_hull", "ensemble_size")
_MOST_DEFAULT_BASES = 100
# Fitted to the peak memory on 60,000 rows of 51 and of 1,000 columns, and rounded up.
_WORKING_COPIES, _WORKING_BYTES_PER_ROW = 5, 4096


def run(args: Namespace) -> None:
    _check_flags(args)
    if args.tune and args.label is None:
        args.curve = args.curve or args.output.with_name(f"{args.output.stem}-tuning.png")
        check_output(args.curve, args.file, args.output, args.checkpoint, suffixes=PICTURES)
    check_output(args.output, args.file, args.checkpoint)
    check_output(args.checkpoint, args.file)
    started = time.monotonic()
    with jax.enable_x64(args.float64):
        try:
            admit = functools.partial(_admit, args)
            pieces = read_samples(args, None, admit)
            places = Places(first := next(pieces))
            pieces = itertools.chain([first], map(places.add, pieces))
            with places.advising():
                fit = _fit_density if args.fill_gaps else _fit_model
                facts = (fit if args.label is None else _fit_classifier)(args, pieces, places)
        except KeyboardInterrupt as interrupt:
            raise KeyboardInterrupt(*interrupt.args or [_how_to_resume(args)]) from None
    print_facts(facts | {"saved": f"{args.output}, after {time.monotonic() - started:.1f} s"})


def _fit_model(args: Namespace, pieces: Iterator[Samples], places: Places) -> Facts:
    key, first = jax.random.key(args.seed), next(pieces)
    with _all_rows(args, first, pieces) as rows:
        num_rows, width = rows.shape
        if num_rows > (sampled := args.max_rows or sample_size(width)):
            note(
                f"bases and simplices are learned on a sample of {sampled:,} rows (see "
                f"--max-rows), and their coefficients on all {num_rows:,}"
            )
        if width == 3 and args.sphere is None:  # of fewer columns, the library warns
            note("center keeps only directions; to follow a shape, pass --sphere stereographic")
        if args.checkpoint is not None and args.checkpoint.exists():
            note(f"resuming from {args.checkpoint}")
        options, tuned = _options(args, num_rows, _MODEL_ONLY), Facts()
        data = rows.__iter__ if isinstance(rows, Samples) else rows
        if args.tune:
            options["num_bases"], tuned = _choose_bases(args, data, options)
        fit: Callable[..., asx.Model] = functools.partial(asx.fit, key, **options)
        model = dataclasses.replace(fit(data), feature_names=first.names)
        if len(model.complex.bases) < options["num_bases"]:
            note(f"the data has too few distinct points for {options['num_bases']:,} bases")
        with _saved(args, model):
            facts = {"rows": f"{num_rows:,}"} | model_facts(model, rows, places.column)
            if not args.no_held_out:
                again = functools.partial(fit, checkpoint=None)
                facts["held out"] = held_out(again, rows, args.seed)
    return tuned | describe(model) | facts


def _fit_density(args: Namespace, pieces: Iterator[Samples], _: Places) -> Facts:
    (samples,) = pieces
    rows = with_gaps(samples)
    options = _options(args, len(rows), _MODEL_ONLY)
    density = asx.fit_density(jax.random.key(args.seed), rows, **options)
    model = dataclasses.replace(density.model, feature_names=samples.names)
    density, gaps = dataclasses.replace(density, model=model), np.isnan(rows)
    asx.save(args.output, density)
    save_domains(args.output, rows)
    incomplete = f"{gaps.any(axis=1).sum():,} incomplete, with {counted(int(gaps.sum()), 'gap')}"
    return describe(density) | {"rows": f"{len(rows):,} ({incomplete})"}


def _fit_classifier(args: Namespace, pieces: Iterator[Samples], _: Places) -> Facts:
    (samples,) = pieces
    rows, labels = samples.gathered(), np.asarray(samples.labels)[samples.complete]
    classes = np.unique(labels)
    if len(classes) < 2 or (len(rows) >= 20 and 2 * len(classes) > len(rows)):
        raise ValueError(
            f"{file_title(args.file)}: --label {args.label} has "
            f"{counted(len(classes), 'distinct value')} in {counted(len(rows), 'row')}, so it "
            "does not hold classes"
        )
    if classes.dtype.kind == "f" and not (classes % 1).any():
        labels = labels.astype(np.int64)  # only the gaps that were left out made them floats
    key, facts = jax.random.key(args.seed), {"rows": f"{len(rows):,}"}
    options = _options(args, len(rows) / len(classes), _CLASSIFIER_ONLY)
    if args.tune:
        options, tuned = _tuned(args, key, rows, labels)
        facts |= tuned
    fit: Callable[..., asx.Classifier] = functools.partial(asx.fit_classifier, key, **options)
    classifier = dataclasses.replace(fit(rows, labels), feature_names=samples.names)
    with _saved(args, classifier):
        facts["accuracy"] = training_accuracy(classifier, rows, labels)
        if not (args.no_held_out or args.tune):
            facts["held out"] = held_out(fit, rows, args.seed, labels)
    return describe(classifier) | facts


def _tuned(
    args: Namespace, key: jax.Array, rows: np.ndarray, labels: np.ndarray
) -> tuple[dict[str, Any], Facts]:
    """The best settings among those that no flag has fixed, and what to say about them."""
    fixed = _given(args, _SHARED + _CLASSIFIER_ONLY)
    if args.no_prune or _given(args, PRUNING):
        fixed |= {"prune": not args.no_prune, "whole_hull": args.whole_hull}
    settings, scores = asx.tune_classifier(key, rows, labels, **fixed)
    best, shown = scores[0], {"no_prune": args.no_prune} | settings | {"prune": False}
    flags = (
        _as_flag(name) + f" {x}" * (x is not True) for name, x in shown.items() if x is not False
    )
    accuracy = f"{best['accuracy']:.1%}, with a standard error of {best['standard_error']:.1%}"
    return settings, {
        "tuned": " ".join(flags),
        "held out": f"{accuracy}, by cross-validation; the best of {len(scores)}, so a little high",
    }


@contextlib.contextmanager
def _saved(args: Namespace, fitted: asx.Model | asx.Classifier) -> Iterator[None]:
    """Save the result before it is measured, so that Ctrl-C then loses nothing."""
    asx.save(args.output, fitted)
    try:
        yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"{args.output} is saved and whole") from None


def _check_flags(args: Namespace) -> None:
    def refuse(names: tuple[str, ...], reason: str) -> None:
        for name in _given(args, names):
            raise ValueError(f"{_as_flag(name)} {reason}")

    if args.fill_gaps:
        refuse(("label", "tune", "stream"), "does not go with --fill-gaps")
    if args.label is None:
        refuse(_CLASSIFIER_ONLY, "is for a classifier; name its classes with --label")
    else:
        refuse((*_MODEL_ONLY, "stream"), "does not go with --label")
    if args.sphere != "normalize":
        refuse(("nonnegative",), "needs --sphere normalize, the map that subtracts no mean")
    if not args.tune or args.label is not None:
        refuse(("curve",), "is for --tune without --label")
    if args.no_prune or args.whole_hull:
        refuse(PRUNING, "is for pruning, which --no-prune and --whole-hull turn off")


def _as_flag(keyword: str) -> str:
    """The flag for a keyword of `fit` or `fit_classifier`."""
    return "--" + keyword.removeprefix("num_").replace("_", "-")


def _given(args: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    values = {name: getattr(args, name) for name in names}
    return {name: x for name, x in values.items() if x is not None and x is not False}


def _options(args: Namespace, num_rows: float, own: tuple[str, ...]) -> dict[str, Any]:
    always = {"num_bases": _num_bases(args, num_rows), "prune": not args.no_prune}
    return always | _given(args, _SHARED + own)


def _num_bases(args: Namespace, num_rows: float) -> int:
    return args.num_bases or min(_MOST_DEFAULT_BASES, math.ceil(math.sqrt(num_rows)))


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
    elif args.stream or args.fill_gaps:  # the latter cannot stream
        advice = "lower --max-rows or --bases"
    else:
        advice = "pass --stream to read it in pieces, and lower --max-rows or --bases if need be"
    check_memory(working + (0 if args.stream else num_rows * width * item), job, advice)


@contextlib.contextmanager
def _all_rows(args: Namespace, first: Samples, rest: Iterator[Samples]) -> Iterator[Rows]:
    """The rows in memory, or with --stream as something that can be read again from the disk."""
    if not args.stream:
        yield first.gathered()
    elif (second := next(rest, None)) is None:
        yield first
    else:
        # Text is parsed once. The copy goes beside the model, as /tmp is often in memory.
        folder = args.output.resolve().parent
        with writing_to(folder), tempfile.TemporaryFile(dir=folder) as file:
            for piece in itertools.chain([first, second], rest):
                file.writelines(batch.tobytes() for batch in piece)
            file.flush()
            yield np.memmap(file, first.dtype, "r").reshape(-1, len(first.features))


def _how_to_resume(args: Namespace) -> str:
    if args.checkpoint is not None and args.checkpoint.exists():
        return f"run the same command again to resume from {args.checkpoint}"
    if args.checkpoint is None and args.label is None:
        return "with --checkpoint FILE, a fit can be resumed"
    return "training had saved nothing yet"


def _choose_bases(args: Namespace, data: Any, options: dict[str, Any]) -> tuple[int, Facts]:
    """The number of bases for a fit with these `options`, and what to say about it."""
    sizes = args.num_bases and range(1, args.num_bases + 1)
    options = options | {"num_bases": sizes}
    settings, scores = asx.tune_bases(jax.random.key(args.seed), data, **options)
    rows = (f"{x['num_bases']:5}  {x['error']:14.3g}  {x['stability']:9.2f}" for x in scores)
    why = "the elbow" if any(x["elbow"] for x in scores) else "the least error; there is no elbow"
    draw = functools.partial(asx.plot.tuning, scores)
    return settings["num_bases"], {
        "tuning": "\n".join(["bases  held-out error  stability", *rows]),
        "tuned": f"--bases {settings['num_bases']} ({why})",
        "curve": try_picture(args.curve, draw, None, figsize=(6, 4), layout="constrained"),
    }
