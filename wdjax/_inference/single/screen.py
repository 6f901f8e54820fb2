"""First looks at a star, which decide how it is fitted."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wdjax._inference.grids import measurement_grid
from wdjax._model import photometry
from wdjax._model.apparent import actual
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import PREDICTIONS, is_from_atmosphere, of_mass_indicator, state_chi2
from wdjax._numerics.interpolation import Numeric, interpolate
from wdjax._numerics.quadrature import pick
from wdjax._physics.tracks import MIN_COOLING_AGE, is_on_tracks, state_at, track_masses
from wdjax._runtime.fusing import fused, looped
from wdjax.physics import correction_3d

_RUNGS = 221
_ROUNDING = 2e-4  # relative


class Ladder(NamedTuple):
    mass: Numeric  # at the measured Teff and mass indicator; NaN off the tracks
    allowed: Numeric  # the indicator's least and greatest value at that Teff; infinite if none
    teffs: Numeric  # the tracks' range


class BestFit(NamedTuple):
    """What several measurements give together, before any prior."""

    mass: Numeric  # the median
    teff: Numeric  # the mean in the logarithm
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
    is_fitted = of_mass_indicator(star, partial(is_from_atmosphere, star))
    mass = jnp.where(is_fitted, actual(model, mass, ln_teff)[0], mass)
    teffs = jnp.exp(jnp.stack([tracks.edges[:, 0].min(), tracks.edges[:, 1].max()]))
    ends = jnp.where(on_tracks, ladder, jnp.inf).min(), jnp.where(on_tracks, ladder, -jnp.inf).max()
    return Ladder(mass, jnp.stack(ends), teffs)


@looped
def best_fit(model: ModelArrays, star: Observation) -> BestFit:
    grid = measurement_grid(model, star, track_masses(model.tracks))
    mass = grid.xs[pick(grid.row_weights, jnp.array(0.5))[0]]
    weights = jax.nn.softmax(grid.ln_cells, axis=(0, 1))[..., None]
    teff = jnp.exp((weights[..., 0] * grid.ys).sum())
    if (data := star.photometry) is None:
        return BestFit(mass, teff)
    state = state_at(model.tracks, grid.xs[:, None], grid.ys)
    best = photometry.fitted(model, data, state)
    misses = photometry.residuals(model, data, state, best)
    mean = (weights * misses).sum(axis=(0, 1))
    variance = (weights * ((misses - mean) ** 2 + best.modulus_variance[..., None])).sum((0, 1))
    return BestFit(mass, teff, (best.chi2 + state_chi2(model, star, state)).min(), mean, variance)
