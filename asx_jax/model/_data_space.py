"""The complex, mapped back from the sphere to the data's own space."""

import dataclasses

import jax
import jax.numpy as jnp

from asx_jax._linalg import divide, norm
from asx_jax._runtime import call, resize
from asx_jax.complex import SimplexComplex, check_complex
from asx_jax.model._model import Model, correction_of, padded_model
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
    bases = call(_bases_in_data_space, padded_model(model), light=True)
    shape = len(model.complex.bases), len(model.sphere.center)
    return dataclasses.replace(model.complex, bases=resize(bases, shape))


def in_data_space(complex: Model | SimplexComplex) -> SimplexComplex:
    """A model's `data_complex`, or a complex as it is."""
    if isinstance(complex, Model):
        return data_complex(complex)
    check_complex(complex)
    return complex


def log_factor(model: Model) -> tuple[jax.Array, jax.Array]:
    """The mean (T,) and the standard deviation (T,) of the logarithm of a length's factor."""
    correction = correction_of(model)
    return model.log_length_mean + correction.log_shift, model.log_length_std * correction.std_ratio


def push_out(sphere: SphereMap, points: jax.Array, length: jax.Array) -> jax.Array:
    """Data (n, d) of lengths (n,), in the directions of `points` from inside the sphere."""
    return from_sphere_rows(sphere, (divide(points, norm(points)[:, None]), length))


def _bases_in_data_space(model: Model) -> jax.Array:
    complex, (mean, std) = model.complex, log_factor(model)
    concentration = jnp.where(complex.mask, complex.concentration, 0)
    mean_weights = divide(concentration, concentration.sum(axis=1, keepdims=True))
    mass = complex.probability[:, None] * mean_weights

    def by_basis(values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values.ravel(), complex.vertices.ravel(), len(complex.bases))

    total, weight = by_basis(mass * jnp.exp(mean + std**2 / 2)[:, None]), by_basis(mass)
    factor = jnp.where(weight > 0, divide(total, weight), divide(total.sum(), weight.sum()))
    return push_out(model.sphere, complex.bases, factor * correction_of(model).basis_length)
