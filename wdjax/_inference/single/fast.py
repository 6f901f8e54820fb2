"""The fast method: the measurement errors pushed through the physics, with no IMF or SFH."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from wdjax._inference.grids import measurement_grid
from wdjax._inference.single.sample import Sample, as_one_chain
from wdjax._model.bounds import ln_teff_range
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.derived import assess, derive
from wdjax._model.origins.origin import Past
from wdjax._model.priors.nuisance import Point, count_nuisances, point_at
from wdjax._numerics.interpolation import polyline
from wdjax._numerics.quadrature import PackedGrid, lattice, pick
from wdjax._physics.tracks import state_at, track_masses
from wdjax._runtime.fusing import fused
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import rows_in
from wdjax._schema.variables import Draws

_CANDIDATES = 4  # for each draw that is returned


def _choose_root(model: ModelArrays, mass: Array, quantile: Array) -> Array:
    """One of the IFMR's roots, each with weight 1 / |slope|; NaN where it has none."""
    roots = model.ifmr.initial_mass(mass)
    at = jnp.nan_to_num(roots)
    slopes = jax.jvp(lambda m: polyline(m, *model.ifmr.knots), (at,), (jnp.ones_like(at),))[1]
    weights = jnp.where(jnp.isnan(roots), 0, 1 / jnp.maximum(jnp.abs(slopes), 1e-6))
    chosen = pick(weights, quantile)[0]
    return jnp.take_along_axis(roots, chosen[:, None], axis=1)[:, 0]


def _past(model: ModelArrays, point: Point, initial_mass: Array) -> Past:
    """Return the past of a star on the IFMR itself. The method draws no delay."""
    lifetime = model.lifetimes.lifetime(initial_mass, point.feh)
    no_offset = jnp.where(jnp.isnan(initial_mass), jnp.nan, 0)
    return Past(lifetime, initial_mass, no_offset, jnp.zeros_like(lifetime))


def _without_delay(draws: Draws) -> Draws:
    delays = {"delay": draws.delay, "stall": draws.stall}
    return draws._replace(**jax.tree.map(lambda values: jnp.full_like(values, jnp.nan), delays))


@fused
def run_fast(
    model: ModelArrays, star: Observation, guess: PackedGrid | None, seed: Seed, *, count: int
) -> Sample:
    """Return `count` draws as one chain, from among candidates that have an allowed age."""
    masses = tuple(jnp.clip(model.final_masses, *track_masses(model.tracks)))
    lattice_key, sightline_key = jax.random.split(seed.key())
    unit = lattice(lattice_key, _CANDIDATES * count, 3 + count_nuisances(model, star))
    state = state_at(
        model.tracks, *measurement_grid(model, star, masses, guess).points_at(*unit[:2])[0]
    )
    point = point_at(model, star, state, ndtri(unit[3:].T))
    past = _past(model, point, _choose_root(model, state.mass, unit[2]))
    draws = _without_delay(derive(model, star, point, past))

    cold, hot = ln_teff_range(model, state.mass)
    is_allowed = (
        (state.ln_teff >= cold) & (state.ln_teff <= hot) & (draws.total_age < model.max_age)
    )
    weights = 1.0 * is_allowed
    if star.age_weight is not None:
        ln_weights = jnp.where(is_allowed, star.age_weight.ln_walled(draws.total_age), -1e300)
        weights *= jnp.exp(ln_weights - ln_weights.max())
    ends = jnp.cumsum(weights)
    kept = jnp.searchsorted(ends, (jnp.arange(count) + 0.5) * ends[-1] / count)
    draws, state = rows_in((draws, state), kept)
    return Sample(
        as_one_chain(assess(model, star, state, draws, sightline_key)), survivors=ends[-1]
    )


@fused
def run_cooling(
    model: ModelArrays, star: Observation, guess: PackedGrid | None, seed: Seed, *, count: int
) -> Sample:
    """Return draws of the white dwarf's own quantities alone, of which none is rejected."""
    grid = measurement_grid(model, star, track_masses(model.tracks), guess)
    lattice_key, sightline_key = jax.random.split(seed.key())
    unit = lattice(lattice_key, count, 2 + count_nuisances(model, star))
    mass, ln_teff = grid.points_at(*unit[:2])[0]
    # A cell may straddle the edge of the tracks.
    state = state_at(model.tracks, mass, jnp.clip(ln_teff, *ln_teff_range(model, mass)))
    point = point_at(model, star, state, ndtri(unit[2:].T))
    unknown = Past(*jnp.full((len(Past._fields), count), jnp.nan))
    draws = _without_delay(derive(model, star, point, unknown))
    return Sample(as_one_chain(assess(model, star, state, draws, sightline_key)))
