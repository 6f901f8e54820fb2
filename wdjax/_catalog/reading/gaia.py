"""What is peculiar to Gaia's tables: its releases, its errors, and its own stellar parameters."""

import re

import numpy as np

from wdjax._catalog.reading.entries import Measured
from wdjax._catalog.reading.matching import all_matches
from wdjax._catalog.reading.measuring import Measurer, lacks_errors
from wdjax._inputs.star import independent
from wdjax._io import cells
from wdjax._schema.bands import COLOURS

GAIA_BANDS = ("G", "BP", "RP")
_EPOCHS = {"DR2": 2015.5, "DR3": 2016.0, "DR4": 2017.5}
HIGHEST_LOGG = 5.6  # Gaia's models end at 5.5
_OWN = (
    "teff",
    "logg",
    "feh",
    "dist",
    "a0",
    "ag",
    "ebprp",
)  # as VizieR has them, with b_ for bounds
# The median errors of about 2,000 white dwarfs within 100 pc in Gaia DR3, at these G.
_TYPICAL_AT = (14.0, 16.0, 17.0, 18.0, 19.0, 20.25)
_TYPICAL_ERRORS = {
    "G": (0.0006, 0.0008, 0.0009, 0.0013, 0.0023, 0.0047),
    "BP": (0.0013, 0.0034, 0.0063, 0.015, 0.037, 0.087),
    "RP": (0.0014, 0.0041, 0.0074, 0.015, 0.028, 0.059),
}


def is_gaia(band: str) -> bool:
    return band.partition("-")[0] in GAIA_BANDS


def in_dr2(band: str) -> str:
    return re.sub(r"\w+", r"\g<0>_DR2", band) if is_gaia(band) else band


def checked_release(given: object) -> str:
    if not (
        found := re.fullmatch(r"(?:gaia ?)?(?:DR)?([24])|(?:gaia ?)?(?:E?DR)?(3)", str(given), re.I)
    ):
        raise ValueError(f"Unknown gaia_release {given!r}; choose from DR2, EDR3, DR3, DR4.")
    return f"DR{found[1] or found[2]}"


def _release(reader: Measurer) -> str:
    """Return that of the magnitudes, by the firmest sign there is."""
    if reader.options.gaia_release is not None:
        return checked_release(reader.options.gaia_release)
    signs: dict[str, str] = {}
    for name in reader.columns.usual("designation"):
        starts = {
            text.upper()[:9].replace("EDR", "DR")[:8] for text in cells.texts(reader.table[name])
        }
        signs |= {key: name for key in _EPOCHS if f"GAIA {key}" in starts}
    for name in reader.columns.usual("epoch"):
        if not signs or cells.plain_name(name) != "epoch":
            signs |= {key: name for key, own in _EPOCHS.items() if (reader.bare(name) == own).any()}
    if len(signs) > 1:
        first, second, *_ = sorted(signs)
        raise ValueError(
            f"Column {signs[first]!r} says Gaia {first} and {signs[second]!r} says {second}; "
            "split the table, or give the magnitudes' release with --gaia-release (gaia_release=)."
        )
    for role in ("release", "identifier"):  # the second of which a cross-match may have added
        matches = [own for own in all_matches(tuple(reader.table.colnames)) if own.role == role]
        signs = signs or {m.spelling.source[-3:]: m.column for m in matches if m.spelling.source}
    if len(signs) != 1:
        reader.notices.append(
            "The table does not say which Gaia release its magnitudes are from, so DR3 is "
            "assumed; --gaia-release (gaia_release=) decides."
        )
    elif "DR2" in signs:
        reader.notices.append(f"Column {signs['DR2']!r} shows that the magnitudes are Gaia DR2's.")
    return next(iter(signs)) if len(signs) == 1 else "DR3"


def in_their_release(reader: Measurer, rows: Measured) -> Measured:
    """Return the bands, with Gaia's under DR2's names if they are of that release."""
    unsaid = [band for band in rows if is_gaia(band)]
    names_tell = any("DR2" in band or "DR3" in reader.chosen[band][0].upper() for band in rows)
    if not unsaid or (names_tell and reader.options.gaia_release is None):
        return rows
    asked_for_dr2 = any("DR2" in band.upper() for band in reader.options.bands or ())
    release = "DR2" if asked_for_dr2 else _release(reader)
    if release == "DR4":
        reader.notices.append(
            "The magnitudes are Gaia DR4's, whose passbands wdjax lacks, so DR3's stand in."
        )
    for band in unsaid * (release == "DR2"):
        if in_dr2(band) in rows:
            raise ValueError(f"Two columns would hold {in_dr2(band)}; choose with --bands.")
        rows = reader.renamed(rows, band, in_dr2(band))
    return rows


def set_aside_own_parameters(reader: Measurer) -> list[str]:
    """VizieR calls Gaia's main-sequence fits plain Teff and logg. Returns those it set aside."""
    columns = reader.columns
    teffs, loggs = columns.matching(["teff"]), columns.matching(["logg"])
    if not (teffs and columns.usual("G")):
        return []
    if {*teffs, *loggs} & set(columns.named.values()):
        return []
    gravities = reader.bare(loggs[0]) if loggs else np.zeros(0)
    if np.isfinite(gravities).any():
        if np.nanmax(gravities) > HIGHEST_LOGG:
            return []
    elif not columns.matching(["bteff", "rad", "lum", "a0"]):
        return []
    reader.gaias_own = columns.matching([end + name for name in _OWN for end in ("", "b")])
    columns.set_aside(reader.gaias_own)
    return teffs + loggs


def assume_errors(reader: Measurer, rows: Measured) -> None:
    """Give each of Gaia's bands that has no errors those that are typical at the star's G."""
    bare = [band for band in independent(rows) if is_gaia(band) and lacks_errors(rows[band])]
    for band in bare:
        parts = [_TYPICAL_ERRORS[own] for own in COLOURS.get(band, [band])]
        errors = [np.interp(rows["G"][:, 0], _TYPICAL_AT, own) for own in parts]
        rows[band][:, 1:3] = np.linalg.norm(errors, axis=0)[:, None]
    if bare:
        reader.notices.append(
            f"The table has no errors of {', '.join(bare)}, so Gaia's typical ones at each star's "
            "G are taken; --magnitude-error (errors=) supplies others."
        )
