"""Classification by the nearest simplex, of rows and of sequences."""

from asx_jax.classifier._classifier import Classifier as Classifier
from asx_jax.classifier._fine_tune import fine_tune_classifier as fine_tune_classifier
from asx_jax.classifier._fit import fit_classifier as fit_classifier
from asx_jax.classifier._predict import ClassDistances as ClassDistances
from asx_jax.classifier._predict import class_distances as class_distances
from asx_jax.classifier._predict import classify as classify
from asx_jax.classifier._sequences import classify_sequences as classify_sequences
from asx_jax.classifier._sequences import fit_sequence_classifier as fit_sequence_classifier
from asx_jax.classifier._sequences import sequence_distances as sequence_distances
from asx_jax.classifier._skeleton_features import skeleton_features as skeleton_features
from asx_jax.classifier._snippets import snippets as snippets
from asx_jax.classifier._tune import tune_classifier as tune_classifier
