"""The one boundary between the host and JAX. Nothing outside it asks whether it is traced.

A public function checks its arguments with `checks`, and makes one `call` of a plain JAX function:

    points, length = call(to_sphere_rows, sphere, Rows(data, data.ndim - 1))

docs/architecture.md says what each helper does in an eager call, and what in a traced one.
"""

from asx_jax._runtime import checks
from asx_jax._runtime._call import Rows, Weighted, call, num_threads, run_in_threads
from asx_jax._runtime._closure import Closure
from asx_jax._runtime._compile import tracing_through
from asx_jax._runtime._host import compress, decide, drive, prefer_host, to_device, to_host, trim
from asx_jax._runtime._loops import cpu_or_else, in_blocks, in_turn, on_each_device
from asx_jax._runtime._mesh import Axes, pmax
from asx_jax._runtime._padding import bucket, pad_evenly, padded_rows, padded_size, resize
from asx_jax._runtime.checks import ArrayLike
