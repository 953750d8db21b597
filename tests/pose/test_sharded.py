import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import asx_jax as asx


@pytest.mark.exhaustive
def test_rows_sharded_on_auto_and_explicit_meshes(prior, points, camera, tmp_path):
    lifted = {
        m: asx.pose.lift(prior, points, camera, method=m).pose for m in ("posterior", "simplex")
    }
    slope = jax.jit(jax.grad(lambda camera: asx.pose.objective(prior, points, camera).sum()))(
        camera
    )
    asx.save(tmp_path / "prior.asx", prior)
    np.savez(tmp_path / "arrays.npz", points=points, camera=camera, slope=slope, **lifted)
    done = subprocess.run(
        [sys.executable, "-m", "tests.pose.on_devices", tmp_path],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
