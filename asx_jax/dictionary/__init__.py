"""Dictionary learning: the start, the optax update, the training step and the loop."""

from asx_jax.dictionary._block_coordinate import block_coordinate
from asx_jax.dictionary._draw import WeightedPoints, draw_rows, make_pool
from asx_jax.dictionary._fit import (
    BATCH_SIZE,
    TOLERANCE,
    Controls,
    FitInfo,
    Run,
    Settings,
    advance_run,
    faces_of,
    finish_run,
    fit_bases,
    learn_bases,
    make_controls,
    make_settings,
    start_run,
    survey,
    with_room,
)
from asx_jax.dictionary._step import (
    Optimizer,
    StepInfo,
    TrainState,
    apply_optimizer,
    as_optimizer,
    init,
    train_step,
)
