"""A star that a companion stripped: flat in mass below the IFMR, and flat in cooling age.

Where its total age matters, that is any from its cooling age to max_age, with equal odds.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._inputs.model import Model
from wdjax._model.data import ModelArrays
from wdjax._model.origins.origin import Integral, Origin, Remnant, Walled
from wdjax._model.weights.table import STAR_NODES, AgeTable
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import Range
from wdjax._physics.tracks import track_masses

_NARROWEST = 1e-3  # Msun


def ages_left(max_age: Numeric, cooling_age: Numeric) -> Array:
    """Return the width of the range of its total age, kept from zero."""
    return jnp.maximum(max_age - cooling_age, 0.02 * max_age)


class Stripped(Origin):
    option = "low_mass_fraction"
    is_dated = False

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

    def ln_rate(self, model: ModelArrays, remnant: Remnant, life: Array) -> Walled:
        lightest, heaviest = self.masses(model)
        violation = jnp.maximum(-life, 0) + jnp.maximum(remnant.mass - heaviest, 0)
        return Walled(jnp.full_like(violation, -jnp.log(heaviest - lightest)), violation)

    def cooling_weight(self, model: ModelArrays, remnant: Remnant, cooling_age: Array) -> Array:
        return jnp.where(remnant.is_field, 1 / ages_left(model.max_age, cooling_age), 1)

    def prepared(self, model: ModelArrays, weight: AgeTable) -> AgeTable:
        """Return the weight's integral over all greater ages."""
        if weight.ln_values is None:
            return weight
        peak = weight.ln_values.max()
        values = jnp.exp(weight.ln_values - peak)
        steps = (values[1:] + values[:-1]) / 2 * jnp.diff(weight.ages(STAR_NODES))
        above = jnp.cumsum(steps[::-1])[::-1]
        return weight._replace(ln_values=peak + jnp.log(jnp.append(above, above[-1] / 4) + 1e-100))

    def integrate(
        self,
        model: ModelArrays,
        remnant: Remnant,
        cooling_age: Array,
        weight: AgeTable,
        coarseness: int,
    ) -> Integral:
        rate = self.ln_rate(model, remnant, weight.high - cooling_age)
        ln_total = rate.ln
        if not weight.is_plain:
            ln_total += weight.ln_at(cooling_age)
            ln_total += jnp.log(self.cooling_weight(model, remnant, cooling_age))
        no_life = jnp.full_like(ln_total, jnp.nan)
        return Integral(
            ln_total, rate.violation, lambda first, _: self.past_at(model, remnant, no_life, first)
        )
