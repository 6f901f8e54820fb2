"""A companion's age, from its place among the isochrones."""

from functools import lru_cache

import numpy as np

from wdjax._inputs.companion import FOR_ISOCHRONES, Companion
from wdjax._inputs.model import Model
from wdjax._model.host import (
    LN_TEFF,
    LOG_LUMINOSITY,
    LOGG,
    Match,
    as_matched,
    fine_match,
    rough_match,
)
from wdjax._model.weights.weight import Flat, Members, Tabulated, Weight

_POOR_CHI2 = 12.0  # above the number of measurements
_LEAST_LOGG = 3.5  # below it a giant's age rests on the mixing length and on [Fe/H]
_HOTTEST_K_DWARF = 5300.0  # K
_HOTTEST_M_DWARF = 4000.0
_DWARF_LUMINOSITY = 1.4  # Lsun; a K star that is brighter is a subgiant
_UNCHANGING_LUMINOSITY = 0.5  # Lsun; a star that is fainter hardly changes in the age of the Galaxy
_YOUNGEST = 0.05  # Gyr


def is_poor(match: Match) -> bool:
    return bool(match.chi2.min() > match.measurements + _POOR_CHI2)


def _why_undated(match: Match) -> Flat | None:
    """Return the flat weight of a star that the isochrones cannot date, or None for any other."""
    mean, _ = match.mean_and_spread()
    teff = np.exp(mean[LN_TEFF])
    luminosity = 10 ** mean[LOG_LUMINOSITY]
    is_cool_dwarf = teff < _HOTTEST_K_DWARF and luminosity < _DWARF_LUMINOSITY
    if is_cool_dwarf and teff < _HOTTEST_M_DWARF:  # the isochrones miss these
        return Flat()
    if is_poor(match):
        return Flat("no_isochrone")
    if is_cool_dwarf or luminosity < _UNCHANGING_LUMINOSITY:
        return Flat()
    return Flat("isochrones_unused") if mean[LOGG] < _LEAST_LOGG else None


@lru_cache(maxsize=1024)
def _weight_of(host: Companion, name: str, imf_slope: float) -> Weight:
    rough = rough_match(host, name, imf_slope)
    if flat := _why_undated(rough):
        return flat
    match = fine_match(host, name, imf_slope, rough)
    if flat := _why_undated(match):
        return flat
    ages = 10**match.stars.log_ages
    shares = match.by_age() * ages
    if shares[ages < _YOUNGEST].sum() > shares.sum() / 2:
        return Flat("isochrones_unused")
    return Isochrone(ages, match.by_age())


class Isochrone(Tabulated):
    """The likelihood of a companion's Teff, log g, luminosity and magnitudes at each age."""

    @classmethod
    def of(cls, model: Model, members: Members) -> list[Weight]:
        hosts = [
            member
            for member in members
            if isinstance(member, Companion) and any(getattr(member, n) for n in FOR_ISOCHRONES)
        ]
        if not model.isochrones:
            return [Flat("isochrones_unused")] * bool(hosts)
        hosts = as_matched(hosts, members, model)
        return [_weight_of(host, model.isochrones, model.imf_slope) for host in hosts]
