"""The complex of activated simplices: activation, nearest simplex and pruning."""

from asx_jax.complex._activate import activate, activate_code
from asx_jax.complex._complex import SimplexComplex, bucketed, check_complex, pad_complex, trimmed
from asx_jax.complex._nearest import Hit, SearchIndex, index_complex, nearest, search
from asx_jax.complex._prune import MAX_POINTS, PruningCurve, check_penalties, prune, prune_checked

__all__ = [
    "MAX_POINTS",
    "Hit",
    "PruningCurve",
    "SearchIndex",
    "SimplexComplex",
    "activate",
    "activate_code",
    "bucketed",
    "check_complex",
    "check_penalties",
    "index_complex",
    "nearest",
    "pad_complex",
    "prune",
    "prune_checked",
    "search",
    "trimmed",
]
