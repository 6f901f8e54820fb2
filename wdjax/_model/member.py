"""The past of a star whose total age is given."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from wdjax._model.data import ModelArrays, Observation
from wdjax._model.origins.choice import selected
from wdjax._model.origins.origin import Past, Remnant
from wdjax._model.prior import parts_of
from wdjax._model.priors.nuisance import Point


def past_at_age(
    model: ModelArrays,
    star: Observation,
    index: Int[Array, "..."],
    remnant: Remnant,
    point: Point,
    total_age: Float[Array, "..."],
    quantiles: Float[Array, "2 ..."],
) -> Past:
    """Return its past under the origin that the index names.

    An origin that has no dated past borrows one, so that every draw has a progenitor: that of
    the first origin if it shares the age, and otherwise that of a star on its own.
    """
    life = total_age - point.cooling_age
    pasts: list[Past] = []
    for origin in model.origins:
        if origin.is_dated:
            pasts.append(origin.past_at(model, remnant, life, quantiles[0]))
        elif origin.shares_age:
            pasts.append(pasts[0])
        else:
            alone = parts_of(model, star)[0].at(point)
            past = alone.draw(*quantiles)
            pasts.append(Past(*(jnp.where(alone.violation > 0, jnp.nan, part) for part in past)))
    return selected(index, pasts)
