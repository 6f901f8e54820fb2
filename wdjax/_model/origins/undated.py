"""The origins that leave a star with no clock but its cooling age, in which their prior is flat.

Where such a star's total age matters, that is any from its cooling age to max_age, with equal odds.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._model.data import ModelArrays
from wdjax._model.origins.origin import Integral, Origin, Remnant, Walled
from wdjax._model.weights.table import STAR_NODES, AgeTable
from wdjax._numerics.interpolation import Numeric


def ages_left(max_age: Numeric, cooling_age: Numeric) -> Array:
    """Return the width of the range of its total age, kept from zero."""
    return jnp.maximum(max_age - cooling_age, 0.02 * max_age)


class Undated(Origin):
    """A subclass defines `fraction`, `ln_mass_density` and `reported_as`."""

    is_dated = False

    def ln_mass_density(self, model: ModelArrays, mass: Array) -> Array:
        """Return the prior of the final mass, which is normalised over `masses`."""
        raise NotImplementedError

    def taking_share_from(self, earlier: Sequence[Origin]) -> list[Origin]:
        """Its share comes from the dated origins alone."""
        dated = 1 - sum(other.share for other in earlier if not other.is_dated)
        rest = np.maximum(1 - self.share / max(dated, self.share), 1e-100)
        reduced = [
            dataclasses.replace(other, share=other.share * rest) if other.is_dated else other
            for other in earlier
        ]
        return [*reduced, self]

    def ln_rate(self, model: ModelArrays, remnant: Remnant, life: Array) -> Walled:
        violation = jnp.maximum(-life, 0) + jnp.maximum(remnant.mass - self.masses(model)[1], 0)
        ln_density = self.ln_mass_density(model, remnant.mass)
        return Walled(jnp.broadcast_to(ln_density, violation.shape), violation)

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
