"""A star's prior at a given total age, origin by origin."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wdjax._model.data import ModelArrays, Observation
from wdjax._model.origins.origin import Origin, Past, Remnant, Walled
from wdjax._model.prior import dated_part, selected
from wdjax._model.priors.nuisance import Point
from wdjax._model.volume import origin_factor
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.loops import where_wanted


class Member(NamedTuple):
    """A white dwarf in a system of a given age."""

    model: ModelArrays
    star: Observation
    total_age: Array
    is_field: Numeric
    ln_per_birth: Numeric  # the dated origins' remnants, on average over all births

    def factor(
        self, origin: Origin, remnant: Remnant, cooling_age: Array, cooling_scale: Array
    ) -> Numeric:
        """Return what turns an origin's rate into a prior per unit cooling age of the tracks."""
        factor = origin.cooling_weight(self.model, remnant, cooling_age)
        factor *= origin_factor(origin, self.ln_per_birth, self.is_field)
        # A cluster's prior is flat in the tracks' cooling age, which is what brightness selects.
        # Flat in the true one, every member would add to the odds of a larger `cooling_scale`.
        return factor * jnp.where(self.is_field, cooling_scale, 1)

    def ln_prior(self, index: int, point: Point) -> Walled:
        """Return the prior of the origin with this index, per unit mass and ln Teff."""
        origin = self.model.origins[index]
        remnant = Remnant(point.state.mass, point.feh, self.is_field)
        rate = origin.ln_rate(self.model, remnant, self.total_age - point.cooling_age)
        factor = origin.share * self.factor(origin, remnant, point.cooling_age, point.cooling_scale)
        return rate._replace(ln=rate.ln + jnp.log(factor) + point.state.ln_timescale)

    def _past_of_few(
        self, origin: Origin, is_wanted: Array, remnant: Remnant, life: Array, quantile: Array
    ) -> Past:
        """Return `origin.past_at` for the wanted draws, which for a later origin are few."""

        def block(_: Array, mass: Array, feh: Array, life: Array, quantile: Array) -> Past:
            return origin.past_at(self.model, Remnant(mass, feh, self.is_field), life, quantile)

        by_draw = jnp.broadcast_arrays(remnant.mass, remnant.feh, life, quantile)
        past = where_wanted(block, is_wanted.ravel(), *(part.ravel() for part in by_draw))
        return Past(*(part.reshape(is_wanted.shape) for part in past))

    def past(
        self, index: Array, point: Point, first: Array, second: Array, *, is_sparing: bool = False
    ) -> Past:
        """Return its past under the origin that the index names, from two quantiles.

        An origin that has no dated past borrows one, so that every draw has a progenitor: that of
        the first origin if it shares the age, and otherwise that of a star on its own.
        `is_sparing` works a later origin out only where it is named. That has no gradient.
        """
        remnant = Remnant(point.state.mass, point.feh, self.is_field)
        life = self.total_age - point.cooling_age
        pasts: list[Past] = []
        for origin in self.model.origins:
            if origin.is_dated and is_sparing and pasts:
                is_named = index == len(pasts)
                pasts.append(self._past_of_few(origin, is_named, remnant, life, first))
            elif origin.is_dated:
                pasts.append(origin.past_at(self.model, remnant, life, first))
            elif origin.shares_age:
                pasts.append(pasts[0])
            else:
                alone = dated_part(self.model, self.star).at(point)
                past = alone.draw(first, second)
                pasts.append(
                    Past(*(jnp.where(alone.violation > 0, jnp.nan, part) for part in past))
                )
        return selected(index, pasts)
