"""The map from a unit normal to a member's sites, at a given age of its system.

The coordinates give in turn the final mass, the *cooling*, and any split of the life between the
progenitor and a delay. Where the data confine the cooling age, the cooling is ln Teff. Where the
system's age confines it, a short life makes a thin ridge in that. The cooling is then ln(life's
share of the age / cooling age on the tracks).

The map is shaped by the moments of the grid's draws at some ages. It enters the density with its
exact Jacobian, so a poor one costs time and never accuracy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from wdjax._inference.coeval.curves import DRAWS_PER_POINT, NOTHING
from wdjax._inference.coeval.members import Layer
from wdjax._model.coeval import Setting, Shared
from wdjax._model.data import ModelArrays
from wdjax._model.origins.choice import Choice, has_delay_site, selected
from wdjax._model.origins.origin import Origin, Remnant, Sites
from wdjax._model.single import Coeval
from wdjax._numerics.interpolation import clamp
from wdjax._numerics.warp import ln_normal, quantile_of
from wdjax._physics.tracks import held_back, state_at
from wdjax._runtime.trees import rows_in

_CALLS = 2  # points of the grid engine to each set of moments
_STRIDE = 13  # of a lattice of 32 points
_TOO_FAINT = 12.0  # e-folds below a member's best origin, past which its draws are not trusted
_CLEAR_BEND = 0.8  # the most of the spread about a line that is left about a parabola
_ALIKE = 0.02  # in ln age
_CONFINING = 0.07  # the spread of ln life at a given mass, past which the cooling follows the life
_LEAST = 1e-6
_FARTHEST = 30.0  # of the cooling; no track is so young, and no life so short

# The means of the mass and the cooling, ln of their spreads, the shear and bend of the ridge, and 1
# if the cooling follows the life.
Moments = Float[np.ndarray, "age origin member 7"]
LnCurves = Float[np.ndarray, "age origin member"]


class MemberWarp(NamedTuple):
    """The moments at some ages, between which they are straight lines."""

    ages: Float[np.ndarray | Array, " age"]  # total ages, divided by the cooling scale
    moments: Float[np.ndarray | Array, "age origin member 7"]

    def at(self, age: Array) -> Float[Array, "origin member 7"]:
        ages, moments = map(jnp.asarray, self)
        below = (ages[1:-1] < age).sum()
        way = jnp.clip((age - ages[below]) / jnp.maximum(ages[below + 1] - ages[below], 1e-9), 0, 1)
        return moments[below] + way * (moments[below + 1] - moments[below])


def _moments_of(
    mass: Float[np.ndarray, "... draw"], cooling: Float[np.ndarray, "... draw"]
) -> Float[np.ndarray, "... 6"]:
    mass_spread = mass.std(axis=-1) + 1e-8
    scores = (mass - mass.mean(axis=-1, keepdims=True)) / mass_spread[..., None]

    def fitted(terms: int) -> tuple[np.ndarray, np.ndarray]:
        powers = scores[..., None] ** np.arange(3) * (np.arange(3) < terms)
        gram = powers.swapaxes(-1, -2) @ powers + 1e-9 * np.eye(3)
        coefficients = np.linalg.solve(gram, powers.swapaxes(-1, -2) @ cooling[..., None])
        misses = cooling - (powers @ coefficients)[..., 0]
        return coefficients[..., 0], misses.std(axis=-1, keepdims=True) + 1e-8

    line, parabola = fitted(2), fitted(3)
    # From so few draws, a slight bend would be mostly noise.
    is_bent = parabola[1] < _CLEAR_BEND * line[1]
    coefficients, spread = (np.where(is_bent, *both) for both in zip(parabola, line, strict=True))
    centre, shear, bend = np.moveaxis(coefficients, -1, 0)
    ln_spreads = np.log(mass_spread), np.log(spread[..., 0])
    return np.stack([mass.mean(axis=-1), centre, *ln_spreads, shear, bend], axis=-1)


def moments_at(layer: Layer, setting: Setting, shared: Shared) -> tuple[Moments, LnCurves]:
    """Return the moments at these values of the shared parameters, and the curves there."""
    members = len(layer.own_parallaxes)
    points = len(shared.total_age)
    origins = len(layer.stars.tables.origins)
    draws = _CALLS * DRAWS_PER_POINT
    lattice = (np.arange(draws)[:, None] * [1, _STRIDE] % draws + 0.5) / draws

    shape = members, points, origins, draws
    origin = np.broadcast_to(np.arange(origins)[:, None], shape)
    origin = origin.reshape(members, -1, DRAWS_PER_POINT)
    quantiles = np.broadcast_to(lattice, (*shape, 2)).reshape(*origin.shape, 2)
    each_call = rows_in(shared, np.arange(points).repeat(origins * _CALLS))
    drawn = layer.points(setting, each_call, origin, quantiles)
    ln_curves = np.moveaxis(drawn.ln_curve[:, :: origins * _CALLS], 0, 2)

    def moments_of(values: np.ndarray) -> np.ndarray:
        mass = drawn.on_tracks[..., 0].reshape(shape)
        return np.moveaxis(_moments_of(mass, values.reshape(shape)), 0, 2)

    shares_age = np.array([one.shares_age for one in layer.stars.tables.origins])[origin]
    ln_life_share = shares_age * np.log(np.maximum(drawn.life_share, _LEAST))
    life_spreads = np.exp(moments_of(ln_life_share)[..., 3:4])
    matters = are_within(ln_curves)[..., None]
    follows_life = (matters * (life_spreads - _CONFINING)).sum(axis=0) > 0
    # Photometry leaves a ridge that is thinner still, and is smooth only in ln Teff. In a stall,
    # Teff hardly moves with the age.
    has_stall = layer.stars.tables.origins[0].lost_time is not None
    follows_life &= layer.stars.data.photometry is None or has_stall
    by_life = moments_of(ln_life_share - np.log(np.maximum(drawn.tracks_age, _LEAST)))
    moments = np.where(follows_life, by_life, moments_of(drawn.on_tracks[..., 1]))
    choices = np.broadcast_to(follows_life, life_spreads.shape)
    return np.concatenate([moments, choices], axis=-1), ln_curves


def are_within(
    ln_curves: LnCurves, depth: float = _TOO_FAINT
) -> Bool[np.ndarray, "age origin member"]:
    """Return whether each origin is within so many e-folds of the member's best at that age."""
    return ln_curves >= np.maximum(ln_curves.max(axis=1, keepdims=True) - depth, NOTHING / 2)


