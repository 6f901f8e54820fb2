"""The initial mass function."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from wdjax._model.data import ModelArrays

if TYPE_CHECKING:
    from wdjax._numerics.distribution import Bounded


def ln_imf(model: ModelArrays, ln_initial: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return ln of the stars born per unit ln mass, to a constant."""
    return (model.imf_slope + 1) * ln_initial


def imf(model: ModelArrays) -> "Bounded":
    """Return the same as a NumPyro distribution of the initial mass."""
    from wdjax._numerics.distribution import Bounded

    return Bounded(lambda mass: ln_imf(model, jnp.log(mass)) - jnp.log(mass), *model.initial_masses)
