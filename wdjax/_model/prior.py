"""One star's prior over (final mass, ln Teff), with its total age integrated out.

The prior is a sum of parts, which lie apart in mass or Teff, so that each has a grid of its own.
The dated origins that cool and look alike make one part, and each undated origin makes another.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from wdjax._model.data import ModelArrays, Observation, PriorTable
from wdjax._model.mean_weight import MeanWeight
from wdjax._model.origins.choice import selected
from wdjax._model.origins.origin import Integral, Origin, Past, Remnant, Walled
from wdjax._model.prior_table import look_up_over_scales, look_up_prior
from wdjax._model.priors.nuisance import Point
from wdjax._model.weights.table import AgeTable, AgeWeight, BroadTable, Product, flat
from wdjax._numerics.density import WALL_DEPTH
from wdjax._numerics.interpolation import Numeric, clamp
from wdjax._numerics.quadrature import Range, pick
from wdjax._physics.tracks import State
from wdjax._runtime.fusing import computed

Value = TypeVar("Value")

MOST_UNDATED = 0.95  # above this probability of an undated origin, no progenitor is reported


def masses_of(model: ModelArrays, origins: Sequence[Origin]) -> Range:
    """Return the range of final masses that any of these origins can give."""
    ends = jnp.array([origin.reach(model) for origin in origins])
    return ends[:, 0].min(), ends[:, 1].max()


class Part:
    """The sum of some origins, under one weight on the age.

    Args:
        model: The model's arrays.
        origins: The origins to sum.
        weight: The weight on their total age.
        ln_factor: Added to the ln prior.
        table: The sum as a table, to read in place of the integrals.
        broad_weight: A star's own factor in the weight, which that table lacks.
    """

    def __init__(
        self,
        model: ModelArrays,
        origins: Sequence[Origin],
        weight: AgeWeight,
        ln_factor: Numeric = 0.0,
        table: PriorTable | None = None,
        broad_weight: AgeTable | None = None,
    ) -> None:
        self.model = model
        self.origins = origins
        if table is None or broad_weight is not None:
            self.weights = [origin.prepared(model, weight) for origin in origins]
        else:
            self.weights = table.weights
        self.ln_factor = ln_factor
        self.table = table
        self._mean_weights = {}  # by whether each is averaged over the cooling scale
        if table is not None and broad_weight is not None:
            for over_scales in {False, table.over_scales is not None}:
                self._mean_weights[over_scales] = MeanWeight.of(
                    model, table.masses, table.lives, broad_weight, over_scales
                )
        self.is_smooth = weight.is_smooth
        self.is_dated = origins[0].is_dated
        self.partner = origins[0].partner
        self.lost_time = origins[0].lost_time

    @property
    def masses(self) -> Range:
        return masses_of(self.model, self.origins)

    def _integrals(self, remnant: Remnant, cooling_age: Array, coarseness: int) -> list[Integral]:
        """Return each origin's integral, with its share and with the violation of the nearest."""
        integrals = [
            origin.integrate(self.model, remnant, cooling_age, weight, coarseness)
            for origin, weight in zip(self.origins, self.weights, strict=True)
        ]
        least = jnp.stack([integral.violation for integral in integrals]).min(axis=0)
        shared = []
        for origin, (ln_total, violation, draw) in zip(self.origins, integrals, strict=True):
            # Where only some of them are beyond their walls, those must not count.
            ln_total += jnp.log(origin.share_at(remnant.mass)) - WALL_DEPTH * (violation > least)
            shared.append(Integral(ln_total, least, draw))
        return shared

    def integrate(self, remnant: Remnant, cooling_age: Array, coarseness: int = 1) -> Integral:
        """Return the prior per unit mass and cooling age, and the means to draw a past."""
        integrals = self._integrals(remnant, cooling_age, coarseness)
        if len(integrals) == 1:
            return integrals[0]._replace(ln=integrals[0].ln + self.ln_factor)
        ln_each = computed(jnp.stack([integral.ln for integral in integrals], axis=-1))

        def draw(first: Array, second: Array) -> Past:
            origin, rest = pick(jax.nn.softmax(ln_each), second)
            origin, rest = computed((origin, clamp(rest, 1e-12, 1)))
            return selected(
                origin, computed([integral.draw(first, rest) for integral in integrals])
            )

        ln_total = jax.nn.logsumexp(ln_each, axis=-1) + self.ln_factor
        return Integral(ln_total, integrals[0].violation, draw)

    def at(self, point: Point, coarseness: int = 1) -> Integral:
        """Return `integrate` at a point whose age holds any stall, per unit mass and ln Teff."""
        integral = self.integrate(
            Remnant(point.state.mass, point.feh), point.cooling_age, coarseness
        )
        return integral._replace(ln=integral.ln + point.ln_timescale)

    def ln_prior(self, point: Point, coarseness: int = 1) -> Walled:
        """Return the prior per unit mass and ln Teff, from the table if there is one."""
        if self.table is None:
            ln_prior, violation, _ = self.at(point, coarseness)
            return Walled(ln_prior, violation)
        oldest = self.model.births.high
        ln_prior, violation = look_up_prior(self.table, oldest, point.state.mass, point.cooling_age)
        if self._mean_weights:
            ln_prior += self._mean_weights[False].ln_at(point.state.mass, point.cooling_age)
        return Walled(ln_prior + point.ln_timescale, violation)

    def ln_prior_over_scales(self, state: State) -> Walled:
        """Return the same for any cooling scale, from a table that has that average."""
        assert self.table is not None
        ln_prior, violation = look_up_over_scales(self.model, self.table, state.mass, state.age)
        if self._mean_weights:
            ln_prior += self._mean_weights[True].ln_at(state.mass, state.age)
        return Walled(ln_prior + state.ln_timescale, violation)


