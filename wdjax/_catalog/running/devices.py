"""Whether a worker fits stars one by one or in batches. Each worker decides for its own machine."""

import queue
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from wdjax._runtime.accelerator import Vector
from wdjax._runtime.backends import cpu_only
from wdjax._runtime.batches import using
from wdjax._runtime.programs import Value, double_precision, once
from wdjax._runtime.threads import Loop

CHUNKS_TO_A_DEVICE = 2  # so that the host works on one while the device works on the other
_BYTES_PER_LANE = 2**24
_FEWEST_LANES = 16
_MOST_LANES = 2048


@cache
def has_double_precision(device: Any) -> bool:
    """Return whether the device can tell 1 + 2^-50 from 1. Apple's GPUs and TPUs cannot."""
    try:
        with double_precision():
            numbers = jax.device_put(np.array([1 + 2.0**-50, np.pi]), device)
            found = np.asarray(numbers * numbers)
    except Exception:  # each backend has exceptions of its own
        return False
    return found.tolist() == [1 + 2.0**-49, np.pi * np.pi]


def _vacancies() -> queue.SimpleQueue:
    """Return a queue that lists each local device once for every chunk that it has room for."""
    vacancies: queue.SimpleQueue = queue.SimpleQueue()
    for device in jax.local_devices() * CHUNKS_TO_A_DEVICE:
        vacancies.put(device)
    return vacancies


class Devices(NamedTuple):
    """What the user asked for, to be settled where the work runs."""

    choice: str  # "auto", "cpu" or "accelerator"
    batch_size: int | None  # fits at a time on each device
    most_lanes: int | None = None  # a batch larger than a chunk would be mostly padding
    is_table_long: bool = False

    def lanes(self) -> int:
        """Return how many fits go into one vectorised call here; zero on the CPU path."""
        if self.choice == "cpu":
            return 0
        devices = jax.local_devices()
        is_asked_for = self.choice == "accelerator" or self.batch_size is not None
        if devices[0].platform == "cpu" and not is_asked_for:
            return 0
        if devices[0].platform != "cpu" and not has_double_precision(devices[0]):
            if not is_asked_for:
                return 0
            raise ValueError(
                f"The device {devices[0]} has no double precision, which the fits need; use "
                "--device cpu (device='cpu'), without --batch-size."
            )
        if self.batch_size is not None:
            return self.batch_size
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", 0)
        lanes = min(max(memory // 2 // _BYTES_PER_LANE, _FEWEST_LANES), _MOST_LANES)
        return min(lanes, self.most_lanes or lanes)

    def run(self, work: Callable[[Any], Value], chunk: Any) -> Value:
        """Work on a chunk on this thread's own core, or on the first device that has room."""
        if not (lanes := self.lanes()):
            with cpu_only(), using(Loop(self.is_table_long)):
                return work(chunk)
        vacancies = once("vacancies", _vacancies)
        device = vacancies.get()
        try:
            with using(Vector(device, lanes, self.is_table_long)):
                return work(chunk)
        finally:
            vacancies.put(device)
