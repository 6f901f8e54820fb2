"""Draws from the prior of the NumPyro model, for a star or for the members of a system.

The prior is cut jointly, so candidates are made at many total ages, weighted by the model with no
data, and drawn by those weights.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._inference.mixing import choose
from wdjax._inference.single.colours import atmosphere_of
from wdjax._inference.single.tables import ln_star_volumes
from wdjax._inputs.measurement import Measurement
from wdjax._inputs.model import Model
from wdjax._inputs.star import Star
from wdjax._model.arrays import (
    model_arrays,
    observation,
    origins_in,
    prior_arrays,
    progenitor_of,
    split,
)
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.derived import derive
from wdjax._model.origins.choice import Choice
from wdjax._model.origins.origin import Origin, Sites
from wdjax._model.photometry import DISTANCE_SCALE
from wdjax._model.priors.helium import ln_atmosphere_priors
from wdjax._model.priors.nuisance import count_nuisances, nuisances_at
from wdjax._model.single import Coeval, white_dwarf
from wdjax._model.volume import ln_all_births
from wdjax._model.weights.table import MODEL_NODES
from wdjax._numerics.density import density_of
from wdjax._numerics.interpolation import polyline
from wdjax._physics.lifetimes import progenitor_at
from wdjax._runtime.batches import each
from wdjax._runtime.fusing import fused
from wdjax._runtime.trees import repeated, rows_in
from wdjax._schema.variables import OF_PROGENITOR, OF_UNDATED, Draws

PRIOR_DRAWS = 1000
_AGES = 512
_CANDIDATES = 32  # at each age, for each origin
_AGES_AT_ONCE = 64
_SMOOTHING = 17  # ages over which the count of white dwarfs is averaged
_STEPS = np.array([1 / _CANDIDATES, (5**0.5 - 1) / 2, 2**0.5 - 1])  # of a lattice

ByCandidate = Float[np.ndarray, "age candidate"]


class _Candidates(NamedTuple):
    weights: ByCandidate
    draws: Draws


@fused
def _weigh_candidates(
    model: ModelArrays,
    star: Observation,
    is_field: Array,
    ages: Float[Array, " candidate"],
    normals: Float[Array, "candidate nuisance"],
    unit: Float[Array, "candidate 3"],
) -> tuple[Array, Draws]:
    """Return ln of each candidate's weight, and its variables, under each origin in turn."""
    ages, normals, unit = (
        jnp.concatenate([part] * len(model.origins)) for part in (ages, normals, unit)
    )
    feh, scale = nuisances_at(model, star, normals)
    each_origin = Choice(model.origins, None)

    def sites_of(origin: Origin, *arrays: Array) -> tuple[Sites, Array]:
        age, feh, by_mass, by_scatter, by_delay = arrays
        first, last = jnp.log(model.initial_masses)
        if origin.has_progenitor:  # lighter ones have not died yet
            first = jnp.clip(progenitor_at(model.lifetimes, age, feh)[0], first, last - 1e-9)
        initial_mass = jnp.exp(first + by_mass * (last - first))
        low, high = origin.scatter_range(model, polyline(initial_mass, *model.ifmr.knots))
        sites = Sites(initial_mass, low + by_scatter * (high - low), by_delay)
        return sites, jnp.log(initial_mass * (last - first) * (high - low))

    sites, ln_volume = each_origin.apply(sites_of, ages, feh, *unit.T)
    system = Coeval(ages, feh, scale, is_field, ln_all_births(model), lambda _: jnp.zeros(()))
    density, dwarf = density_of(white_dwarf, sites._asdict(), model, star, each_origin, system)
    draws = derive(model, star, dwarf.point, dwarf.past)._replace(total_age=dwarf.total_age)
    return density.ln_exact + ln_volume, draws._replace(**dict.fromkeys(OF_UNDATED))


