"""The star-formation history."""

import numpy as np

from wdjax._inputs.model import Model, sfh_range
from wdjax._inputs.user_tables import UserTable
from wdjax._model.weights.weight import Ages, Members, Weight

_DISC_AGE = 10.5  # Gyr; Cukanovaite et al. (2023)
# These two are round numbers of our own, which leave room for the thick disc and the halo.
_EARLY_RATE = 0.1
_ONSET = 0.3  # Gyr


def ln_birth_rate(model: Model, ages: Ages) -> Ages:
    """Return ln of the rate at which stars were born so many Gyr ago, to a constant."""
    if isinstance(model.sfh, UserTable):
        rate = model.sfh["rate"] / model.sfh["rate"].max()
        return np.log(np.maximum(np.interp(ages, model.sfh["age"], rate), 1e-12))
    if model.sfh == "disc":
        has_begun = (1 + np.tanh((_DISC_AGE - ages) / (2 * _ONSET))) / 2
        return np.log(_EARLY_RATE + (1 - _EARLY_RATE) * has_begun)
    shape, *parameters = model.sfh
    if shape == "exponential":
        (timescale,) = parameters
        age_of_peak = model.max_age if timescale > 0 else 0
        return (ages - age_of_peak) / timescale
    if shape == "gaussian":
        mean, sigma = parameters
        return -0.5 * ((ages - mean) / sigma) ** 2
    return np.zeros_like(ages)


class StarFormation(Weight):
    """The model's `sfh`, which ends at `max_age`."""

    is_birth_rate = True

    def __init__(self, model: Model) -> None:
        self.model = model
        self.span = sfh_range(model)

    @classmethod
    def of(cls, model: Model, members: Members) -> list[Weight]:
        return [cls(model)]

    def ln_at(self, ages: Ages) -> Ages:
        return ln_birth_rate(self.model, ages)
