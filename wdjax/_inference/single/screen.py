"""First looks at a star, which decide how it is fitted."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._inference.grids import grid_around
from wdjax._model.apparent import actual
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.delays import SLIGHT_STALL
from wdjax._model.likelihood import (
    PREDICTIONS,
    Comparison,
    is_from_atmosphere,
    ln_likelihood,
    of_mass_indicator,
)
from wdjax._numerics.interpolation import Numeric, interpolate
from wdjax._numerics.quadrature import Grid, PackedGrid, pick
from wdjax._physics.tracks import MIN_COOLING_AGE, is_on_tracks, state_at, track_masses
from wdjax._runtime.fusing import computed, fused
from wdjax.physics import correction_3d

_RUNGS = 221
COARSE_SHAPE = (16, 16)
_ROUNDING = 2e-4  # relative
_REACH = 4.0  # sigma


class Ladder(NamedTuple):
    mass: Numeric  # at the measured Teff and mass indicator; NaN off the tracks
    allowed: Numeric  # the indicator's least and greatest value at that Teff; infinite if none
    teffs: Numeric  # the tracks' range
    extreme: Numeric  # the greatest mass and the least ln Teff that the measurements leave open


class BestFit(NamedTuple):
    """What several measurements give together, before any prior."""

    mass: Numeric  # the median
    teff: Numeric  # the mean in the logarithm
    grid: PackedGrid  # of the likelihood, over a cooling age and a mass that are flat
    chi2: Numeric = None  # the least; this and the rest need photometry
    residual: Numeric = None
    residual_variance: Numeric = None


def shift_to_3d(_: ModelArrays, star: Observation) -> tuple[Array, Array]:
    return correction_3d(star.measured["teff"][0], star.measured["logg"][0])


@fused
def measured_point(model: ModelArrays, star: Observation) -> Ladder:
    tracks, ln_teff = model.tracks, jnp.log(star.measured["teff"][0])
    seen = of_mass_indicator(star, lambda name: star.measured[name][0])

    def predicted(mass: Array) -> tuple[Array, Array]:
        state = state_at(tracks, mass, ln_teff)
        allowed = is_on_tracks(tracks, state.mass, ln_teff) & (state.age >= MIN_COOLING_AGE)
        return of_mass_indicator(star, lambda name: PREDICTIONS[name](state)), allowed

    # Reading the mass off a fine ladder compiles in a third of the time that `mass_age` does.
    masses = jnp.linspace(*track_masses(tracks), _RUNGS)
    ladder, on_tracks = predicted(masses)
    value, allowed = predicted(rough := interpolate(seen, ladder, masses))
    mass = 2 * rough - interpolate(value, ladder, masses)
    mass = jnp.where(allowed & (jnp.abs(value / seen - 1) <= _ROUNDING), mass, jnp.nan)
    if star.cool_corrected is None:
        is_fitted = of_mass_indicator(star, partial(is_from_atmosphere, star))
        mass = jnp.where(is_fitted, actual(model, mass, ln_teff)[0], mass)
    teffs = jnp.exp(jnp.stack([tracks.edges[:, 0].min(), tracks.edges[:, 1].max()]))
    ends = jnp.where(on_tracks, ladder, jnp.inf).min(), jnp.where(on_tracks, ladder, -jnp.inf).max()
    greatest = seen + _REACH * of_mass_indicator(star, lambda name: star.measured[name][2])
    heaviest = actual(model, interpolate(greatest, ladder, masses), ln_teff)[0]
    teff, teff_error, _ = star.measured["teff"]
    coldest = jnp.log(jnp.maximum(teff - _REACH * teff_error, teffs[0]))
    return Ladder(mass, jnp.stack(ends), teffs, jnp.stack([heaviest, coldest]))


def has_stalled(model: ModelArrays, mass: Array, ln_teff: Array) -> Array:
    """Return whether a star of any origin has begun to stall at this mass and Teff."""
    by_origin = [
        (mass > origin.least_mass) & (origin.lost_time(mass, ln_teff) > SLIGHT_STALL)
        for origin in model.origins
        if origin.lost_time
    ]
    return jnp.any(jnp.stack(by_origin), axis=0)


def stalled_share(model: ModelArrays, likelihood: PackedGrid) -> Array:
    """Return the share of a likelihood whose cells reach where a star may have begun to stall."""
    xs, ys, ln_shares = likelihood.unpacked()
    heaviest = xs[:, None] + (xs[1] - xs[0]) / 2
    return (jnp.exp(ln_shares) * has_stalled(model, heaviest, ys)).sum()


def _coarse_cells(model: ModelArrays, star: Observation, guess: PackedGrid | None = None) -> Grid:
    """Return cells around the likelihood. They hold only their areas."""

    def density(mass: Array, ln_teff: Array) -> Array:
        state = state_at(model.tracks, mass, ln_teff)
        return ln_likelihood(model, star, state) + state.ln_timescale

    def no_density(mass: Array, ln_teff: Array) -> Array:
        return jnp.zeros_like(ln_teff)

    masses = track_masses(model.tracks)
    return grid_around(model, star, masses, no_density, density, COARSE_SHAPE, guess)


@fused
def best_fit(model: ModelArrays, star: Observation) -> BestFit:
    """Find the likelihood with a coarse grid, from which the finer ones then start."""
    # Far from the data, an absurd factor on the cool correction makes a false peak that can trap
    # a search of all the tracks. So that search holds the factor at 1, and a second frees it.
    cells = _coarse_cells(model._replace(cool_error=None), star)
    if model.cool_error is not None:
        cells = _coarse_cells(model, star, PackedGrid.of(cells))
    state = state_at(model.tracks, cells.xs[:, None], cells.ys)
    comparison = Comparison.at(model, star, state)
    best = computed(comparison.solved())
    ln_cells = cells.ln_cells + comparison.ln_likelihood(0.0 if best is None else best.ln_marginal)
    packed = PackedGrid.of(cells._replace(ln_cells=ln_cells + state.ln_timescale))

    # Before any prior, equal steps of Teff and of log g count alike.
    loggs = state_at(
        model.tracks, cells.xs[:, None] + np.c_[[-1e-3, 1e-3]][..., None], cells.ys
    ).logg
    ln_areas = state.ln_teff + jnp.log(jnp.abs(loggs[1] - loggs[0]) + 1e-300)
    weights = computed(jax.nn.softmax(ln_cells + ln_areas, axis=(0, 1)))
    row, share = pick(weights.sum(axis=1), jnp.array(0.5))
    mass = cells.xs[row] + (share - 0.5) * (cells.xs[1] - cells.xs[0])
    teff = jnp.exp((weights * cells.ys).sum())
    if best is None:
        return BestFit(mass, teff, packed)

    misses = comparison.residuals(model, best)
    mean = (weights[..., None] * misses).sum(axis=(0, 1))
    spread = (misses - mean) ** 2 + best.modulus_variance[..., None]
    variance = (weights[..., None] * spread).sum(axis=(0, 1))
    return BestFit(mass, teff, packed, (best.chi2 + comparison.chi2).min(), mean, variance)
