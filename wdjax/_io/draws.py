"""A catalogue's draws, streamed a chunk at a time into netCDF or Zarr, laid out for ArviZ."""

import contextlib
import importlib.util
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wdjax._io.netcdf import hdf5_stream

_DIMENSIONS = ("chain", "draw", "row")


def check_name(path: Path) -> None:
    if path.suffix not in (".nc", ".zarr"):
        raise ValueError(f"Cannot tell the format of {path}; end it in .nc or .zarr.")
    if path.suffix == ".zarr" and not importlib.util.find_spec("zarr"):
        raise ValueError("Writing Zarr needs the zarr package; install it, or write .nc.")


def write_draws(
    path: Path,
    zarr_format: bool,
    chunks: Iterable[Mapping[str, np.ndarray]],
    shape: tuple[int, int, int],
    attributes: Mapping[str, Any],
    units: Mapping[str, str],
    names: Sequence[str] = (),
) -> None:
    """Each chunk maps variables to arrays of (row, chain, draw); `shape` is (chain, draw, row)."""
    stack = contextlib.ExitStack()
    tile = (*shape[:2], min(shape[2], 128))
    if zarr_format:
        import zarr

        text: Any = str
        root: Any = zarr.open_group(path, mode="w")
        group = root.create_group("posterior")

        def create(name: str, dimensions: tuple, size: tuple, chunks: tuple, dtype: Any) -> Any:
            return group.create_array(
                name, shape=size, chunks=chunks, dtype=dtype, dimension_names=dimensions
            )
    else:
        import h5netcdf
        import h5py

        text = h5py.string_dtype()
        root = stack.enter_context(h5netcdf.File(stack.enter_context(hdf5_stream(path)), "w"))
        group = root.create_group("posterior")
        group.dimensions = dict(zip(_DIMENSIONS, shape, strict=True))

        def create(name: str, dimensions: tuple, size: tuple, chunks: tuple, dtype: Any) -> Any:
            return group.create_variable(name, dimensions, dtype, chunks=chunks)

    with stack:
        root.attrs.update(attributes)
        group.attrs.update(attributes)
        for name, size in zip(_DIMENSIONS, shape, strict=True):
            create(name, (name,), (size,), (size,), "int64")[:] = np.arange(size)
        if any(names):
            labels = np.array([name.replace("\0", "") for name in names], object)
            create("name", ("row",), shape[2:], shape[2:], text)[:] = labels
        variables, start = {}, 0
        for chunk in chunks:
            for name, values in chunk.items():
                if name not in variables:
                    variables[name] = create(name, _DIMENSIONS, shape, tile, "float32")
                    variables[name].attrs["units"] = units[name]
                    if any(names):
                        variables[name].attrs["coordinates"] = "name"
                variables[name][:, :, start : start + len(values)] = np.moveaxis(values, 0, 2)
            start += len(values)
