"""Numerical tools that every part may use: safe arithmetic, Cholesky factors, derivative rules."""

from asx_jax._linalg._arithmetic import Array as Array
from asx_jax._linalg._arithmetic import divide as divide
from asx_jax._linalg._arithmetic import dot as dot
from asx_jax._linalg._arithmetic import einsum as einsum
from asx_jax._linalg._arithmetic import norm as norm
from asx_jax._linalg._arithmetic import relative as relative
from asx_jax._linalg._cholesky import cholesky_and_inverse as cholesky_and_inverse
from asx_jax._linalg._tangents import with_tangents as with_tangents
