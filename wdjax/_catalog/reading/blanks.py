"""Rows that lack a Teff or a log g, in a table that lists both: they are read as photometry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from wdjax._catalog.reading.bands import recognised_bands
from wdjax._catalog.reading.choosing import Measured
from wdjax._catalog.reading.columns import Columns
from wdjax._catalog.reading.entries import ForBlanks, is_magnitude_given
from wdjax._catalog.reading.measuring import Measurer
from wdjax._schema.bands import PHOTOMETRY, bands_among
from wdjax._schema.measurements import MASS_INDICATORS

_OF_A_SPECTRUM = ("teff", "logg", "corr", "cov")  # the roles' beginnings


class Rows(NamedTuple):
    """What is read of each row."""

    found: Measured
    atmospheres: np.ndarray
    flags: list[set[str]]


def _is_measured(found: Measured, role: str) -> Bool[np.ndarray, " row"]:
    return np.isfinite(found[role][:, 0]) & (found[role][:, 1:3] > 0).all(axis=1)


def _has_photometry(found: Measured) -> Bool[np.ndarray, " row"]:
    count = sum(is_magnitude_given(band, *found[band].T[:3]) for band in bands_among(found))
    return (count > 1) & _is_measured(found, "parallax")


def _photometry_reader(reader: Measurer, rows: np.ndarray) -> Measurer:
    """Return a reader of these rows alone, as `--from photometry` would make it."""
    named = reader.columns.named
    choices = {role: name for role, name in named.items() if not role.startswith(_OF_A_SPECTRUM)}
    options = reader.options._replace(columns=choices, use="photometry", helium_solution=None)
    columns = Columns(reader.columns.names, choices)
    columns.set_aside(set(columns.names) - set(reader.columns.like(".+")))
    return Measurer(reader.table[rows], columns, options, assumes_gaia_errors=True)


def _merged(whole: Rows, places: np.ndarray, part: Rows, taken: np.ndarray) -> Rows:
    """Return the whole, with the `taken` rows of the part in these places."""
    found = {}
    for role in whole.found | part.found:
        shape = (whole.found | part.found)[role].shape[1:]
        values = np.array(whole.found.get(role, np.full((len(whole.flags), *shape), np.nan)))
        lacking = 0.0 if role == "corr" else np.nan
        values[places] = part.found[role][taken] if role in part.found else lacking
        found[role] = values
    atmospheres = whole.atmospheres.astype("U8")
    atmospheres[places] = part.atmospheres[taken]
    flags = list(whole.flags)
    for place, row in zip(places.tolist(), taken.tolist(), strict=True):
        flags[place] = part.flags[row] | {"from_photometry"}
    return Rows(found, atmospheres, flags)


def with_photometry_for_blanks(
    reader: Measurer, whole: Rows, read: Callable[[Measurer], Rows]
) -> Rows:
    """Read again each row that cannot be fitted as it is, and keep those that have photometry."""
    if whole.found.keys() & PHOTOMETRY.keys():
        return whole
    has_mass = np.any(
        [_is_measured(whole.found, n) for n in MASS_INDICATORS if n in whole.found], 0
    )
    blanks = np.flatnonzero(~(_is_measured(whole.found, "teff") & has_mass))
    if not len(blanks):
        return whole
    second = _photometry_reader(reader, blanks)
    if len(recognised_bands(second) | dict.fromkeys(bands_among(second.columns.named))) < 2:
        return whole
    try:
        part = read(second)
    except ValueError as error:
        cause = str(error).partition(" It has ")[0]
        reader.notices.append(
            f"{len(blanks)} row(s) lack Teff or log g, and their photometry cannot be used. {cause}"
        )
        return whole
    taken = np.flatnonzero(_has_photometry(part.found))
    if not len(taken):
        return whole

    reader.notices.append(
        f"{len(taken)} row(s) lack a usable Teff or log g, so they are fitted from their "
        "photometry and flagged from_photometry; --from teff (use=) leaves them out."
    )
    reader.for_blanks = ForBlanks(
        roles=tuple(role for role in second.chosen if role not in reader.chosen),
        notices=tuple(text for text in second.notices if text not in reader.notices),
    )
    reader.notices += second.notices
    reader.explained |= second.explained
    for role, names in second.chosen.items():
        reader.note(role, *names)
    return _merged(whole, blanks[taken], part, taken)
