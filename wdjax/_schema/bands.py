"""The photometric bands and colours."""

import math
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

from wdjax._schema.registry import spelled


class Survey(NamedTuple):
    system: str  # of its magnitudes
    wavelengths: dict[str, float]  # each band's pivot, in microns


def _survey(system: str, prefix: str, names: str, *wavelengths: float) -> Survey:
    bands = [prefix + name for name in names.split()]
    return Survey(system, dict(zip(bands, wavelengths, strict=True)))


# These are in the Montreal tables, in the order of the channels of ours.
_TABULATED = {
    "Gaia DR3": _survey("Vega", "", "G BP RP", 0.622, 0.511, 0.777),
    "Gaia DR2": _survey("Vega", "", "G_DR2 BP_DR2 RP_DR2", 0.622, 0.511, 0.777),
    "SDSS": _survey("AB", "sdss_", "u g r i z", 0.356, 0.470, 0.618, 0.749, 0.895),
    "Pan-STARRS": _survey("AB", "ps1_", "g r i z y", 0.485, 0.620, 0.754, 0.867, 0.963),
    "2MASS": _survey("Vega", "", "J H Ks", 1.24, 1.65, 2.16),
    "WISE": _survey("Vega", "", "W1 W2 W3 W4", 3.37, 4.62, 12.1, 22.2),
    "GALEX": _survey("AB", "", "FUV NUV", 0.153, 0.230),
    "Johnson-Cousins": _survey("Vega", "", "U B V R I", 0.360, 0.438, 0.549, 0.652, 0.798),
}
# Each of these is stored on its own, and read only by a fit that uses it.
_ADDED = {
    "LSST": _survey("AB", "lsst_", "u g r i z y", 0.372, 0.479, 0.621, 0.755, 0.867, 0.975),
    "DECam": _survey("AB", "decam_", "u g r i z y", 0.381, 0.481, 0.642, 0.781, 0.917, 0.989),
    "Euclid": _survey("AB", "euclid_", "vis y j h", 0.725, 1.08, 1.36, 1.77),
    "Roman": _survey(
        "AB",
        "roman_",
        "f062 f087 f106 f129 f146 f158 f184 f213",
        *(0.628, 0.872, 1.06, 1.28, 1.43, 1.58, 1.84, 2.13),
    ),
    "JWST NIRCam": _survey(
        "AB",
        "jwst_",
        "f070w f090w f115w f150w f200w f277w f356w f444w",
        *(0.705, 0.902, 1.15, 1.5, 1.99, 2.78, 3.57, 4.4),
    ),
    "JWST MIRI": _survey(
        "AB",
        "jwst_",
        "f560w f770w f1000w f1130w f1280w f1500w f1800w f2100w f2550w",
        *(5.64, 7.64, 9.95, 11.3, 12.8, 15.1, 18, 20.8, 25.4),
    ),
    "HST WFC3/UVIS": _survey(
        "AB",
        "wfc3_",
        "f225w f275w f336w f390w f475w f555w f606w f814w",
        *(0.237, 0.271, 0.335, 0.392, 0.477, 0.531, 0.589, 0.803),
    ),
    "HST WFC3/IR": _survey(
        "AB", "wfc3_", "f105w f110w f125w f140w f160w", 1.06, 1.15, 1.25, 1.39, 1.54
    ),
    "HST ACS": _survey(
        "AB",
        "acs_",
        "f435w f475w f555w f606w f625w f775w f814w f850lp",
        *(0.433, 0.475, 0.536, 0.592, 0.631, 0.769, 0.806, 0.904),
    ),
    "VISTA": _survey("Vega", "vista_", "z y j h ks", 0.881, 1.02, 1.25, 1.64, 2.15),
    "UKIRT": _survey("Vega", "ukirt_", "y j h k", 1.02, 1.25, 1.64, 2.21),
    "Spitzer IRAC": _survey("Vega", "irac_", "1 2 3 4", 3.55, 4.5, 5.72, 7.88),
}
SURVEYS = _TABULATED | _ADDED
TABULATED_BANDS = tuple(band for survey in _TABULATED.values() for band in survey.wavelengths)
SURVEY_OF = {band: name for name, survey in SURVEYS.items() for band in survey.wavelengths}
WAVELENGTHS = {band: SURVEYS[name].wavelengths[band] for band, name in SURVEY_OF.items()}
BANDS = tuple(WAVELENGTHS)
# A band's AB magnitude less its Vega magnitude. Gaia's and WISE's follow from those surveys' own
# zero points. The rest are from Vega's CALSPEC spectrum, by `vega` in model_grids/spectra.py.
_AB_LESS_VEGA_BY_SURVEY = {
    "Gaia DR3": (0.114, 0.015, 0.356),
    "Gaia DR2": (0.105, 0.029, 0.354),
    "SDSS": (0.891, -0.101, 0.143, 0.357, 0.516),
    "Pan-STARRS": (-0.088, 0.143, 0.363, 0.507, 0.539),
    "2MASS": (0.889, 1.364, 1.834),
    "WISE": (2.699, 3.339, 5.174, 6.620),
    "GALEX": (2.126, 1.667),
    "Johnson-Cousins": (0.789, -0.106, 0.009, 0.198, 0.440),
    "LSST": (0.615, -0.094, 0.144, 0.365, 0.507, 0.547),
    "DECam": (0.341, -0.091, 0.182, 0.408, 0.519, 0.569),
    "Euclid": (0.280, 0.680, 1.039, 1.471),
    "Roman": (0.144, 0.487, 0.653, 0.944, 1.011, 1.287, 1.546, 1.806),
    "JWST NIRCam": (0.288, 0.512, 0.777, 1.206, 1.675, 2.298, 2.785, 3.208),
    "JWST MIRI": (3.717, 4.337, 4.906, 5.190, 5.441, 5.786, 6.173, 6.477, 6.911),
    "HST WFC3/UVIS": (1.661, 1.499, 1.186, 0.219, -0.097, -0.024, 0.083, 0.418),
    "HST WFC3/IR": (0.645, 0.759, 0.901, 1.076, 1.251),
    "HST ACS": (-0.102, -0.098, -0.006, 0.086, 0.163, 0.388, 0.424, 0.520),
    "VISTA": (0.513, 0.600, 0.916, 1.360, 1.823),
    "UKIRT": (0.600, 0.915, 1.352, 1.871),
    "Spitzer IRAC": (2.782, 3.255, 3.743, 4.384),
}
_AB_LESS_VEGA = {
    band: offset
    for name, survey in SURVEYS.items()
    for band, offset in zip(survey.wavelengths, _AB_LESS_VEGA_BY_SURVEY[name], strict=True)
}
# The bands of a companion's isochrones, in the order of their channels.
COMPANION_BANDS = ("G", "BP", "RP", "G_DR2", "BP_DR2", "RP_DR2", "J", "H", "Ks")
_WHERE_ST_IS_AB = 0.5475  # microns
# Any two bands of one survey, the bluer first.
COLOURS = {
    f"{blue}-{red}": (blue, red)
    for survey in SURVEYS.values()
    for blue, red in combinations(sorted(survey.wavelengths, key=WAVELENGTHS.__getitem__), 2)
}
# Each band and colour, with its place among a star's.
PHOTOMETRY = {name: place for place, name in enumerate((*BANDS, *COLOURS))}
CHOICES = (
    f"{', '.join(TABULATED_BANDS)}, one such as lsst_r or jwst_f200w that `wdjax models` lists, or "
    "a colour such as BP-RP"
)


