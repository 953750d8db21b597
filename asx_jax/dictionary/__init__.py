"""Dictionary learning: the start, the optax update, the training step and the loop."""

from asx_jax.dictionary._block_coordinate import block_coordinate as block_coordinate
from asx_jax.dictionary._draw import WeightedPoints as WeightedPoints
from asx_jax.dictionary._draw import draw_rows as draw_rows
from asx_jax.dictionary._draw import make_pool as make_pool
from asx_jax.dictionary._fit import BATCH_SIZE as BATCH_SIZE
from asx_jax.dictionary._fit import TOLERANCE as TOLERANCE
from asx_jax.dictionary._fit import fit_bases as fit_bases
from asx_jax.dictionary._fit import make_controls as make_controls
from asx_jax.dictionary._fit import make_settings as make_settings
from asx_jax.dictionary._fit import with_room as with_room
from asx_jax.dictionary._loop import Controls as Controls
from asx_jax.dictionary._loop import FitInfo as FitInfo
from asx_jax.dictionary._loop import Run as Run
from asx_jax.dictionary._loop import Settings as Settings
from asx_jax.dictionary._loop import Trained as Trained
from asx_jax.dictionary._loop import advance_run as advance_run
from asx_jax.dictionary._loop import faces_of as faces_of
from asx_jax.dictionary._loop import start_run as start_run
from asx_jax.dictionary._loop import train_and_survey as train_and_survey
from asx_jax.dictionary._optimizer import Optimizer as Optimizer
from asx_jax.dictionary._optimizer import apply_optimizer as apply_optimizer
from asx_jax.dictionary._optimizer import as_optimizer as as_optimizer
from asx_jax.dictionary._step import StepInfo as StepInfo
from asx_jax.dictionary._step import TrainState as TrainState
from asx_jax.dictionary._step import init as init
from asx_jax.dictionary._step import train_step as train_step
