"""The posterior of one star, as the paper writes it. Every engine takes its prior from here."""

from typing import Any

import jax.numpy as jnp

from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import ln_likelihood
from wdjax._model.priors.imf import ln_imf
from wdjax._model.priors.nuisance import sample_nuisances
from wdjax._model.priors.scatter import SCATTER_CUT, ln_scatter
from wdjax._numerics.interpolation import polyline
from wdjax._physics.lifetimes import lifetime_at
from wdjax._physics.tracks import MIN_COOLING_AGE, state_at


def white_dwarf(model: ModelArrays, star: Observation) -> None:
    """State the NumPyro model over (m_i, t_cool, delta_m) of Kiman et al. (2022), section 2.3.

    For a star with no measurements this is the prior. `terms.py` reads it so, and a factor that
    is added here on the progenitor or on the total age reaches every kind of fit.
    """
    from numpyro import deterministic, factor, sample

    from wdjax._numerics.distribution import Bounded

    cut = SCATTER_CUT * model.scatter
    imf = Bounded(lambda m: ln_imf(jnp.log(m), model.imf_slope) - jnp.log(m), *model.initial_masses)

    initial_mass = sample("initial_mass", imf)
    cooling_age = sample("cooling_age", Bounded(jnp.zeros_like, MIN_COOLING_AGE, model.sfh.high))
    delta_m = sample("delta_m", Bounded(lambda d: ln_scatter(d, model.scatter), -cut, cut))
    feh, cooling_scale = sample_nuisances(model, star)
    delay = sum(origin.sample_delay(model) for origin in model.origins)

    final_mass = deterministic("final_mass", polyline(initial_mass, *model.ifmr.knots) + delta_m)
    ms_age = deterministic("ms_age", lifetime_at(model.lifetimes, jnp.log(initial_mass), feh))
    total_age: Any = deterministic("total_age", ms_age + cooling_age + delay)

    factor("sfh", model.sfh.ln_inside(total_age))
    if star.age_weight is not None:
        factor("known_age", star.age_weight.ln_inside(total_age))
    if star.measured:
        _observe(model, star, final_mass, cooling_age / cooling_scale)


def _observe(model: ModelArrays, star: Observation, mass: Any, age_on_tracks: Any) -> None:
    """Add the likelihood of what was measured of the white dwarf itself."""
    from numpyro import deterministic, factor

    teff, logg = model.tracks.teff_logg(mass, age_on_tracks)
    deterministic("teff", teff)
    deterministic("logg", logg)
    is_on_tracks = jnp.isfinite(teff)
    state = state_at(model.tracks, mass, jnp.log(jnp.where(is_on_tracks, teff, 1e4)))
    factor("data", jnp.where(is_on_tracks, ln_likelihood(model, star, state), -jnp.inf))
