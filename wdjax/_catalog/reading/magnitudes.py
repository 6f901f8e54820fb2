"""A table's magnitudes and colours, each on its band's own system."""

import numpy as np

from wdjax._catalog.reading import gaia
from wdjax._catalog.reading.bands import Bands, asked_survey
from wdjax._catalog.reading.entries import Measured
from wdjax._catalog.reading.errors import errors_of
from wdjax._catalog.reading.matching import Match
from wdjax._catalog.reading.measuring import Measurer, lacks_errors, no_errors, typical
from wdjax._catalog.reading.remarks import said_of, stated_system
from wdjax._inputs.calibration import listed_magnitude
from wdjax._inputs.measurement import MAGNITUDES_PER_E_FOLD
from wdjax._inputs.star import independent
from wdjax._io import cells, units
from wdjax._schema.bands import COLOURS, to_own_system

_JANSKY_AT_ZERO = 3630.78  # of the AB system
_OF_WHITE_DWARFS = (2.0, 40.0)  # mag; the brightest has 8
_LARGEST_COLOUR = 9.0
_ON_EITHER_SYSTEM = ("jwst", "wfc3", "acs", "roman")  # as they are published, up to 7 mag apart


def _from_flux(reader: Measurer, match: Match, unit: str) -> cells.Numbers:
    """Return AB magnitudes from a column of fluxes."""
    band, name = match.role, match.column
    scale = match.scale_columns(reader.columns.plain)
    factor = reader.bare(scale[0]) / reader.bare(scale[1]) if scale else 1.0
    sources = [name, *(errors_of(reader.columns, band, name) or ())[:1]]
    fluxes, errors = np.full((2, len(reader.table)), np.nan)
    for role, source, janskys in zip(
        (band, f"{band}_err"), sources, (fluxes, errors), strict=False
    ):
        reader.note(role, source)
        janskys[:] = factor * cells.numbers(reader.table[source], "Jy", like=unit).values
    # A faint flux has no magnitude with a normal error.
    if (is_faint := (fluxes <= 0) | (fluxes < 3 * errors)).any():
        reader.notices.append(
            f"{is_faint.sum()} flux(es) of {name} are under 3σ, and are not used."
        )
    fluxes[is_faint] = np.nan
    errors = MAGNITUDES_PER_E_FOLD * errors / fluxes
    return cells.Numbers(-2.5 * np.log10(fluxes / _JANSKY_AT_ZERO), np.c_[errors, errors])


def _errors_from_flux(reader: Measurer, band: str, name: str) -> np.ndarray:
    """Return a magnitude's errors from its flux's, or a colour's from both of its bands'."""
    columns, plain = reader.columns, cells.plain_name(name)
    shares = {}
    for part in COLOURS.get(band, [band]):
        usual = part.removesuffix("_DR2")
        flux = columns.matching({plain.replace("mag", "flux")} - {plain})
        ratio = columns.matching({plain.replace("mag", "fluxovererror")} - {plain})
        flux += columns.usual(f"{usual}_flux")
        ratio += columns.usual(f"{usual}_flux_over_error")
        with np.errstate(divide="ignore", invalid="ignore"):
            if flux and (error := errors_of(columns, "flux", flux[0])):
                shares[error[0]] = reader.bare(error[0]) / reader.bare(flux[0])
            elif ratio:
                shares[ratio[0]] = 1 / reader.bare(ratio[0])
            else:
                return np.full(len(reader.table), np.nan)
    reader.note(f"{band}_err", *shares)
    variance = sum(np.where(share > 0, share**2, np.nan) for share in shares.values())
    return MAGNITUDES_PER_E_FOLD * np.sqrt(variance)


def read_band(reader: Measurer, match: Match) -> cells.Numbers:
    band, name = match.role, match.column
    unit = cells.stated_unit(reader.table[name]) or match.spelling.unit
    if units.is_flux(unit):
        values, errors = _from_flux(reader, match, unit)
        return cells.Numbers(values + to_own_system(band, "AB"), errors)
    values, errors = reader.read(band, name)
    if np.isnan(errors).all():
        errors = np.column_stack([_errors_from_flux(reader, band, name)] * 2)
    # Where BP is said to be corrected too, it is for dust.
    if band == "G" and not any("corr" in own.affixes for own in reader.columns.matches("BP")):
        values, errors = reader.overlaid(band, (values, errors), reader.correction_of(band, name))
    if band not in COLOURS:
        values = np.where(values == 0, np.nan, values)
    system = stated_system(reader.columns, name) or units.stated_system(unit)
    if system and (offset := to_own_system(band, system)):
        reader.notices.append(f"{name} is on the {system} system, so {offset:+.3f} mag is added.")
        values = values + offset
    said = said_of(reader.columns, name)
    if band in ("FUV", "NUV") and "corrected" in said and "dereddened" not in said:
        # The model corrects what GALEX lists, so this undoes the table's own correction.
        values = listed_magnitude(band, values, reader.options.model)
    return cells.Numbers(values, errors)


