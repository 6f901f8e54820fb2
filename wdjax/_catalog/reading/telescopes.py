"""The columns of today's surveys: their own names for magnitudes, and their fluxes."""

import re

import numpy as np

from wdjax._catalog.reading.measuring import Measurer, typical
from wdjax._inputs.measurement import MAGNITUDES_PER_E_FOLD
from wdjax._io import cells, units
from wdjax._schema.bands import BANDS

_JANSKY_AT_ZERO = 3630.78  # of the AB system
_MAGNITUDES = (5.0, 35.0)
# Each is matched in its own case: Rubin's g_psfMag is not Pan-STARRS's gPSFMag.
_RUBIN = re.compile(r"([ugrizy])_psfMag")
_FLUXES = (
    (re.compile(r"([ugrizy])_psfFlux"), "lsst", "nJy"),
    (re.compile(r"(?i)flux_(vis)_psf"), "euclid", "uJy"),
    (re.compile(r"(?i)flux_([yjh])_templfit"), "euclid", "uJy"),
)
# The pipeline of VISTA and UKIRT gives both the same names, but for K.
_APERTURE = r"(ks|[zyjhk])1?(apermag3|apmag3|ap3)"
_FILTER = r"(?:(?:ab)?mag)?(f\d{3,4}(?:w|lp)?)(?:(?:ab)?mag|ab)?"


def has_general_name(name: str) -> bool:
    """Return whether it names a filter or an aperture, and leaves the telescope open."""
    return bool(re.fullmatch(f"{_APERTURE}|{_FILTER}", cells.plain_name(name)))


def _by_aperture(reader: Measurer, asked: str | None) -> dict[str, tuple[str, str]]:
    names = {
        re.split("1?ap", cells.plain_name(name))[0]: name for name in reader.columns.like(_APERTURE)
    }
    if asked in ("vista", "ukirt"):
        return {f"{asked}_{letter}": (name, "") for letter, name in names.items()}
    if "ks" in names or "k" in names:
        prefix = "vista" if "ks" in names else "ukirt"
        return {f"{prefix}_{letter}": (name, "") for letter, name in names.items()}
    notice = (
        f"The table does not say which survey {', '.join(names.values())} are from, so VISTA is "
        "assumed; --survey VISTA or --survey UKIRT (survey=) decides."
    )
    return {f"vista_{letter}": (name, notice) for letter, name in names.items()}


def _by_filter(reader: Measurer, asked: str | None) -> dict[str, tuple[str, str]]:
    """JWST's and Roman's filters have names of their own. Hubble's cameras share theirs."""
    prefixes = ["jwst", "roman", *(camera for camera in ("wfc3", "acs") if camera == asked)]
    return {
        prefix + re.sub(_FILTER, r"_\1", cells.plain_name(name)): (name, "")
        for name in reader.columns.like(_FILTER)
        for prefix in prefixes
        if _MAGNITUDES[0] < typical(reader.bare(name)) < _MAGNITUDES[1]
    }


def native_columns(reader: Measurer, asked: str | None) -> dict[str, tuple[str, str]]:
    """Return the column of each band that has such a name, and a notice if it is a guess.

    `asked` is the prefix of the survey that the user named.
    """
    candidates: dict[str, tuple[str, str]] = {}
    for name in reader.columns.like(".+"):
        bare = cells.without_unit(name)
        for pattern, prefix, _ in _FLUXES:
            if flux := pattern.fullmatch(bare):
                candidates.setdefault(f"{prefix}_{flux[1].lower()}", (name, ""))
        if magnitude := _RUBIN.fullmatch(bare):
            candidates[f"lsst_{magnitude[1]}"] = name, ""
    candidates |= _by_aperture(reader, asked) | _by_filter(reader, asked)
    return {band: column for band, column in candidates.items() if band in BANDS}


def from_flux(reader: Measurer, band: str, name: str) -> cells.Numbers | None:
    """Return AB magnitudes from a survey's own column of fluxes, or None if it is no such one."""
    bare = cells.without_unit(name)
    usual_unit = next((unit for pattern, _, unit in _FLUXES if pattern.fullmatch(bare)), None)
    if usual_unit is None:
        return None

    def janskys(column: str) -> np.ndarray:
        unit = cells.stated_unit(reader.table[column]) or usual_unit
        return reader.bare(column) * units.conversion(column, unit, "Jy", False)[0]

    reader.note(band, name)
    fluxes = janskys(name)
    errors = np.full(len(fluxes), np.nan)
    usual = reader.columns.matching([cells.plain_name(name).replace("flux", "fluxerr")])
    if source := reader.columns.named.get(f"{band}_err", next(iter(usual), None)):
        reader.note(f"{band}_err", source)
        errors = janskys(source)
    # A faint flux has no magnitude with a normal error.
    is_faint = (fluxes <= 0) | (fluxes < 3 * errors)
    if is_faint.any():
        reader.notices.append(
            f"{is_faint.sum()} flux(es) of {name} are under 3σ, and are not used."
        )
    fluxes = np.where(is_faint, np.nan, fluxes)
    errors = MAGNITUDES_PER_E_FOLD * errors / fluxes
    return cells.Numbers(-2.5 * np.log10(fluxes / _JANSKY_AT_ZERO), np.c_[errors, errors])
