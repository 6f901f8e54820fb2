"""The public look-up."""

import json
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from wdjax._catalog.reading.gaia import checked_release
from wdjax._inputs.measurement import number
from wdjax._lookup import queries
from wdjax._lookup.batches import Archives, Query, Row
from wdjax._lookup.companions import with_companions
from wdjax._lookup.identifying import Found, identify
from wdjax._lookup.services import ArchiveError, addresses
from wdjax._lookup.targets import Target, targets_of
from wdjax._schema.flags import FitWarning
from wdjax._schema.measurements import Kind

REASON = "lookup_reason"
_TEXTS = ("name", "system", "main_id", "sp_type", "designation", REASON)
_WHOLE_NUMBERS = ("source_id", "may_be_chance")


def _add(
    archives: Archives,
    query: Query,
    stars: list[Found],
    values_of: Callable[[Row], Row],
    key_of: Callable[[Found], Any] = lambda star: star.source_id,
) -> None:
    """Give each star the values of its one row in the reply, if it has just one."""
    replies = archives.ask(query, map(key_of, stars))
    for star in stars:
        key = key_of(star)
        if key in replies.failures:
            star.reasons.append(replies.failures[key])
        elif len(replies.rows[key]) == 1:
            star.values |= values_of(replies.rows[key][0])


def _clean_bands(survey: queries.Survey) -> Callable[[Row], Row]:
    def values_of(row: Row) -> Row:
        """Return the bands that are measured and unsaturated, unless two sources share them."""
        values: Row = {}
        for band in [] if row["mates"] else survey.bands:
            value, error = row[band], row[f"{band}_error"]
            if value is not None and value > survey.saturation and (error or 0) > 0:
                values |= {band: value, f"{band}_error": error}
        return values

    return values_of


def _add_gaia(archives: Archives, stars: list[Found]) -> None:
    stars = [star for star in stars if star.source_id]
    _add(archives, queries.GAIA, stars, dict)
    for star in stars:
        if "source_id" not in star.values:
            star.source_id = None
            star.reasons = star.reasons or ["It is unknown: Gaia DR3 has no such source."]
        elif star.values["parallax"] is None:
            star.reasons.append("Gaia DR3 has no parallax for it.")


def _add_other_archives(archives: Archives, stars: list[Found]) -> None:
    stars = [star for star in stars if star.source_id]
    unnamed = [star for star in stars if "main_id" not in star.values]
    _add(archives, queries.SIMBAD, unnamed, dict, lambda star: f"Gaia DR3 {star.source_id}")
    _add(archives, queries.EXTINCTION, stars, lambda row: {"meanAV": row["mean_av"]})
    for survey in queries.SURVEYS:
        _add(archives, survey.query, stars, _clean_bands(survey))


def _column(name: str, values: list, unit: str) -> MaskedColumn:
    blank: Any = "" if name in _TEXTS else 0 if name in _WHOLE_NUMBERS else np.nan
    filled = np.array([blank if value is None else value for value in values], type(blank))
    is_blank = [value is None and name not in _TEXTS for value in values]
    return MaskedColumn(filled, name, mask=is_blank, unit=unit or None)


def _table_of(stars: list[Found], has_systems: bool) -> Table:
    units = {"name": ""}
    if has_systems:
        units |= {"system": "", "sep_AU": "AU", "may_be_chance": ""}
    units |= {"main_id": "", "sp_type": ""} | queries.GAIA_UNITS | {"meanAV": "mag"}
    for band in (band for survey in queries.SURVEYS for band in survey.bands):
        units |= {band: "mag", f"{band}_error": "mag"}
    units[REASON] = ""
    rows = []
    for star in stars:
        name = star.name or star.values.get("main_id") or star.values.get("designation")
        rows.append(star.values | {"name": name, REASON: " ".join(star.reasons)})
    return Table(
        [_column(name, [row.get(name) for row in rows], unit) for name, unit in units.items()]
    )


def look_up_targets(
    targets: list[Target], archives: Archives, companions: bool = False, epoch: float = 2000.0
) -> Table:
    """Return their table, or raise an `ArchiveError` if a failure left nothing to put in it."""
    if not targets:
        raise ValueError("No star is given; list names, Gaia identifiers or positions.")
    stars = identify(archives, targets, number("epoch", epoch, Kind("yr", 1900, 2100)))
    _add_gaia(archives, stars)
    if archives.failures and not any(star.values.get("source_id") for star in stars):
        raise ArchiveError(
            f"{archives.failures[0]}. Try again later, or pick the star from a table of your own "
            "with --table FILE."
        )
    stars = with_companions(archives, stars) if companions else stars
    _add_other_archives(archives, stars)
    table = _table_of(stars, companions)
    table.meta["lookup"] = json.dumps(archives.record)
    return table


def release_of(given: Any) -> str:
    release = "" if given is None else checked_release(given)
    if release == "DR4":
        raise ValueError("Identifiers of DR4 cannot be looked up; give those of DR2 or DR3.")
    return release


def archives_of(
    services: Mapping[str, str] | None, timeout: float, refresh: bool, progress: bool
) -> Archives:
    timeout = number("timeout", timeout, Kind("s", 0.01, 1e5))
    return Archives(addresses(services), timeout, refresh, progress)


def incomplete(archives: Archives) -> str:
    """Return what to tell the user of a look-up in which some questions failed."""
    return (
        f"{'. '.join(dict.fromkeys(archives.failures))}. So some rows are incomplete, and "
        f"{REASON} says which; a second try asks only for what is missing."
    )


def lookup(
    stars: Any,
    companions: bool = False,
    *,
    column: str | None = None,
    gaia_release: str | None = None,
    epoch: float = 2000.0,
    services: Mapping[str, str] | None = None,
    timeout: float = 120.0,
    refresh: bool = False,
    progress: bool = True,
) -> Table:
    """Ask Gaia, SIMBAD and VizieR about stars, and return a table that every fit reads as it is.

    Args:
        stars: A name, a Gaia identifier or a position, as text, `(ra, dec)` in degrees or a
            SkyCoord; a list of those; a table of them; or a file, which may have one to a line.
        companions: Add each star's co-moving neighbours, and a column `system` that groups them.
        column: The column of a table that holds the names or identifiers.
        gaia_release: "DR2" or "DR3", for identifiers that are bare numbers. By default both are
            tried, and a number that means two stars is ambiguous.
        epoch: The year in which the stars were at the positions given.
        services: Other addresses for "Gaia", "SIMBAD" or "VizieR", such as a mirror's.
        timeout: How long to wait for each reply, in seconds.
        refresh: Ask again, and do not take the replies that were kept.
        progress: Show a progress bar for each long list.

    Returns:
        A Table with a row for each star, in order. `lookup_reason` says why one is blank or
        incomplete, and `meta["lookup"]` what was asked, where and when.

    Raises:
        OSError: If an archive fails before any star is found. A later failure gives a `FitWarning`.
    """
    targets = targets_of(stars, column, release_of(gaia_release))
    archives = archives_of(services, timeout, refresh, progress)
    table = look_up_targets(targets, archives, companions, epoch)
    if archives.failures:
        warnings.warn(incomplete(archives), FitWarning, 2)
    return table
