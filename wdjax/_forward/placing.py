"""Where on the tracks a star lies, from one of its masses and one of its ages, and how it looks."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from wdjax._model.apparent import actual, apparent
from wdjax._model.bounds import ln_teff_range
from wdjax._model.data import ModelArrays
from wdjax._model.origins.choice import Choice
from wdjax._model.photometry import InBands, seen_in_bands
from wdjax._numerics.interpolation import Numeric, polyline
from wdjax._physics.ifmr import nearest_roots
from wdjax._physics.lifetimes import lifetime_at
from wdjax._physics.tracks import (
    LostTime,
    State,
    is_on_tracks,
    ln_teff_at,
    solve_rising,
    state_at,
    track_masses,
)
from wdjax._runtime.fusing import fused

ByStar = Float[Numeric, " star"]
_SCANNED_MASSES = 45
_MASSES_NEAR_PEAK = 21
_RIVAL_GAP = 0.04  # Msun; a mass this far off is another solution, unless log g has moved by:
_LEAST_RISE = 0.02  # dex


class Status(enum.IntEnum):
    """From `NO_PROGENITOR` on, the star is on the tracks."""

    NO_INPUT = 0
    OUTSIDE_IFMR = 1
    NOT_YET_DEAD = 2
    OFF_TRACKS = 3
    NO_PROGENITOR = 4
    OFF_ATMOSPHERES = 5
    EDGE_COLOURS = 6
    SEVERAL_PROGENITORS = 7
    SEVERAL_MASSES = 8
    TOO_OLD = 9
    FINE = 10


class Progenitor(NamedTuple):
    initial_mass: ByStar
    lifetime: ByStar
    count: Int[Numeric, " star"]  # of those that the IFMR allows; if none, the rest is the nearest


class Placed(NamedTuple):
    state: State
    seen: State  # as a fit with model atmospheres finds it
    progenitor: Progenitor
    bands: InBands | None  # NaN off the atmospheres
    status: Int[Numeric, " star"]
    lost: ByStar  # the part of its age that it spent stalled


def _is_allowed(model: ModelArrays, initial_mass: Array) -> Array:
    return (initial_mass >= model.initial_masses[0]) & (initial_mass <= model.initial_masses[1])


def _progenitor_of(model: ModelArrays, mass: Array, feh: Array) -> Progenitor:
    """Return the lightest star that leaves this mass on the IFMR."""
    roots = jnp.clip(nearest_roots(model.ifmr, mass), *model.initial_masses)
    misses = jnp.abs(polyline(roots, *model.ifmr.knots) - mass[..., None])
    is_root = misses < 1e-6
    chosen = jnp.where(is_root, 0, misses).argmin(axis=-1, keepdims=True)
    initial_mass = jnp.take_along_axis(roots, chosen, axis=-1)[..., 0]
    lifetime = lifetime_at(model.lifetimes, jnp.log(initial_mass), feh)
    return Progenitor(initial_mass, lifetime, is_root.sum(axis=-1))


def _state_of(
    model: ModelArrays,
    mass: Array,
    lifetime: Array,
    when: Array,
    clock: str,
    lost_time: LostTime | None = None,
) -> tuple[State, Array]:
    """Return the nearest state to one of this mass and age or Teff, and whether it is that one."""
    tracks = model.tracks
    if clock != "teff":
        cooling_age = when - lifetime if clock == "total_age" else when
        ln_teff, is_found = ln_teff_at(tracks, mass, cooling_age, lost_time)
        return state_at(tracks, mass, ln_teff), is_found & (cooling_age >= 0)
    ln_teff = jnp.log(jnp.maximum(when, 1.0))
    if model.correct_cool is None:
        return state_at(tracks, mass, ln_teff), jnp.ones_like(mass, bool)
    ln_true, is_found = solve_rising(
        lambda x: apparent(model, state_at(tracks, mass, x)).ln_teff - ln_teff, *tracks.surface.span
    )
    return state_at(tracks, mass, ln_true), is_found


def _mass_of(
    model: ModelArrays, logg: Array, when: Array, feh: Array, clock: str
) -> tuple[Array, Numeric]:
    """Return a mass that has this gravity or an end of the tracks, and whether others have it."""
    lightest, heaviest = track_masses(model.tracks)
    if clock == "teff":
        ln_teff = jnp.log(jnp.maximum(when, 1.0))
        seen = solve_rising(
            lambda mass: state_at(model.tracks, mass, ln_teff).logg - logg, lightest, heaviest
        )[0]
        return actual(model, seen, ln_teff)[0], False

    def miss_and_is_tabulated(mass: Array) -> tuple[Array, Array]:
        mass = jnp.broadcast_to(mass, logg.shape)
        lifetime = _progenitor_of(model, mass, feh).lifetime
        state, is_found = _state_of(model, mass, lifetime, when, clock)
        is_tabulated = is_found & is_on_tracks(model.tracks, mass, state.ln_teff)
        return apparent(model, state).logg - logg, is_tabulated

    def miss(mass: Array) -> Array:
        return miss_and_is_tabulated(mass)[0]

    if model.correct_cool is None:
        return solve_rising(miss, lightest, heaviest)[0], False
    # A cool star looks lighter than it is, so at one age the gravity rises with the mass only up to
    # a peak, which may lie between the masses that are scanned.
    masses = jnp.linspace(lightest, heaviest, _SCANNED_MASSES)
    misses, are_tabulated = jax.lax.map(miss_and_is_tabulated, masses)
    # This is the first mass that reaches the gravity, or else the one that comes nearest.
    nearest = masses[jnp.where(are_tabulated, jnp.minimum(misses, 0), -jnp.inf).argmax(axis=0)]
    steps = jnp.linspace(-1, 1, _MASSES_NEAR_PEAK) * (masses[1] - masses[0])
    finer = jnp.clip(nearest + steps[:, None], lightest, heaviest)
    first = jnp.minimum(jax.lax.map(miss, finer), 0).argmax(axis=0)
    upper = jnp.take_along_axis(finer, first[None], axis=0)[0]
    mass = solve_rising(miss, jnp.full_like(upper, lightest), upper)[0]
    excess = masses[:, None] - mass
    is_rival = jnp.sign(excess) * misses < _LEAST_RISE
    return mass, (is_rival & (jnp.abs(excess) > _RIVAL_GAP)).any(axis=0)


@fused
def place(
    model: ModelArrays,
    size: ByStar,
    when: ByStar,
    feh: ByStar,
    cool_factor: ByStar = 1.0,
    origins: Int[Numeric, " star"] | None = None,
    *,
    scale: str,
    clock: str,
) -> Placed:
    """Place stars on the tracks.

    Args:
        size: The values of `scale`, which is "final_mass", "initial_mass" or "logg".
        when: The values of `clock`, which is "cooling_age", "total_age" or "teff".
        cool_factor: On the cool correction, for stars that are given by a mass and an age.
        origins: The index of each such star's origin, if it may have stalled.
    """
    has_input = jnp.isfinite(size + when + feh)
    size, when, feh = (jnp.where(has_input, values, 0.5) for values in (size, when, feh))
    has_several = False
    if scale == "initial_mass":
        mass = polyline(size, *model.ifmr.knots)
        lifetime = lifetime_at(model.lifetimes, jnp.log(jnp.maximum(size, 1e-3)), feh)
        progenitor = Progenitor(size, lifetime, 1 * _is_allowed(model, size))
    else:
        mass = size
        if scale == "logg":
            mass, has_several = _mass_of(model, size, when, feh, clock)
        progenitor = _progenitor_of(model, mass, feh)
    lost_time = None if origins is None else Choice(model.origins, origins).lost_time
    state, is_found = _state_of(model, mass, progenitor.lifetime, when, clock, lost_time)
    seen = apparent(model, state, cool_factor)
    is_found &= is_on_tracks(model.tracks, mass, state.ln_teff)
    if scale == "logg":
        is_found &= jnp.abs(seen.logg - size) < 2e-3

    bands = None
    has_colours = jnp.ones_like(has_input)
    if model.atmospheres is not None:
        coldest = ln_teff_range(model, mass)[0] - 2e-3
        has_colours = (state.ln_teff >= coldest) & (
            seen.ln_teff <= model.atmospheres.surface.span[1]
        )
        bands = seen_in_bands(model, seen)
        bands = bands._replace(absolute=jnp.where(has_colours[:, None], bands.absolute, jnp.nan))

    needs_progenitor = scale == "initial_mass" or clock == "total_age"
    faults = {
        Status.NO_INPUT: ~has_input,
        Status.OUTSIDE_IFMR: (progenitor.count == 0) & needs_progenitor,
        Status.NOT_YET_DEAD: (when < progenitor.lifetime) & (clock == "total_age"),
        Status.OFF_TRACKS: ~is_found,
        Status.OFF_ATMOSPHERES: ~has_colours,
        Status.NO_PROGENITOR: progenitor.count == 0,
        Status.EDGE_COLOURS: (jnp.abs(seen.logg - 8) > 1) & (bands is not None),
        Status.SEVERAL_MASSES: has_several,
        Status.SEVERAL_PROGENITORS: progenitor.count > 1,
        Status.TOO_OLD: progenitor.lifetime + state.age > model.max_age,
    }
    status = jnp.full(mass.shape, int(Status.FINE))
    for code, applies in reversed(faults.items()):
        status = jnp.where(applies, int(code), status)
    lost = jnp.zeros_like(mass) if lost_time is None else lost_time(mass, state.ln_teff)
    return Placed(state, seen, progenitor, bands, status, lost)
