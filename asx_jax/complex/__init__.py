"""The complex of activated simplices: activation, nearest simplex and pruning."""

from asx_jax.complex._activate import activate as activate
from asx_jax.complex._activate import activate_faces as activate_faces
from asx_jax.complex._activate import in_fewer_slots as in_fewer_slots
from asx_jax.complex._complex import SimplexComplex as SimplexComplex
from asx_jax.complex._complex import bucketed as bucketed
from asx_jax.complex._complex import check_complex as check_complex
from asx_jax.complex._complex import is_small as is_small
from asx_jax.complex._complex import pad_complex as pad_complex
from asx_jax.complex._complex import padded_slots as padded_slots
from asx_jax.complex._nearest import Hit as Hit
from asx_jax.complex._nearest import SearchIndex as SearchIndex
from asx_jax.complex._nearest import index_complex as index_complex
from asx_jax.complex._nearest import nearest as nearest
from asx_jax.complex._nearest import search as search
from asx_jax.complex._prune import MAX_POINTS as MAX_POINTS
from asx_jax.complex._prune import PruningCurve as PruningCurve
from asx_jax.complex._prune import check_penalties as check_penalties
from asx_jax.complex._prune import prune as prune
from asx_jax.complex._prune import prune_checked as prune_checked
