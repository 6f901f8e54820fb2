"""The least and the greatest age that a companion can have."""

import math

import numpy as np

from wdjax._inputs.companion import Companion
from wdjax._inputs.model import Model
from wdjax._inputs.repeated import distinct_values
from wdjax._model.weights.weight import Ages, Members, Weight


class AgeLimits(Weight):
    """A companion's `min_age` and `max_age`. All ages between them count alike."""

    is_known_age = True

    def __init__(self, youngest: float | None, oldest: float | None) -> None:
        self.span = (youngest or 0.0, oldest or math.inf)

    @classmethod
    def of(cls, model: Model, members: Members) -> list[Weight]:
        companions = [member for member in members if isinstance(member, Companion)]
        limits = distinct_values((member.min_age, member.max_age) for member in companions)
        return [cls(youngest, oldest) for youngest, oldest in limits if youngest or oldest]

    def ln_at(self, ages: Ages) -> Ages:
        return np.zeros_like(ages)
