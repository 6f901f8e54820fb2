"""A total age that was measured in another way."""

import numpy as np

from wdjax._inputs.measurement import Measurement
from wdjax._inputs.model import Model
from wdjax._inputs.repeated import distinct_values
from wdjax._model.likelihood import ln_peak, pull
from wdjax._model.weights.weight import REACH, Ages, Members, Weight


class KnownAge(Weight):
    """The `total_age` of a star or a companion, as a split normal."""

    is_known_age = True

    def __init__(self, age: Measurement) -> None:
        self.age = age
        self.span = (age.value - REACH * age.error_low, age.value + REACH * age.error_high)

    @classmethod
    def of(cls, model: Model, members: Members) -> list[Weight]:
        return [cls(age) for age in distinct_values(member.total_age for member in members)]

    def ln_at(self, ages: Ages) -> Ages:
        return ln_peak(self.age.error) - 0.5 * pull(ages, np.array(self.age)) ** 2
