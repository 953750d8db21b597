"""`asx-jax bases`: the bases of a model, in the data's units."""

import dataclasses
from argparse import Namespace

import numpy as np

import asx_jax as asx
from asx_jax.cli._input import for_rows, loaded
from asx_jax.cli._messages import note
from asx_jax.cli._output import Field, check_output, write_fields
from asx_jax.cli._tables import check_format


def run(args: Namespace) -> None:
    check_format(args.output, 0, ".npy", ".npz")
    check_output(args.output, args.model)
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
