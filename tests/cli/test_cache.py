import dataclasses
import os
import stat
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from asx_jax.cli import _cache

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    folder, own = tmp_path / "cache" / "asx-jax", jax.config.jax_compilation_cache_dir
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: folder)
    monkeypatch.delenv("ASX_JAX_NO_CACHE")
    _cache._configure({"jax_compilation_cache_dir": None})
    yield folder
    _cache._configure({"jax_compilation_cache_dir": own})


@pytest.fixture
def hits(run, monkeypatch):
    """Run a command that compiles one new program, and count what it took from the cache."""

    def hits(flags="", factor=3, notes=""):
        events = []

        def listener(event, **_):
            events.append(event)

        monkeypatch.setattr(
            "asx_jax.cli._saved.run_info",
            lambda _: print(jax.jit(lambda x: factor * x)(np.int32(2))),
        )
        jax.monitoring.register_event_listener(listener)
        try:
            _, out, err = run(f"info any {flags}")
        finally:
            jax.monitoring.unregister_event_listener(listener)
        assert int(out) == 2 * factor
        assert notes in err if notes else not err
        assert jax.config.jax_compilation_cache_dir is None
        return events.count("/jax/compilation_cache/cache_hits")

    return hits


def test_a_second_run_compiles_nothing(hits):
    assert [hits(), hits(), hits("--no-cache")] == [0, 1, 0]


def test_either_switch_leaves_no_folder(hits, folder, monkeypatch):
    hits("--no-cache")
    monkeypatch.setenv("ASX_JAX_NO_CACHE", "1")
    hits()
    assert not folder.parent.exists()


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:99] + b"?" + x[99:]]
)
@pytest.mark.parametrize("sealed", [False, True])
def test_a_damaged_entry_is_replaced(hits, folder, damage, sealed):
    hits()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    if sealed:
        entry.rename(entry.with_suffix(_cache._checksum(entry)))
    found = [hits() for _ in range(2 + sealed)]
    assert (found[0], found[-1]) == (0, 1)
    assert len(os.listdir(folder)) == 1


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_two_runs_at_once_keep_each_others_entries(folder, first_to_end):
    runs = []
    for name in "ab":
        runs.append(_cache._own_folder())
        (runs[-1] / f"{name}-cache").write_text(name)
        assert os.listdir(runs[-1]) == [f"{name}-cache"]  # nothing that may be unfinished
    for run in (runs[first_to_end], runs[1 - first_to_end]):
        _cache._hand_over(run, is_troubled=False)
    assert [entry.read_text() for entry in sorted(_cache._own_folder().iterdir())] == ["a", "b"]


def test_what_a_killed_run_left_is_not_used_and_goes_in_time(hits, folder):
    (killed := _cache._own_folder()).joinpath("half-cache").write_text("?")
    assert (hits(), killed.exists()) == (0, True)
    os.utime(killed, (0, 0))
    assert (hits(), len(os.listdir(folder))) == (1, 1)


def test_the_oldest_entries_go(hits, folder, monkeypatch):
    hits()
    (entry,) = folder.iterdir()
    os.utime(entry, (0, 0))
    monkeypatch.setattr(_cache, "MAX_BYTES", 2.5 * entry.stat().st_size)
    assert [hits(factor=factor) for factor in (4, 5, 4, 5, 3)] == [0, 0, 1, 1, 0]
    assert sum(path.stat().st_size for path in folder.iterdir()) <= _cache.MAX_BYTES


def test_a_cache_that_cannot_be_written_or_made_is_harmless(hits, folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("read-only")

    folder.parent.write_text("a file in the way")
    assert [hits(), hits()] == [0, 0]
    folder.parent.unlink()
    hits()
    for path in (type(folder), type(jax._src.path.Path(folder))):  # root ignores permissions
        for name in ("write_bytes", "unlink", "touch"):
            monkeypatch.setattr(path, name, refuse)
    assert [hits(factor=4), hits(factor=4), hits()] == [0, 0, 1]


@posix
def test_the_folder_is_private_or_not_used(hits, folder, monkeypatch):
    hits()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    folder.chmod(0o755)
    assert (hits(), stat.S_IMODE(folder.stat().st_mode)) == (1, 0o700)
    folder.chmod(0o777)
    assert hits(notes="others can write") == 0
    folder.chmod(0o700)
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert hits(notes="others can write") == 0


def test_the_users_own_jax_cache_is_left_in_charge(folder, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    with _cache.cached_compilation():
        assert jax.config.jax_compilation_cache_dir == str(tmp_path)
    assert not folder.exists()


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
        replayed = _cache._replaying(tmp_path, program)
        found = jax.jit(replayed, static_argnames="step")(*arguments, step=step)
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
    monkeypatch.setattr(_cache, "_software", lambda: "a later release")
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
