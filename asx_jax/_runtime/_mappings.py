"""Keeping compiled programs within the memory mappings that Linux allows a process.

JAX keeps every program that it compiles, and on a CPU each holds dozens of mappings. Beyond
`vm.max_map_count` of them XLA crashes, so JAX's caches are cleared well before that.
"""

import functools
import gc
from pathlib import Path

import jax

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_USUAL_LIMIT = 65530


class _Watch:
    """Counts the mappings after each compilation, since nothing else that JAX does adds many."""

    def __init__(self) -> None:
        self.has_compiled = True
        self.floor = 0  # what was left after the last clearing, and so is not JAX's
        self.limit = int(_LIMIT.read_text()) if _LIMIT.exists() else _USUAL_LIMIT
        jax.monitoring.register_event_duration_secs_listener(self._notice)

    def _notice(self, event: str, duration_secs: float, **_: object) -> None:
        self.has_compiled |= event.endswith("backend_compile_duration")


@functools.cache
def _watch() -> _Watch | None:
    try:
        _count()
        return _Watch()
    except OSError:  # not Linux, or /proc is closed
        return None


def _count() -> int:
    return _MAPS.read_bytes().count(b"\n")


def make_room() -> None:
    """Free the compiled programs if they have taken half of the mappings that were to spare."""
    watch = _watch()
    if watch is None or not watch.has_compiled:
        return
    watch.has_compiled = False
    if 2 * _count() > watch.floor + watch.limit:
        jax.clear_caches()
        gc.collect()
        watch.floor = _count()
