"""Writing netCDF so that a full disk is an ordinary error.

When a write fails inside HDF5, the library cannot close the file, and crashes the process later.
So it is never told: the failure is raised once the file is closed.
"""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wdjax._io.paths import atomically


class _SilentFile(io.FileIO):
    """A file that keeps its first error, and from then on only pretends to write."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextlib.contextmanager
def hdf5_stream(path: Path) -> Iterator[io.FileIO]:
    """Open a file for HDF5 to write to, and raise at the end if any write failed."""
    with _SilentFile(path, "w+") as stream:
        try:
            yield stream
        finally:
            if stream.error:  # anything else that went wrong followed from it
                raise stream.error


def write_result(result: Any, path: Path) -> None:
    """Write an ArviZ object, compressed, as its own `to_netcdf` would."""
    import xarray as xr

    names = result.children if isinstance(result, xr.DataTree) else result.groups()
    image = io.BytesIO()
    xr.Dataset(attrs=result.attrs).to_netcdf(image, engine="h5netcdf")
    for name in names:
        group = result[name].to_dataset() if isinstance(result, xr.DataTree) else result[name]
        numeric = [key for key, values in group.variables.items() if values.dtype.kind in "biuf"]
        encoding = {key: {"zlib": True} for key in numeric}
        group.to_netcdf(image, mode="a", group=name, engine="h5netcdf", encoding=encoding)
    with atomically(path) as partial:
        partial.write_bytes(image.getbuffer())
