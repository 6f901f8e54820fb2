"""From rows of text to a table: finding the header, the units and each column's type."""

import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np
from astropy.table import Table
from astropy.units import Unit

from wdjax._io import cells
from wdjax._io.column_store import ColumnStore, packed

Row = list[str]
MISALIGNED = "misaligned_cells"  # the column that keeps a row whose cells do not fit the header
_LOOK_AHEAD, _LOOK_AHEAD_CELLS = 2000, 100_000
_IN_MEMORY = 2**23  # bytes
_FAMILIAR = re.compile(
    r"teff|logg|temp|grav|parallax|plx|mass|lifetime|rate$|^m[if]$|^dist|^g?[br]p|^g$|^(?!m?mag).+mag$"
)
_UNIT = re.compile(
    r"[\[(].*[\])]|k?K|dex|cgs|mas|arcsec|m?mag|k?pc|[GM]yr|deg|\^?\\circ|Msun|solMass|cm.*s.*2"
    r"|km.*s.*|(log|dex|mag)\(.*"
)
_RULE = re.compile(r"[-=+:| ]*(---|===)[-=+:| ]*|```\w*")


class Hints(NamedTuple):
    """What the caller knows of a file of text."""

    labels: str | None = None  # a column that is text even if it looks like numbers
    may_lack_names: bool = False  # then its columns are called col1, col2 and so on


NO_HINTS = Hints()


def numbered_names(count: int) -> list[str]:
    return [f"col{number + 1}" for number in range(count)]


def is_numbering(row: Row) -> bool:
    """Return whether the row only counts the columns, as 1 2 3 or (1) (2) (3)."""
    counted = [cell.strip(" #()[].:") for cell in row]
    starts = (0, 1) if len(row) > 2 else ()
    return any(counted == [str(first + k) for k in range(len(row))] for first in starts)


def _count_numbers(row: Row) -> int:
    return sum(not np.isnan(cells.parse(cell, unit="K")[0]) for cell in row if cell)


def familiarity(row: Row) -> int:
    return sum(bool(_FAMILIAR.search(cells.plain_name(cell))) for cell in row)


def _header_index(head: list[Row]) -> int | None:
    """Of the rows above the first full row of numbers, the one most like column names."""
    widest = max(sum(map(bool, row)) for row in head[:100])
    best, best_score = None, (0, 0)
    for index, row in enumerate(head):
        if is_numbering(row):
            continue
        filled, numeric = sum(map(bool, row)), _count_numbers(row)
        if numeric and (numeric >= 3 or filled > widest / 2) and familiarity(row) < 2:
            break
        score = (min(familiarity(row), 2) if filled > 1 else 0, filled - numeric)
        if score > best_score:
            best, best_score = index, score
    if best is not None and familiarity(head[best]) < 2:
        # A title or a legend has fewer cells than the data.
        widths = [len(row) for row in head[best : best + 200] if _count_numbers(row) > 1]
        if widths and len(head[best]) < min(widths):
            return None
    return best


def _with_numbered_names(head: list[Row]) -> tuple[list[Row], int]:
    """Return the rows with names put in above the data, and the place of those names."""
    counts = [_count_numbers(row) for row in head]
    start = next((k for k, count in enumerate(counts) if count > 1), 0)
    width = Counter(map(len, head[start:])).most_common(1)[0][0]
    return [*head[:start], numbered_names(width), *head[start:]], start


def _holds_units(row: Row) -> bool:
    """Of a row with no numbers, just below the names."""
    is_dashed = not row[0] and row.count("-") > 1 and any(cell.strip("-") for cell in row)
    return is_dashed or any(_UNIT.fullmatch(cells.without_markup(cell)) for cell in row)


def _unique(names: Row) -> Row:
    found: Row = []
    for position, name in enumerate(names):
        name = " ".join(name.split()) or f"col{position}"
        while name in found:
            name += "_"
        found.append(name)
    return found


def _body(rows: Iterable[Row], header: Row, exact: bool, notes: Row) -> Iterator[Row]:
    """Data rows at the header's width, with one more cell for a row that does not fit it."""
    width = len(header)
    for row in rows:
        if row[:width] == header or all(_RULE.fullmatch(cell) for cell in row):
            continue
        if len(row) == 1 and width > 2 and " " in row[0] and not exact:
            notes.append(row[0])  # a remark, with no separator in it
        elif any(row[width:]) or (exact and len(row) != width):
            yield [*(row + [""] * width)[:width], " | ".join(row)]
        else:
            yield row[:width] + [""] * (width + 1 - min(len(row), width))