def filled_in(moments: Moments, ln_curves: LnCurves) -> Moments:
    """Return the moments along a run of ages. Nearby ones serve where an origin is ruled out."""
    moments = moments.copy()
    matters = are_within(ln_curves)
    matters |= ~matters.any(axis=0) & (ln_curves > NOTHING / 2)
    steps = np.arange(len(moments))
    for origin, member in zip(*np.nonzero(matters.any(axis=0) & ~matters.all(axis=0)), strict=True):
        known = matters[:, origin, member]
        for values in moments[:, origin, member].T:
            values[:] = np.interp(steps, steps[known], values[known])
    return moments


def smoothed(moments: Moments, ages: Float[np.ndarray, " age"]) -> Moments:
    """Return the moments along a run of ages, each from a line through those of nearly its age.

    The ages of a large cluster are all so close that the moments differ mostly by the noise of
    their few draws. Over many members, that noise would hold the sampler's age still.
    """
    nearness = np.exp(-0.5 * (np.log(ages / ages[:, None]) / _ALIKE) ** 2)
    nearness /= nearness.sum(axis=1, keepdims=True)
    offsets = ages - (nearness @ ages)[:, None]
    slopes = nearness * offsets / ((nearness * offsets**2).sum(axis=1, keepdims=True) + 1e-18)
    return np.tensordot(nearness + np.diag(offsets)[:, None] * slopes, moments, axes=1)


def count_coordinates(model: ModelArrays) -> int:
    return 2 + has_delay_site(model.origins)


def _age_by_teff(model: ModelArrays, mass: Array, ln_teff: Array) -> tuple[Array, Array]:
    """Return the cooling age on the tracks, and ln of its slope with the cooling."""
    state = held_back(state_at(model.tracks, mass, ln_teff), Choice(model.origins, None).lost_time)
    coldest, hottest = model.tracks.surface.span
    is_mapped = (coldest < ln_teff) & (ln_teff < hottest)
    return state.age, jnp.where(is_mapped, state.ln_timescale, -_FARTHEST)


def _age_by_life(model: ModelArrays, system: Coeval, cooling: Array) -> tuple[Array, Array]:
    """Return the same, where the cooling follows the life."""
    cooling = clamp(cooling, -_FARTHEST, _FARTHEST)
    # An outlier may have cooled for longer than its system has lived.
    shares_age = Choice(model.origins, None).attribute(lambda origin: origin.shares_age, cooling)
    age = 1 / (jnp.exp(cooling) + shares_age * system.cooling_scale / system.age)
    return age, cooling + 2 * jnp.log(age)


def member_sites(
    model: ModelArrays,
    system: Coeval,
    moments: Float[Array, "origin member 7"],
    z: Float[Array, "member coordinate"],
) -> tuple[Sites, Array]:
    """Return the sites and ln of the Jacobian, for all the members under each origin in turn."""
    each_origin = Choice(model.origins, None)
    z = jnp.tile(z, (len(model.origins), 1))
    mass_mean, centre, ln_mass_spread, ln_spread, shear, bend, choice = moments.reshape(-1, 7).T
    mass = mass_mean + jnp.exp(ln_mass_spread) * z[:, 0]
    cooling = centre + jnp.exp(ln_spread) * z[:, 1] + shear * z[:, 0] + bend * z[:, 0] ** 2
    both = _age_by_teff(model, mass, cooling), _age_by_life(model, system, cooling)
    tracks_age, ln_slope = selected(choice > 0.5, both)
    cooling_age = system.cooling_scale * tracks_age
    ln_jacobian = ln_mass_spread + ln_spread + ln_slope + jnp.log(system.cooling_scale)

    split = jnp.array(0.5)
    if has_delay_site(model.origins):
        split = quantile_of(z[:, 2])
        ln_jacobian += ln_normal(z[:, 2])

    def sites_of(origin: Origin, *arrays: Array) -> tuple[Sites, Array]:
        mass, feh, life, split = arrays
        return origin.sites_at(model, Remnant(mass, feh), life, split)

    life = system.age - cooling_age
    sites, ln_per_life = each_origin.apply(sites_of, mass, system.feh, life, split)
    return sites, ln_jacobian + ln_per_life
