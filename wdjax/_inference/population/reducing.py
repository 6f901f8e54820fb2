"""Each star's likelihood as a normal in (mass, ln cooling age), under each of its atmospheres."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from wdjax._inference.single.fast import run_cooling
from wdjax._inference.single.fit import screen_star
from wdjax._inference.single.flags import SINGLE_STAR_MASSES
from wdjax._inference.single.screening import Screened
from wdjax._inference.single.weighing import weigh
from wdjax._inputs.model import Model
from wdjax._inputs.options import FULL
from wdjax._inputs.star import Star
from wdjax._model.arrays import model_arrays
from wdjax._model.bounds import coldest_ages
from wdjax._model.data import ModelArrays
from wdjax._model.priors.imf import ln_imf
from wdjax._numerics.interpolation import Numeric
from wdjax._physics.lifetimes import lifetime_at, progenitor_at
from wdjax._physics.tracks import state_at, track_masses
from wdjax._runtime.batches import call
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import rows_in
from wdjax._schema.flags import UnfitError

_LIFETIME_NODES = 64
FINER = 64  # columns of the fine tables to each of those
_LEAST_SHARE = 0.002  # an atmosphere with less is left out


class Tables(NamedTuple):
    """What stars of one [Fe/H] and atmosphere have in common."""

    ln_lifetimes: Numeric
    initial_mass: Numeric
    ln_deaths: Numeric
    coldest: Numeric
    track_masses: Numeric


class Reduced(NamedTuple):
    """One star's part of a `Population`."""

    mean: Numeric
    covariance: Numeric
    sensitivity: Numeric
    tables: Tables
    share: float = 1.0  # of the star's likelihood that this atmosphere holds
    other: Any = None  # the less likely atmosphere, if that is unknown
    flags: tuple[str, ...] = ()

    @property
    def ln_cooling_age(self) -> tuple[float, float]:
        return self.mean[1], np.sqrt(self.covariance[1, 1])


def _sensitivity(model: ModelArrays, point: Numeric) -> Array:
    """At (mass, ln Teff)."""

    def on_tracks(point: Array) -> Array:
        state = state_at(model.tracks, *point)
        return jnp.stack([state.logg, jnp.log(state.age)])

    (g_m, g_t), (age_m, age_t) = jax.jacfwd(on_tracks)(point)
    return jnp.array([[-g_t / g_m, 1 / g_m], [age_t - age_m * g_t / g_m, age_m / g_m]])


def _tabulate(model: ModelArrays, feh: Numeric, knots: Numeric) -> Tables:
    ends = jnp.log(
        jnp.minimum(lifetime_at(model.lifetimes, jnp.log(knots), feh), model.births.high)
    )
    ln_lifetimes = jnp.linspace(ends[-1], ends[0], FINER * (_LIFETIME_NODES - 1) + 1)
    ln_mass, steepness = progenitor_at(model.lifetimes, jnp.exp(ln_lifetimes), feh)
    ln_deaths = ln_imf(model, ln_mass) - jnp.log(steepness)
    masses = jnp.stack(track_masses(model.tracks))
    return Tables(ln_lifetimes, jnp.exp(ln_mass), ln_deaths, coldest_ages(model), masses)


@lru_cache(maxsize=256)
def _tables(model: Model, atmosphere: str, bands: tuple, feh: float, ends: tuple) -> Tables:
    return call(_tabulate, model_arrays(model, atmosphere, bands), np.array(feh), np.array(ends))


def _under(screened: Screened, model: Model, knots: np.ndarray) -> Reduced:
    # The draws hold any cooling_error. One factor for all stars would be set by their selection.
    data = rows_in(screened.data, 0)
    sample = call(
        run_cooling,
        screened.tables,
        data,
        rows_in(screened.likelihood, 0),
        Seed.of(0, 0),
        count=FULL.evenly_spread,
    )
    draws = sample.draws
    points = np.array([draws.final_mass[0], np.log(draws.cooling_age[0])])
    centre = np.array([screened.mass[0], np.log(np.median(draws.teff))])
    sensitivity = call(_sensitivity, screened.tables, centre)
    tables = _tables(
        model, screened.atmosphere, screened.bands, float(data.feh), (knots[0], knots[-1])
    )
    by_flag = {} if screened.misfit is None else screened.misfit.flags
    flags = tuple(flag for flag, applies in by_flag.items() if applies[0])
    return Reduced(points.mean(axis=1), np.cov(points), sensitivity, tables, flags=flags)


def reduce_star(star: Star, model: Model, knots: np.ndarray) -> Reduced:
    """Return a star under its likeliest atmosphere, which holds any other."""
    screened = screen_star(star, model)
    reduced = []
    for own in screened:
        reduced.append(_under(own, model, knots))
    shares = np.ones(1)
    if len(screened) > 1:
        _, odds = weigh(screened, model, has_priors=False)
        # Each normal is a density in ln cooling age, where the flat evidence is one in the age.
        ln_ages = [own.mean[1] + own.covariance[1, 1] / 2 for own in reduced]
        shares = softmax(odds.ln_priors[0] + odds.ln_flat[0] - ln_ages)
    has_undated = not all(origin.is_dated for origin in screened[0].tables.origins)
    is_allowed = np.array([has_undated or own.mass[0] >= SINGLE_STAR_MASSES[0] for own in screened])
    main = int(shares.argmax())
    if not is_allowed[main]:
        raise UnfitError("It is below 0.45 Msun.", "outside_ifmr")
    if not is_allowed.all() or shares[main] > 1 - _LEAST_SHARE:
        return reduced[main]
    return reduced[main]._replace(share=shares[main], other=reduced[1 - main])