class Block(Protocol):
    """Rows further down a file, which a faster parser may be able to split."""

    def rows(self) -> Iterator[Row]: ...

    def columns(self, header: Row) -> list[bytes] | None:
        """Packed, with the one for rows that do not fit; None unless every row is plain data."""


def _stripped(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in (list(map(str.strip, row)) for row in rows) if any(row))


def _some(rows: Iterator[Row]) -> list[Row]:
    """The next rows, as many as are worth holding as Python strings."""
    found, size = [], 0
    for row in rows:
        found.append(row)
        size += len(row)
        if len(found) >= _LOOK_AHEAD or (size > _LOOK_AHEAD_CELLS and len(found) >= 50):
            break
    return found


def _parts(
    rows: Iterable[Row], blocks: Iterable[Block], header: Row, exact: bool, notes: Row
) -> Iterator[list[bytes]]:
    """Packed columns, for one run of rows after another."""

    def split_here(rows: Iterable[Row]) -> Iterator[list[bytes]]:
        body = _body(rows, header, exact, notes)
        while some := _some(body):
            yield list(map(packed, zip(*some, strict=True)))

    yield from split_here(rows)
    for block in blocks:
        columns = block.columns(header)
        yield from [columns] if columns else split_here(_stripped(block.rows()))


def table_from_rows(
    rows: Iterable[Row], exact: bool = False, blocks: Iterable[Block] = (), hints: Hints = NO_HINTS
) -> Table:
    """`exact` says that a short row cannot be padded, since its blanks leave no trace."""
    head = _some(stripped := _stripped(rows))
    if not head:
        raise ValueError("it is empty.")
    if (index := _header_index(head)) is None:
        if not hints.may_lack_names:
            raise ValueError("no row of column names comes before the numbers; add one.")
        head, index = _with_numbered_names(head)
        exact = True  # with no names to go by, a row of another length cannot be trusted
    header, below = head[index], head[index + 1 :]
    notes = [" ".join(filter(None, row)) for row in head[:index]]
    while not header[-1] and not any(any(row[len(header) - 1 :]) for row in below):
        header = header[:-1]

    framed = not header[0] and not any(row[0] for row in below)  # | a | b |
    if framed and not exact and len(header) > 1:
        rest = (row for block in blocks for row in block.rows())
        return table_from_rows((row[1:] for row in chain(head, stripped, rest)), hints=hints)

    units: Row = []
    while below and (is_numbering(below[0]) or not _count_numbers(below[0])):
        if is_numbering(below[0]):
            if familiarity(header) < 2:  # then it may be data
                break
        elif not units and _holds_units(below[0]):
            units = below[0] if len(below[0]) == len(header) or not exact else []
        elif not all(_RULE.fullmatch(cell) or cell in ("", "-") for cell in below[0]):
            break
        below = below[1:]

    numeric = (cell for row in below[:200] for cell in row if re.fullmatch(r"[-+\d.,eE]+", cell))
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as scratch:
        store = ColumnStore(scratch, len(header) + 1)
        for part in _parts(chain(below, stripped), blocks, header, exact, notes):
            store.add(part)
        if not store.count:
            raise ValueError("it has column names but no rows.")
        labels = [k for k, name in enumerate(header) if name.lower() == str(hints.labels).lower()]
        columns = store.typed(cells.decimal_mark(numeric), labels)
    table = Table(columns, names=_unique([*header, MISALIGNED]), copy=False)
    if table.columns[-1].mask.all():
        table.remove_column(table.colnames[-1])
    for column, unit in zip(table.itercols(), units, strict=False):
        if unit := re.sub(r"^\((.*)\)$", r"\1", cells.without_markup(unit).strip()).strip():
            column.unit = _unit(unit)
    if notes:
        table.meta["comments"] = notes
    return table


def _unit(text: str) -> Unit:
    """Square brackets mean a logarithm at CDS, and mere brackets to everyone else."""
    if "cm" in text and text.startswith("["):
        return Unit(text, format="cds", parse_strict="silent")
    return Unit(text.strip("[]"), parse_strict="silent")
