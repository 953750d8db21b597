"""The one boundary between the host and JAX. Nothing outside it asks whether it is traced.

A public function checks its arguments with `checks`, and makes one `call` of a plain JAX function:

    code = call(project_rows, bases, Rows(points, points.ndim - 1), schedule=schedule)

docs/architecture.md says what each helper does in an eager call, and what in a traced one.
"""

from asx_jax._runtime import checks
from asx_jax._runtime._call import Rows, Weighted, call
from asx_jax._runtime._closure import Closure
from asx_jax._runtime._deferred import cpu_or_else
from asx_jax._runtime._host import compress, prefer_host, to_device, to_host, trim
from asx_jax._runtime._in_turn import in_turn
from asx_jax._runtime._jit import tracing_through
from asx_jax._runtime._mesh import Axes, on_each_device, pmax
from asx_jax._runtime._padding import (
    bucket,
    in_blocks,
    pad_evenly,
    padded_rows,
    padded_size,
    resize,
)
from asx_jax._runtime._routes import drive, one_at_a_time, with_shortcut
from asx_jax._runtime._threads import num_threads, run_in_threads
from asx_jax._runtime.checks import ArrayLike

__all__ = [
    "ArrayLike",
    "Axes",
    "Closure",
    "Rows",
    "Weighted",
    "bucket",
    "call",
    "checks",
    "compress",
    "cpu_or_else",
    "drive",
    "in_blocks",
    "in_turn",
    "num_threads",
    "on_each_device",
    "one_at_a_time",
    "pad_evenly",
    "padded_rows",
    "padded_size",
    "pmax",
    "prefer_host",
    "resize",
    "run_in_threads",
    "to_device",
    "to_host",
    "tracing_through",
    "trim",
    "with_shortcut",
]
