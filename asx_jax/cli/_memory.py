"""Refusing a job that memory cannot hold, before it starts."""

import math
import os
import re
from pathlib import Path

STREAM_ADVICE = "--stream reads text, Parquet and .npy files in pieces"


def check_memory(num_bytes: float, job: str, advice: str = STREAM_ADVICE) -> None:
    """Raise a MemoryError, with both sizes and `advice`, if `job` needs more than is free."""
    free = free_memory()
    if num_bytes > free:
        raise MemoryError(
            f"{job} needs about {format_size(num_bytes)} of memory and {format_size(free)} is "
            f"free; {advice}"
        )


def free_memory() -> float:
    """The bytes that this process can still take, as far as the system tells."""
    available = _number_in("/proc/meminfo", r"MemAvailable:\s*(\d+)") * 1024
    if available == math.inf and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(
        available,
        _number_in("/sys/fs/cgroup/memory.max", r"(\d+)"),  # a container's limit
        _number_in("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"(\d+)"),
        _number_in("/proc/self/limits", r"Max address space\s*(\d+)"),  # ulimit -v
    )


def format_size(num_bytes: float) -> str:
    """A size in the largest unit that leaves it at least 1."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if num_bytes >= size:
            return f"{num_bytes / size:,.1f} {unit}"
    return f"{num_bytes:.0f} bytes"


def _number_in(path: str, pattern: str) -> float:
    try:
        match = re.search(pattern, Path(path).read_text())
    except OSError:
        return math.inf
    return int(match[1]) if match else math.inf
