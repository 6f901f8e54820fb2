"""The 3D correction of Tremblay et al. 2013 (A&A 559, A104)."""

import jax.numpy as jnp
from jax import Array

from wdjax._numerics.interpolation import Numeric
from wdjax._physics.units import takes_quantities

_C = (
    *(1.0947335e-03, -1.8716231e-01, 1.9350009e-02, 6.4821613e-01),
    *(-2.2863187e-01, 5.8699232e-01, -1.0729871e-01, 1.1009070e-01),
)
_D = (
    *(7.5209868e-04, -9.2086619e-01, 3.1253746e-01, -1.0348176e01),
    *(6.5854716e-01, 4.2849862e-01, -8.8982873e-02, 1.0199718e01),
    *(4.9277883e-02, -8.6543477e-01, 3.6232756e-03, -5.8729354e-02),
)


@takes_quantities
def correction_3d(teff: Numeric, logg: Numeric) -> tuple[Array, Array]:
    """What to add to a DA's Teff (K) and log g from a spectroscopic fit with 1D models.

    Both are zero outside 6,000-15,000 K and log g 7-9.
    """
    c, d = _C, _D
    t, g = (teff - 1e4) / 1e3, logg - 8
    bell = jnp.exp(-(((c[2] + c[4] * t + c[5] * g) * (t - c[3])) ** 2))
    d_teff = 1e3 * (c[0] + (c[1] + c[6] * t + c[7] * g) * bell)
    centre = d[3] + d[7] * jnp.exp(-(((d[8] + d[10] * t + d[11] * g) * (t - d[9])) ** 2))
    d_logg = d[0] + d[4] * jnp.exp(-d[5] * (t - d[6]) ** 2)
    d_logg += d[1] * jnp.exp(-d[2] * (t - centre) ** 2)
    inside = (teff >= 6000) & (teff <= 15000) & (logg >= 7) & (logg <= 9)
    return jnp.where(inside, d_teff, 0), jnp.where(inside, d_logg, 0)
