"""Working on the CPU without starting an accelerator, which other jobs may be using."""

import contextlib
import threading
from collections.abc import Iterator

import jax
from jax._src.xla_bridge import backends_are_initialized
from jax.extend import backend

_lock = threading.Lock()
_users = 0
_restoring = contextlib.ExitStack()


def _let_others_start(platforms: str | None) -> None:
    """Have JAX start its backends afresh when next it is used, with the CPU's as it stands.

    Every array and program that was made meanwhile belongs to that one, and so stays good.
    """
    if backends_are_initialized():
        client = backend.get_backend("cpu")
        backend.clear_backends()
        backend.register_backend_factory("cpu", lambda: client, fail_quietly=False)
    jax.config.update("jax_platforms", platforms)


@contextlib.contextmanager
def cpu_only() -> Iterator[None]:
    """Have JAX start only its CPU's backend meanwhile, unless it has started already.

    JAX starts all of its backends at its first use, and has no setting for one thread. So the
    first thread to enter sets it for the process, and the last to leave puts it back.
    """
    global _users
    with _lock:
        platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
        if platforms != "cpu" and not backends_are_initialized():
            jax.config.update("jax_platforms", "cpu")
            _restoring.callback(_let_others_start, platforms)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restoring.close()
