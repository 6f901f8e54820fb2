"""What is known of a system's age before its white dwarfs are fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wdjax._inputs.model import Model
from wdjax._model.arrays import prior_arrays
from wdjax._model.weights.table import MODEL_NODES, AgeTable, ln_mean_weight, tabulate
from wdjax._model.weights.weight import Weight
from wdjax._numerics.proposal import shares_of


class AgePrior(NamedTuple):
    births: AgeTable
    weights: Sequence[Weight]  # of all that was measured
    table: AgeTable  # the product of the births and those

    @classmethod
    def of(cls, model: Model, weights: Sequence[Weight]) -> "AgePrior":
        """Return the prior, or raise an `UnfitError` if the weights allow no age in common."""
        births = prior_arrays(model).births
        return cls(births, weights, tabulate(weights, births, MODEL_NODES))

    @property
    def has_known_age(self) -> bool:
        return any(weight.is_known_age for weight in self.weights)

    def ln_independent(self) -> float:
        """Return the weights' probability if each belonged to a star of an unrelated age."""
        return sum(ln_mean_weight(weight, self.births) for weight in self.weights)

    def ages_and_shares(self) -> tuple[Float[np.ndarray, " age"], Float[np.ndarray, " age"]]:
        """Return the ages of its table, and the probability that each one stands for."""
        ages = self.table.ages(MODEL_NODES)
        return ages, shares_of(self.table.ln_values + np.log(np.gradient(ages) + 1e-300))
