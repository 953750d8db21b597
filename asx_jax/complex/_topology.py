"""The former place of `asx_jax.topology`."""

from asx_jax.topology import faces as faces
from asx_jax.topology import maximal_simplices as maximal_simplices
