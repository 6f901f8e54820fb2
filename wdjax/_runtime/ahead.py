"""Compiling a fit's later programs on a spare core, while it runs its earlier ones."""

import contextlib
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from wdjax._runtime import programs
from wdjax._runtime.programs import Request, Task

_rehearsed: set[Hashable] = set()


def _zeros(requests: list[Request]) -> list:
    """Compile the requests, and answer with zeros of the right shapes."""
    answers = []
    for request in requests:
        shapes = programs.compiled(request).out_info
        one_row = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), shapes)
        answers.append(programs.stacked([one_row] * request.size))
    return answers


def _in_the_background(work: Callable[[], Any]) -> None:
    def quietly() -> None:
        # Whatever goes wrong here goes wrong again in the real fit, which reports it.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            work()

    threading.Thread(target=quietly).start()


def rehearse(name: str, layout: Any, steps: Callable[[], Task]) -> None:
    """Have the programs that these steps call compiled, once for each layout of their arrays.

    The steps are given zeros for results, so they must not branch on those. A mistake in them
    costs a compilation, and never changes a result.
    """
    if not programs.IS_ALONE.get():
        return
    leaves, structure = jax.tree.flatten(layout)
    key = name, structure, tuple(map(np.shape, leaves))
    if key not in _rehearsed:
        _rehearsed.add(key)
        _in_the_background(lambda: programs.drive(steps(), _zeros))
