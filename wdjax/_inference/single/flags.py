"""The flags of single stars' fits, for one star or for many at once."""

from functools import lru_cache
from typing import Any

import numpy as np

from wdjax._inference.single.measures import Measures
from wdjax._inference.single.q_branch import share_on_branch
from wdjax._inference.single.screening import Screened
from wdjax._inputs.dust import most_extinction
from wdjax._inputs.model import Model
from wdjax._model.arrays import MODELS_KEPT, ifmr_mass_range, prior_arrays
from wdjax._model.likelihood import count_measured, degrees_of_freedom, three_sigma_chi2
from wdjax._schema.measurements import MASS_INDICATORS
from wdjax._schema.registry import IFMRS

SINGLE_STAR_MASSES = (0.45, 1.1)
_MIXED_TEFFS = (6000, 11000)  # K; where a trace of hydrogen changes helium's colours
TAIL = 0.16  # a flag applies once this share of the draws calls for it


@lru_cache(maxsize=MODELS_KEPT)
def _birth_history(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return ages, and the share of the births that are younger than each."""
    births = prior_arrays(model).births
    ages = np.linspace(births.low, births.high, 512)
    born = np.cumsum(np.exp(births.on_host(ages)))
    return ages, born / born[-1]


def is_mostly_prior(model: Model, cooling_age: Any, total_ages: np.ndarray) -> Any:
    """Whether the age interval (16, 50, 84%) is half as wide as the prior's, or cut by its end."""
    ages, born = _birth_history(model)
    too_young = np.interp(cooling_age, ages, born)
    first, last = (np.interp(too_young + (1 - too_young) * q, born, ages) for q in (0.16, 0.84))
    low, median, high = total_ages
    return (high - low > (last - first) / 2) | (2 * high - median > ages[-1])


def _of_photometry(data: Any, found: Measures) -> dict[str, np.ndarray]:
    (_, mass, heaviest), distance = found.levels.final_mass.T, found.levels.distance[:, 1]
    # Larger than a single star can be, or than its own spectrum or mass says it is.
    parallax, error = data.photometry.parallax.T
    nearer = (1e3 / distance - parallax) / error - found.levels.mass_pull[:, 1]
    is_too_large = (count_measured(data, MASS_INDICATORS) > 0) & (nearer > 3)
    return {
        "implausible_extinction": data.photometry.extinction > most_extinction(distance),
        "overluminous": ((mass < SINGLE_STAR_MASSES[0]) & (heaviest < 0.5)) | is_too_large,
        "beyond_atmospheres": found.beyond_atmospheres > TAIL,
    }


def _is_extrapolated(stars: Screened, model: Model, levels: Any) -> np.ndarray:
    lightest, heaviest = ifmr_mass_range(model)
    calibrated = IFMRS[model.ifmr].calibrated if model.ifmr in IFMRS else (0, np.inf)
    low, _, high = levels.initial_mass.T
    is_beyond = (low < calibrated[0]) | (high > calibrated[1])
    return is_beyond | (stars.mass < lightest) | (stars.mass > heaviest)


def _share_on_q_branch(stars: Screened, model: Model, measures: Measures) -> np.ndarray:
    """Return the share of the draws that lie on it, or 1 if the measurements do."""
    teff, error, _ = stars.data.measured["teff"].T
    if measures.levels.teff is not None:
        teff = np.where(error < np.inf, teff, measures.levels.teff[:, 1])
    as_measured = share_on_branch(model, stars.atmosphere, stars.mass[:, None], teff[:, None])
    return np.maximum(measures.on_branch, as_measured)


def flags_of(stars: Screened, model: Model, measures: Measures, has_priors: bool) -> dict[str, Any]:
    """Return whether each flag applies, by star."""
    levels = measures.levels
    mass = levels.final_mass[:, 1]
    is_dated = levels.total_age[:, 1] > 0
    is_prior = has_priors and is_mostly_prior(model, levels.cooling_age[:, 1], levels.total_age.T)
    is_corrected = model.correct_cool or stars.data.cool_corrected is not None
    flags = {
        "outside_ifmr": stars.is_outside,
        "extreme_mass": (mass < SINGLE_STAR_MASSES[0]) | (mass > SINGLE_STAR_MASSES[1]),
        "ifmr_extrapolated": is_dated & _is_extrapolated(stars, model, levels),
        "massive_progenitor": (model.ifmr == "Cummings_2018_MIST")
        & (levels.initial_mass[:, 1] > 5),
        # A normal cut 2 sigma from its peak has about this share within 0.3 sigma of the cut.
        "track_edge": measures.at_edge > 0.025,
        "poor_fit": measures.least_chi2 > three_sigma_chi2(degrees_of_freedom(stars.data)),
        "prior_dominated": is_dated & is_prior,
        "cooling_delay": _share_on_q_branch(stars, model, measures) > TAIL,
        "cool_atmosphere": (not is_corrected or stars.atmosphere != "DA") & (measures.cool > 0.5),
    }
    if stars.misfit is None:
        return flags
    teff = levels.teff[:, 1]
    is_pure_helium = stars.atmosphere != "DA" and model.helium == "pure"
    flags |= _of_photometry(stars.data, measures)
    flags["pure_helium"] = is_pure_helium & (teff > _MIXED_TEFFS[0]) & (teff < _MIXED_TEFFS[1])
    flags["dust_ignored"] = np.abs(measures.mass_per_dust) * stars.hints.missing_dust > 1
    for name, applies in stars.misfit.flags.items():
        flags[name] = flags.get(name, False) | applies
    return flags
