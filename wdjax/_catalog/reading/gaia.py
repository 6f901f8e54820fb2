"""What is peculiar to Gaia's tables: its releases, its fluxes, and its own stellar parameters."""

import re

import numpy as np

from wdjax._catalog.reading.measuring import Measurer, typical
from wdjax._inputs.measurement import MAGNITUDES_PER_E_FOLD
from wdjax._io import cells
from wdjax._schema.bands import COLOURS

GAIA_BANDS = ("G", "BP", "RP")
_EPOCHS = {"DR2": 2015.5, "DR3": 2016.0, "DR4": 2017.5}
# Columns that only one release's source table has, and then identifiers, which a match may add.
_WITNESSES = (
    {
        "DR2": r"(teff|ag|radius|lum|ebpminrp)val|astrometricpseudocolour|residualgdr2",
        "DR3": r".*gspphot|pseudocolour|ipd.+|ruwedr3|nueffusedinastrometry|photgmeanmagcorrected"
        r"|gmagcorr|dr2radialvelocity|rvdr2",
    },
    {
        "DR2": r"(gaia)?dr2(name|source|sourceid|id)?|(sourceid|source|id)(gaia)?dr2",
        "DR3": r"(gaia)?e?dr3(name|source|sourceid|id)?|(sourceid|source|id)(gaia)?e?dr3",
        "DR4": r"(gaia)?dr4(name|source|sourceid|id)?|(sourceid|source|id)(gaia)?dr4",
    },
)
HIGHEST_LOGG = 5.6  # Gaia's models end at 5.5
_CORRECTED = ("phot{}meanmagcorr", "{}magcorr", "{}corr")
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


def release(reader: Measurer) -> str:
    """Return the release whose passbands are to be used. EDR3's are DR3's."""
    if (found := _stated_release(reader)) == "DR4":
        reader.notices.append(
            "The magnitudes are Gaia DR4's, whose passbands wdjax lacks, so DR3's stand in."
        )
    return "DR2" if found == "DR2" else "DR3"


def _stated_release(reader: Measurer) -> str:
    """Return that of the magnitudes, by the firmest sign there is."""
    if reader.options.gaia_release is not None:
        return checked_release(reader.options.gaia_release)
    columns = reader.columns
    signs: dict[str, str] = {}
    for name in columns.like(r"(gaia)?designation"):
        for word in {
            text.upper()[:9].replace("EDR", "DR") for text in cells.texts(reader.table[name])
        }:
            signs |= {word[5:8]: name} if word[:5] == "GAIA " and word[5:8] in _EPOCHS else {}
    for name in columns.matching(["refepoch"] + ["epoch"] * (not signs)):
        signs |= {key: name for key, epoch in _EPOCHS.items() if (reader.bare(name) == epoch).any()}
    if len(signs) > 1:
        first, second, *_ = sorted(signs)
        raise ValueError(
            f"Column {signs[first]!r} says Gaia {first} and {signs[second]!r} says {second}; "
            "split the table, or give the magnitudes' release with --gaia-release (gaia_release=)."
        )
    for patterns in _WITNESSES:
        signs = signs or {k: n for k, pattern in patterns.items() for n in columns.like(pattern)}
    if len(signs) != 1:
        reader.notices.append(
            "The table does not say which Gaia release its magnitudes are from, so DR3 is "
            "assumed; --gaia-release (gaia_release=) decides."
        )
    elif "DR2" in signs:
        reader.notices.append(f"Column {signs['DR2']!r} shows that the magnitudes are Gaia DR2's.")
    return next(iter(signs)) if len(signs) == 1 else "DR3"


def set_aside_own_parameters(reader: Measurer) -> list[str]:
    """VizieR calls Gaia's main-sequence fits plain Teff and logg. Returns those it set aside."""
    columns = reader.columns
    teffs, loggs = columns.matching(["teff"]), columns.matching(["logg"])
    if not (teffs and columns.matching(["gmag", "photgmeanmag", "g"])):
        return []
    if {*teffs, *loggs} & set(columns.named.values()):
        return []
    gravities = reader.bare(loggs[0]) if loggs else np.zeros(0)
    if np.isfinite(gravities).any():
        if np.nanmax(gravities) > HIGHEST_LOGG:
            return []
    elif not columns.matching(["bteff", "rad", "lum", "a0"]):
        return []
    reader.gaias_own = columns.like(r"b?(teff|logg|feh|dist|a0|ag|ebprp)")
    columns.set_aside(reader.gaias_own)
    return teffs + loggs


def errors_from_flux(reader: Measurer, band: str) -> np.ndarray | None:
    """A magnitude's errors from its flux's, or a colour's from both of its bands'."""
    variance, used = np.zeros(len(reader.table)), []
    for part in COLOURS.get(band, [band]):
        letter = part.removesuffix("_DR2").lower()
        flux, error, ratio = (
            reader.columns.matching([f"phot{letter}meanflux{archive}", f"{vizier}{letter}"])
            for archive, vizier in (("", "f"), ("error", "ef"), ("overerror", "rf"))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            if flux and error:
                share = reader.bare(error[0]) / reader.bare(flux[0])
            elif ratio:
                share = 1 / reader.bare(ratio[0])
            else:
                return None
            variance = variance + np.where(share > 0, share**2, np.nan)
        used.append(error[0] if flux and error else ratio[0])
    reader.note(f"{band}_err", *used)
    return MAGNITUDES_PER_E_FOLD * np.sqrt(variance)


def typical_errors(band: str, g: np.ndarray) -> np.ndarray:
    """Return the error that a band or a colour of Gaia's usually has at each G."""
    parts = [np.interp(g, _TYPICAL_AT, _TYPICAL_ERRORS[own]) for own in COLOURS.get(band, [band])]
    return np.linalg.norm(parts, axis=0)


def corrected_g(reader: Measurer, plain: str | None) -> str | None:
    """The column of G with EDR3's correction, which is a few hundredths of a magnitude at most."""
    names, reddened = (
        reader.columns.like(f"({'|'.join(_CORRECTED).format(*[b] * 3)})(ected)?|corrected{b}(mag)?")
        for b in ("g", "bp")
    )
    if not names or "G" in reader.columns.named:
        return None
    shift = abs(typical(reader.bare(names[0]) - reader.bare(plain))) if plain else 0
    if plain and (reddened or shift > 0.1):
        reader.explain(
            names[:1],
            f"Column {names[0]!r} is not used, as it does not look like Gaia's correction of G; "
            "--column G=NAME decides.",
        )
        return None
    return names[0]
