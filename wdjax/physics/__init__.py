"""Stellar physics as differentiable JAX functions, for use in your own models.

Ages are in Gyr, masses in Msun, temperatures in K and log g in cgs. Every object is an immutable
pytree, every function broadcasts, and a point outside a table gives NaN.
"""

from wdjax.physics._atmospheres import Atmospheres, atmospheres
from wdjax.physics._correction import correction_3d
from wdjax.physics._ifmr import IFMR, ifmr
from wdjax.physics._lifetimes import Lifetimes, lifetimes
from wdjax.physics._tracks import CoolingTracks, cooling_tracks

__all__ = [
    "IFMR",
    "Atmospheres",
    "CoolingTracks",
    "Lifetimes",
    "atmospheres",
    "cooling_tracks",
    "correction_3d",
    "ifmr",
    "lifetimes",
]
