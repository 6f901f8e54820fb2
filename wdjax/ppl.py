"""White dwarfs as a part of your own NumPyro model."""

from wdjax._ppl.age_curves import AgeCurves
from wdjax._ppl.block import WhiteDwarfs

__all__ = ["AgeCurves", "WhiteDwarfs"]
