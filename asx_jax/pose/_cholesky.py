"""The old home of `_linalg.cholesky_and_inverse`."""

from asx_jax._linalg import cholesky_and_inverse

__all__ = ["cholesky_and_inverse"]
