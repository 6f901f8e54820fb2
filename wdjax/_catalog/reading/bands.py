"""A table's magnitudes and colours."""

import re

import numpy as np

from wdjax._catalog.reading import gaia
from wdjax._catalog.reading.band_names import lettered_columns, montreal_sdss, sloan_like, spellings
from wdjax._catalog.reading.letters import without_impostors
from wdjax._catalog.reading.measuring import Measurer, lacks_errors, no_errors, typical
from wdjax._inputs.star import independent
from wdjax._io import cells
from wdjax._schema.bands import BANDS, COLOURS, PHOTOMETRY, band_names

_REDDEST = 5.0  # no colour is so great, and no white dwarf's magnitude so small


def _find_magnitudes(reader: Measurer) -> dict[str, str]:
    """Single letters go by case: Gmag is Gaia's, and gmag is SDSS's or Pan-STARRS's."""
    columns, lettered, found = reader.columns, lettered_columns(reader), montreal_sdss(reader)
    for band in BANDS:
        # G_RP is a magnitude to some, and a colour to Gaia's archive.
        candidates = [
            name
            for name in columns.matching(spellings(band))
            if cells.plain_name(name) not in ("grp", "gbp") or typical(reader.bare(name)) > _REDDEST
        ]
        if (letter := {"Ks": "K"}.get(band, band)) in lettered:
            candidates.append(lettered[letter])
        if candidates:
            found[band] = candidates[0]
    is_gaia = "BP" in found or "RP" in found or columns.matching(["bprp"])
    if "G" not in found and is_gaia and not lettered.keys() & set("urizy"):  # all in one case
        return found | dict(zip(["G"], columns.matching(["gmag", "g", "magg"]), strict=False))
    return {band: name for band, (name, _) in sloan_like(reader, lettered).items()} | found


def _find_colours(reader: Measurer) -> dict[str, str]:
    """Single letters need a minus between them, since V_R may be a velocity."""
    found = {}
    for colour, pair in COLOURS.items():
        if "ps1" in colour or "DR2" in colour:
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
    named = {band: columns.named[band] for band in PHOTOMETRY if band in columns.named}
    found = recognised_bands(reader)
    found = {band: name for band, name in found.items() if name not in named.values()} | named
    if "G" not in found and (corrected := gaia.corrected_g(reader, None)):
        found["G"] = corrected
    if asked:
        known = {gaia.in_dr2(band): band for band in found} | {band: band for band in found}
        for band in (band for band in asked if band not in known):
            raise ValueError(f"No column holds {band}; name it with --column {band}=NAME.")
        found = {known[band]: found[known[band]] for band in asked}
    return {band: found[band] for band in PHOTOMETRY if band in found}


def _read_band(reader: Measurer, band: str, name: str) -> cells.Numbers:
    values, errors = reader.read(band, name)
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
