"""The names at the top of the package."""

from asx_jax.classifier import (
    ClassDistances,
    Classifier,
    class_distances,
    classify,
    classify_sequences,
    fine_tune_classifier,
    fit_classifier,
    fit_sequence_classifier,
    sequence_distances,
    snippets,
)
from asx_jax.complex import Hit, PruningCurve, SimplexComplex, activate, nearest, prune
from asx_jax.dictionary import (
    FitInfo,
    StepInfo,
    TrainState,
    block_coordinate,
    fit_bases,
    init,
    train_step,
)
from asx_jax.io import load, save
from asx_jax.model import Encoding, Model, data_complex, decode, encode, fit, reconstruct, sample
from asx_jax.projection import Code, Status, project
from asx_jax.sphere import FitWarning, SphereMap, fit_sphere, from_sphere, to_sphere

__all__ = [
    "ClassDistances",
    "Classifier",
    "Code",
    "Encoding",
    "FitInfo",
    "FitWarning",
    "Hit",
    "Model",
    "PruningCurve",
    "SimplexComplex",
    "SphereMap",
    "Status",
    "StepInfo",
    "TrainState",
    "activate",
    "block_coordinate",
    "class_distances",
    "classify",
    "classify_sequences",
    "data_complex",
    "decode",
    "encode",
    "fine_tune_classifier",
    "fit",
    "fit_bases",
    "fit_classifier",
    "fit_sequence_classifier",
    "fit_sphere",
    "from_sphere",
    "init",
    "load",
    "nearest",
    "project",
    "prune",
    "reconstruct",
    "sample",
    "save",
    "sequence_distances",
    "snippets",
    "to_sphere",
    "train_step",
]
