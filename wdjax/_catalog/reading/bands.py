"""A table's magnitudes and colours."""

import re

import numpy as np

from wdjax._catalog.reading import gaia
from wdjax._catalog.reading.band_names import (
    asked_survey,
    bands_by_spelling,
    infrared_like,
    lettered_columns,
    montreal_sdss,
    sloan_like,
)
from wdjax._catalog.reading.letters import without_impostors
from wdjax._catalog.reading.measuring import Measurer, lacks_errors, no_errors, typical
from wdjax._catalog.reading.telescopes import from_flux, native_columns
from wdjax._inputs.star import independent
from wdjax._io import cells, units
from wdjax._schema.bands import COLOURS, TABULATED_BANDS, band_names, bands_among

_REDDEST = 5.0  # no colour is so great, and no white dwarf's magnitude so small


def _by_spelling(reader: Measurer) -> dict[str, str]:
    """Return the first column of each band whose name tells it in any letter case."""
    spelled: dict[str, str] = {}
    for name in reader.columns.matching(bands_by_spelling()):
        plain = cells.plain_name(name)
        # G_RP is a magnitude to some, and a colour to Gaia's archive.
        if plain not in ("grp", "gbp") or typical(reader.bare(name)) > _REDDEST:
            spelled.setdefault(bands_by_spelling()[plain], name)
    return spelled


def _find_magnitudes(reader: Measurer) -> dict[str, str]:
    """Single letters go by case: Gmag is Gaia's, and gmag is SDSS's or Pan-STARRS's."""
    columns, lettered = reader.columns, lettered_columns(reader)
    native = native_columns(reader, asked_survey(reader))
    newer = infrared_like(reader, lettered) | {band: name for band, (name, _) in native.items()}
    by_letter = {{"K": "Ks"}.get(letter, letter): name for letter, name in lettered.items()}
    found = montreal_sdss(reader) | {b: n for b, n in by_letter.items() if b in TABULATED_BANDS}
    found |= _by_spelling(reader)
    found = newer | {band: name for band, name in found.items() if name not in newer.values()}
    is_gaia = "BP" in found or "RP" in found or columns.matching(["bprp"])
    if "G" not in found and is_gaia and not lettered.keys() & set("urizy"):  # all in one case
        return found | dict(zip(["G"], columns.matching(["gmag", "g", "magg"]), strict=False))
    return {band: name for band, (name, _) in sloan_like(reader, lettered).items()} | found


def _find_colours(reader: Measurer) -> dict[str, str]:
    """Single letters need a minus between them, since V_R may be a velocity."""
    found = {name: name for name in reader.columns.like(".+") if name in COLOURS}
    for colour, pair in COLOURS.items():
        if "ps1" in colour or "DR2" in colour or pair[0] not in TABULATED_BANDS:
            continue
        blue, red = (band.removeprefix("sdss_").replace("Ks", "Ks?") for band in pair)
        spelling = rf"\(?{blue} ?{'[-−–_]' if colour == 'B-V' else '[-−–]'} ?{red}\)?"
        names = [n for n in reader.columns.names if re.fullmatch(spelling, cells.without_unit(n))]
        if gaia.is_gaia(colour):
            first, second = (band.lower() for band in pair)
            names = reader.columns.like(rf"(gaia|g(?=bp))?{first}(mag)?g?{second}(mag)?")
        for name in [n for n in names if not abs(typical(reader.bare(n))) > _REDDEST][:1]:
            found[colour] = name
    return found


def recognised_bands(reader: Measurer) -> dict[str, str]:
    """Return the columns whose names say that they hold a band or a colour."""
    return _find_magnitudes(reader) | _find_colours(reader)


def find_bands(reader: Measurer) -> dict[str, str]:
    """The column of each band and colour. Gaia's go by DR3's names, unless their own say DR2."""
    columns, asked = reader.columns, band_names(reader.options.bands or ())
    named = {band: columns.named[band] for band in bands_among(columns.named)}
    found = recognised_bands(reader)
    found = {band: name for band, name in found.items() if name not in named.values()} | named
    if "G" not in found and (corrected := gaia.corrected_g(reader, None)):
        found["G"] = corrected
    if asked:
        known = {gaia.in_dr2(band): band for band in found} | {band: band for band in found}
        for band in (band for band in asked if band not in known):
            raise ValueError(f"No column holds {band}; name it with --column {band}=NAME.")
        found = {known[band]: found[known[band]] for band in asked}
    return {band: found[band] for band in bands_among(found)}


