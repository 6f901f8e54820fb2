"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

An entry's name is a hash of all that could make it wrong: wdjax's source, the libraries, the
processor and the program's signature. Any failure here only costs a compilation.
"""

import contextlib
import hashlib
import importlib.metadata
import os
import pickle
import platform
import sys
import tempfile
import time
import zlib
from functools import cache
from pathlib import Path
from typing import Any

from jax.experimental import serialize_executable

from wdjax._runtime.folders import cache_folder

_KEEP_FOR = 30 * 86400  # seconds without use


def _folder() -> Path | None:
    return cache_folder("programs")


def is_on() -> bool:
    return _folder() is not None


def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.processor()


@cache
def environment() -> str:
    """The libraries' versions and a hash of the package's whole source."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpyro")]
    return repr([digest.hexdigest(), versions])


@cache
def _machine() -> str:
    return repr([sys.version, platform.machine(), _processor(), os.environ.get("XLA_FLAGS")])


def _entry(folder: Path, signature: str) -> Path:
    name = hashlib.sha256((environment() + _machine() + signature).encode()).hexdigest()
    return folder / f"{name}.xla"


def load(signature: str, device: Any) -> Any | None:
    folder = _folder()
    if folder is None:
        return None
    try:
        path = _entry(folder, signature)
        # An entry is machine code: run none that another user could have written.
        status = path.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None
        # zlib verifies a checksum, so a damaged entry gets no further.
        code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
        program = serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return program


def store(signature: str, program: Any) -> None:
    folder = _folder()
    if folder is None:
        return
    with contextlib.suppress(Exception):
        payload = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".xla", delete=False) as scratch:
            scratch.write(payload)
        os.replace(scratch.name, _entry(folder, signature))
        for path in folder.glob("*.xla"):
            if path.stat().st_mtime < time.time() - _KEEP_FOR:
                path.unlink()
