"""Grids over a star's (mass, ln Teff), fitted around its likelihood or its posterior."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._model.apparent import actual
from wdjax._model.bounds import bounds_of
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import Expected, ln_likelihood, of_mass_indicator
from wdjax._model.partner import Partner
from wdjax._numerics.interpolation import interpolate
from wdjax._numerics.quadrature import Bounds, Density, Grid, PackedGrid, Range, fit_grid
from wdjax._physics.tracks import state_at

SHAPE = (48, 32)  # rows of mass, and columns of Teff
_FIRST_GUESS = np.array([-6.5, 6.5])  # sigma


def first_guess(model: ModelArrays, star: Observation) -> Bounds:
    """Where the measurements alone put the mass and ln Teff. It only saves passes."""
    reach, teff, logg = _FIRST_GUESS, star.measured["teff"], star.measured["logg"]
    ln_teffs = jnp.log(jnp.clip(teff[0] + reach * teff[1:], 1e2, 1e7))
    rows = model.tracks.surface.rows
    gravity = state_at(model.tracks, rows, jnp.log(teff[0])).logg
    loggs = jnp.clip(logg[0] + reach * (logg[1:] + 3e-4), 0, 20)
    masses = interpolate(loggs, gravity, rows)
    if model.correct_cool is not None and star.cool_corrected is None:
        ends = actual(model, masses, jnp.log(teff[0]))
        masses, ln_teffs = ends[0], ln_teffs + (ends[1][::-1] - jnp.log(teff[0]))
    return Bounds((masses[0], masses[1]), lambda _: (ln_teffs[0], ln_teffs[1]))


def with_partner(model: ModelArrays, guess: PackedGrid, partner: Partner | None) -> PackedGrid:
    """Return a likelihood's grid, moved to the smaller stars that a partner makes as bright."""
    if partner is None:
        return guess
    rows, columns = guess.ln_shares.shape
    coldest = guess.first_ys
    hottest = coldest + (columns - 1) * guess.y_steps
    masses = model.tracks.surface.rows
    radii = state_at(model.tracks, masses, (coldest + hottest).mean() / 2).radius
    faintness = -5 * jnp.log10(radii)
    of_rows = interpolate(guess.xs, masses, faintness)
    ends = interpolate(of_rows[np.array([0, -1])] + jnp.array(partner), faintness, masses)
    xs = jnp.linspace(ends[0], ends[1], rows)

    # Each new row spans the Teffs of the rows that some partner moves to it.
    added = interpolate(xs, masses, faintness)[:, None] - of_rows
    miss = jnp.abs(added - partner.nearest(added))
    is_moved = miss <= miss.min(axis=1, keepdims=True) + jnp.diff(of_rows).max()
    low = jnp.where(is_moved, coldest, jnp.inf).min(axis=1)
    high = jnp.where(is_moved, hottest, -jnp.inf).max(axis=1)
    return guess._replace(xs=xs, first_ys=low, y_steps=(high - low) / (columns - 1))


def grid_around(
    model: ModelArrays,
    star: Observation,
    masses: Range,
    density: Density,
    rough: Density,
    shape: tuple[int, int] = SHAPE,
    guess: PackedGrid | None = None,
) -> Grid:
    """Fit a grid whose x is the mass and whose y is ln Teff.

    `rough` is a cheaper density to search with. The search starts from `guess`, if there is one.
    """
    start = first_guess(model, star) if guess is None else guess.extent()
    bounds = bounds_of(model, masses)
    return fit_grid(density, rough, bounds, start, shape, is_guess_good=guess is not None)


def ln_measured_area(model: ModelArrays, star: Observation, mass: Array, ln_teff: Array) -> Array:
    """Return ln of the area in Teff and the mass indicator to a unit of mass and ln Teff."""

    def measured(mass: Array, ln_teff: Array) -> Array:
        predicted = Expected.at(model, star, state_at(model.tracks, mass, ln_teff), 1.0).values
        return jnp.stack([of_mass_indicator(star, predicted.__getitem__), predicted["teff"]])

    mass, ln_teff = jnp.broadcast_arrays(mass, ln_teff)
    values, by_mass = jax.jvp(lambda at: measured(at, ln_teff), (mass,), (jnp.ones_like(mass),))
    area = by_mass[0] * values[1]
    if model.correct_cool is not None:  # then the measured Teff depends on the mass too
        by_teff = jax.jvp(lambda at: measured(mass, at), (ln_teff,), (jnp.ones_like(mass),))[1]
        area = by_mass[0] * by_teff[1] - by_mass[1] * by_teff[0]
    return jnp.log(jnp.abs(area) + 1e-300)


def measurement_grid(
    model: ModelArrays, star: Observation, masses: Range, guess: PackedGrid | None = None
) -> Grid:
    """Fit a grid to the likelihood as a density over what was measured: Teff and a mass indicator.

    Drawing from it is drawing the measurements from their errors and keeping those on the tracks.
    """

    def ln_data(mass: Array, ln_teff: Array) -> Array:
        return ln_likelihood(model, star, state_at(model.tracks, mass, ln_teff))

    def density(mass: Array, ln_teff: Array) -> Array:
        return ln_data(mass, ln_teff) + ln_measured_area(model, star, mass, ln_teff)

    return grid_around(model, star, masses, density, lambda *at: ln_data(*at) + at[1], guess=guess)
