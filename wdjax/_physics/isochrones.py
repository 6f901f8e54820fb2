"""Isochrones of ordinary stars, from 0.3 Msun to the end of helium burning in the core."""

from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._numerics.interpolation import Numeric, multilinear
from wdjax._physics.surface import jitted, read_table
from wdjax._schema.registry import ISOCHRONES, look_up

FEHS = np.linspace(-2.0, 0.5, 11)
LOG_AGES = np.linspace(-1.7, 1.2, 59)  # log10 of Gyr
LOGGS = np.linspace(0.0, 5.5, 12)
LN_TEFFS = np.linspace(np.log(2800), np.log(40000), 96)
_SOLAR_BOLOMETRIC = 4.74  # the zero point of MIST's corrections
_ROUNDING = 1e-6


class Isochrones(NamedTuple):
    """One set of isochrones, linear between its nodes. Get it from `isochrones`."""

    # The four are ln initial mass, ln Teff, log g and log L. A point is one phase of evolution.
    curves: Float[Numeric, "feh age point 4"]
    corrections: Float[Numeric, "feh logg teff band"]  # bolometric
    reddening: Float[Numeric, "teff band"]  # A_band / A_V

    @jitted
    def teff_logg_luminosity(
        self, initial_mass: Numeric, total_age: Numeric, feh: Numeric = 0.0
    ) -> tuple[Array, Array, Array]:
        """Return Teff (K), log g and the luminosity (Lsun) at this initial mass, age and [Fe/H]."""
        (ln_teff, logg, log_luminosity), is_inside = _star_at(self, initial_mass, total_age, feh)
        values = jnp.exp(ln_teff), logg, 10**log_luminosity
        teff, logg, luminosity = (jnp.where(is_inside, own, jnp.nan) for own in values)
        return teff, logg, luminosity

    @jitted
    def absolute_magnitudes(
        self, initial_mass: Numeric, total_age: Numeric, feh: Numeric = 0.0
    ) -> Array:
        """Return G, BP and RP of Gaia DR3, the same of DR2, and J, H and Ks, on a last axis."""
        (ln_teff, logg, log_luminosity), is_inside = _star_at(self, initial_mass, total_age, feh)
        magnitudes = magnitudes_at(self, jnp.asarray(feh), ln_teff, logg, log_luminosity)
        return jnp.where(is_inside[..., None], magnitudes, jnp.nan)


def curve_at(table: Isochrones, feh: Numeric, log_age: Numeric) -> Float[Numeric, "... point 4"]:
    """Return a whole isochrone, from NumPy's arrays or from JAX's."""
    return multilinear(table.curves, (FEHS, LOG_AGES), (feh, log_age))


def magnitudes_at(
    table: Isochrones, feh: Numeric, ln_teff: Numeric, logg: Numeric, log_luminosity: Numeric
) -> Float[Numeric, "... band"]:
    """Return absolute magnitudes, from NumPy's arrays or from JAX's."""
    corrections = multilinear(table.corrections, (FEHS, LOGGS, LN_TEFFS), (feh, logg, ln_teff))
    return _SOLAR_BOLOMETRIC - 2.5 * log_luminosity[..., None] - corrections


def _star_at(
    table: Isochrones, initial_mass: Numeric, total_age: Numeric, feh: Numeric
) -> tuple[Float[Array, "3 ..."], Array]:
    """Return ln Teff, log g and log L, and whether the table holds such a star."""

    @partial(jnp.vectorize, signature="(),(),()->(3),()")
    def one_star(ln_mass: Array, log_age: Array, feh: Array) -> tuple[Array, Array]:
        ln_masses, *columns = curve_at(table, feh, log_age).T
        is_inside = jnp.array(True)
        for value, nodes in ((ln_mass, ln_masses), (log_age, LOG_AGES), (feh, FEHS)):
            is_inside &= (value >= nodes[0] - _ROUNDING) & (value <= nodes[-1] + _ROUNDING)
        return jnp.stack([jnp.interp(ln_mass, ln_masses, own) for own in columns]), is_inside

    ln_mass = jnp.log(jnp.maximum(initial_mass, 1e-3))
    log_age = jnp.log10(jnp.maximum(total_age, 1e-6))
    values, is_inside = one_star(ln_mass, log_age, jnp.asarray(feh, float))
    return jnp.moveaxis(values, -1, 0), is_inside


@cache
def isochrones(name: str = "MIST") -> Isochrones:
    """Built-in isochrones, "MIST" or "PARSEC", of 0.02-15.8 Gyr and [Fe/H] from -2 to 0.5."""
    table = read_table(look_up("set of isochrones", name, ISOCHRONES).table)
    curves = np.concatenate([table["ln_masses"][..., None], table["surfaces"]], axis=-1)
    return Isochrones(curves, **read_table("bolometric_corrections"))
