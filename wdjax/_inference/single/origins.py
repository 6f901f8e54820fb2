"""What a fit reports of a star's origin."""

from typing import Any

import numpy as np

from wdjax._inputs.model import Model
from wdjax._inputs.options import FitOptions
from wdjax._model.priors.low_mass import MOST_LOW_MASS
from wdjax._schema.variables import OF_PROGENITOR, Draws, Fit


def without_progenitor(draws: Draws) -> Draws:
    present = [name for name in OF_PROGENITOR if getattr(draws, name) is not None]
    return draws._replace(**dict.fromkeys(present, np.full(draws.teff.shape, np.nan)))


def is_stripped(p_low_mass: Any) -> bool:
    return p_low_mass is not None and bool(p_low_mass > MOST_LOW_MASS)


def ignores_fractions(options: FitOptions) -> bool:
    """Return whether the user chose a method that has no use for the model's other origins."""
    model = options.model
    return options.method == "fast" and bool(model.merger_fraction or model.low_mass_fraction)


def report_origins(fit: Fit, model: Model, has_priors: bool) -> None:
    """Fill in the two probabilities, and mask the progenitor of a star that has none."""
    if model.low_mass_fraction:  # it is zero on tracks that have no low masses
        fit.p_low_mass = float(fit.p_low_mass or 0) if has_priors else np.nan
    if is_stripped(fit.p_low_mass):
        fit.flags += ["outside_ifmr"]
        fit.draws = fit.draws if model.force_total_age else without_progenitor(fit.draws)
    fit.p_merger = merger_share(fit.draws)


def merger_share(draws: Draws) -> float | None:
    if draws.delay is None:
        return None
    known = np.count_nonzero(draws.delay >= 0)
    return np.count_nonzero(draws.delay > 0) / known if known else np.nan


def given_not_low(draws: Draws, rng: np.random.Generator) -> Draws:
    """A member's draws, where those of low mass take their progenitors from the others."""
    if draws.low_mass is None or draws.low_mass.all():
        return draws
    is_low = draws.low_mass > 0
    others = rng.choice(np.flatnonzero(~is_low), is_low.shape)
    names = [n for n in OF_PROGENITOR if n != "total_age" and getattr(draws, n) is not None]
    parts = {name: getattr(draws, name) for name in names}
    return draws._replace(**{n: np.where(is_low, p.take(others), p) for n, p in parts.items()})