def _read_band(reader: Measurer, band: str, name: str) -> cells.Numbers:
    values, errors = from_flux(reader, band, name) or reader.read(band, name)
    if np.isnan(errors).all() and (derived := gaia.errors_from_flux(reader, band)) is not None:
        errors = np.column_stack([derived] * 2)
    if band == "G" and (corrected := gaia.corrected_g(reader, name)) not in (None, name):
        better = reader.read(band, str(corrected))
        values = np.where(np.isnan(better.values), values, better.values)
        errors = np.where(better.errors > 0, better.errors, errors)
    return cells.Numbers(values, errors)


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


def _note_survey(reader: Measurer, used: dict[str, str]) -> None:
    for band, (name, survey) in sloan_like(reader, lettered_columns(reader)).items():
        if used.get(band) == name and survey.notice:
            reader.notices.append(survey.notice)
    for band, (name, notice) in native_columns(reader, asked_survey(reader)).items():
        if used.get(band) == name and notice:
            reader.notices.append(notice)
    # Space telescopes' magnitudes are published on either system, up to 7 mag apart.
    in_doubt = [
        name
        for band, name in used.items()
        if band.startswith(("jwst", "wfc3", "acs", "roman"))
        and not units.stated_system(cells.stated_unit(reader.table[name]))
    ]
    if in_doubt:
        reader.notices.append(
            f"The table does not say which system {', '.join(in_doubt)} are on, so AB is assumed. "
            "Vega or ST magnitudes must be converted first."
        )


def _assume_gaia_errors(reader: Measurer, rows: dict[str, np.ndarray]) -> None:
    bare = [band for band in independent(rows) if gaia.is_gaia(band) and lacks_errors(rows[band])]
    for band in bare:
        rows[band][:, 1:3] = gaia.typical_errors(band, rows["G"][:, 0])[:, None]
    if bare:
        reader.notices.append(
            f"The table has no errors of {', '.join(bare)}, so Gaia's typical ones at each star's "
            "G are taken; --magnitude-error (errors=) supplies others."
        )


def read_bands(reader: Measurer, found: dict[str, str], least: int) -> dict[str, np.ndarray]:
    """Those that have errors, less colours that say nothing new. Empty if too few are there."""
    magnitudes = {band: name for band, name in found.items() if band not in COLOURS}
    if not reader.options.bands:
        magnitudes = without_impostors(reader, magnitudes)
    found = magnitudes | {band: name for band, name in found.items() if band in COLOURS}
    if len(independent(found)) < least or not magnitudes:
        return {}
    read = {band: _read_band(reader, band, name) for band, name in found.items()}
    _refuse_millimagnitudes(reader, read)
    rows = {band: reader.completed(band, numbers) for band, numbers in read.items()}
    if reader.assumes_gaia_errors and "G" in rows:
        _assume_gaia_errors(reader, rows)
    is_empty = {band: np.isnan(own[:, 0]).all() for band, own in rows.items()}
    usable = [band for band in rows if not lacks_errors(rows[band])]
    filled = independent(band for band in usable if not is_empty[band])
    usable = [band for band in usable if band in filled or (is_empty[band] and band in magnitudes)]
    bare = [band for band in independent([*usable, *found]) if band not in usable]
    if bare and (len(usable) < least or not magnitudes.keys() & usable):
        raise no_errors(bare[0], found[bare[0]])
    if bare:
        reader.explain(
            (found[band] for band in bare),
            f"Left out, for lack of errors: {', '.join(bare)}; --magnitude-error supplies them.",
        )
    for band in found.keys() - usable:
        reader.forget(band)
    _note_survey(reader, {band: found[band] for band in usable if band not in reader.columns.named})
    return _in_their_release(reader, {band: rows[band] for band in usable})


def _in_their_release(reader: Measurer, rows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    unsaid = [band for band in rows if gaia.is_gaia(band)]
    names_tell = any("DR2" in band or "DR3" in reader.chosen[band][0].upper() for band in rows)
    if not unsaid or (names_tell and reader.options.gaia_release is None):
        return rows
    asked_for_dr2 = any("DR2" in band.upper() for band in reader.options.bands or ())
    if not asked_for_dr2 and gaia.release(reader) == "DR3":
        return rows
    for band in (band for band in unsaid if gaia.in_dr2(band) in rows):
        raise ValueError(f"Two columns would hold {gaia.in_dr2(band)}; choose with --bands.")
    reader.chosen = {
        gaia.in_dr2(role.removesuffix("_err")) + "_err" * role.endswith("_err"): names
        for role, names in reader.chosen.items()
    }
    return {gaia.in_dr2(band): own for band, own in rows.items()}
