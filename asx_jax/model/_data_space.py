"""The complex, mapped back from the sphere to the data's own space."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import divide, norm
from asx_jax._runtime import call, resize
from asx_jax.complex import SimplexComplex, bucketed, check_complex
from asx_jax.model._model import Model, SpreadCorrection, check_model
from asx_jax.sphere import SphereMap, from_sphere_rows


def data_complex(model: Model) -> SimplexComplex:
    """The model's complex with its bases in the data's own space and units.

    The radius is not shown: each basis is moved out to the unit sphere, where the data lies,
    before it is mapped back. So a small radius changes which simplices there are, and does not
    shrink the picture. "center" and "normalize" discard lengths, so they give each basis the mean
    length of the rows that point at it; only "stereographic" keeps a manifold's shape.

    It works under `jit`, and is differentiable with respect to the model.

    Returns:
        The same simplices and coefficients, on bases of shape (p, d).

    Example:
        >>> import asx_jax as asx
        >>> model = asx.fit(jax.random.key(0), [[3, 0, 0], [0, 3, 0], [0, 0, 3]], 3, "normalize")
        >>> sorted([round(x) for x in basis] for basis in data_complex(model).bases.tolist())
        [[0, 0, 3], [0, 3, 0], [3, 0, 0]]
    """
    bases = call(_bases_in_data_space, *padded_model(model))
    return dataclasses.replace(model.complex, bases=bases)


def in_data_space(complex: Model | SimplexComplex) -> SimplexComplex:
    """A model's `data_complex`, or a complex as it is."""
    if isinstance(complex, Model):
        return data_complex(complex)
    check_complex(complex)
    return complex


def padded_model(model: Model) -> tuple[Model, SpreadCorrection]:
    """A checked model and its correction, padded so that similar models share their programs."""
    check_model(model)
    check_complex(model.complex)
    complex, correction = bucketed(model.complex), model.correction
    sizes = (len(complex.bases), *[len(model.complex.mask)] * 2, *[len(model.sphere.center)] * 2)
    if correction is None or tuple(map(len, jax.tree.leaves(correction))) != sizes:
        neutral = zip(sizes, (1, 0, 1, 1, 0), strict=True)
        fields: list[Any] = [np.full(*each, complex.bases.dtype) for each in neutral]
        correction = SpreadCorrection(*fields)
    lengths = (
        model.log_length_mean,
        model.log_length_std,
        correction.log_shift,
        correction.std_ratio,
    )
    mean, std, shift, ratio = (resize(each, (len(complex.mask),)) for each in lengths)
    correction = dataclasses.replace(correction, log_shift=shift, std_ratio=ratio)
    return Model(model.sphere, complex, mean, std), correction


def log_factor(model: Model, correction: SpreadCorrection) -> tuple[jax.Array, jax.Array]:
    """The mean (T,) and the standard deviation (T,) of the logarithm of a length's factor."""
    return model.log_length_mean + correction.log_shift, model.log_length_std * correction.std_ratio


def push_out(sphere: SphereMap, points: jax.Array, length: jax.Array) -> jax.Array:
    """Data (n, d) of lengths (n,), in the directions of `points` from inside the sphere."""
    return from_sphere_rows(sphere, (divide(points, norm(points)[:, None]), length))


def _bases_in_data_space(model: Model, correction: SpreadCorrection) -> jax.Array:
    complex, (mean, std) = model.complex, log_factor(model, correction)
    concentration = jnp.where(complex.mask, complex.concentration, 0)
    mean_weights = divide(concentration, concentration.sum(axis=1, keepdims=True))
    mass = complex.probability[:, None] * mean_weights

    def by_basis(values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values.ravel(), complex.vertices.ravel(), len(complex.bases))

    total, weight = by_basis(mass * jnp.exp(mean + std**2 / 2)[:, None]), by_basis(mass)
    factor = jnp.where(weight > 0, divide(total, weight), divide(total.sum(), weight.sum()))
    return push_out(model.sphere, complex.bases, factor * correction.basis_length)
