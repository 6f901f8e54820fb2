"""The batched map, `each`, which calls an engine for every row of a stack of fits.

A single fit shares its rows between the cores. A table's worker loops over them on its own core,
or vectorises the call over an accelerator.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any, ParamSpec

import jax
import numpy as np

from wdjax._runtime import programs
from wdjax._runtime.accelerator import Vector
from wdjax._runtime.held import Held, fetched
from wdjax._runtime.programs import Batch, Reduction, Value
from wdjax._runtime.threads import Loop, Threads
from wdjax._runtime.trees import joined, rows_in

Arguments = ParamSpec("Arguments")

_ELEMENTS = 4096  # to one call of `elementwise`
_FITS_ON_HOST = 128  # whose draws are in memory at once

_executor: ContextVar[Loop | Vector | None] = ContextVar("executor", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def unreduced(results: Value) -> Value:
    return results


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


def fits_at_a_time() -> int:
    """Return how many fits' draws this thread should make at once."""
    executor = _executor.get()
    return executor.width if isinstance(executor, Vector) else _FITS_ON_HOST


def stop_when(event: threading.Event) -> None:
    """Have `each` raise in this thread once the event is set. Ctrl-C reaches only the main one."""
    _stop.set(event)


def _until_stopped(blocks: Iterator) -> Iterator:
    for block in blocks:
        if (stop := _stop.get()) is not None and stop.is_set():
            raise CancelledError
        yield block


def _blocks(batch: Batch, reduce: Reduction) -> Iterator:
    executor = _executor.get() or Threads()
    return _until_stopped(executor.map(batch, reduce))


def _joined_in_place(blocks: list) -> Any:
    if len(blocks) > 1 and isinstance(jax.tree.leaves(blocks)[0], Held):
        return jax.tree.map(lambda *parts: Held.joined(parts), *blocks)
    return joined(blocks)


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
    batch = Batch(engine, tables, stacks, tuple(options.items()))
    return joined([fetched(block) for block in _blocks(batch, reduce)])


def each_held(
    engine: Callable[..., Any],
    tables: Any,
    *stacks: Any,
    reduce: Reduction = unreduced,
    **options: Any,
) -> Any:
    """Do as `each` does, but leave the results on the accelerator, if there is one.

    Their rows can be selected, and passed to the functions here. To read them, call `fetched`.
    """
    batch = Batch(engine, tables, stacks, tuple(options.items()))
    return _joined_in_place(list(_blocks(batch, reduce)))


def at_once(function: Callable[..., Any], shared: Any, *stacks: Any, **options: Any) -> Any:
    """Call a function of whole stacks: in NumPy, or compiled on the accelerator if there is one.

    The function must treat each row on its own, and may look up any row of the arrays in `shared`.
    Its results are held, as those of `each_held` are.
    """
    executor = _executor.get()
    if not isinstance(executor, Vector):
        return function(shared, *stacks, **options)
    batch = Batch(function, shared, stacks, tuple(options.items()))
    return _joined_in_place(list(_until_stopped(executor.apply(batch))))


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
