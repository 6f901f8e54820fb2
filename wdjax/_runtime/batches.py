"""The batched map, `each`, which calls an engine for every row of a stack of fits.

A single fit shares its rows between the cores. A table's worker loops over them on its own core,
or vectorises the call over its accelerators.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Any, NamedTuple, ParamSpec

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from wdjax._runtime import programs
from wdjax._runtime.fusing import FUSED, IS_VECTORIZED
from wdjax._runtime.programs import Batch, Value
from wdjax._runtime.trees import joined, rows_in

Arguments = ParamSpec("Arguments")
Reduction = Callable[[Any], Any]

_MOST_THREADS = 8
_ELEMENTS = 4096  # to one call of `elementwise`
# A call that would fill under 1 in this many places of a vectorised batch runs on the CPU.
_FEWEST_SHARE = 16
# A batch may fill half of a device's memory, so threads take turns, and work on the host between.
_devices_in_use = threading.Lock()


def unreduced(results: Value) -> Value:
    return results


@cache
def _cores() -> int:
    try:
        import loky
    except RuntimeError:  # it cannot be imported once the main thread has ended
        return 1
    return min(loky.cpu_count(), _MOST_THREADS)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the threads of this process. A forked one does not have its parent's."""
    return ThreadPoolExecutor(_cores(), "wdjax")


class Threads:
    """Shares the rows between the cores. Compiled code releases the GIL."""

    def map(self, batch: Batch, reduce: Reduction) -> Iterator:
        if batch.size == 1 or _cores() == 1 or not threading.main_thread().is_alive():
            yield reduce(programs.execute(batch))
            return
        programs.compiled(batch)
        parts = batch.in_parts(min(-(-batch.size // _cores()), programs.LOOP_ROWS))
        yield reduce(joined(list(_pool(os.getpid()).map(programs.execute, parts))))


class Loop(NamedTuple):
    """Takes the rows in turn, in this thread.

    Attributes:
        is_long: Whether the loop is compiled too, which halves the time of a quick row.
            Without that, a table calls the programs of a single fit, and compiles no others.
        width: The rows to a step.
    """

    is_long: bool = False
    width: int = programs.LOOP_ROWS

    def map(self, batch: Batch, reduce: Reduction) -> Iterator:
        batch = batch._replace(is_looped=self.is_long and batch.engine in FUSED)
        for part in batch.in_parts(self.width):
            yield reduce(programs.execute(part))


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


_executor: ContextVar[Loop | Vector | None] = ContextVar("executor", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


@contextlib.contextmanager
def using(executor: Loop | Vector) -> Iterator[None]:
    """Have `each` run on this executor, in this thread."""
    token = _executor.set(executor)
    try:
        yield
    finally:
        _executor.reset(token)


def is_run_long() -> bool:
    """Return whether this thread works on so many rows that programs of their own will pay."""
    executor = _executor.get()
    return executor is not None and executor.is_long


def stop_when(event: threading.Event) -> None:
    """Have `each` raise in this thread once the event is set. Ctrl-C reaches only the main one."""
    _stop.set(event)


def each(
    engine: Callable[..., Any],
    tables: Any,
    *stacks: Any,
    reduce: Reduction = unreduced,
    **options: Any,
) -> Any:
    """Call an engine, compiled, for each row of the stacks, and return the stacked results.

    `reduce` is applied to blocks of those results, on the device if there is one.
    """
    executor = _executor.get() or Threads()
    blocks = []
    for block in executor.map(Batch(engine, tables, stacks, tuple(options.items())), reduce):
        if (stop := _stop.get()) is not None and stop.is_set():
            raise CancelledError
        blocks.append(block)
    return joined(blocks)


def call(
    engine: Callable[Arguments, Value], *arguments: Arguments.args, **options: Arguments.kwargs
) -> Value:
    """Call an engine once, compiled, on the CPU."""
    tables, *rest = arguments
    stacks = jax.tree.map(lambda array: np.asarray(array)[None], tuple(rest))
    results = programs.execute(Batch(engine, tables, stacks, tuple(options.items())))
    return rows_in(results, (0, ...))


def elementwise(engine: Callable[..., Any], tables: Any, *columns: Any, **options: Any) -> Any:
    """Call an engine that works element by element, with one compilation for any length."""
    length = len(columns[0])
    blocks = [np.resize(column, (-(-length // _ELEMENTS), _ELEMENTS)) for column in columns]
    results = each(engine, tables, *blocks, **options)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:length], results)
