"""Where in (mass, ln Teff) a white dwarf can be."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from wdjax._model.data import ModelArrays
from wdjax._numerics.quadrature import Bounds, Range
from wdjax._physics.cool import warming_when_coldest
from wdjax._physics.tracks import LostTime, edges_at, held_back, state_at, track_masses


def ln_teff_range(model: ModelArrays, mass: Array) -> tuple[Array, Array]:
    """From the cold end of the tracks to the age of 0.3 Myr, within the atmospheres if used."""
    edges = edges_at(model.tracks, mass)
    low, high = edges[..., 0], edges[..., 1]
    if model.atmospheres is not None:
        coldest, hottest = model.atmospheres.surface.span
        if model.correct_cool is not None:
            coldest += warming_when_coldest(model.correct_cool, mass)
        low, high = jnp.maximum(low, coldest), jnp.minimum(high, hottest)
    return low, high


def coldest_ages(model: ModelArrays, lost_time: LostTime | None = None) -> Array:
    """The cooling age at which a star leaves that range, evenly over the tracks' masses."""
    masses = jnp.linspace(*track_masses(model.tracks), 45)
    coldest = state_at(model.tracks, masses, ln_teff_range(model, masses)[0])
    return held_back(coldest, lost_time).age


def bounds_of(model: ModelArrays, masses: Range) -> Bounds:
    return Bounds(masses, partial(ln_teff_range, model))