@lru_cache(maxsize=16)
def _candidates(
    model: Model, atmosphere: str, feh: float | Measurement | None, is_field: bool
) -> _Candidates:
    # The corrections for cool stars belong to the likelihood.
    tables = model_arrays(model, atmosphere)._replace(correct_cool=None, cool_error=None)
    star = observation(Star((1e4, 1.0), (8.0, 1.0), feh=feh), model)
    (ln_volume,) = ln_star_volumes(
        model_arrays(model, atmosphere), repeated(progenitor_of(model, feh), 1)
    )
    star = star._replace(ln_volume=np.array(ln_volume))

    births = prior_arrays(model).births
    nodes = births.ages(MODEL_NODES)
    rates = np.exp(births.on_host(nodes))
    born = np.r_[0, np.cumsum((rates[1:] + rates[:-1]) * np.diff(nodes))]
    ages = np.interp((np.arange(_AGES) + 0.5) / _AGES * born[-1], born, nodes)

    rng = np.random.default_rng(0)
    unit = (np.arange(_CANDIDATES)[:, None] * _STEPS + rng.random((_AGES, 1, 3))) % 1
    normals = rng.normal(size=(_AGES, count_nuisances(tables, star)))
    calls = _AGES // _AGES_AT_ONCE
    shape = calls, _AGES_AT_ONCE * _CANDIDATES
    ln_weights, draws = each(
        _weigh_candidates,
        tables,
        *repeated((star, np.array(is_field)), calls),
        ages.repeat(_CANDIDATES).reshape(shape),
        normals.repeat(_CANDIDATES, axis=0).reshape(*shape, normals.shape[1]),
        unit.reshape(*shape, 3),
    )

    def by_age(values: Float[np.ndarray, "call candidate"]) -> ByCandidate:
        by_origin = values.reshape(calls, -1, _AGES_AT_ONCE, _CANDIDATES)
        return by_origin.swapaxes(1, 2).reshape(_AGES, -1)

    weights = np.exp(by_age(ln_weights) - ln_weights.max())
    return _Candidates(weights, jax.tree.map(by_age, draws))


def _ages_for(weights: ByCandidate, members: int, rng: np.random.Generator) -> np.ndarray:
    """Return the index of each draw's age, by the chance that all the members have died by then."""
    counts = weights.sum(axis=1)
    padded = np.pad(counts, _SMOOTHING // 2, "reflect", reflect_type="odd")
    smooth = np.convolve(padded, np.ones(_SMOOTHING), "valid").clip(0) * (counts > 0)
    chances = (smooth / smooth.max()) ** members
    return rng.choice(_AGES, PRIOR_DRAWS, p=chances / chances.sum())


def _with_sightline(draws: Draws, star: Star, rng: np.random.Generator) -> Draws:
    value, measured = split(star.extinction or 0.0)
    extinction = np.full(PRIOR_DRAWS, value)
    if measured is not None:  # a normal that is cut at zero
        tried = rng.normal(value, measured.error, 8 * PRIOR_DRAWS)
        extinction = np.resize(np.r_[tried[tried >= 0], 0], PRIOR_DRAWS)
    return draws._replace(distance=rng.gamma(3, DISTANCE_SCALE, PRIOR_DRAWS), extinction=extinction)


def prior_draws(stars: Sequence[Star], model: Model, is_field: bool, seed: int) -> list[Draws]:
    """Return the draws of calibrated stars that share an age, as one chain.

    A star of unknown atmosphere has the tracks of a DA. As in a fit, the progenitor is given
    that the star has one.
    """
    rng = np.random.default_rng([seed, 5])
    is_dated = np.repeat([origin.is_dated for origin in origins_in(model)], _CANDIDATES)
    ages = None
    by_star = []
    for star in stars:
        atmosphere = atmosphere_of(star)
        tracks = "DA" if atmosphere == "unknown" else atmosphere
        weights, candidates = _candidates(model, tracks, stars[0].feh, is_field)
        if ages is None:
            ages = _ages_for(weights * is_dated if len(stars) == 1 else weights, len(stars), rng)
        levels = rng.random(PRIOR_DRAWS)
        draws = rows_in(candidates, (ages, choose(weights[ages], levels)))
        dated = rows_in(candidates, (ages, choose(weights[ages] * is_dated + 1e-300, levels)))
        draws = draws._replace(**{name: getattr(dated, name) for name in OF_PROGENITOR})
        if atmosphere == "unknown":
            ln_priors = ln_atmosphere_priors(
                model, draws.teff, np.full(PRIOR_DRAWS, star.prior_da, float)
            )
            draws = draws._replace(is_da=1.0 * (np.log(rng.random(PRIOR_DRAWS)) < ln_priors[:, 0]))
        by_star.append(_with_sightline(draws, star, rng) if star.photometry else draws)
    return rows_in(by_star, None)
