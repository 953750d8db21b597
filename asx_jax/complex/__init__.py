"""The complex of activated simplices: activation, nearest simplex and pruning."""

from asx_jax.complex._activate import activate
from asx_jax.complex._complex import SimplexComplex, bucketed, check_complex, pad_complex, trimmed
from asx_jax.complex._nearest import Hit, nearest
from asx_jax.complex._prune import MAX_POINTS, PruningCurve, check_penalties, prune

__all__ = [
    "MAX_POINTS",
    "Hit",
    "PruningCurve",
    "SimplexComplex",
    "activate",
    "bucketed",
    "check_complex",
    "check_penalties",
    "nearest",
    "pad_complex",
    "prune",
    "trimmed",
]
