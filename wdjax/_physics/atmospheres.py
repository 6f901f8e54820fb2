"""Synthetic photometry from the Montreal pure-H and pure-He atmospheres.

The table holds the magnitude of a star of one solar radius, so the radius can come from any
cooling model.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._numerics.interpolation import Numeric, even_interp
from wdjax._physics.surface import Surface, jitted, read_table
from wdjax._schema.bands import COLOURS, TABULATED_BANDS, band_names
from wdjax._schema.registry import look_up

SOLAR_LOGG = 4.43807  # IAU 2015 nominal GM and radius


class Atmospheres(NamedTuple):
    """Magnitudes and extinction in a fixed list of bands. Get them from `atmospheres`."""

    surface: Surface  # over (log g, ln Teff), a channel for each band
    reddening: Numeric  # A_band / A_V along ln Teff
    is_magnitude: Numeric = 1.0  # 0 for a colour, which neither radius nor distance changes

    @jitted
    def absolute_magnitudes(self, teff: Numeric, logg: Numeric, mass: Numeric) -> Array:
        """Absolute magnitudes, bands last, for Teff (K), log g and mass (Msun).

        Outside log g 7-9 the surface brightness is that of the nearer edge.
        """
        ln_teff = jnp.log(jnp.maximum(teff, 1.0))
        inside = (ln_teff >= self.surface.span[0] - 1e-6) & (ln_teff <= self.surface.span[1] + 1e-6)
        return jnp.where(inside[..., None], magnitudes_at(self, ln_teff, logg, mass), jnp.nan)

    @jitted
    def extinction_ratios(self, teff: Numeric) -> Array:
        """A_band / A_V, bands last, for R_V = 3.1 and a DA spectrum of this Teff (K) at log g 8."""
        return reddening_at(self, jnp.log(teff))


def magnitudes_at(tables: Atmospheres, ln_teff: Numeric, logg: Numeric, mass: Numeric) -> Array:
    log_area = jnp.log10(mass) + SOLAR_LOGG - logg
    return tables.surface(logg, ln_teff)[0] - 2.5 * log_area[..., None] * tables.is_magnitude


def reddening_at(tables: Atmospheres, ln_teff: Array) -> Array:
    return even_interp(ln_teff, tables.surface.span[0], tables.surface.span[1], tables.reddening)


@cache
def _tabulated(composition: str) -> dict[str, np.ndarray]:
    return read_table(f"photometry_{composition}")


def _of_band(composition: str, band: str, part: str) -> np.ndarray:
    """Return one band's "nodes" or "reddening". The mixed tables hold what they add to helium."""
    if composition == "mixed" and part == "reddening":
        return _of_band("non-DA", band, part)
    if band in TABULATED_BANDS:
        values = _tabulated(composition)[part][..., TABULATED_BANDS.index(band)]
    else:
        (values,) = read_table(f"surveys_{composition}", f"{band}_{part}").values()
    return values + _of_band("non-DA", band, part) if composition == "mixed" else values


def atmospheres(
    bands: Sequence[str] = ("G", "BP", "RP"), atmosphere: str = "DA", helium: str = "pure"
) -> Atmospheres:
    """Model photometry for a "DA" (pure hydrogen) or "non-DA" (helium) atmosphere.

    A band may be a colour, such as "BP-RP". `helium` is "pure", or "mixed" for a trace of
    hydrogen, log H/He = -5.
    """
    atmosphere = look_up("atmosphere", atmosphere, {kind: kind for kind in ("DA", "non-DA")})
    is_mixed = look_up("helium", helium, {"pure": False, "mixed": True}) and atmosphere != "DA"
    composition = "mixed" if is_mixed else atmosphere
    colours = [COLOURS.get(name, [name]) for name in band_names(bands)]

    def channels(part: str) -> np.ndarray:
        each = [[_of_band(composition, band, part) for band in own] for own in colours]
        return np.stack([first - sum(second) for first, *second in each], axis=-1)

    surface = Surface.from_table(_tabulated(atmosphere) | {"nodes": channels("nodes")})
    is_magnitude = np.array([float(len(own) == 1) for own in colours])
    return Atmospheres(surface, channels("reddening"), is_magnitude)