def age_weight_of(model: ModelArrays, star: Observation, is_dated: bool) -> AgeWeight:
    """Return the weight on a single star's total age. The birth rate applies to dated origins."""
    if not is_dated:
        return flat(model.max_age) if star.age_weight is None else star.age_weight
    return model.births if star.age_weight is None else Product(model.births, star.age_weight)


def alike(origins: Sequence[Origin], sees_partners: bool = True) -> list[list[Origin]]:
    """Return each run of origins whose stars cool alike, and look alike."""
    runs = groupby(origins, lambda origin: (origin.lost_time, sees_partners and origin.partner))
    return [list(run) for _, run in runs]


def origins_by_part(origins: Sequence[Origin]) -> list[list[Origin]]:
    """Return the origins of each part, with the dated parts first."""
    dated = alike([origin for origin in origins if origin.is_dated])
    return dated + [[origin] for origin in origins if not origin.is_dated]


def part_numbers(origins: Sequence[Origin]) -> list[int]:
    """Return the part to which each origin belongs."""
    numbers = {id(one): k for k, part in enumerate(origins_by_part(origins)) for one in part}
    return [numbers[id(origin)] for origin in origins]


def can_use_tables(star: Observation) -> bool:
    """Return whether any weight on the star's age is one that the prior's tables can take."""
    return star.age_weight is None or isinstance(star.age_weight, BroadTable)


def parts_of(model: ModelArrays, star: Observation) -> list[Part]:
    """Return the parts. An undated one is scaled so that it has its share of the whole prior."""
    parts = []
    tables = iter(model.prior_tables or () if can_use_tables(star) else ())
    for origins in origins_by_part(model.origins):
        weight = age_weight_of(model, star, origins[0].is_dated)
        if origins[0].is_dated:
            table = next(tables, None)
            parts.append(Part(model, origins, weight, table=table, broad_weight=star.age_weight))
        else:
            parts.append(Part(model, origins, weight, star.ln_volume - jnp.log(model.max_age)))
    return parts


def of_part(parts: Sequence[Part], index: Numeric, function: Callable[[Part], Value]) -> Value:
    """Apply a function to the part that a traced index names.

    The code around this call is then compiled once, however many parts there are.
    """
    if len(parts) == 1:
        return function(parts[0])
    return jax.lax.switch(index, [lambda part=part: function(part) for part in parts])
