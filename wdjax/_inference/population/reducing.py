"""Each star's likelihood as a normal in (mass, ln cooling age), under each of its atmospheres."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import softmax

from wdjax._inference.population.births import Shares
from wdjax._inference.population.normals import Normal, normal_under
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
from wdjax._model.origins.origin import SHARE_MASSES
from wdjax._model.priors.imf import ln_imf
from wdjax._numerics.interpolation import Numeric
from wdjax._physics.lifetimes import lifetime_at, progenitor_at
from wdjax._physics.tracks import track_masses
from wdjax._runtime.batches import call
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import rows_in
from wdjax._schema.flags import UnfitError

_LIFETIME_NODES = 64
FINER = 64  # columns of the fine tables to each of those
_LEAST_SHARE = 0.002  # a row with less is left out


class Tables(NamedTuple):
    """What stars of one [Fe/H] and atmosphere have in common."""

    ln_lifetimes: Numeric
    initial_mass: Numeric
    ln_deaths: Numeric
    coldest: Numeric
    track_masses: Numeric


class Reduced(NamedTuple):
    """One row of a `Population`: a star under one atmosphere, which has stalled or has not."""

    mean: Numeric
    covariance: Numeric
    sensitivity: Numeric
    tables: Tables
    as_a_pair: Normal  # if it is an unresolved one, with the integral over this row's own
    share: float = 1.0  # the weight of this row in the star's likelihood
    flags: tuple[str, ...] = ()

    @property
    def ln_cooling_age(self) -> tuple[float, float]:
        return self.mean[1], np.sqrt(self.covariance[1, 1])


def _sensitivity(model: ModelArrays, point: Numeric) -> Array:
    """At (mass, ln Teff)."""

    def on_tracks(point: Array) -> Array:
        state = model.origins[0].state_at(model, *point)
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


def _as_a_pair(screened: Screened, as_one: Normal) -> Normal:
    origins = screened.tables.origins
    pair = next((origin for origin in origins if origin.partner), None)
    if pair is None or screened.data.photometry is None:
        return as_one
    normal = normal_under(screened, pair)
    ln_gain = normal.ln_integral - normal_under(screened, origins[0]).ln_integral
    return normal._replace(ln_integral=ln_gain)


def _with_stall(
    row: Reduced, screened: Screened, ln_teff: float, shares: Float[np.ndarray, " mass"]
) -> list[Reduced]:
    """Return the row, and another for the stall if the star is heavy enough."""
    origins = screened.tables.origins
    stalled = next((origin for origin in origins if origin.lost_time), None)
    if stalled is None:
        return [row]
    normal = normal_under(screened, stalled, shares)
    share = np.exp(normal.ln_integral - normal_under(screened, origins[0]).ln_integral)
    if share < _LEAST_SHARE:
        return [row]
    centre = np.array([normal.mean[0], ln_teff])
    stalled_row = row._replace(
        mean=normal.mean,
        covariance=normal.covariance,
        sensitivity=call(_sensitivity, screened.tables._replace(origins=(stalled,)), centre),
        as_a_pair=row.as_a_pair._replace(ln_integral=-np.inf),
        share=share,
    )
    return [row._replace(share=1 - np.interp(row.mean[0], SHARE_MASSES, shares)), stalled_row]


def _under(screened: Screened, model: Model, knots: np.ndarray) -> list[Reduced]:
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
    as_one = Normal(0.0, points.mean(axis=1), np.cov(points))
    row = Reduced(*as_one[1:], sensitivity, tables, _as_a_pair(screened, as_one), flags=flags)
    return _with_stall(row, screened, centre[1], Shares.of(model).stalled)


def reduce_star(star: Star, model: Model, knots: np.ndarray) -> list[Reduced]:
    """Return a star's rows. The first has its likeliest atmosphere, and no stall."""
    screened = screen_star(star, model)
    reduced = [_under(own, model, knots) for own in screened]
    shares = np.ones(1)
    if len(screened) > 1:
        _, odds = weigh(screened, model, has_priors=False)
        # Each normal is a density in ln cooling age, where the flat evidence is one in the age.
        ln_ages = [own.mean[1] + own.covariance[1, 1] / 2 for own, *_ in reduced]
        shares = softmax(odds.ln_priors[0] + odds.ln_flat[0] - ln_ages)
    has_undated = not all(origin.is_dated for origin in screened[0].tables.origins)
    is_allowed = np.array([has_undated or own.mass[0] >= SINGLE_STAR_MASSES[0] for own in screened])
    main = int(shares.argmax())
    if not is_allowed[main]:
        raise UnfitError("It is below 0.45 Msun.", "outside_ifmr")
    if not is_allowed.all() or shares[main] > 1 - _LEAST_SHARE:
        return reduced[main]
    return [
        row._replace(share=row.share * shares[k]) for k in (main, 1 - main) for row in reduced[k]
    ]
