"""What a user asks for: names, Gaia identifiers and positions, in lists, tables and files."""

import contextlib
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from wdjax._catalog.reading.astrometry import read_positions
from wdjax._catalog.reading.columns import Columns
from wdjax._catalog.reading.measuring import Measurer, Reading
from wdjax._inputs.sky import checked_position
from wdjax._io import cells
from wdjax._io.reading import read_lines, read_table

GAIA_IDENTIFIER = re.compile(
    r"(?:(?:gaia)?[ _]*E?(DR[23])[ _]*|gaia[ _]*)?(\d{10,19})", re.IGNORECASE
)
_ROUNDED_IDENTIFIER = re.compile(r"\d([.,]\d*)?e\+?1\d", re.IGNORECASE)
# The names of Gentile Fusillo et al. are positions at the epoch 2000.
_WDJ_NAME = re.compile(r"WD ?J(\d\d)(\d\d)(\d\d\.\d\d)([-+]\d\d)(\d\d)(\d\d\.\d\d)", re.IGNORECASE)
_TWO_ANGLES = re.compile(
    r"([\d.:hmsd° ]+?) *(?:, *| +(?=[-+\d]\S*$)|(?=[-+]))([-+]?[\d.:dms°'\" ]+)"
)
_HEADINGS = re.compile(
    r"(gaia)?(e?dr[23])?((star|object|wd|wdj|main)?(names?|id)|designation|source(id)?)"
    r"|gaiae?dr[23]|stars?|targets?|objects?"
)
_MACHINE_HEADING = re.compile(r"_|^(name|ra|designation)$|^(Name|RA)$")
_TITLE_LINES = 5  # that may stand above a table's heading
_LISTS = ("", ".txt", ".lis", ".list")
_LARGEST_IDENTIFIER = 2**63 - 1
_PLAIN_MARKS = str.maketrans("−–‐’", "---'")


class Target(NamedTuple):
    """One star, by one of its name, its identifier and its position."""

    text: str
    name: str = ""
    identifier: int = 0
    release: str = ""  # of the identifier, if that is known
    position: tuple[float, float] | None = None
    epoch: float | None = None  # of the position, if it has its own
    fault: str = ""


def tidied(text: str) -> str:
    """Return a name with plain hyphens and apostrophes, and single spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(_PLAIN_MARKS).split())


def _of_text(given: str, release: str) -> Target:
    text = tidied(given)
    if not text:
        return Target(text, fault="It is blank.")
    if (found := GAIA_IDENTIFIER.fullmatch(text)) and int(found[2]) <= _LARGEST_IDENTIFIER:
        return Target(text, identifier=int(found[2]), release=(found[1] or release).upper())
    if _ROUNDED_IDENTIFIER.fullmatch(text):
        return Target(text, fault="The identifier has lost its last digits; store it as text.")
    with contextlib.suppress(ValueError):  # then it is a name like any other
        if found := _WDJ_NAME.fullmatch(text):
            angles = " ".join(found.groups()[:3]), " ".join(found.groups()[3:])
            return Target(text, position=checked_position(angles), epoch=2000.0)
        if found := _TWO_ANGLES.fullmatch(text):
            return Target(text, position=checked_position(found.groups()))
    return Target(text, name=text)


def _of_position(given: Any) -> Target:
    try:
        ra, dec = checked_position(given)
    except ValueError as error:
        return Target(str(given), fault=str(error))
    observed = getattr(given, "obstime", None)
    epoch = None if observed is None else float(observed.jyear)
    return Target(f"{ra:.6f} {dec:+.6f}", position=(ra, dec), epoch=epoch)


def _of_one(given: Any, release: str) -> Target:
    if given is None or given is np.ma.masked:
        return _of_text("", release)
    if hasattr(given, "icrs") or isinstance(given, tuple | list | np.ndarray):
        return _of_position(given)
    return _of_text(given.decode() if isinstance(given, bytes) else str(given), release)


def release_in(column: str) -> str:
    """Return the release of Gaia that a column's name states, if it does."""
    found = re.search("dr[23]", cells.plain_name(column))
    return found[0].upper() if found else ""


def _of_table(table: Table, column: str | None, release: str) -> list[Target]:
    columns = Columns(table)
    positions = None if column else read_positions(Measurer(table, Reading()))
    if column:
        column = columns.existing(column)
    else:
        identifiers = columns.usual("designation") + columns.usual("identifier")
        column = next(iter(identifiers + columns.usual("name")), None)
    if column is None and positions is not None:
        return [_of_position(own.tolist()) for own in positions]
    # A first column of any other text may have had its first star taken for its heading.
    named = (own for own in columns.names if re.search("name|id$", cells.plain_name(own)))
    if (column := column or next(named, None)) is None:
        raise ValueError(
            "The table has no names, identifiers or positions; name their column with --column "
            f"(column=). It has {columns.listing()}."
        )
    release = release or release_in(column)
    return [_of_text(text, release) for text in cells.texts(table[column])]


def _is_heading(text: str) -> bool:
    return bool(_HEADINGS.fullmatch(cells.plain_name(text)))


def _has_columns(line: str) -> bool:
    """Return whether a first line heads several columns. A name may hold a word such as Star."""
    if re.search("[,;|\t]", line):
        return not _TWO_ANGLES.fullmatch(tidied(line))
    parts = line.split()
    return len(parts) > 1 and not _is_heading(line) and any(map(_MACHINE_HEADING.search, parts))


def _of_file(path: Path, column: str | None, release: str) -> list[Target]:
    if column or path.suffix.lower() not in (*_LISTS, ".csv"):
        return _of_table(read_table(path), column, release)
    lines = [line for line in read_lines(path) if line.strip() and not line.startswith("#")]
    opening = lines[: _TITLE_LINES if path.suffix.lower() == ".csv" else 1]
    if any(map(_has_columns, opening)):
        return _of_table(read_table(path), column, release)
    lines = [line.strip().strip('"') for line in lines]
    if lines and _is_heading(lines[0]):
        heading, *lines = lines
        release = release or release_in(heading)
    return [_of_text(line, release) for line in lines]


def looks_like_a_file(text: str) -> bool:
    """Return whether it names a file, which may be missing, and not a star."""
    return os.path.isfile(text) or bool(re.search(r"[/\\]|\.[A-Za-z][a-z\d]{1,7}$", text))


def targets_of(given: Any, column: str | None, release: str) -> list[Target]:
    """Return the stars of a file or a table, of a list, or the one star that is given."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and looks_like_a_file(given)):
        return _of_file(Path(given).expanduser(), column, release)
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        return _of_table(read_table(given), column, release)
    if column:
        raise ValueError("--column (column=) is for a table, and none is given; leave it out.")
    is_position = isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], float)
    if isinstance(given, str) or is_position or not np.iterable(given):
        return [_of_one(given, release)]
    return [_of_one(one, release) for one in given]
