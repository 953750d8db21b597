"""`asx-jax lift`, `fit-prior` and `demo pose`. JAX and NumPy load only once one of them runs."""

from asx_jax.cli._pose._parser import add_commands, run_demo

__all__ = ["add_commands", "run_demo"]
