"""A massive star whose cooling stalls while its neon distils, whether or not it merged.

The temperature and the length of the stall are read from two tracks of Bédard, Blouin & Cheng
(2024). Its width is that of the fast stars of Cheng, Cummings & Ménard (2019).
"""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from wdjax._inputs.model import Model, has_oxygen_neon_core
from wdjax._model.data import ModelArrays
from wdjax._model.origins.alone import Alone
from wdjax._model.origins.free_ifmr import FreeIfmr
from wdjax._model.origins.merger import Merger
from wdjax._model.origins.origin import SHARE_MASSES, Origin
from wdjax._numerics.interpolation import Numeric

_ONSET = (0.98, 1.02)  # Msun, over which the share eases in
_MASSES = (1.0, 1.2)  # Msun, of the two tracks
_TEFFS = (10300.0, 17000.0)  # K
_DURATIONS = (8.0, 5.7)  # Gyr
_WIDTH = 0.06  # in ln Teff


class Stalled(Origin):
    """Each built-in dated origin gets a twin that has the same past, and stalls."""

    option = "stalled_fraction"
    least_mass = _ONSET[0]

    @staticmethod
    def lost_time(mass: Array, ln_teff: Array) -> Array:
        way = (mass - _MASSES[0]) / (_MASSES[1] - _MASSES[0])
        ln_stall_teff = math.log(_TEFFS[0]) + way * math.log(_TEFFS[1] / _TEFFS[0])
        duration = _DURATIONS[0] + jnp.clip(way, 0, 1) * (_DURATIONS[1] - _DURATIONS[0])
        return duration * ndtr((ln_stall_teff - ln_teff) / _WIDTH)

    @classmethod
    def fraction(cls, model: Model, arrays: ModelArrays) -> Numeric:
        heaviest_track = np.asarray(arrays.tracks.surface.rows)[-1]
        has_room = min(heaviest_track, arrays.final_masses[1]) > cls.least_mass + 0.01
        can_stall = has_room and not has_oxygen_neon_core(model)
        return np.interp(SHARE_MASSES, _ONSET, (0, model.stalled_fraction * can_stall))

    @classmethod
    def added_to(cls, earlier: Sequence[Origin], model: Model, arrays: ModelArrays) -> list:
        fraction = cls.fraction(model, arrays)
        origins = []
        for origin in earlier:
            if fraction.any() and (twin := _TWINS.get(type(origin))):
                origins.append(dataclasses.replace(origin, share=origin.share * (1 - fraction)))
                origins.append(twin(**vars(origin) | {"share": origin.share * fraction}))
            else:
                origins.append(origin)
        return origins


class StalledAlone(Stalled, Alone):
    pass


class StalledFreeIfmr(Stalled, FreeIfmr):
    pass


class StalledMerger(Stalled, Merger):
    pass


_TWINS: dict[type, type[Origin]] = {
    Alone: StalledAlone,
    FreeIfmr: StalledFreeIfmr,
    Merger: StalledMerger,
}
