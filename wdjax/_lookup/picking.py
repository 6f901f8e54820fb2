"""Picking one star from a user's own table, by any of its names."""

import difflib
import re
from collections import defaultdict

from astropy.table import Table

from wdjax._io import cells
from wdjax._lookup.targets import GAIA_IDENTIFIER, release_in, tidied
from wdjax._results.names import name_column

_OF_NAMES = re.compile(
    r"name|alias|designation|source|gaia|ids?$|^(e?dr[23]|object|star|target|wd)$"
)
_SIMBADS_PREFIX = re.compile(r"^(NAME|V?\*\*?) ")
_MOST_LISTED = 4


def _key(name: str) -> str:
    """Return what is left of a name without its case, its spaces and SIMBAD's prefixes."""
    name = _SIMBADS_PREFIX.sub("", tidied(name))
    if found := GAIA_IDENTIFIER.fullmatch(name):
        return f"{found[1] or ''}{found[2]}".casefold()
    return name.replace(" ", "").casefold()


def _rows_by_key(table: Table) -> tuple[dict[str, set[int]], dict[str, str]]:
    """Return the rows that have each name, and how the table spells it."""
    rows = defaultdict(set)
    spellings = {}
    for column in table.colnames:
        is_of_names = column == name_column(table) or _OF_NAMES.search(cells.plain_name(column))
        if not is_of_names or table[column].ndim != 1:
            continue
        for row, text in enumerate(cells.texts(table[column])):
            for name in filter(None, map(str.strip, re.split("[;|]", text))):
                keys = [_key(name)]
                if found := GAIA_IDENTIFIER.fullmatch(name):
                    release = found[1] or release_in(column) or "DR3"
                    keys = [found[2], _key(release + found[2])]
                for key in keys:
                    rows[key].add(row)
                    spellings[key] = name
    return rows, spellings


def row_named(table: Table, name: str, where: str) -> int:
    """Return the place of the one row that has this name. `where` is the table, for a message."""
    rows, spellings = _rows_by_key(table)
    found = sorted(rows.get(_key(name), ()))
    if len(found) > 1:
        listed = ", ".join(map(str, found[:_MOST_LISTED]))
        raise ValueError(
            f"{len(found)} rows of {where} are called {name!r} (counted from 0: {listed}); give a "
            "name that only one has."
        )
    if not found:
        near = difflib.get_close_matches(_key(name), spellings, _MOST_LISTED, 0.75)
        hint = " or ".join(dict.fromkeys(repr(spellings[key]) for key in near))
        raise ValueError(
            f"No row of {where} is called {name!r}" + (f"; try {hint}." if hint else ".")
        )
    return found[0]
