"""Claiming an output's name, and filling it all at once."""

import contextlib
import logging
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def claim(given: str | os.PathLike, overwrite: bool) -> Path:
    """Check, before any work is done, that this output can and may be written."""
    path = Path(given).expanduser()
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist; make it.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: the folder {path.parent} is read-only.")
    if path.is_dir() and not (path / "zarr.json").exists():
        raise ValueError(f"Cannot write {path}: it is a folder; name a file.")
    if path.exists() and not overwrite:
        raise ValueError(
            f"{path} exists; choose another name, or replace it with --overwrite (overwrite=True)."
        )
    return path


@contextlib.contextmanager
def reserved(path: Path) -> Iterator[None]:
    """Hold an output against other runs. The lock ends with its process, even if that is killed."""
    import filelock

    target = path.resolve()
    marker = target.with_name(f".{target.name[:200]}.wdjax-lock")
    # A soft lock would outlive a killed run, and keep it from resuming on another machine.
    lock = filelock.FileLock(marker, fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another run is writing {path}; wait for it, or choose another name. If none is, "
            f"delete {marker}."
        ) from None
    except (NotImplementedError, OSError):  # the file system has no locks
        logging.getLogger("wdjax").warning("%s cannot be locked; start no other run on it.", path)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            marker.unlink()
        lock.release()


@contextlib.contextmanager
def atomically(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """A path to write to, which takes the name `path` only once it is whole and on the disk.

    It lies in `scratch`, if that is on the same file system, and else beside `path`.
    """
    same_disk = scratch is not None and scratch.stat().st_dev == path.parent.stat().st_dev
    partial = (scratch if scratch and same_disk else path.parent) / f".{uuid.uuid4().hex}.part"
    try:
        yield partial
        if partial.is_file():
            with partial.open("rb+") as stream:
                os.fsync(stream.fileno())
        elif path.is_dir():
            shutil.rmtree(path)
        os.replace(partial, path)
    except OSError as error:
        if error.errno:  # the user knows it by its final name
            error.filename = str(path)
        raise
    finally:
        if partial.is_dir():
            shutil.rmtree(partial)
        partial.unlink(missing_ok=True)


def is_netcdf(path: str | os.PathLike) -> bool:
    return Path(path).suffix.lower() in (".nc", ".nc4", ".netcdf")


def open_posterior(path: str | os.PathLike) -> Any:
    import xarray as xr

    try:
        return xr.open_dataset(Path(path).expanduser(), group="posterior")
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(f"Cannot read a fit from {path}: {error}") from None


def stored_prior(path: str | os.PathLike) -> Any:
    """Return the draws from the prior that a stored fit has, or None."""
    import xarray as xr

    with contextlib.suppress(OSError, KeyError, ValueError):
        return xr.load_dataset(Path(path).expanduser(), group="prior")
    return None
