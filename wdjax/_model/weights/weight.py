"""What every weight on the total age provides."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from wdjax._inputs.companion import Companion
from wdjax._inputs.model import Model
from wdjax._inputs.star import Star

Members = Sequence[Star | Companion]
Ages = Float[np.ndarray, " age"]

REACH = 6.0  # a normal weight is cut at this many sigma
_LEAST_LIKELIHOOD = 1e-15  # of a tabulated weight, over its peak


class Weight:
    """A factor of the posterior that depends on the total age alone.

    A subclass defines `of` and `ln_at`, and is listed in `registry.WEIGHTS`. It runs on the host
    with NumPy. Compiled code reads the product of all weights from a table.

    Attributes:
        is_birth_rate: Whether this is a part of the prior, and so of its normalisation. Otherwise
            it is the likelihood of something that was measured.
        is_known_age: Whether it dates a system even when no white dwarf does.
        is_broad: Whether it allows every age, and has no feature narrower than about a tenth of
            the age. A single star's prior then takes it far more quickly.
        span: The ages in Gyr outside which the weight is zero.
        flags: Flags for the result of any fit that uses it.
    """

    is_birth_rate = False
    is_known_age = False
    is_broad = False
    span: tuple[float, float] = (0.0, math.inf)
    flags: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Model, members: Members) -> list["Weight"]:
        """Return the weights of this kind that apply to one star, or to one system.

        A birth rate belongs to the model, and is asked with no members.
        """
        raise NotImplementedError

    def ln_at(self, ages: Ages) -> Ages:
        """Return ln of the weight at these total ages, in Gyr."""
        raise NotImplementedError


class Flat(Weight):
    """Stands in for a measurement that says nothing of the age, with any flags that say why."""

    def __init__(self, *flags: str) -> None:
        self.flags = flags

    def ln_at(self, ages: Ages) -> Ages:
        return np.zeros_like(ages)


class Tabulated(Weight):
    """A likelihood that is given at some ages, and holds its last values beyond them."""

    is_known_age = True
    is_broad = True

    def __init__(self, ages: Ages, likelihood: Ages) -> None:
        self.ln_ages = np.log(ages)
        self.ln_values = np.log(np.maximum(likelihood / likelihood.max(), _LEAST_LIKELIHOOD))

    def ln_at(self, ages: Ages) -> Ages:
        return np.interp(np.log(ages), self.ln_ages, self.ln_values)
