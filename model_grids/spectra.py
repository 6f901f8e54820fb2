"""Synthetic magnitudes from the Warwick model spectra.

Only differences are taken from them, between two bands or two compositions, since their absolute
scale is not quite that of the Montreal tables.
"""

import lzma
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

LOGGS = (7.0, 7.5, 8.0, 8.5, 9.0)  # the rows of the Montreal tables
SUFFIXES = {"DA": "LyA_IR", "non-DA": "300_ML125", "mixed": "050_ML125"}

# Numbers may touch, and an exponent of three digits has no E.
_NUMBER = re.compile(r"(-?\d*\.\d+)(?:E([-+]\d\d)|([-+]\d{3}))")
_LIGHT = 2.99792458e18  # Angstrom/s

# The name of each passband in speclite, with a hyphen, or else in sedpy.
_PREFIXES = {
    "sdss": "sdss2010-",
    "ps1": "panstarrs-",
    "lsst": "lsst2023-",
    "decam": "decam_",
    "roman": "roman_wfi_",
    "jwst": "jwst_",
    "acs": "acs_wfc_",
}
_PASSBANDS = {
    **{band: f"gaiadr3-{band}" for band in ("G", "BP", "RP")},
    **{f"{band}_DR2": f"gaiadr2-{band}" for band in ("G", "BP", "RP")},
    **{band: f"twomass-{band}" for band in ("J", "H", "Ks")},
    **{band: f"wise2010-{band}" for band in ("W1", "W2", "W3", "W4")},
    **{band: f"galex-{band.lower()}" for band in ("FUV", "NUV")},
    **{band: f"bessell-{band}" for band in "UBVRI"},
    **{f"euclid_{band.lower()}": f"Euclid-{band}" for band in ("VIS", "Y", "J", "H")},
    **{f"vista_{band.lower()}": f"vista_vircam_{band}" for band in ("Z", "Y", "J", "H", "Ks")},
    **{f"ukirt_{band.lower()}": f"ukirt_wfcam_{band}" for band in "JHK"},
    **{f"irac_{channel}": f"spitzer_irac_ch{channel}" for channel in "1234"},
    "ukirt_y": "vista_vircam_Y",  # it serves only for the small effect of a trace of hydrogen
    "decam_y": "decam_Y",
}


class Spectra(NamedTuple):
    wavelengths: np.ndarray  # Angstrom
    teffs: np.ndarray
    fluxes: np.ndarray  # per unit frequency, by (Teff, wavelength)


@cache
def read_spectra(folder: Path, composition: str, logg: float) -> Spectra:
    with lzma.open(folder / f"{100 * logg:.0f}_{SUFFIXES[composition]}.xz", "rt") as file:
        head, *models = file.read().split("Effective temperature =")
    count = int(head.split()[0])
    wavelengths = np.array(re.findall(r"\d+\.\d\d", head), float)
    teffs = []
    fluxes = []
    for model in models:
        title, _, numbers = model.partition("\n")
        teffs.append(float(title.split()[0]))
        fluxes.append([float(f"{m}e{e or e3}") for m, e, e3 in _NUMBER.findall(numbers)])
    if {len(wavelengths), *map(len, fluxes)} != {count}:
        raise ValueError(f"The {composition} spectra at log g {logg} were misread.")
    order = np.argsort(teffs)
    return Spectra(wavelengths, np.array(teffs)[order], np.array(fluxes)[order])


@cache
def passband(band: str) -> tuple[np.ndarray, np.ndarray]:
    """Return wavelengths that are even in their logarithm, and the share of photons counted."""
    survey, _, letter = band.partition("_")
    if survey == "wfc3":
        name = f"wfc3_{'ir' if letter.startswith('f1') else 'uvis'}_{letter}"
    else:
        name = _PASSBANDS.get(band) or _PREFIXES[survey] + letter
    if "-" in name:
        from speclite.filters import load_filter

        curve = load_filter(name)
        wavelengths, response = curve.wavelength, curve.response
    else:
        from sedpy.observate import Filter

        curve = Filter(name)
        wavelengths, response = curve.wavelength, curve.transmission
    fine = np.geomspace(wavelengths[0], wavelengths[-1], 4000)
    return fine, np.interp(fine, wavelengths, response)