def _without_impossible_values(reader: Measurer, read: dict[str, cells.Numbers]) -> None:
    names = []
    for band, (values, _) in read.items():
        low, high = (-_LARGEST_COLOUR, _LARGEST_COLOUR) if band in COLOURS else _OF_WHITE_DWARFS
        if (is_impossible := (values <= low) | (values >= high)).any():
            names.append(f"{is_impossible.sum()} of {reader.chosen[band][0]}")
            values[is_impossible] = np.nan
    if names:
        reader.notices.append(f"Values that no white dwarf has count as blank: {', '.join(names)}.")


def _refuse_millimagnitudes(reader: Measurer, read: dict[str, cells.Numbers]) -> None:
    """A file that has lost its units. Errors of 9.99 and the like only stand for none."""
    sizes = {}
    for band, (_, errors) in read.items():
        real = errors[(errors > 0) & ~np.isin(errors.round(), (10, 99, 100))]
        sources = reader.chosen.get(f"{band}_err")
        if len(real) and sources and not cells.stated_unit(reader.table[sources[0]]):
            sizes[sources[0]] = typical(real)
    large = [name for name, size in sizes.items() if size >= 1]
    if len(large) >= max(len(sizes) / 2, 2):
        raise ValueError(
            f"Column {large[0]!r} would be errors of {sizes[large[0]]:.2g} mag; if they are in "
            f"millimagnitudes, say so for each with --unit {large[0]}=mmag (units=), or in each "
            f"header, as '{large[0]} [mmag]'."
        )


def _note_assumptions(reader: Measurer, used: Bands) -> None:
    names_by_notice: dict[str, list[str]] = {}
    for band, (name, spelling, _) in used.items():
        names_by_notice.setdefault(spelling.notice, []).append(name)
        is_flux = units.is_flux(cells.stated_unit(reader.table[name]))
        is_stated = is_flux or stated_system(reader.columns, name)
        if band.startswith(_ON_EITHER_SYSTEM) and not is_stated:
            notice = (
                "The table does not say which system {} are on, so AB is assumed; "
                "--unit NAME=Vega (units=) decides, and also takes ST."
            )
            names_by_notice.setdefault(notice, []).append(name)
    reader.notices += [text.format(", ".join(own)) for text, own in names_by_notice.items() if text]
    reader.is_survey_used = any(
        own.spelling.source == asked_survey(reader) for own in used.values()
    )


def read_bands(reader: Measurer, found: Bands, least: int) -> Measured:
    """Return those that have errors, less colours that say nothing new; none if too few do."""
    magnitudes = found.keys() - COLOURS.keys()
    if len(independent(found)) < least or not magnitudes:
        return {}
    read = {band: read_band(reader, match) for band, match in found.items()}
    _without_impossible_values(reader, read)
    _refuse_millimagnitudes(reader, read)
    rows = {band: reader.completed(band, numbers) for band, numbers in read.items()}
    if reader.assumes_gaia_errors and "G" in rows:
        gaia.assume_errors(reader, rows)
    is_empty = {band: np.isnan(own[:, 0]).all() for band, own in rows.items()}
    usable = [band for band in rows if not lacks_errors(rows[band])]
    filled = independent(band for band in usable if not is_empty[band])
    usable = [band for band in usable if band in filled or (is_empty[band] and band in magnitudes)]
    bare = [band for band in independent([*usable, *found]) if band not in usable]
    if bare and (len(usable) < least or not magnitudes & set(usable)):
        raise no_errors(bare[0], found[bare[0]].column)
    if bare:
        reader.explain(
            (found[band].column for band in bare),
            f"Left out, for lack of errors: {', '.join(bare)}; --magnitude-error supplies them.",
        )
    for band in found.keys() - usable:
        reader.forget(band)
    _note_assumptions(reader, {band: found[band] for band in usable})
    return gaia.in_their_release(reader, {band: rows[band] for band in usable})
