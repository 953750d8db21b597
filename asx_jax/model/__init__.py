"""The parts composed: fit, encode, reconstruct and sample, in the data's own units."""

from asx_jax.model._data_space import data_complex as data_complex
from asx_jax.model._data_space import in_data_space as in_data_space
from asx_jax.model._encode import Encoding as Encoding
from asx_jax.model._encode import basis_weights as basis_weights
from asx_jax.model._encode import decode as decode
from asx_jax.model._encode import encode as encode
from asx_jax.model._encode import on_sphere as on_sphere
from asx_jax.model._encode import reconstruct as reconstruct
from asx_jax.model._first_pass import sample_size as sample_size
from asx_jax.model._fit import fit as fit
from asx_jax.model._misleading import TableWarning as TableWarning
from asx_jax.model._misleading import examine as examine
from asx_jax.model._model import Model as Model
from asx_jax.model._model import SpreadCorrection as SpreadCorrection
from asx_jax.model._model import check_model as check_model
from asx_jax.model._options import PRUNING as PRUNING
from asx_jax.model._options import FitOptions as FitOptions
from asx_jax.model._options import make_options as make_options
from asx_jax.model._options import warn_unconverged as warn_unconverged
from asx_jax.model._progress import Progress as Progress
from asx_jax.model._sample import sample as sample
from asx_jax.model._stages import choose_simplices as choose_simplices
from asx_jax.model._tune import tune_bases as tune_bases
