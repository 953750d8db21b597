"""`asx-jax sample`: new rows from a model."""

from argparse import Namespace
from collections.abc import Iterator

import jax
import numpy as np

import asx_jax as asx
from asx_jax.cli._input import for_rows, loaded
from asx_jax.cli._messages import counted
from asx_jax.cli._output import Field, check_output, write_fields
from asx_jax.cli._tables import check_format

_BATCH_VALUES = 2**22


def run(args: Namespace) -> None:
    check_format(args.output, args.rows, ".npy", ".npz")
    check_output(args.output, args.model)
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
