"""Grids over a star's (mass, ln Teff), fitted around its likelihood or its posterior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._model.apparent import actual
from wdjax._model.bounds import bounds_of
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import ln_likelihood, of_mass_indicator, predictions
from wdjax._numerics.interpolation import interpolate
from wdjax._numerics.quadrature import Density, Grid, Range, fit_grid
from wdjax._physics.tracks import State, state_at

_FIRST_GUESS = np.array([-6.5, 6.5])  # sigma


def first_guess(model: ModelArrays, star: Observation) -> tuple[Range, Range]:
    """Where the measurements alone put the mass and ln Teff. It only saves passes."""
    reach, teff, logg = _FIRST_GUESS, star.measured["teff"], star.measured["logg"]
    ln_teffs = jnp.log(jnp.clip(teff[0] + reach * teff[1:], 1e2, 1e7))
    rows = model.tracks.surface.rows
    gravity = state_at(model.tracks, rows, jnp.log(teff[0])).logg
    loggs = jnp.clip(logg[0] + reach * (logg[1:] + 3e-4), 0, 20)
    masses = interpolate(loggs, gravity, rows)
    if model.correct_cool is not None:
        ends = actual(model, masses, jnp.log(teff[0]))
        masses, ln_teffs = ends[0], ln_teffs + (ends[1][::-1] - jnp.log(teff[0]))
    return (masses[0], masses[1]), (ln_teffs[0], ln_teffs[1])


def grid_around(
    model: ModelArrays, star: Observation, masses: Range, *densities: Density, shape: Any = (48, 32)
) -> Grid:
    """x is the mass, and y is ln Teff. A second density is a cheaper one, to search with."""
    bounds, guess = bounds_of(model, masses), first_guess(model, star)
    return fit_grid(densities[0], densities[-1], bounds, guess, shape)


def measurement_grid(model: ModelArrays, star: Observation, masses: tuple[Array, Array]) -> Grid:
    """A grid on the likelihood as a density over what was measured: Teff, and a mass indicator.

    Drawing from it is drawing the measurements from their errors and keeping those on the tracks.
    """

    def measured(mass: Array, ln_teff: Array) -> tuple[tuple[Array, Array], State]:
        found = predictions(model, star, state := state_at(model.tracks, mass, ln_teff))
        return (of_mass_indicator(star, found.__getitem__), found["teff"]), state

    def density(mass: Array, ln_teff: Array) -> Array:
        at = mass, ln_teff
        _, by_mass, state = jax.jvp(lambda m: measured(m, at[1]), at[:1], (mass**0,), has_aux=True)
        area = by_mass[0] * state.teff
        if model.correct_cool is not None:  # then the measured Teff depends on the mass too
            by_teff = jax.jvp(lambda t: measured(at[0], t)[0], at[1:], (ln_teff**0,))[1]
            area = by_mass[0] * by_teff[1] - by_mass[1] * by_teff[0]
        return ln_likelihood(model, star, state) + jnp.log(jnp.abs(area) + 1e-300)

    def rough(mass: Array, ln_teff: Array) -> Array:
        return ln_likelihood(model, star, state_at(model.tracks, mass, ln_teff)) + ln_teff

    return grid_around(model, star, masses, density, rough)
