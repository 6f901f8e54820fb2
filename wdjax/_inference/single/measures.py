"""The few numbers that a summary and its flags need of each star's draws.

Every array has a first axis of stars. It runs on the host, or in compiled code for an accelerator.
"""

from collections.abc import Sequence
from typing import NamedTuple

from wdjax._inference.single.q_branch import share_on_branch
from wdjax._inputs.model import Model
from wdjax._model.delays import LOWER_LIMIT
from wdjax._model.priors.scatter import scatter_chi2
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.percentiles import percentiles_of
from wdjax._schema.variables import OF_UNDATED, Draws

LEVELS = (16, 50, 84)
_COOL = 5000.0  # K
_FLAGGED = ("final_mass", "initial_mass", "cooling_age", "total_age")
_FLAGGED_WITH_PHOTOMETRY = ("teff", "distance", "mass_pull")


class Measures(NamedTuple):
    levels: Draws  # (star, level)
    lower_limit: Numeric  # of the total age
    least_chi2: Numeric  # of the data and the IFMR together
    mass_per_dust: Numeric  # how far one magnitude of A_V would move the mass, in its own sigma
    # The rest are shares of the draws.
    at_edge: Numeric
    cool: Numeric
    on_branch: Numeric
    beyond_atmospheres: Numeric


def _mass_per_dust(draws: Draws) -> Numeric:
    """A small change of the likelihood moves a mean by its covariance with that change."""
    masses = draws.final_mass - draws.final_mass.mean(axis=1, keepdims=True)
    return (masses * draws.dust_pull).mean(axis=1) / masses.std(axis=1)


def measure(draws: Draws, model: Model, atmosphere: str, also: Sequence[str] = ()) -> Measures:
    """From (star, draw) arrays. `also` names variables whose levels no flag needs."""
    xp, has_photometry = draws.teff.__array_namespace__(), draws.distance is not None
    names = dict.fromkeys((*_FLAGGED, *_FLAGGED_WITH_PHOTOMETRY * has_photometry, *also))
    present = (name for name in names if getattr(draws, name) is not None)
    found = {name: percentiles_of(getattr(draws, name), (*LEVELS, LOWER_LIMIT)) for name in present}
    marks = [mark for name in OF_UNDATED if (mark := getattr(draws, name)) is not None]
    offsets = draws.delta_m * (1 - sum(marks))
    return Measures(
        Draws(**{name: levels[:, :-1] for name, levels in found.items()}),
        found["total_age"][:, -1],
        (draws.chi2 + xp.fmax(scatter_chi2(offsets, model.ifmr_scatter), 0)).min(axis=1),
        _mass_per_dust(draws) if has_photometry else None,
        (draws.edge_margin < 0.3).mean(axis=1),
        (draws.teff < _COOL).mean(axis=1),
        share_on_branch(model, atmosphere, draws.final_mass, draws.teff),
        (xp.abs(draws.logg - 8) > 1).mean(axis=1) if has_photometry else None,
    )
