"""Host threads. XLA:CPU runs a loop on one core, so an eager call shares its chunks out."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax

Item = TypeVar("Item")


def num_threads() -> int:
    """The cores that this process may use, or fewer if `OMP_NUM_THREADS` says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores or 1, int(limit)) if limit.isdecimal() and int(limit) else cores or 1


def _start_thread(work: Callable[[], object]) -> threading.Thread | None:
    """Start `work` under this thread's x64 setting; or not, if Python is shutting down."""
    thread = threading.Thread(target=jax.enable_x64(jax.enable_x64.value)(work))
    with contextlib.suppress(RuntimeError):
        thread.start()
        return thread
    return None


def run_in_threads(task: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Call `task` on each item, on this thread and as many more as there are cores."""
    waiting = collections.deque(items)
    errors: list[BaseException] = []

    def work() -> None:
        try:
            while not errors:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                task(item)
        except BaseException as error:  # Ctrl-C too, which must not wait for the queue
            errors.append(error)

    helpers = [_start_thread(work) for _ in range(min(num_threads(), len(waiting)) - 1)]
    work()
    for helper in filter(None, helpers):
        helper.join()
    if errors:
        raise errors[0]
