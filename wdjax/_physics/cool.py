"""The correction of O'Brien et al. 2024 (MNRAS 527, 8687) for the opacity that cool models lack.

Fits below 6,000 K give too low a mass. The correction adds what brings the median mass at each
Teff back to that of warmer stars, and raises Teff to keep the luminosity.

It was measured on stars of ordinary mass. Added in full to a light star, it would have that star
swell faster than it cools, and so brighten. It therefore fades out towards the lightest track.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._numerics.interpolation import Numeric, bilinear

# The median fitted mass by Teff, from one public implementation. What it should be is inferred
# from the paper's table of corrected stars.
_FITTED_MEDIAN = (-4.613e-19, 1.726e-14, -2.486e-10, 1.706e-6, -0.005487, 7.068)
_TRUE_MEDIAN = 0.634
_COLDEST, WARMEST = 3750.0, 6000.0
_FADING = (0.2, 0.4)  # Msun, uncorrected: it has none of its size at the first, and all at the last
# The nodes of the inverse. Below these Teffs the correction is constant, and above them zero.
_MASSES = np.linspace(0.1, 1.45, 271)
_LN_TEFFS = np.linspace(np.log(_COLDEST), np.log(WARMEST), 256)


def missing_mass(mass: Numeric, ln_teff: Numeric) -> Numeric:
    """Return what to add at an uncorrected mass and Teff. It is zero from just below 6,000 K."""
    xp: Any = np if isinstance(ln_teff, np.ndarray) else jnp
    teff = xp.exp(xp.clip(ln_teff, *np.log([_COLDEST, WARMEST])))
    median = xp.zeros_like(teff)
    for coefficient in _FITTED_MEDIAN:
        median = median * teff + coefficient
    ramp = xp.clip((mass - _FADING[0]) / (_FADING[1] - _FADING[0]), 0, 1)
    return xp.maximum(_TRUE_MEDIAN - median, 0) * ramp * (2 - ramp)


def corrected(mass: Numeric, ln_teff: Numeric) -> tuple[Array, Array]:
    missing = missing_mass(mass, ln_teff)
    return mass + missing, ln_teff + jnp.log1p(missing / mass) / 6


def _added(factor: float) -> Float[np.ndarray, "mass teff 2"]:
    """Return what the correction times a factor adds to the mass and ln Teff, by their sums."""
    uncorrected_ln_teffs = np.linspace(_LN_TEFFS[0] - 0.3, _LN_TEFFS[-1], 4096)
    by_teff = factor * missing_mass(_MASSES, uncorrected_ln_teffs[:, None])
    by_corrected_mass = np.transpose([np.interp(_MASSES, _MASSES + own, own) for own in by_teff])
    rows = []
    for mass, missing in zip(_MASSES, by_corrected_mass, strict=True):
        warming = np.log1p(missing / (mass - missing)) / 6
        ln_teffs = uncorrected_ln_teffs + warming
        rows.append([np.interp(_LN_TEFFS, ln_teffs, added) for added in (missing, warming)])
    return np.moveaxis(np.array(rows), 1, 2)


@cache
def inverse_table() -> Float[np.ndarray, "mass teff power 2"]:
    """Return `_added` as the terms of a parabola in the factor, which is exact at 0, 0.5 and 1."""
    half, whole = _added(0.5), _added(1.0)
    return np.stack([4 * half - whole, 2 * whole - 4 * half], axis=2)


def uncorrected(
    table: Numeric, mass: Numeric, ln_teff: Numeric, factor: Numeric = 1.0
) -> tuple[Array, Array]:
    """Return the inverse of `corrected`, or of that correction times a factor."""
    row = (mass - _MASSES[0]) * (1 / (_MASSES[1] - _MASSES[0]))
    column = (ln_teff - _LN_TEFFS[0]) * (1 / (_LN_TEFFS[1] - _LN_TEFFS[0]))
    terms = bilinear(table, row, column)
    missing, warming = (factor * (terms[..., 0, k] + factor * terms[..., 1, k]) for k in (0, 1))
    return jnp.maximum(mass - missing, 0.01), ln_teff - warming


def warming_when_coldest(table: Numeric, mass: Numeric) -> Array:
    """Return what the correction adds to ln Teff where that no longer depends on Teff."""
    return _LN_TEFFS[0] - uncorrected(table, mass, jnp.full_like(mass, _LN_TEFFS[0]))[1]
