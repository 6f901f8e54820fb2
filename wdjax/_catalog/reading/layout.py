"""Which of a table's stars make up each system."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table, vstack

from wdjax._catalog.reading.columns import Columns
from wdjax._catalog.reading.links import Links, read_links
from wdjax._catalog.reading.marks import Marked, find_marks, is_measure
from wdjax._catalog.reading.measuring import Reading
from wdjax._io import cells
from wdjax._schema.bands import PHOTOMETRY

ALL = "all"  # the group that makes one system of a whole table
_NO_LABEL = (
    *cells.BLANKS,
    "unknown",
    "missing",
    "nil",
    "n.a",
    "nat",
    "#value!",
    "#na",
    "-1",
    "-1.0",
)
_OF_THE_SIGHTLINE = re.compile(
    r"(e|err|error|d|sig|sigma|unc)?(parallax|plx|dist|distance|(mean)?(av|ebv)|extinction"
    r"|reddening)(e|err|error|d|sig|sigma|unc)?"
)


class Layout(NamedTuple):
    stars: Table  # a row for each star
    systems: Table  # a row for each system
    rows: list[list[int]]  # of `stars`, for each system
    description: str
    marked: Marked = {}  # noqa: RUF012  (if each row held several members)
    unowned: tuple[str, ...] = ()  # measurements there that bear no member's mark
    links: Links | None = None

    def originals(self, stem: str) -> list[str]:
        """Return the table's own names for a column of `stars`."""
        return [own[stem] for own in self.marked.values() if stem in own] or [stem]


def _same_types(parts: list[Table]) -> list[Table]:
    """Where one member's column is text and another's numbers, make all text."""
    for name in {name for part in parts for name in part.colnames}:
        holders = [part for part in parts if name in part.colnames]
        if len({part[name].dtype.kind in "USO" for part in holders}) > 1:
            for part in holders:
                unit = part[name].unit
                part[name] = cells.texts(part[name])
                part[name].unit = unit
        if len({str(part[name].unit) for part in holders}) > 1:
            raise ValueError(
                f"The members' {name} columns have different units; convert one, or say with "
                "--unit NAME=UNIT (units=) that they are the same."
            )
    return parts


def _one_row_a_star(table: Table, marked: Marked) -> tuple[Table, tuple[str, ...]]:
    """Return the members of each row in turn, and the measurements that bear no mark."""
    owned = {name for own in marked.values() for name in own.values()}
    stems = {stem for own in marked.values() for stem in own}
    # A column that every member takes would be counted for those that lack one of their own.
    shared = {n: n for n in table.colnames if n not in owned and not (n in stems and is_measure(n))}
    sightline = {
        stem: name
        for own in marked.values()
        for stem, name in own.items()
        if _OF_THE_SIGHTLINE.fullmatch(cells.plain_name(stem))
    }
    label = "wdjax_member" if "member" in {*stems, *shared} else "member"
    parts = []
    for mark, own in marked.items():
        names = sightline | shared | own
        parts.append(Table({stem: table[name] for stem, name in names.items()}, copy=False))
        parts[-1][label] = mark or "other"
    stars = vstack(_same_types(parts), metadata_conflicts="silent")
    order = np.arange(len(stars)).reshape(len(marked), -1).T.ravel()
    unowned = tuple(name for name in table.colnames if name not in owned and is_measure(name))
    return stars[order], unowned


def _are_listed(table: Table, marked: Marked) -> np.ndarray:
    """Return (row, member). A table of pairs and triples leaves a pair's third member blank."""
    is_listed = np.ones((len(table), len(marked)), bool)
    for k, own in list(enumerate(marked.values()))[2:]:
        is_listed[:, k] = np.any([cells.are_filled(table[name]) for name in own.values()], axis=0)
    return is_listed


def is_missing(label: str) -> bool:
    return label.lower() in _NO_LABEL or cells.is_fill_value(label)


def _by_label(column: Any) -> list[list[int]]:
    groups: dict[str | int, list[int]] = {}
    labels = cells.texts(column)
    missing = set(filter(is_missing, set(labels)))
    for row, label in enumerate(labels):
        groups.setdefault(row if label in missing else label, []).append(row)
    return list(groups.values())


def _likely_groups(table: Table, columns: Columns, is_field: bool) -> list[str]:
    """Return the columns that look as if they told several systems apart."""
    found = [name for name in columns.usual("group") if len(_by_label(table[name])) > 1]
    for name, column in table.items() if is_field and len(table) > 3 else ():
        if getattr(column, "ndim", 0) == 1 and column.dtype.kind in "iuUSO":
            sizes = Counter(cells.texts(column)).values()
            if len(sizes) > 1 and min(sizes) > 1 and max(sizes) <= 4:
                found.append(name)
    return list(dict.fromkeys(found))


def _refuse_several_systems(table: Table, columns: Columns, is_field: bool) -> None:
    if likely := _likely_groups(table, columns, is_field):
        raise ValueError(
            f"The table may hold several systems; name the column that groups the stars, as "
            f"--group {likely[0]} (group=), or make one system of them with --group {ALL}. It has "
            f"{columns.listing()}."
        )


def lay_out(table: Table, group: str | None, options: Reading, is_field: bool) -> Layout:
    """Group the stars as the user says, or else by the marks on the columns, or else as one."""
    columns = Columns(table)
    is_one_system = str(group).lower() == ALL and not columns.matching([ALL])
    label = None if group is None or is_one_system else columns.existing(group)
    choices = (options.columns or {}).items()
    named = [name for role, name in choices if role.lower() == "teff" or role in PHOTOMETRY]
    marked = find_marks(table.colnames, named, options.marks, group is not None)

    if label is not None:
        groups = _by_label(table[label])
        systems = table[[label]][[rows[0] for rows in groups]]
        description = f"Rows with the same {label} are one system."
    elif marked and not is_one_system:
        groups, systems, description = [[row] for row in range(len(table))], table, ""
    else:
        if group is None:
            _refuse_several_systems(table, columns, is_field)
        groups = [list(range(len(table)))]
        names = columns.usual("group") if group is None else []
        systems = table[names][:1] if names else Table({"system": [ALL]})
        description = "All rows are one system."
    if not marked:
        return Layout(table, systems, groups, description)

    stars, unowned = _one_row_a_star(table, marked)
    numbers = np.arange(len(stars)).reshape(len(table), -1)
    is_listed = _are_listed(table, marked)
    if len(groups) < len(table):
        rows = [numbers[own][is_listed[own]].tolist() for own in groups]
    else:
        systems, description = table, "Each row is a system."
        rows = numbers.tolist()
        for row in np.flatnonzero(~is_listed.all(axis=1)):
            rows[row] = numbers[row, is_listed[row]].tolist()
    marks = ", ".join(repr(mark) if mark else "nothing" for mark in marked)
    description += f" Its members' columns are marked {marks}."
    links = read_links(table, list(marked))
    return Layout(stars, systems, rows, description, marked, unowned, links)