def pivot(band: str) -> float:
    """Return the pivot wavelength in microns."""
    wavelengths, response = passband(band)
    return float(np.sqrt(response @ wavelengths**2 / response.sum()) / 1e4)


def _ab_magnitudes(band: str, wavelengths: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """Return the AB magnitude of each spectrum, to one constant."""
    fine, response = passband(band)
    # Past its end a spectrum follows Rayleigh and Jeans.
    tail = np.minimum(wavelengths[-1] / fine, 1) ** 2
    ln_fluxes = np.log(np.maximum(np.atleast_2d(fluxes), 1e-200))
    seen = [np.exp(np.interp(np.log(fine), np.log(wavelengths), own)) * tail for own in ln_fluxes]
    return -2.5 * np.log10(np.array(seen) @ response / response.sum())


@cache
def vega(band: str) -> float:
    """Return Vega's AB magnitude, from the CALSPEC spectrum that sedpy carries."""
    from sedpy.reference_spectra import vega as spectrum

    wavelengths, per_angstrom = np.asarray(spectrum, float).T
    return float(
        _ab_magnitudes(band, wavelengths, per_angstrom * wavelengths**2 / _LIGHT)[0] - 48.6
    )


def _at(teffs: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate in ln Teff, and hold the end values beyond the nodes."""
    nodes, first = np.unique(nodes, return_index=True)
    return PchipInterpolator(np.log(nodes), values[first])(np.log(teffs.clip(nodes[0], nodes[-1])))


def colour(folder: Path, composition: str, band: str, other: str, teffs: np.ndarray) -> np.ndarray:
    """Return one band less another in AB magnitudes, by (log g, Teff)."""
    rows = []
    for logg in LOGGS:
        wavelengths, nodes, fluxes = read_spectra(folder, composition, logg)
        values = _ab_magnitudes(band, wavelengths, fluxes) - _ab_magnitudes(
            other, wavelengths, fluxes
        )
        rows.append(_at(teffs, nodes, values))
    colours = np.array(rows)
    if composition != "DA":  # above its hottest spectrum, helium changes as hydrogen does
        hotter = np.maximum(teffs, nodes[-1])
        by_hydrogen = colour(folder, "DA", band, other, np.r_[nodes[-1], hotter])
        colours += by_hydrogen[:, 1:] - by_hydrogen[:, :1]
    return colours


def mixed_less_pure(folder: Path, band: str, teffs: np.ndarray) -> np.ndarray:
    """Return what a trace of hydrogen adds to helium's magnitude, by (log g, Teff).

    The mixed grid jumps below 6,500 K. So the value there is kept, and fades out by 5,000 K.
    """
    rows = []
    for logg in LOGGS:
        mixed, pure = (read_spectra(folder, kind, logg) for kind in ("mixed", "non-DA"))
        nodes, in_mixed, in_pure = np.intersect1d(mixed.teffs, pure.teffs, return_indices=True)
        differences = _ab_magnitudes(band, mixed.wavelengths, mixed.fluxes[in_mixed])
        differences -= _ab_magnitudes(band, pure.wavelengths, pure.fluxes[in_pure])
        rows.append(_at(teffs, nodes[nodes >= 6500], differences[nodes >= 6500]))
    return np.array(rows) * np.clip((teffs - 5000) / 1500, 0, 1)


def extinction(folder: Path, band: str, teffs: np.ndarray) -> np.ndarray:
    """Return A_band / A_V by Teff, for hydrogen at log g 8 and Fitzpatrick's (1999) law."""
    from extinction import fitzpatrick99

    wavelengths, nodes, fluxes = read_spectra(folder, "DA", 8.0)
    dust = 0.1
    dimmed = fluxes * 10 ** (-0.4 * fitzpatrick99(wavelengths.clip(1000), dust, 3.1))
    ratios = (
        _ab_magnitudes(band, wavelengths, dimmed) - _ab_magnitudes(band, wavelengths, fluxes)
    ) / dust
    return _at(teffs, nodes, ratios)
