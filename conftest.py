"""For the docstrings' examples as well as for `tests/`."""

from pathlib import Path

import jax
import pytest

MAPS = Path("/proc/self/maps")


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """The suite's programs together hold more memory mappings than the 65,530 that Linux allows."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
