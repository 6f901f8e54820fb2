"""What a catalogue costs the host, from file to file, beside a device that costs nothing.

One chunk of rows is fitted on the accelerator's path, and all that the device returns is recorded.
A table that repeats that chunk is then fitted with the record played back in the device's place.
"""

import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from astropy.table import Table

import wdjax
from wdjax._catalog.running.devices import Devices
from wdjax._catalog.running.workers import BATCHES_TO_A_CHUNK
from wdjax._runtime import accelerator, held
from wdjax._runtime.batches import unreduced
from wdjax._runtime.programs import Batch, Reduction
from wdjax._runtime.threads import Loop, Threads
from wdjax._runtime.trees import joined, rows_in


class HostTime(NamedTuple):
    seconds: float
    stragglers: float  # the CPU time of the chains that the host would run, which is left out
    ages: Table


def _count_before_padding(arguments: tuple) -> int:
    """Return how many rows of a batch come before those that only repeat the last."""
    rows = np.hstack(
        [leaf.reshape(len(leaf), -1).view(np.uint8) for leaf in jax.tree.leaves(arguments)]
    )
    return 2 + np.flatnonzero((rows != rows[-1]).any(axis=1)).max(initial=-1)


class _RowByRow(NamedTuple):
    """Answers for a vectorised program, which takes a CPU over ten times as long."""

    engine: partial
    reduce: Reduction

    def __call__(self, tables: Any, *arguments: Any) -> Any:
        arguments = jax.tree.map(np.array, arguments)
        whole = Batch(self.engine.func, tables, arguments, tuple(self.engine.keywords.items()))
        wanted = whole.in_parts(_count_before_padding(arguments))[0]
        results = joined(list(Loop(is_long=True).map(wanted, unreduced)))
        padded = rows_in(results, np.arange(whole.size).clip(max=wanted.size - 1))
        return jax.device_put(self.reduce(padded))


class _Record:
    """The answers that one chunk got, in order. Each later chunk is given the same."""

    def __init__(self) -> None:
        self.answers: list[Any] = []
        self.is_playing = False
        self.stragglers = 0.0
        self._thread = threading.local()

    def rewind(self) -> None:
        self._thread.answers = iter(self.answers)

    def answer(self, ask: Callable[..., Any], *arguments: Any) -> Any:
        if self.is_playing:
            return next(self._thread.answers)
        self.answers.append(ask(*arguments))
        return self.answers[-1]

    def run_stragglers(self, batch: Batch, reduce: Reduction) -> list:
        list(Loop().map(batch.in_parts(1)[0], reduce))  # which compiles
        start = time.perf_counter()
        results = list(Loop().map(batch, reduce))
        self.stragglers += time.perf_counter() - start
        return results


def chunk_rows(batch_size: int) -> int:
    return BATCHES_TO_A_CHUNK * batch_size


def host_time(chunk: Table, repeats: int, batch_size: int, **options: Any) -> HostTime:
    """Time a table of so many copies of a chunk, which must have `chunk_rows` rows.

    It leaves its stand-ins among the compiled programs, so give it a process of its own.
    """
    record = _Record()
    run_chunk = Devices.run

    def from_the_start(*arguments: Any) -> Any:
        record.rewind()
        return run_chunk(*arguments)

    stragglers = mock.Mock(Threads)
    stragglers.return_value.map = partial(record.answer, record.run_stragglers)
    fit = partial(wdjax.fit_catalog, batch_size=batch_size, progress=False, **options)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(accelerator, "vectorized", _RowByRow),
        mock.patch.object(accelerator, "Threads", stragglers),
        mock.patch.object(held, "run_on", partial(record.answer, held.run_on)),
        mock.patch.object(Devices, "run", from_the_start),
    ):
        fit(chunk)
        record.is_playing = True
        table = chunk[np.tile(np.arange(len(chunk)), repeats)]
        table["source_id"] = np.arange(len(table))
        table.meta.clear()
        table.write(source := Path(folder, "stars.fits"))
        start = time.perf_counter()
        ages = fit(source, output=Path(folder, "ages.fits"))
        return HostTime(time.perf_counter() - start, record.stragglers * repeats, ages)
