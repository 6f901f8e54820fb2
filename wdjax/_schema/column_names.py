"""The rows of column_names.csv, with one spelling of a name in each."""

import csv
from functools import cache
from pathlib import Path
from typing import NamedTuple

from wdjax._schema.bands import BANDS
from wdjax._schema.registry import spelled

TABLE = Path(__file__).with_name("column_names.csv")


class Spelling(NamedTuple):
    """One name of one role. The manual's page on the names of columns explains each field."""

    role: str
    name: str = ""
    source: str = ""
    taken: str = ""
    unit: str = ""
    scale: str = ""
    notice: str = ""


@cache
def spellings() -> tuple[Spelling, ...]:
    """Return every name in the table's order, with each of a row's bands in the place of {}."""
    lines = [line for line in TABLE.read_text("utf-8").splitlines() if not line.startswith("#")]
    found = []
    for row in csv.DictReader(lines, restval="", skipinitialspace=True):
        role, bands, names = row.pop("role"), row.pop("bands"), row.pop("names")
        for entry in bands.split() or [""]:
            band, _, letters = entry.partition(":")
            own_role = spelled(role.format(band), BANDS)
            found += [Spelling(own_role, n.format(letters or band), **row) for n in names.split()]
    return tuple(found)
