"""Results as users hand them back: as objects, as tables or as files."""

import os
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from wdjax._io.paths import is_netcdf
from wdjax._io.reading import read_table
from wdjax._results.blocks import blocks_in
from wdjax._results.provenance import recorded
from wdjax._results.summary import summary


def result_name(table: Table, name: str) -> str:
    """The newest result, which has a prefix if the input already had its name."""
    while f"wdjax_{name}" in table.colnames:
        name = f"wdjax_{name}"
    return name


def opened(result: Any) -> Any:
    """A netCDF file as an ArviZ object; anything else as it is."""
    if not (isinstance(result, str | os.PathLike) and is_netcdf(result)):
        return result
    from wdjax._results.inference_data import import_arviz

    recorded(result)
    return import_arviz().from_netcdf(os.path.expanduser(result))


def table_of(result: Any) -> Table:
    """A system's has a row for each member."""
    if isinstance(result, list | tuple) and result and not isinstance(result[0], dict):
        tables = list(map(table_of, result))
        levels = {tuple(np.ravel(own.meta.get("percentiles", (16, 84)))) for own in tables}
        if len(levels) > 1:
            raise ValueError("These results have different percentiles; make a table of each.")
        stacked = vstack(tables, metadata_conflicts="silent")
        stacked.meta["percentiles"] = levels.pop()
        return stacked
    if hasattr(result := opened(result), "posterior") or blocks_in(result):
        return summary(result, members=recorded(result).get("kind") == "coeval")
    return read_table(result)
