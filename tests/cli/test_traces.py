import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from asx_jax.cli import _traces

TRACED = []


class Pair(NamedTuple):
    first: jax.Array
    rest: object


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tagged:
    value: jax.Array
    tag: object = dataclasses.field(metadata={"static": True})


def double(x):
    return 2 * x


def triple(x):
    return 3 * x


def program(key, tagged, *, step):
    TRACED.append(step)
    noise = jax.random.bits(key, (2,), jnp.uint32)
    return Pair(step(tagged.value), {"noise": [noise, None], "same": tagged})


@pytest.fixture
def traces(tmp_path):
    """Check a call through the store against the plain one, and count how often it is traced."""

    def traces(value=np.float32(1.5), tag=("a", 1), step=double):  # noqa: B008
        arguments = jax.random.key(0), Tagged(value, tag)
        expected = program(*jax.device_put(arguments), step=step)
        TRACED.clear()
        found = jax.jit(_traces.TraceStore(tmp_path)(program), static_argnames="step")(
            *arguments, step=step
        )
        assert jax.tree.structure(found) == jax.tree.structure(expected)
        for leaf, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_array_equal(leaf, other, strict=True)
        return len(TRACED)

    return traces


def test_a_trace_is_replayed_on_other_values(traces):
    assert [traces(), traces(), traces(np.float32(7))] == [1, 0, 0]


def test_whatever_tracing_depends_on_makes_a_new_trace(traces, monkeypatch):
    traces()
    changes = [
        {"value": np.int32(1)},
        {"value": np.ones(2, "f4")},
        {"tag": ("a", True)},
        {"step": triple},
    ]
    assert [traces(**change) for change in changes] == [1] * len(changes)
    for switch in (jax.threefry_partitionable(False), jax.enable_x64(True)):
        with switch:
            assert traces() == 1
    monkeypatch.setattr(_traces, "_software", lambda: "a later release")
    assert traces() == 1


def test_what_has_no_full_description_is_never_stored(traces, tmp_path):
    for factor in (4, 5):
        assert traces(step=lambda x, factor=factor: factor * x) == 1
    assert traces(tag=frozenset("a")) == 1
    assert not list(tmp_path.iterdir())


def test_a_trace_that_cannot_be_read_is_made_again(traces, tmp_path):
    traces()
    (path,) = tmp_path.iterdir()
    path.write_bytes(b"no trace")
    assert [traces(), traces()] == [1, 0]
