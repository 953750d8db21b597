"""Work that the host can do in a way that a trace cannot. Each way gives the same answer."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from asx_jax._runtime import _host
from asx_jax._runtime._mesh import mesh_of

Result = TypeVar("Result")


def drive(on_host: Callable[[], Result], in_trace: Callable[[], Result], inputs: Any) -> Result:
    """Run some stages by the host's driver, or by plain JAX if any of their `inputs` is traced."""
    if _host.is_traced(inputs):
        return in_trace()
    with jax.core.eval_context():
        return on_host()


def with_shortcut(
    exact: Callable[[Any], Result], shortcut: Callable[[Any], tuple[Result, Any]], rows: Any
) -> Result:
    """`exact(rows)`, for independent rows (n, ...), where that is slow to compile or to run.

    An eager call first tries `shortcut`, which gets NumPy rows, and returns the same results and
    which rows (n,) it is unsure of. Only those, if there are any, go to `exact`.
    """
    if _host.is_transformed() or not _host.is_readable(rows):
        return exact(rows)
    known = _host.to_host(rows)
    result, unsure = _host.to_host(shortcut(known))
    if unsure.any():
        result = jax.tree.map(np.array, result)
        mended = _host.to_host(exact(known[unsure]))
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(mended), strict=True):
            whole[unsure] = part
    return result


def one_at_a_time(f: Callable[..., Result], *arguments: Any) -> Result:
    """`f(*arguments)`, which a caller's `vmap` runs in turn. It has no reverse derivative.

    JAX cannot loop over an axis that an Explicit mesh divides, so there they run in lockstep.
    """
    in_turn = _host.is_transformed() and not mesh_of(arguments).explicit_axes
    return (jax.custom_batching.sequential_vmap(f) if in_turn else f)(*arguments)
