"""Where chunks of fits run: threads, processes, a Dask cluster, or stacked on accelerators."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import loky

from wdjax._catalog.running.devices import CHUNKS_TO_A_DEVICE, Devices
from wdjax._inputs.options import checked_placement
from wdjax._runtime.batches import stop_when
from wdjax._runtime.programs import Value
from wdjax._runtime.remote import connected

# Compiled code releases the GIL, so threads share one compilation and one copy of the tables.
# Beyond this many, the Python between the calls holds them up and processes do better.
_MOST_THREADS = 4
# Without these, XLA and BLAS size their pools of threads to the whole machine, in every process.
_POOL_SIZES = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
BATCHES_TO_A_CHUNK = 4  # so that the rows to retry can fill a batch of their own
_MEMBER_LANES = 16  # in a table of systems, where a batch holds the members of one


class Placement(NamedTuple):
    workers: int
    scheduler: Any
    devices: Devices
    lanes: int = 0  # fits in one vectorised call, or zero on the CPU path

    @classmethod
    def of(
        cls,
        workers: Any,
        scheduler: Any,
        device: Any,
        batch_size: Any,
        is_for_systems: bool = False,
    ) -> "Placement":
        workers, device, batch_size = checked_placement(workers, device, batch_size)
        if is_for_systems and device == "accelerator":
            batch_size = batch_size or _MEMBER_LANES
        elif is_for_systems and batch_size is None:
            device = "cpu"  # the members of one system seldom fill a GPU
        workers = workers or loky.cpu_count()
        devices = Devices(device, batch_size)
        if scheduler is not None:
            return cls(workers, scheduler, devices)
        if lanes := devices.lanes():
            threads = min(workers, CHUNKS_TO_A_DEVICE * len(jax.local_devices()))
            return cls(threads, None, devices, lanes)
        return cls(workers, None, devices._replace(choice="cpu"))

    def with_remote_lanes(self) -> "Placement":
        """Return it with the widest batch of a cluster's workers, which the chunks must fill."""
        if self.scheduler is None or self.devices.choice == "cpu":
            return self
        with connected(self.scheduler) as cluster:
            return self._replace(lanes=max(cluster.ask_each_worker(self.devices.lanes)))

    def chunk_size(self, usual: int) -> int:
        return max(usual, BATCHES_TO_A_CHUNK * self.lanes)


def _environment(workers: int) -> dict[str, str]:
    """Return what keeps a worker to its share of the cores, and off any accelerator."""
    share = max(loky.cpu_count() // workers, 1)
    return dict.fromkeys(_POOL_SIZES, str(share)) | {"JAX_PLATFORMS": "cpu"}


@contextlib.contextmanager
def _pool(placement: Placement, chunks: int) -> Iterator[tuple[Callable[..., Any], int]]:
    """A way to submit work, and how much to keep in flight."""
    workers = max(1, min(placement.workers, chunks))
    if placement.scheduler is not None:
        with connected(placement.scheduler) as cluster:
            yield cluster.submit, cluster.room
    elif workers <= _MOST_THREADS or placement.lanes:  # processes could not share a device
        stop = threading.Event()
        with ThreadPoolExecutor(workers, initializer=stop_when, initargs=(stop,)) as threads:
            try:
                yield threads.submit, 2 * workers
            finally:
                stop.set()
    else:
        with loky.ProcessPoolExecutor(workers, env=_environment(workers)) as processes:
            try:
                yield processes.submit, 2 * workers
            except KeyboardInterrupt:
                processes.shutdown(kill_workers=True)
                raise


def completed(
    work: Callable[[Any], Value],
    chunks: Sequence[int],
    payload: Callable[[int], Any],
    placement: Placement,
) -> Iterator[tuple[int, Value]]:
    """Each chunk's number and result, as they finish. What finishes is yielded before any error."""
    waiting = list(reversed(chunks))
    flying: dict[Any, int] = {}
    landed: queue.SimpleQueue = queue.SimpleQueue()
    failure: BaseException | None = None
    with _pool(placement, len(chunks)) as (submit, room):
        try:
            while flying or (waiting and not failure):
                try:
                    while waiting and not failure and len(flying) < room:
                        future = submit(work, payload(waiting[-1]))
                        flying[future] = waiting.pop()
                        future.add_done_callback(landed.put)
                    future = landed.get()
                    number, result = flying.pop(future), future.result()
                except Exception as error:
                    failure = failure or error
                else:
                    yield number, result
        finally:
            for future in flying:
                with contextlib.suppress(Exception):  # Dask's cannot be, once its scheduler is gone
                    future.cancel()
        # Dask's are named, not imported, since Dask is optional.
        lost = ("KilledWorker", "FutureCancelledError", "CancelledError")
        if isinstance(failure, BrokenExecutor) or type(failure).__name__ in lost:
            raise ChildProcessError(
                "A worker died, perhaps for lack of memory; run again, with fewer workers if so. "
                "With an output file, finished rows are kept."
            ) from failure
        if failure:
            raise failure
