"""The bands of surveys that the Montreal tables lack, as colours against bands that they have."""

from pathlib import Path

import numpy as np
import spectra

from wdjax._schema.bands import SURVEY_OF, WAVELENGTHS, magnitude_system

# The Montreal tables have these, under their own names.
IN_MONTREAL = {f"ukirt_{letter.lower()}": f"{letter}_mko" for letter in "YJHK"}
IN_MONTREAL |= {f"irac_{k + 1}": name for k, name in enumerate(("S36", "S45", "S58", "S80"))}
# Gaia, 2MASS and Johnson's bands do not put Vega at zero, so they would shift a band by 0.02 mag.
_ANCHORING = ("GALEX", "SDSS", "Pan-STARRS", "UKIRT", "Spitzer IRAC", "WISE")
_WITHOUT_PASSBAND = "ukirt_y"


def anchor_of(band: str) -> str:
    """Return the Montreal band of another survey that is nearest in wavelength."""
    others = [
        other
        for other, survey in SURVEY_OF.items()
        if survey in _ANCHORING and survey != SURVEY_OF[band] and other != _WITHOUT_PASSBAND
    ]
    return min(others, key=lambda other: abs(np.log(WAVELENGTHS[other] / WAVELENGTHS[band])))


def _to_ab(band: str) -> float:
    return spectra.vega(band) if magnitude_system(band) == "Vega" else 0.0


def less_its_anchor(folder: Path, atmosphere: str, band: str, teffs: np.ndarray) -> np.ndarray:
    """Return the band less its anchor by (log g, Teff), each on its own system."""
    anchor = anchor_of(band)
    return spectra.colour(folder, atmosphere, band, anchor, teffs) + _to_ab(anchor) - _to_ab(band)
