"""The executors that run on the CPU: one shares the rows between the cores, and one loops."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

from wdjax._runtime import programs
from wdjax._runtime.fusing import FUSED
from wdjax._runtime.programs import Batch, Reduction
from wdjax._runtime.trees import joined

_MOST_THREADS = 8
_PARTS_TO_A_CORE = 4  # since some rows take far longer than others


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
        rows = -(-batch.size // (_PARTS_TO_A_CORE * _cores()))
        parts = batch.in_parts(min(rows, programs.LOOP_ROWS))
        yield reduce(joined(list(_pool(os.getpid()).map(programs.execute, parts))))


class Loop(NamedTuple):
    """Takes the rows in turn, in this thread.

    Attributes:
        is_long: Whether the loop is compiled too, which halves the time of a quick row.
            Without that, a table calls the programs of a single fit, and compiles no others.
    """

    is_long: bool = False

    def map(self, batch: Batch, reduce: Reduction) -> Iterator:
        batch = batch._replace(is_looped=self.is_long and batch.engine in FUSED)
        for part in batch.in_parts(programs.LOOP_ROWS):
            yield reduce(programs.execute(part))
