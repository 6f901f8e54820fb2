"""The maps that make each member near a unit normal for a sampler, from the moments of its draws.

A map enters the sampler's density with its exact Jacobian, so a poor one costs time and never
accuracy.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from wdjax._inference.coeval.curves import DRAWS_PER_POINT, NOTHING, sampled_masses
from wdjax._inference.coeval.members import Layer
from wdjax._model.bounds import ln_teff_range
from wdjax._model.coeval import Setting, Shared
from wdjax._model.data import ModelArrays
from wdjax._numerics.warp import to_bounded
from wdjax._runtime.trees import rows_in

_CALLS = 2  # points of the grid engine to each set of moments
_STRIDE = 13  # of a lattice of 32 points
_NEGLIGIBLE = 40.0  # e-folds
_ALIKE = 0.02  # in ln age

# A control is the means of the free mass and Teff, ln of their two spreads, and their shear.
Controls = Float[np.ndarray, "member point origin 5"]


def _controls_of(free: Float[np.ndarray, "... draw 2"]) -> Float[np.ndarray, "... 5"]:
    mean = free.mean(axis=-2)
    mass, teff = np.moveaxis(free - mean[..., None, :], -1, 0)
    mass_spread = np.sqrt((mass**2).mean(axis=-1) + 1e-16)
    shear = (mass * teff).mean(axis=-1) / mass_spread
    teff_spread = np.sqrt(np.maximum((teff**2).mean(axis=-1) - shear**2, 1e-16))
    return np.stack(
        [*np.moveaxis(mean, -1, 0), np.log(mass_spread), np.log(teff_spread), shear], -1
    )


def controls_at(
    layer: Layer, setting: Setting, shared: Shared
) -> tuple[Controls, Bool[np.ndarray, "member point origin"]]:
    """Return the controls at these shared parameters, and whether each origin matters there."""
    members = len(layer.own_parallaxes)
    points = len(shared.total_age)
    origins = len(layer.stars.tables.origins)
    draws = _CALLS * DRAWS_PER_POINT
    lattice = (np.arange(draws)[:, None] * [1, _STRIDE] % draws + 0.5) / draws

    shape = members, points, origins, draws
    origin = np.broadcast_to(np.arange(origins)[:, None], shape).reshape(
        members, -1, DRAWS_PER_POINT
    )
    quantiles = np.broadcast_to(lattice, (*shape, 2)).reshape(*origin.shape, 2)
    each_call = rows_in(shared, np.arange(points).repeat(origins * _CALLS))
    drawn = layer.points(setting, each_call, origin, quantiles)

    ln_curves = drawn.ln_curve[:, :: origins * _CALLS]
    matters = ln_curves >= np.maximum(
        ln_curves.max(axis=-1, keepdims=True) - _NEGLIGIBLE, NOTHING / 2
    )
    return _controls_of(drawn.free.reshape(*shape, 2)), matters


def filled_in(controls: Controls, matters: Bool[np.ndarray, "member point origin"]) -> Controls:
    """Return the controls along a run of ages. Nearby ones serve for an origin ruled out."""
    controls = controls.copy()
    steps = np.arange(controls.shape[1])
    for member, origin in zip(*np.nonzero(matters.any(axis=1) & ~matters.all(axis=1)), strict=True):
        known = matters[member, :, origin]
        for values in controls[member, :, origin].T:
            values[:] = np.interp(steps, steps[known], values[known])
    return controls


def smoothed(controls: Controls, ages: Float[np.ndarray, " point"]) -> Controls:
    """Return the controls along a run of ages, each from a line through those of nearly its age.

    The ages of a large cluster are all so close that the controls differ mostly by the noise of
    their few draws. Over many members, that noise would hold the sampler's age still.
    """
    nearness = np.exp(-0.5 * (np.log(ages / ages[:, None]) / _ALIKE) ** 2)
    nearness /= nearness.sum(axis=1, keepdims=True)
    places = np.arange(len(ages))
    offsets = places - (nearness @ places)[:, None]
    slopes = nearness * offsets / ((nearness * offsets**2).sum(axis=1, keepdims=True) + 1e-9)
    weights = nearness + np.diag(offsets)[:, None] * slopes
    return np.einsum("pq,mqoc->mpoc", weights, controls)


def unwarp_member(
    model: ModelArrays, controls: Float[Array, "origin ... 5"], z: Float[Array, "... 2"]
) -> tuple[Float[Array, "origin ... 2"], Float[Array, "origin ..."]]:
    """Return each origin's (mass, ln Teff) at the sampler's coordinates, and the ln Jacobian."""
    mass_mean, teff_mean, ln_mass_spread, ln_teff_spread, shear = jnp.moveaxis(controls, -1, 0)
    free_mass = mass_mean + jnp.exp(ln_mass_spread) * z[..., 0]
    free_teff = teff_mean + jnp.exp(ln_teff_spread) * z[..., 1] + shear * z[..., 0]
    spans = jnp.array([sampled_masses(model, origin) for origin in model.origins])
    lightest, heaviest = spans.T.reshape(2, -1, *[1] * (free_mass.ndim - 1))
    mass, ln_mass_scale = to_bounded(free_mass, lightest, heaviest)
    ln_teff, ln_teff_scale = to_bounded(free_teff, *ln_teff_range(model, mass))
    ln_jacobian = ln_mass_spread + ln_teff_spread + ln_mass_scale + ln_teff_scale
    return jnp.stack([mass, ln_teff], axis=-1), ln_jacobian
