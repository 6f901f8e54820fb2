"""Stellar physics as differentiable JAX functions, for use in your own models.

Ages are in Gyr, masses in Msun, temperatures in K and log g in cgs. An astropy Quantity or column
is converted to these units. Every object is an immutable pytree, every function broadcasts, and a
point that is masked or outside a table gives NaN.
"""

from wdjax._physics.atmospheres import Atmospheres, atmospheres
from wdjax._physics.correction import correction_3d
from wdjax._physics.ifmr import IFMR, ifmr
from wdjax._physics.isochrones import Isochrones, isochrones
from wdjax._physics.lifetimes import Lifetimes, lifetimes
from wdjax._physics.tracks import CoolingTracks, cooling_tracks

__all__ = [
    "IFMR",
    "Atmospheres",
    "CoolingTracks",
    "Isochrones",
    "Lifetimes",
    "atmospheres",
    "cooling_tracks",
    "correction_3d",
    "ifmr",
    "isochrones",
    "lifetimes",
]
