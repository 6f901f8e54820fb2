"""The entry point: it turns errors into one line and an exit status."""

import atexit
import contextlib
import errno
import gc
import importlib
import os
import sys
from collections.abc import Sequence

from wdjax._cli.parser import build_parser

_HOMES = {
    "predict": "forward",
    "simulate": "forward",
    "budget": "budget",
    "dry_run": "dry_run",
    "lookup": "named",
}


def _in_one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        name = error.filename or "the output"
        return f"Cannot write {name}: {error.strerror}. Free some space, or write it elsewhere."
    return " ".join(str(error).split())


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits 2 for bad input, 1 for trouble with a disk, worker or archive, 130 if interrupted."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Imports and tracing make many objects that last, which are slow to search for garbage.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    options = None
    try:
        options = build_parser().parse_args(arguments)
        may_use_gpu = getattr(options, "device", "cpu") != "cpu" and not options.scheduler
        if not may_use_gpu and "jax" not in sys.modules:
            os.environ["JAX_PLATFORMS"] = "cpu"  # or JAX would claim most of a GPU's memory
        name = "dry_run" if getattr(options, "dry_run", False) else options.command
        getattr(importlib.import_module(f"wdjax._cli.{_HOMES.get(name, 'commands')}"), name)(
            options
        )
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has had enough, and Python would flush again at exit
        with contextlib.suppress(OSError):
            if sys.stdout is sys.__stdout__:
                os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 1
    except (ValueError, OSError) as error:
        print(f"wdjax: error: {_in_one_line(error)}", file=sys.stderr)
        return 2 if isinstance(error, ValueError) else 1
    except KeyboardInterrupt:
        resumes = options is not None and options.command in ("catalog", "coeval", "budget")
        print("wdjax: interrupted" + "; the same command resumes" * resumes, file=sys.stderr)
        return 130
    return 0
