"""Telling a waiting user what is going on."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextvars import ContextVar
from typing import Any

_PATIENCE = 3.0  # seconds
_TICK = 1.0  # seconds
_stage: ContextVar[list[str] | None] = ContextVar("stage", default=None)
_QUIET_SPELL = 30.0  # seconds without compiling, after which the next wait is a new one
_spell = {"start": -_QUIET_SPELL, "end": -_QUIET_SPELL, "is_told": False}


def is_watched() -> bool:
    """Return whether a person is likely to be looking."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def awaited(compiling: Future, started: float, is_kept: bool) -> Any:
    """Return a compilation's result, with one line once a run of them has taken a few seconds."""
    if started - _spell["end"] > _QUIET_SPELL:
        _spell.update(start=started, is_told=False)
    _spell["end"] = time.monotonic()
    is_done = wait([compiling], max(_spell["start"] + _PATIENCE - time.monotonic(), 0)).done
    if not is_done and not _spell["is_told"]:
        _spell["is_told"] = True
        later = " Later runs will skip this." * is_kept
        logging.getLogger("wdjax").warning(
            "wdjax is compiling, which takes up to a minute.%s", later
        )
    try:
        return compiling.result()
    finally:
        _spell["end"] = time.monotonic()


def stage(text: str) -> None:
    """Name the step that is under way, if this thread is inside `working`."""
    if (current := _stage.get()) is not None:
        current[0] = text


@contextlib.contextmanager
def working(what: str) -> Iterator[None]:
    """Keep a line with the stage and the time on show, once the work has taken a few seconds.

    A log file gets no such line.
    """
    current = [""]
    is_over = threading.Event()
    started = time.monotonic()

    def show() -> None:
        width = 0
        while not is_over.wait(_TICK if width else 2 * _PATIENCE):
            line = f"{what}: {current[0]} [{time.monotonic() - started:.0f} s]"
            width = max(width, len(line))
            print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)

    ticker = threading.Thread(target=show, daemon=True) if is_watched() else None
    token = _stage.set(current)
    if ticker:
        ticker.start()
    try:
        yield
    finally:
        _stage.reset(token)
        is_over.set()
        if ticker:
            ticker.join()
