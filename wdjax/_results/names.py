"""What a table calls its rows."""

import re
from collections import Counter
from typing import Any

import numpy as np
from astropy.table import Table

from wdjax._io import cells

# In order of preference.
_NAMES = (
    *("model", "parameter", "name", "wdjname", "wdname", "designation", "dr[23]name", "sourceid"),
    *("(gaia)?e?dr[23]", "source", "object(name)?", "star", "target", "system", "(wd)?id"),
    r".*(name|sourceid)[12ab]?",
    r"(wide)?(sys(tem)?|group|pair|cluster|binary)(id|no|number)?",
)
_MARKS = ("wdjax_member", "member")  # columns that say which member of its system a row is


def _named_column(table: Table, candidates: list[str]) -> str | None:
    named = (
        name
        for pattern in _NAMES
        for name in candidates
        if re.fullmatch(pattern, cells.plain_name(name)) and table[name].ndim == 1
    )
    return next(named, None)


def name_column(table: Table) -> str | None:
    """Return the column of names or identifiers, or else a first column of text."""
    first = table.columns[0]
    # A table of systems begins with the column that grouped their members, whatever it holds.
    if "ln_bayes_factor" in table.colnames and table.colnames[1:2] == ["total_age_median"]:
        return first.name
    is_text = getattr(first, "dtype", np.dtype(float)).kind in "USO" and first.ndim == 1
    return _named_column(table, table.colnames) or (first.name if is_text else None)


def row_names(table: Table) -> list[str]:
    """Return each row's name, which is blank if it has none."""
    column = name_column(table)
    return [""] * len(table) if column is None else cells.texts(table[column])


def member_names(table: Table) -> list[str]:
    """Return the names of a table's members, with their marks where they share a system's name."""
    mark_column = next((name for name in _MARKS if name in table.colnames), None)
    if mark_column is None:
        return row_names(table)
    marks = cells.texts(table[mark_column])
    others = [name for name in table.colnames if name != mark_column]

    # A column that tells the members apart is better than one that names their system.
    differing = [name for name in others if _differs_between(table[name], len(set(marks)))]
    if column := _named_column(table, differing):
        return [name or mark for name, mark in zip(cells.texts(table[column]), marks, strict=True)]

    column = _named_column(table, others)
    names = cells.texts(table[column]) if column else [""] * len(table)
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name} {mark}".strip()
        for name, mark in zip(names, marks, strict=True)
    ]


def _differs_between(column: Any, members: int) -> bool:
    first = cells.texts(column[:members]) if getattr(column, "ndim", 0) == 1 else []
    return len(set(first)) > 1
