import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import asx_jax as asx
from asx_jax.model import _checkpoint, _driver

KEY = jax.random.key(0)

KILLED_WHILE_SAVING = """
import itertools, os, signal, sys
import jax, numpy as np
import asx_jax as asx
from asx_jax.model import _driver

_driver._SECONDS_BETWEEN_SAVES, saves = 0, itertools.count(1)
os.fsync = lambda _: next(saves) == 3 and os.kill(os.getpid(), signal.SIGKILL)
asx.fit(jax.random.key(0), np.load(sys.argv[1]), 12, checkpoint=sys.argv[2])
"""


def steps_in(path):
    with np.load(path) as saved:
        return int(saved["state.step"])


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_model(loop, loop_model, tmp_path):
    data, path = tmp_path / "loop.npy", tmp_path / "run.ckpt"
    np.save(data, loop)
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_SAVING, data, path], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert steps_in(path) == 64
    jax.tree.map(np.testing.assert_array_equal, asx.fit(KEY, loop, 12, checkpoint=path), loop_model)


NOISY_IN_BFLOAT16 = optax.chain(
    optax.scale_by_adam(mu_dtype=jnp.bfloat16), optax.noisy_sgd(0.01, 1e-4, key=0)
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"optimizer": NOISY_IN_BFLOAT16, "max_steps": 128, "tolerance": 0},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["default", "a key and bfloat16 in the state"],
)
@pytest.mark.slow
def test_a_run_interrupted_after_every_round_loses_nothing(loop, options, tmp_path, monkeypatch):
    save, path, steps, model = _checkpoint.Checkpoint.save, tmp_path / "run.ckpt", [], None

    def save_and_interrupt(self, run):
        save(self, run)
        raise KeyboardInterrupt

    monkeypatch.setattr(_checkpoint.Checkpoint, "save", save_and_interrupt)
    monkeypatch.setattr(_driver, "_SECONDS_BETWEEN_SAVES", 0)
    while model is None:
        try:
            model = asx.fit(KEY, loop, 12, checkpoint=path, **options)
        except KeyboardInterrupt:
            steps.append(steps_in(path))
    assert len(steps) > 2
    assert steps == list(range(32, steps[-1] + 1, 32))
    jax.tree.map(np.testing.assert_array_equal, model, asx.fit(KEY, loop, 12, **options))


@pytest.mark.slow
def test_another_runs_file_is_refused_and_kept(loop, loop_model, tmp_path):
    path = tmp_path / "run.ckpt"
    asx.fit(KEY, loop, 12, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="a different data and radius"):
        asx.fit(KEY, loop + 1, 12, radius=0.5, checkpoint=path)
    with pytest.raises(ValueError, match="a different optimizer"):
        asx.fit(KEY, loop, 12, optimizer=optax.sgd(0.1), checkpoint=path)
    assert path.read_bytes() == before
    asx.save(path, loop_model)
    with pytest.raises(ValueError, match="is not a checkpoint"):
        asx.fit(KEY, loop, 12, checkpoint=path)


@pytest.mark.slow
def test_data_that_differ_only_outside_the_sample_are_refused(loop, tmp_path):
    weight = np.where(np.arange(1000) == 7, 1e-9, 1)  # so row 7 is never among the 600
    options = {"sample_weight": weight, "max_rows": 600, "checkpoint": tmp_path / "run.ckpt"}
    asx.fit(KEY, loop, 12, **options)
    with pytest.raises(ValueError, match="a different data;"):
        asx.fit(KEY, loop + (weight < 1)[:, None], 12, **options)
