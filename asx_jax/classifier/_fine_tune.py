"""Moving the bases to tell the classes apart, by gradients through the projection."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from asx_jax import _rows
from asx_jax._linalg import divide, dot
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.classifier._classifier import Classifier, as_data
from asx_jax.classifier._labels import Label, encode_labels
from asx_jax.classifier._padding import padded_rows
from asx_jax.classifier._predict import distances_on_sphere
from asx_jax.dictionary._draw import without_bad_rows
from asx_jax.dictionary._step import Optimizer, as_optimizer
from asx_jax.sphere import to_sphere

_FIRST_STRIDE = 0.03  # how far Adam's first step moves a basis, whatever the dimension


def fine_tune_classifier(
    key: jax.Array,
    classifier: Classifier,
    data: ArrayLike,
    labels: Any,
    *,
    sample_weight: ArrayLike | None = None,
    optimizer: Optimizer | None = None,
    batch_size: int = 64,
    num_steps: int = 100,
    temperature: ArrayLike = 0.15,
) -> tuple[Classifier, jax.Array]:
    """Move the bases so that each row lies nearer to its own class than to the others.

    `fit_classifier` learns each class with no regard to the rest. This goes on to minimise

        mean cross-entropy of  softmax(-class_distances / (temperature * margin))

    where `margin` is the batch's mean gap between the distance to a row's own class and to the
    nearest other. Only the bases change, and they may leave the unit ball.

    Args:
        key: A random key.
        classifier: From `fit_classifier`, with at least two classes.
        data: Shape (n, d). For a classifier of sequences, their `snippets`. Under `jit`, rows that
            are not finite are left out.
        labels: Shape (n,), among `classifier.labels`. Under `jit` they must be constants.
        sample_weight: Shape (n,).
        optimizer: An optax transformation that needs only gradients. By default Adam, with a rate
            that falls linearly from 0.03 / sqrt(d) to 0.
        batch_size: Rows in a step.
        num_steps: How many steps to take.
        temperature: Lower values attend more to the rows near a boundary between classes.

    Returns:
        The tuned classifier, and each step's minibatch loss (num_steps,).
    """
    key = checks.as_key(key)
    data = checks.as_matrix(as_data(classifier, data), "data")
    if len(classifier.labels) < 2:
        raise ValueError("classifier has one class, so there is nothing to tell apart")
    classes = _class_numbers(labels, len(data), classifier.labels)
    points, _ = to_sphere(classifier.sphere, data)
    dtype = classifier.complexes.bases.dtype
    weight = checks.as_sample_weight(sample_weight, len(data), dtype)
    rows = padded_rows((points, weight, classes), np.arange(len(data)))
    temperature = checks.as_scalar(temperature, "temperature", dtype)
    bases, losses = _rows.on_whole(
        _descend,
        (key, classifier.complexes, rows, temperature),
        optimizer=None if optimizer is None else as_optimizer(optimizer),
        batch_size=checks.as_count(batch_size, "batch_size"),
        num_steps=checks.as_count(num_steps, "num_steps"),
    )
    if checks.is_readable(bases) and not np.isfinite(np.asarray(bases)).all():
        raise ValueError("optimizer drove the bases to NaN or infinity; lower its rate")
    complexes = dataclasses.replace(classifier.complexes, bases=bases)
    return dataclasses.replace(classifier, complexes=complexes), losses


def _class_numbers(labels: Any, count: int, known: tuple[Label, ...]) -> np.ndarray:
    names, classes = encode_labels(labels, count, "row")
    numbers = {name: number for number, name in enumerate(known)}
    if unknown := [name for name in names if name not in numbers]:
        raise ValueError(f"labels has {unknown[0]!r}, which is not in classifier.labels")
    return np.array([numbers[name] for name in names], np.int32)[classes]


def _descend(
    arguments: Any, *, optimizer: Optimizer | None, batch_size: int, num_steps: int
) -> tuple[jax.Array, jax.Array]:
    key, complexes, (points, weight, classes), temperature = arguments
    points, weight, _ = without_bad_rows(points.astype(weight.dtype), weight)
    if optimizer is None:
        rate = _FIRST_STRIDE / math.sqrt(points.shape[1])
        optimizer = optax.adam(optax.linear_schedule(rate, 0.0, num_steps))

    def loss(bases: jax.Array, rows: jax.Array) -> jax.Array:
        moved = dataclasses.replace(complexes, bases=bases)
        sq_distance = distances_on_sphere(moved, points[rows]).sq_distance
        share = (weight[rows] > 0).astype(weight.dtype) / batch_size
        return _cross_entropy(sq_distance, classes[rows], share, temperature)

    def step(carry: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        bases, state = carry
        rows = jax.random.choice(key, len(points), (batch_size,), p=weight / weight.max())
        value, gradient = jax.value_and_grad(loss)(bases, rows)
        change, state = optimizer.update(gradient, state, bases)
        return (optax.apply_updates(bases, change), state), value

    start = (complexes.bases, optimizer.init(complexes.bases))
    (bases, _), losses = lax.scan(step, start, jax.random.split(key, num_steps))
    return bases, losses


def _cross_entropy(
    sq_distance: jax.Array, classes: jax.Array, share: jax.Array, temperature: jax.Array
) -> jax.Array:
    """The loss of distances (n, C) for rows of `classes` (n,), averaged by `share` (n,)."""
    own = classes[:, None] == jnp.arange(sq_distance.shape[1], dtype=classes.dtype)[None]
    gaps = jnp.where(own, jnp.inf, sq_distance).min(axis=1) - sq_distance.sum(axis=1, where=own)
    margin = lax.stop_gradient(dot(share, jnp.abs(gaps)))
    log_chances = jax.nn.log_softmax(-divide(sq_distance, temperature * margin))
    return -dot(share, log_chances.sum(axis=1, where=own))
