"""A star of any final mass, whatever its initial mass. With a known age it measures the IFMR."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from wdjax._inputs.model import FREE_IFMR, Model
from wdjax._model.data import ModelArrays
from wdjax._model.origins.evolved import Evolved
from wdjax._model.origins.origin import Origin, Remnant
from wdjax._model.terms import ProgenitorTerms


class FreeIfmr(Evolved):
    """It takes the place of `Alone`. Its progenitors keep the IMF."""

    option = 'ifmr="free"'
    needs_known_age = True

    @classmethod
    def added_to(cls, earlier: Sequence[Origin], model: Model, arrays: ModelArrays) -> list:
        return [cls(1.0)] if model.ifmr == FREE_IFMR else list(earlier)

    def terms(self, model: ModelArrays, remnant: Remnant, ln_initial: Array) -> ProgenitorTerms:
        lightest, heaviest = self.masses(model)
        usual = super().terms(model, remnant, ln_initial)
        return usual._replace(
            ln_final_mass=jnp.full_like(usual.ln_final_mass, -jnp.log(heaviest - lightest))
        )
