"""A star that does not belong to its system, or that no other origin can explain."""

import jax
import jax.numpy as jnp
from jax import Array

from wdjax._model.data import ModelArrays
from wdjax._model.origins.origin import Effort, Integral, Origin, Remnant, Walled
from wdjax._model.weights.table import STAR_NODES, AgeTable
from wdjax._numerics.interpolation import Numeric


class Outlier(Origin):
    """It is flat in mass and in cooling age, whatever the total age.

    It is no part of a `Model`. A cluster's fit adds it, and so does a comparison of atmospheres.
    """

    option = "outlier_fraction"
    is_dated = False
    shares_age = False

    def ln_rate(self, model: ModelArrays, remnant: Remnant, life: Array) -> Walled:
        lightest, heaviest = self.masses(model)
        ln_rate = -jnp.log((heaviest - lightest) * jnp.where(remnant.is_field, model.max_age, 1))
        no_violation = jnp.zeros_like(remnant.mass + life)
        return Walled(no_violation + ln_rate, no_violation)

    def prepared(self, model: ModelArrays, weight: AgeTable) -> Numeric:
        """Return ln of the weight's integral over all ages."""
        if weight.ln_values is None:
            return jnp.log(weight.high)
        widths = jnp.gradient(weight.ages(STAR_NODES))
        return jax.nn.logsumexp(weight.ln_values, b=widths)  # type: ignore[arg-type]

    def integrate(
        self,
        model: ModelArrays,
        remnant: Remnant,
        cooling_age: Array,
        weight: Array,
        effort: Effort,
    ) -> Integral:
        rate = self.ln_rate(model, remnant, cooling_age)
        no_life = jnp.full_like(rate.ln, jnp.nan)
        return Integral(
            rate.ln + weight,
            rate.violation,
            lambda first, _: self.past_at(model, remnant, no_life, first),
        )
