"""A white dwarf as a fit with model atmospheres finds it, which for a cool one is not as it is."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from wdjax._model.data import ModelArrays
from wdjax._numerics.interpolation import Numeric
from wdjax._physics.cool import WARMEST, corrected, uncorrected
from wdjax._physics.tracks import State, state_at, track_masses

Value = TypeVar("Value")

_WORTH_A_BRANCH = 64  # states; fewer are corrected whatever their Teff, which changes no warm one
_GRAVITY_POWER = 2.0  # of the mass, near 0.5 Msun


def if_any_is_cool(state: State, compute: Callable[[], Value], if_warm: Value) -> Value:
    """Return what `compute` gives. It is skipped for many states of which none is cool."""
    if state.ln_teff.size < _WORTH_A_BRANCH:
        return compute()
    return jax.lax.cond((state.ln_teff < math.log(WARMEST)).any(), compute, lambda: if_warm)


def _cooled(model: ModelArrays, state: State, factor: Numeric) -> tuple[Array, Array, Array]:
    """Return the mass, ln Teff and log g that a fit finds."""
    tracks = model.tracks
    seen = state_at(tracks, *uncorrected(model.correct_cool, state.mass, state.ln_teff, factor))
    # A star that is on the tracks may look lighter than the lightest of them.
    share = jnp.minimum(seen.mass / track_masses(tracks)[0], 1)
    return seen.mass, seen.ln_teff, seen.logg + _GRAVITY_POWER * jnp.log10(share)


def apparent(model: ModelArrays, state: State, factor: Numeric = 1.0) -> State:
    """Return the state as a fit finds it. Only its mass, Teff and log g mean anything.

    `factor` is the size of the correction that the star needs, over that of the published one.
    """
    if model.correct_cool is None:
        return state
    as_it_is = state.mass, state.ln_teff, state.logg
    mass, ln_teff, logg = if_any_is_cool(state, lambda: _cooled(model, state, factor), as_it_is)
    return state._replace(mass=mass, ln_teff=ln_teff, logg=logg)


def actual(model: ModelArrays, mass: Numeric, ln_teff: Numeric) -> tuple[Array, Array]:
    """Return the true mass and ln Teff of a star that a fit finds at these."""
    return (mass, ln_teff) if model.correct_cool is None else corrected(mass, ln_teff)
