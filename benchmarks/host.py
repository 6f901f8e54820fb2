"""What a catalogue costs outside its compiled code, reading and writing aside."""

import time
from pathlib import Path
from typing import Any
from unittest import mock

import jax

import wdjax
from tests.paper import PAPER
from wdjax._catalog import stars
from wdjax._io.reading import read_table
from wdjax._runtime import accelerator, programs


def host_time(path: Path, method: str, device: str) -> tuple[float, str]:
    """Seconds a row. On the accelerator path, also the arrays that a batch sends and receives."""
    rows = 256 if (method, device) == ("nuts", "accelerator") else 2048  # which a CPU runs slowly
    table, spent, moved = read_table(path)[:rows], {}, []

    def timed(name: str, function: Any) -> Any:
        def wrapped(*arguments: Any) -> Any:
            start, found = time.perf_counter(), function(*arguments)
            found = jax.block_until_ready(found) if name == "device" else found
            spent[name] = spent.get(name, 0) + time.perf_counter() - start
            if name == "device":
                moved.append((len(jax.tree.leaves(arguments[1])), len(jax.tree.leaves(found))))
            return found

        return wrapped

    def vectorized(*arguments: Any, plain: Any = accelerator.vectorized) -> Any:
        return timed("device", plain(*arguments))

    options = {"device": device, "workers": 1, "batch_size": 128 if device != "cpu" else None}
    with (
        mock.patch.object(programs, "execute", timed("compiled", programs.execute)),
        mock.patch.object(accelerator, "vectorized", vectorized),
        mock.patch.object(stars, "_fit_chunk", timed("all", stars._fit_chunk)),
    ):
        for _ in range(2):
            spent.clear(), moved.clear()
            wdjax.fit_catalog(table, PAPER, method, progress=False, **options)
    note = ""
    if moved:
        sent, received = map(max, zip(*moved, strict=True))
        note = f"a batch sends at most {sent} arrays, and receives {received}"
    return (2 * spent["all"] - sum(spent.values())) / len(table), note
