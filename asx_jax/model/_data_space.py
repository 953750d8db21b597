"""The complex, mapped back from the sphere to the data's own space."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._compile import program
from asx_jax._linalg import divide, norm
from asx_jax._runtime import checks
from asx_jax.complex import SimplexComplex
from asx_jax.complex._complex import bucketed, check_complex
from asx_jax.model._model import Model, check_model
from asx_jax.sphere import SphereMap
from asx_jax.sphere._maps import lower_rows


def data_complex(model: Model) -> SimplexComplex:
    """The model's complex with its bases in the data's own space and units.

    The radius is not shown: each basis is moved out to the unit sphere, where the data lies,
    before it is mapped back. So a small radius changes which simplices there are, and does not
    shrink the picture. "center" and "normalize" discard lengths, so they give each basis the mean
    length of the data on the simplices around it; only "stereographic" keeps a manifold's shape.

    It works under `jit`, and is differentiable with respect to the model.

    Returns:
        The same simplices and coefficients, on bases of shape (p, d).
    """
    bases = program(_bases_in_data_space)(*bucketed_parts(model))
    return dataclasses.replace(model.complex, bases=bases)


def in_data_space(complex: Model | SimplexComplex) -> SimplexComplex:
    """A model's `data_complex`, or a complex as it is."""
    if isinstance(complex, Model):
        return data_complex(complex)
    check_complex(complex)
    return complex


def bucketed_parts(model: Model) -> tuple[SphereMap, SimplexComplex, Any]:
    """A model's map, complex and log-normals (2, T), padded so that models share programs."""
    check_model(model)
    check_complex(model.complex)
    complex, log_length = bucketed(model.complex), (model.log_length_mean, model.log_length_std)
    xp: Any = jnp if checks.is_traced(log_length) else np
    spare = len(complex.mask) - len(model.complex.mask)
    return model.sphere, complex, xp.pad(xp.stack(log_length), ((0, 0), (0, spare)))


def push_out(sphere: SphereMap, points: jax.Array, length: jax.Array) -> jax.Array:
    """Data (n, d) of lengths (n,), in the directions of `points` from inside the sphere."""
    return lower_rows(sphere, (divide(points, norm(points)[:, None]), length))


def _bases_in_data_space(
    sphere: SphereMap, complex: SimplexComplex, log_length: jax.Array
) -> jax.Array:
    length = jnp.exp(log_length[0] + log_length[1] ** 2 / 2)
    concentration = jnp.where(complex.mask, complex.concentration, 0)
    mean_weights = divide(concentration, concentration.sum(axis=1, keepdims=True))
    mass = complex.probability[:, None] * mean_weights

    def by_basis(values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values.ravel(), complex.vertices.ravel(), len(complex.bases))

    total, weight = by_basis(mass * length[:, None]), by_basis(mass)
    length = jnp.where(weight > 0, divide(total, weight), divide(total.sum(), weight.sum()))
    return push_out(sphere, complex.bases, length)
