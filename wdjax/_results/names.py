"""What a table calls its rows."""

import re

from astropy.table import Table

from wdjax._io import cells

# In order of preference.
_NAMES = (
    *("model", "parameter", "name", "wdjname", "wdname", "designation", "dr[23]name", "sourceid"),
    *("(gaia)?e?dr[23]", "source", "object(name)?", "star", "target", "system", "(wd)?id"),
    r".*(name|sourceid)[12ab]?",
)


def name_column(table: Table) -> str | None:
    """Return the column of names or identifiers, or else a first column of text."""
    named = (
        name
        for pattern in _NAMES
        for name in table.colnames
        if re.fullmatch(pattern, cells.plain_name(name)) and table[name].ndim == 1
    )
    first = table.columns[0]
    return next(named, first.name if first.dtype.kind in "USO" and first.ndim == 1 else None)


def row_names(table: Table) -> list[str]:
    """Return each row's name, which is blank if it has none."""
    column = name_column(table)
    return [""] * len(table) if column is None else cells.texts(table[column])
