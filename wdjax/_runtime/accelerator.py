"""The executor that vectorises an engine over a batch of rows, on one accelerator."""

from collections.abc import Callable, Iterator
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from wdjax._runtime import held, programs
from wdjax._runtime.fusing import IS_VECTORIZED, Engine
from wdjax._runtime.held import Held, fetched
from wdjax._runtime.programs import Batch, Reduction
from wdjax._runtime.threads import Threads

_SEQUENTIAL: set[Callable[..., Any]] = set()
_WIDENING = 8  # for a sequential engine; a fit brings about so many chains to one call
_FEWEST_SHARE = 16  # a sequential engine runs on the CPU for under 1 in this many rows of a batch


def sequential(engine: Engine) -> Engine:
    """Mark an engine that takes thousands of small steps in turn, as NUTS does.

    It needs little memory, and holds a device about as long for one row as for many. So its
    batches are wider, and a few stragglers run on the host's cores, where they hold nothing up.
    """
    _SEQUENTIAL.add(engine)
    return engine


def vectorized(engine: Callable[..., Any], reduce: Reduction) -> Any:
    """Return the engine and its reduction, jitted for a batch of rows."""

    def one_row(tables: Any, arguments: tuple) -> Any:
        context = copy_context()
        context.run(IS_VECTORIZED.set, True)
        return context.run(engine, tables, *arguments)

    def all_rows(tables: Any, *arguments: Any) -> Any:
        with programs.tracing:
            return reduce(jax.vmap(one_row, in_axes=(None, 0))(tables, arguments))

    return jax.jit(all_rows)


def _gathered(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.on_device() if isinstance(leaf, Held) else leaf, tree)


class Vector(NamedTuple):
    """Vectorises over `width` rows at a time, and leaves the results on the device."""

    device: jax.Device
    width: int
    is_long: bool = False

    def _resident(self, table: Any) -> Any:
        """Return a table's copy on the device. The original is kept too, to keep its id unique."""
        if not isinstance(table, jax.Array):  # it may have been made for this one call
            return table

        def copy() -> tuple[jax.Array, jax.Array]:
            with programs.double_precision():
                return jax.device_put(np.asarray(table), self.device), table

        return programs.once((id(table), self.device), copy)[0]

    def _in_batches(self, program: Any, shared: Any, batch: Batch, width: int) -> Iterator:
        for part in batch.in_parts(width):
            arguments = _gathered(part.padded_arguments(width))
            results = held.run_on(self.device, program, shared, *arguments)
            yield jax.tree.map(partial(Held, rows=np.arange(part.size)), results)

    def _padded(self, array: np.ndarray | Held) -> np.ndarray | Held:
        """Return it as 1, 2, 4 or more whole batches, so that a program meets few shapes."""
        length = self.width
        while length < len(array):
            length *= 2
        return array[np.arange(length) % len(array)]

    def map(self, batch: Batch, reduce: Reduction) -> Iterator:
        width = self.width
        if batch.engine in _SEQUENTIAL:
            if batch.size * _FEWEST_SHARE < width:
                return Threads().map(batch._replace(arguments=fetched(batch.arguments)), reduce)
            width *= _WIDENING
        build = partial(vectorized, batch.function, reduce)
        program = programs.once((batch.signature, reduce), build)
        tables = jax.tree.map(self._resident, batch.tables)
        return self._in_batches(program, tables, batch, width)

    def apply(self, batch: Batch) -> Iterator:
        key = batch.engine, batch.options
        program = programs.once(key, lambda: jax.jit(batch.function))
        shared = _gathered(jax.tree.map(self._padded, batch.tables))
        return self._in_batches(program, shared, batch, self.width)
