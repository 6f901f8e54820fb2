"""Submitting work to a Dask cluster, whose workers may have another wdjax or none."""

import contextlib
import logging
import os
import pickle
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from wdjax._runtime.programs import Value

_PATIENCE = 20  # seconds


def _helpers() -> tuple[Callable[[], str], Callable[[str, int, bytes], Any]]:
    """Nested, so that they are sent as code and need nothing of the worker's wdjax."""

    def installed() -> str:
        try:
            import wdjax
        except ImportError:
            return "no wdjax"
        import hashlib
        from pathlib import Path

        digest = hashlib.sha256()
        for path in sorted(Path(wdjax.__file__).parent.rglob("*.py")):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        return f"wdjax {wdjax.__version__} (source {digest.hexdigest()[:8]})"

    def checked_call(expected: str, submitter: int, call: bytes) -> Any:
        if os.getpid() != submitter:
            from distributed import get_worker

            # Dask limits BLAS's threads, but XLA would start its own for the whole node.
            os.environ.setdefault("PJRT_NPROC", str(get_worker().state.nthreads))
        if (found := installed()) != expected:
            raise ValueError(
                f"A Dask worker has {found}, and this process has {expected}; install the same "
                "version on every worker, and restart them."
            )
        function, *arguments = pickle.loads(call)
        return function(*arguments)

    return installed, checked_call


def _answers(client: Any) -> bool:
    if client.status != "running":
        return False
    try:
        client.sync(client.scheduler.ncores, callback_timeout=_PATIENCE)
    except (OSError, RuntimeError, AttributeError):  # a client that closes drops its scheduler
        return False
    return True


class Cluster(NamedTuple):
    client: Any
    submit: Callable[..., Any]  # takes a function, its arguments, and the options of Dask's own

    @property
    def room(self) -> int:
        """Return how much work to keep in flight. Some workers may still be in a batch queue."""
        return max(1024, 4 * sum(self.client.nthreads().values()))

    def ask_each_worker(self, question: Callable[[], Value]) -> list[Value]:
        """Return the answers of the workers that are there, or else of the first to come."""
        futures = [
            self.submit(question, workers=[address], allow_other_workers=True)
            for address in self.client.nthreads()
        ]
        if not futures:
            logging.getLogger("wdjax").info("Waiting for a Dask worker.")
            futures = [self.submit(question)]
        return self.client.gather(futures)


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Cluster]:
    """Yield the cluster of a client or an address."""
    try:
        import cloudpickle  # which can send a function that the user defined in a notebook
        from distributed import Client
    except ImportError:
        raise ValueError("A scheduler needs Dask; install wdjax with its [dask] extra.") from None
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(
                    Client(client, timeout=_PATIENCE, set_as_default=False)
                )
            except OSError:
                raise ValueError(
                    f"No Dask scheduler answers at {client}; check the address."
                ) from None
        elif not isinstance(client, Client):
            raise ValueError(f"scheduler = {client!r} must be a Dask Client or its address.")
        if not _answers(client):
            raise ValueError("The Dask client or its scheduler is closed; connect a new Client.")
        installed, checked_call = _helpers()
        own = installed()

        def submit(*call: Any, **options: Any) -> Any:
            arguments = own, os.getpid(), cloudpickle.dumps(call)
            return client.submit(checked_call, *arguments, pure=False, **options)

        try:
            yield Cluster(client, submit)
        except Exception as error:
            if _answers(client):
                raise
            raise ChildProcessError(
                "The Dask scheduler closed during the run; start it and run again. With an output "
                "file, finished rows are kept."
            ) from error
