"""Rows that lack a Teff or a log g, in a table that lists both: they are read as photometry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from wdjax._catalog.reading.bands import recognised_bands
from wdjax._catalog.reading.entries import ForBlanks, Measured, is_magnitude_given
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


def _photometry_reader(reader: Measurer) -> Measurer:
    """Return a reader as `--from photometry` would make it. All rows help to check the bands."""
    named = reader.columns.named
    choices = {role: name for role, name in named.items() if not role.startswith(_OF_A_SPECTRUM)}
    options = reader.options._replace(columns=choices, use="photometry", helium_solution=None)
    second = Measurer(reader.table, options, assumes_gaia_errors=True)
    second.columns.set_aside(set(reader.columns.names) - reader.columns.plain.keys())
    return second


def _merged(first: Rows, second: Rows, rows: np.ndarray) -> Rows:
    """Return the first reading, with the second in these rows."""
    found = {}
    for role, like in (first.found | second.found).items():
        blank = np.full_like(like, 0.0 if role == "corr" else np.nan)
        found[role] = first.found.get(role, blank).copy()
        found[role][rows] = second.found.get(role, blank)[rows]
    atmospheres = first.atmospheres.astype("U8")
    atmospheres[rows] = second.atmospheres[rows]
    flags = list(first.flags)
    for row in rows.tolist():
        flags[row] = second.flags[row] | {"from_photometry"}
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
    second = _photometry_reader(reader)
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
    taken = blanks[_has_photometry(part.found)[blanks]]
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
    reader.is_survey_used = second.is_survey_used
    for role, names in second.chosen.items():
        reader.note(role, *names)
    return _merged(whole, part, taken)
