"""The devices and the processes that share one fit."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from asx_jax import _rows, _sharding
from asx_jax._runtime import checks

_AXIS = "rows"


class Team:
    """The devices that hold `data`, or else those of the mesh in use. It may be just one."""

    def __init__(self, data: Any) -> None:
        devices: Any = ()
        if isinstance(data, jax.Array) and not checks.is_traced(data):
            sharding = data.sharding
            devices = sharding.mesh.devices.flat if hasattr(sharding, "mesh") else data.devices()
        if len(devices) < 2 and not jax.sharding.get_abstract_mesh().empty:
            devices = jax.sharding.get_mesh().devices.flat
        devices = sorted(devices, key=lambda device: device.process_index)
        self._local = [device for device in devices if device.process_index == jax.process_index()]
        self._mesh = Mesh(devices, (_AXIS,)) if len(devices) > 1 else None
        self.size = len({device.process_index for device in devices}) or 1
        self.rank = jax.process_index() if self.size > 1 else 0
        if self.size not in (1, jax.process_count()):
            raise ValueError("a mesh that spans several processes must span them all")

    def alone(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which work stays on one device."""
        return jax.set_mesh(None)

    def locally(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which rows are spread over this process's devices."""
        return jax.set_mesh(Mesh(self._local, (_AXIS,)) if len(self._local) > 1 else None)

    def place(self, points: np.ndarray, weight: np.ndarray, small: int) -> _rows.Placed:
        """Every process's points (n, d) and weights (n,), spread over all the devices."""
        if self._mesh is None:
            return _rows.place_rows(points, weight, small=small)
        parts = len(self._local)
        size = int(self.gather(np.array([-(-len(points) // parts)])).max())
        size = size if size * self._mesh.size <= small else _rows.bucket(size, 1)
        sharding = NamedSharding(self._mesh, PartitionSpec(_AXIS))
        rows = jax.tree.map(
            lambda x: jax.make_array_from_process_local_data(sharding, _rows.dealt(x, parts, size)),
            (points, weight),
        )
        return _rows.Placed(rows, _sharding.Split(self._mesh, (_AXIS,)))

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """Every process's `rows` (n, ...), one after another. Each may have its own n."""
        if self.size == 1:
            return rows
        raw = np.frombuffer(rows.tobytes(), np.uint8)  # as bytes, so that float64 stays whole
        with self.alone():
            sizes = multihost_utils.process_allgather(np.int32(len(raw)))
            padded = _rows.dealt(raw, 1, _rows.bucket(int(sizes.max())))
            parts = multihost_utils.process_allgather(padded)
        joined = np.concatenate([part[:size] for part, size in zip(parts, sizes, strict=True)])
        return joined.view(rows.dtype).reshape(-1, *rows.shape[1:])

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of every process's `values`."""
        return self.gather(values[None]).sum(axis=0)

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """If the block raises in one process, raise in all, and leave none waiting."""
        try:
            yield
        except Exception:
            self.gather(np.array([True]))
            raise
        failed = self.gather(np.array([False]))
        if failed.any():
            raise ValueError(f"fit failed in process {np.argmax(failed)}; see its error")
