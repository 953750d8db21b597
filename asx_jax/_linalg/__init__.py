"""Numerical tools that every part may use: safe arithmetic, Cholesky factors, derivative rules."""

from asx_jax._linalg._arithmetic import Array, divide, dot, einsum, norm, relative
from asx_jax._linalg._cholesky import cholesky_and_inverse
from asx_jax._linalg._tangents import with_tangents

__all__ = [
    "Array",
    "cholesky_and_inverse",
    "divide",
    "dot",
    "einsum",
    "norm",
    "relative",
    "with_tangents",
]
