"""The executor that vectorises an engine over a batch of rows."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from wdjax._runtime import programs
from wdjax._runtime.fusing import IS_VECTORIZED
from wdjax._runtime.programs import Batch, Reduction
from wdjax._runtime.threads import Loop
from wdjax._runtime.trees import rows_in

# A call that would fill under 1 in this many places of a vectorised batch runs on the CPU.
_FEWEST_SHARE = 16
# A batch may fill half of a device's memory, so threads take turns, and work on the host between.
_devices_in_use = threading.Lock()


def _mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("fits",))


def vectorized(engine: Callable, reduce: Reduction, devices: Sequence[Any]) -> Any:
    """Return the engine and its reduction, jitted for rows that are split between the devices."""

    def one_row(tables: Any, arguments: tuple) -> Any:
        context = copy_context()
        context.run(IS_VECTORIZED.set, True)
        return context.run(engine, tables, *arguments)

    def on_one_device(tables: Any, arguments: tuple) -> Any:
        return reduce(jax.vmap(one_row, in_axes=(None, 0))(tables, arguments))

    split = PartitionSpec("fits")
    return jax.jit(
        jax.shard_map(
            on_one_device,
            mesh=_mesh(devices),
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
    )


class Vector(NamedTuple):
    """Vectorises over `width` rows at a time, which are split between the devices."""

    devices: tuple[Any, ...]
    width: int
    is_long: bool = False

    def _resident(self, tables: Any) -> Any:
        """Return the tables on the devices. The original is held too, to keep its ids unique."""
        everywhere = NamedSharding(_mesh(self.devices), PartitionSpec())
        key = (tuple(map(id, tables)), self.devices)
        return programs.once(
            key, lambda: (jax.device_put(jax.device_get(tables), everywhere), tables)
        )[0]

    def map(self, batch: Batch, reduce: Reduction) -> Iterator:
        for part in batch.in_parts(self.width):
            if part.size * _FEWEST_SHARE < self.width:
                yield from Loop().map(part, reduce)
                continue
            build = partial(vectorized, batch.function, reduce, self.devices)
            program = programs.once((batch.signature, self, reduce), build)
            arguments = part.padded_arguments(self.width)
            with _devices_in_use, programs.double_precision():
                results = jax.device_get(program(self._resident(batch.tables), arguments))
            yield rows_in(results, slice(part.size))
