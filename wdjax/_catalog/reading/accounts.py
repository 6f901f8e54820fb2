"""Accounting for the columns that could change an age and were not used."""

import re
from collections.abc import Collection, Mapping

from wdjax._catalog.reading.bands import recognised_bands
from wdjax._catalog.reading.entries import Entries
from wdjax._catalog.reading.errors import error_columns
from wdjax._catalog.reading.marks import find_marks
from wdjax._catalog.reading.measuring import Measurer
from wdjax._catalog.reading.relevance import suggested_roles
from wdjax._catalog.reading.remarks import says_3d
from wdjax._io import cells
from wdjax._schema.bands import COLOURS

PassedOver = dict[str, list[str]]  # columns, under what would have them used
_LONGEST_LIST = 150  # letters of names in a notice, for each piece of advice
_GAIAS_OWN = "Gaia's fits with main-sequence models; not for white dwarfs"
_ANOTHER_STAR = "another star's; wdjax coeval, with --marks if it groups rows"
UNOWNED = "no member's mark; --column ROLE=NAME gives it to a row's one white dwarf"
_ADVICE = {
    "corr": "--column corr=NAME, or cov=NAME",
    "teff": "--column teff=NAME",
    "logg": "--column logg=NAME",
    "extinction": "--column extinction=NAME, or reddening=NAME",
    "magnitude": "--column BAND=NAME, for a band that wdjax models lists",
    "atmosphere": "--column atmosphere=NAME",
    "total_age": "--column total_age=NAME, for a total age measured another way",
    "mass": "--column mass=NAME, for a mass measured another way",
    "feh": "--column feh=NAME",
    "prior_da": "it is for rows with no type, without --atmosphere",
    "v_grav": "--column v_grav=NAME",
}


def _advice(role: str, name: str, reader: Measurer, entries: Entries, is_band: bool) -> str:
    if role in ("teff", "logg") and says_3d(reader.table[name]):
        return "3D values, which are better below 15,000 K; --column teff=NAME --column logg=NAME"
    if role in ("teff", "logg") and entries.bands and "teff" not in entries.measured:
        return "--from both, with --column teff=NAME or logg=NAME if need be"
    if not entries.bands and (is_band or role in ("magnitude", "extinction")):
        return "--from photometry or --from both, with a parallax"
    if is_band and reader.options.bands:
        return "--bands"
    return _ADVICE[role]


def _follows_from(colour: str, bands: Collection[str]) -> bool:
    plain = {band.replace("_DR2", "") for band in bands}
    return colour in COLOURS and set(COLOURS[colour]) <= plain


def passed_over(
    reader: Measurer, entries: Entries, accounted: Collection[str], is_split: bool = False
) -> PassedOver:
    """Return the relevant columns that are not `accounted` for. Errors go with their values.

    A table `is_split` if the members of its rows have been told apart already.
    """
    columns, table = reader.columns, reader.table
    bands = {own.column: band for band, own in recognised_bands(reader).items()}
    rest = [name for name in columns.names if name not in {*accounted, *columns.earlier_results}]
    roles = suggested_roles(columns, rest)
    for name in (name for name in rest if name in bands and cells.are_filled(table[name]).any()):
        roles[name] = "magnitude"
        if _follows_from(bands[name], entries.bands):
            del roles[name]
    valued = [*roles, *reader.explained]
    errors = {
        e
        for name in valued
        for own in error_columns(columns, roles.get(name, ""), name).values()
        for e in own
    }
    others = [] if is_split else find_marks(columns.names, (), None, False).values()
    anothers = {n for own in others if not set(own.values()) & set(accounted) for n in own.values()}

    found: PassedOver = {}
    for name in (name for name in rest if name in roles and (name in bands or name not in errors)):
        if name in columns.usual("main_sequence_fit") + reader.gaias_own:
            advice = _GAIAS_OWN
        elif name in anothers and entries.measured:
            advice = _ANOTHER_STAR
        else:
            advice = _advice(roles[name], name, reader, entries, name in bands)
        found.setdefault(advice, []).append(name)
    found.get(_GAIAS_OWN, []).sort(key=lambda name: not name.lower().startswith(("teff", "logg")))
    return found


def _listed(names: list[str], advice: str) -> str:
    room = _LONGEST_LIST // 5 if advice == _GAIAS_OWN else _LONGEST_LIST
    count = max(k for k in range(1, len(names) + 1) if k == 1 or len(", ".join(names[:k])) <= room)
    more = f" and {len(names) - count} more" if count < len(names) else ""
    return ", ".join(names[:count]) + more


def lines_of(unused: Mapping[str, list[str]]) -> list[str]:
    return [f"{_listed(names, advice)} ({advice})" for advice, names in unused.items()]


def notice_of(unused: Mapping[str, list[str]]) -> str:
    return re.sub(r"\s+", " ", f"Passed over: {'; '.join(lines_of(unused))}.")
