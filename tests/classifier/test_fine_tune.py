import jax
import numpy as np
import optax
import pytest

import asx_jax as asx
from asx_jax.classifier._fine_tune import _cross_entropy, _mean_margin

KEY = jax.random.key(0)


@pytest.mark.slow
def test_it_lowers_the_error_where_classes_overlap(arcs):
    data, classes = arcs(0, (100, 100, 100), noise=0.3)
    before = asx.fit_classifier(KEY, data, classes, 4)
    after, losses = asx.fine_tune_classifier(KEY, before, data, classes)
    errors = [(asx.classify(one, data) != classes).sum() for one in (before, after)]
    assert errors[1] < errors[0]
    assert np.mean(np.asarray(losses)[-20:]) < np.mean(np.asarray(losses)[:20])
    np.testing.assert_array_equal(after.complexes.vertices, before.complexes.vertices)


def test_the_loss_is_the_documented_cross_entropy():
    distances = np.array([[0.1, 0.4, 0.9], [0.5, 0.6, 0.2]], np.float32)
    logits = -distances / (0.5 * np.mean([0.3, 0.4]))
    expected = np.mean(np.log(np.exp(logits).sum(axis=1)) - logits[[0, 1], [0, 1]])
    rows = distances, np.eye(2, 3, dtype=bool), np.full(2, 0.5)
    loss = jax.jit(lambda: _cross_entropy(*rows, 0.5 * _mean_margin(*rows)))()
    assert float(loss) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        pytest.param(optax.lbfgs(), marks=pytest.mark.exhaustive),
        optax.chain(optax.sgd(0.1), optax.scale_by_backtracking_linesearch(10)),
        optax.MultiSteps(optax.noisy_sgd(0.05, eta=1e-6, key=0), 2),
    ],
    ids=["lbfgs", "backtracking", "MultiSteps(noisy_sgd)"],
)
def test_any_optimizer_lowers_the_error(arcs, optimizer):
    data, classes = arcs(0, (100, 100, 100), noise=0.3)
    before = asx.fit_classifier(KEY, data, classes, 4)
    options = {"optimizer": optimizer, "batch_size": 512, "num_steps": 20}
    after, _ = asx.fine_tune_classifier(KEY, before, data, classes, **options)
    errors = [(asx.classify(one, data) != classes).sum() for one in (before, after)]
    assert errors[1] < errors[0]


@pytest.mark.slow
def test_it_exports_for_accelerators(classifier, arcs, check_export):
    data, classes = arcs(0)
    check_export(lambda *given: asx.fine_tune_classifier(*given, classes), KEY, classifier, data)


@pytest.mark.slow
def test_bad_input_is_named(classifier, arcs):
    data, classes = arcs(0)
    with pytest.raises(ValueError, match="labels has 3, which is not in"):
        asx.fine_tune_classifier(KEY, classifier, data, classes + 1)
    with pytest.raises(ValueError, match="temperature must be finite and positive"):
        asx.fine_tune_classifier(KEY, classifier, data, classes, temperature=0)
    lone = asx.fit_classifier(KEY, data, np.zeros(90), 4)
    with pytest.raises(ValueError, match="one class"):
        asx.fine_tune_classifier(KEY, lone, data, np.zeros(90))
