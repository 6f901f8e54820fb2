"""The brighter star of an unresolved pair. Its partner shows in its magnitudes and in nothing else.

Maoz, Hallakoun & Badenes (2018) find that a tenth of white dwarfs are close pairs. The masses and
the least light are round numbers of our own.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from wdjax._inputs.model import Model
from wdjax._model.data import ModelArrays
from wdjax._model.origins.undated import Undated
from wdjax._model.partner import Partner
from wdjax._numerics.interpolation import Numeric

MEAN_MASS = 0.55  # Msun
MASS_SPREAD = 0.15


def ln_pair_masses(mass: Array, variance: Numeric, track_masses: Float[Array, "2"]) -> Array:
    """Return the prior of the mass on the tracks. An error of the mass may add to its variance."""
    heavier = ndtr((MEAN_MASS - track_masses) / MASS_SPREAD)
    on_tracks = (heavier[0] - heavier[1]) * jnp.sqrt(2 * jnp.pi * variance)
    return -0.5 * (mass - MEAN_MASS) ** 2 / variance - jnp.log(on_tracks)


class Unresolved(Undated):
    option = "unresolved_fraction"
    reported_as = "unresolved"
    partner = Partner(0.2, 0.753)  # the most is that of a twin

    @classmethod
    def fraction(cls, model: Model, arrays: ModelArrays) -> float:
        return model.unresolved_fraction

    def usual_masses(self, model: ModelArrays) -> tuple[Numeric, Numeric]:
        return MEAN_MASS - 2 * MASS_SPREAD, MEAN_MASS + 2 * MASS_SPREAD

    def ln_mass_density(self, model: ModelArrays, mass: Array) -> Array:
        return ln_pair_masses(mass, MASS_SPREAD**2, jnp.array(self.masses(model)))
