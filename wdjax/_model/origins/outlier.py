"""A star that does not belong to its system."""

import jax.numpy as jnp
from jax import Array

from wdjax._model.data import ModelArrays
from wdjax._model.origins.origin import Origin, Remnant, Walled
from wdjax._numerics.quadrature import Range

_LONGEST_COOLING = 200.0  # Gyr; beyond any track, and any system's age


class Outlier(Origin):
    """It is flat in mass and in cooling age, whatever the total age.

    It is no part of a `Model`. A cluster's fit adds it, so it is never integrated over ages.
    """

    option = "outlier_fraction"
    is_dated = False
    shares_age = False

    def life_range(self, model: ModelArrays) -> Range:
        return model.max_age - _LONGEST_COOLING, model.max_age

    def ln_rate(self, model: ModelArrays, remnant: Remnant, life: Array) -> Walled:
        lightest, heaviest = self.masses(model)
        ln_rate = -jnp.log((heaviest - lightest) * jnp.where(remnant.is_field, model.max_age, 1))
        no_violation = jnp.zeros_like(remnant.mass + life)
        return Walled(no_violation + ln_rate, no_violation)