def bands_among(names: Iterable[str]) -> tuple[str, ...]:
    """Return those of the names that are bands or colours, once each and in the usual order."""
    return tuple(sorted(PHOTOMETRY.keys() & set(names), key=PHOTOMETRY.__getitem__))


def is_companion_band(band: str) -> bool:
    """Return whether the isochrones have this band, or both of this colour's."""
    return set(band.split("-")) <= set(COMPANION_BANDS)


def band_names(given: Iterable[object]) -> list[str]:
    """In any letter case. Several surveys have a u, g, r and i, so those need context."""
    given = list(given)
    if all(str(band) in PHOTOMETRY for band in given):
        return [str(band) for band in given]
    lower = {str(band).lower() for band in given}
    is_gaia = bool(lower & {"bp", "rp", "bp-rp"}) and not lower & set("urizy") and "G" not in given
    is_johnson = bool(lower & set("bv")) and "g" not in given
    clear = set("g" * is_gaia + "uri" * is_johnson)
    for band in given:
        if isinstance(band, str) and band in set("ugri") - clear:
            raise ValueError(
                f"Unknown band {band!r}: it could be {band.upper()} or sdss_{band}, say. "
                f"Choose from {CHOICES}."
            )
    names = [spelled(band, PHOTOMETRY) for band in given]
    for name in (name for name in names if str(name) not in PHOTOMETRY):
        raise ValueError(f"Unknown band {name!r}; choose from {CHOICES}.")
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"The band {name} is given twice; give each band once.")
    return names


def wavelength(band: str) -> float:
    """Of a band, or of a colour's redder band, in microns."""
    return WAVELENGTHS[band.rpartition("-")[2]]


def magnitude_system(band: str) -> str:
    return SURVEYS[SURVEY_OF[band.partition("-")[0]]].system


def to_ab(band: str, system: str) -> float:
    """Return what takes a magnitude or a colour from "AB", "Vega" or "ST" to the AB system."""
    if band in COLOURS:
        blue, red = COLOURS[band]
        return to_ab(blue, system) - to_ab(red, system)
    if system == "ST":
        return -5 * math.log10(WAVELENGTHS[band] / _WHERE_ST_IS_AB)
    return _AB_LESS_VEGA[band] if system == "Vega" else 0.0


def to_own_system(band: str, system: str) -> float:
    """Return what takes a magnitude or a colour from this system to the one that wdjax uses."""
    return to_ab(band, system) - to_ab(band, magnitude_system(band))
