"""A star that a companion stripped, which is flat in mass below the IFMR."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._inputs.model import Model
from wdjax._model.data import ModelArrays
from wdjax._model.origins.undated import Undated
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import Range
from wdjax._physics.tracks import track_masses

_NARROWEST = 1e-3  # Msun


class Stripped(Undated):
    option = "low_mass_fraction"
    reported_as = "low_mass"

    @classmethod
    def fraction(cls, model: Model, arrays: ModelArrays) -> float:
        lightest_track = np.asarray(arrays.tracks.surface.rows)[0]
        has_room = lightest_track < arrays.final_masses[0] - _NARROWEST
        return model.low_mass_fraction * has_room

    def masses(self, model: ModelArrays) -> Range:
        lightest, heaviest = track_masses(model.tracks)
        return lightest, jnp.minimum(model.final_masses[0], heaviest)

    def usual_masses(self, model: ModelArrays) -> tuple[Numeric, Numeric]:
        return 0.0, model.final_masses[0]

    def ln_mass_density(self, model: ModelArrays, mass: Array) -> Array:
        lightest, heaviest = self.masses(model)
        return -jnp.log(heaviest - lightest)
