"""A companion's age, from how far it has spun down (Bouma, Palumbo & Hillenbrand 2023)."""

from functools import lru_cache

import numpy as np

from wdjax._inputs.companion import Companion
from wdjax._inputs.measurement import Measurement
from wdjax._inputs.model import Model
from wdjax._model.host import LN_TEFF, LOGG, as_matched, fine_match, rough_match
from wdjax._model.weights.isochrone import is_poor
from wdjax._model.weights.weight import Ages, Flat, Members, Tabulated, Weight
from wdjax._physics.spin_down import SpinDown, spin_down
from wdjax._schema.flags import UnfitError
from wdjax._schema.registry import NO_GYROINTERP, has_gyrointerp

_LEAST_LOGG = 4.2  # a star below it is evolving, and is not what was calibrated
_LEAST_TEFF_ERROR = 50.0  # K
_LEAST_PERIOD_ERROR = 0.05  # days, which the table's step resolves
_OPEN_ENDED = 0.1  # the likelihood at the calibration's end, over its peak


def _likelihood(table: SpinDown, period: Measurement, teff: float, teff_error: float) -> Ages:
    """Return the density of the period at each of the table's ages."""
    teff_shares = np.exp(-0.5 * ((table.teffs - teff) / max(teff_error, _LEAST_TEFF_ERROR)) ** 2)
    is_near = teff_shares > 1e-4
    sequences = table.periods[:, is_near]
    # A star that is slower than the oldest sequence is only known to have reached it.
    residuals = np.minimum(period.value, sequences[-1]) - sequences
    pulls = (residuals[..., None] - table.residuals) / max(period.error, _LEAST_PERIOD_ERROR)
    return (table.densities[:, is_near] * np.exp(-0.5 * pulls**2)).sum(-1) @ teff_shares[is_near]


@lru_cache(maxsize=1024)
def _weight_of(host: Companion, isochrones: str, imf_slope: float) -> Weight:
    rough = rough_match(host, isochrones, imf_slope)
    logg = rough.mean_and_spread()[0][LOGG]
    if host.teff:
        teff, teff_error = host.teff.value, host.teff.error
    else:
        mean, spread = fine_match(host, isochrones, imf_slope, rough).mean_and_spread()
        teff = np.exp(mean[LN_TEFF])
        teff_error = teff * spread[LN_TEFF]
        logg = mean[LOGG]
    table = spin_down()
    if is_poor(rough) or logg < _LEAST_LOGG or not table.teffs[0] <= teff <= table.teffs[-1]:
        return Flat("rotation_unused")
    likelihood = _likelihood(table, host.rotation_period, teff, teff_error)
    weight = Rotation(table.ages, likelihood)
    if likelihood[-1] > _OPEN_ENDED * likelihood.max():
        weight.flags = ("rotation_limit",)
    return weight


class Rotation(Tabulated):
    """The likelihood of a rotation period. Ages beyond the calibration count as its end does."""

    @classmethod
    def of(cls, model: Model, members: Members) -> list[Weight]:
        hosts = [m for m in members if isinstance(m, Companion) and m.rotation_period]
        if not (hosts and model.gyrochronology):
            return [Flat("rotation_unused")] * bool(hosts)
        if not has_gyrointerp():
            raise UnfitError(f"rotation_period {NO_GYROINTERP}, or set gyrochronology=False.")
        hosts = as_matched(hosts, members, model)
        # With the isochrones' clock off, they still tell a dwarf from a giant, and a colour's Teff.
        isochrones = model.isochrones or "MIST"
        return [_weight_of(host, isochrones, model.imf_slope) for host in hosts]
