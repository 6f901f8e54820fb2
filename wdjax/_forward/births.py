"""Draws of stars from a model's prior. They follow from its origins, whichever those are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from wdjax._forward.placing import ByStar
from wdjax._inputs.model import Model
from wdjax._model.arrays import model_arrays, origins_in, prior_arrays, progenitor_of
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.lives import blurred
from wdjax._model.origins.choice import selected
from wdjax._model.origins.origin import LIFE_BINS, Past, Remnant, life_edges
from wdjax._model.volume import ln_all_births, origin_factor, remnants_of
from wdjax._model.weights.table import MODEL_NODES
from wdjax._numerics.interpolation import Numeric
from wdjax._runtime.batches import call, elementwise

_ROWS = 1024  # of mass, across the range of each origin
_MASSES_PER_ROW = 2


class Rates(NamedTuple):
    """Each origin's remnants per birth, where its cooling weight is greatest."""

    counts: Float[Numeric, "bin origin row"]  # by bin of life
    masses: Float[Numeric, "origin 2"]  # the ends of the rows
    greatest_weights: Float[Numeric, " origin"]


class Born(NamedTuple):
    """Stars by system and member. An origin with no progenitor has NaN for that."""

    origin: Int[np.ndarray, "system member"]
    mass: Float[np.ndarray, "system member"]
    cooling_age: Float[np.ndarray, "system member"]
    total_age: Float[np.ndarray, "system member"]
    past: Past
    is_kept: Bool[np.ndarray, "system member"]


def _rates(model: ModelArrays, star: Observation, is_field: Numeric) -> Rates:
    ln_per_birth = remnants_of(model, star).ln_volume(model) - ln_all_births(model)
    ages = jnp.linspace(0, model.max_age, 64)[:, None, None]
    steps = (np.arange(_ROWS * _MASSES_PER_ROW) + 0.5).reshape(_ROWS, -1) / _MASSES_PER_ROW
    by_origin = []
    for origin in model.origins:
        lightest, heaviest = origin.reach(model)
        width = (heaviest - lightest) / _ROWS
        rows = Remnant(lightest + width * steps, star.feh, is_field)
        weight = jnp.max(jnp.asarray(origin.cooling_weight(model, rows, ages)))
        counts = origin.count_lives(blurred(model, width), rows, life_edges(model.max_age))
        counts *= origin.share_at(rows.mass[:, :1])
        counts *= width * weight * origin_factor(origin, ln_per_birth, is_field)
        by_origin.append((counts.T, jnp.stack([lightest, heaviest]), weight))
    counts, masses, weights = zip(*by_origin, strict=True)
    return Rates(jnp.stack(counts, axis=1), jnp.stack(masses), jnp.stack(weights))


def _pasts(
    model: ModelArrays,
    index: Int[Array, " star"],
    mass: ByStar,
    life: ByStar,
    cooling_age: ByStar,
    feh: ByStar,
    quantile: ByStar,
    *,
    is_field: bool,
) -> tuple[Past, ByStar]:
    """Return each star's past, and its cooling weight, which is zero if it is not allowed."""
    remnant = Remnant(mass, feh, is_field)
    by_origin = []
    for origin in model.origins:
        is_allowed = origin.ln_rate(model, remnant, life).violation <= 0
        weight = is_allowed * origin.cooling_weight(model, remnant, cooling_age)
        by_origin.append((origin.past_at(model, remnant, life, quantile), 1.0 * weight))
    return selected(index, by_origin)


def _inverse(running: Float[np.ndarray, " edge"], levels: np.ndarray) -> np.ndarray:
    """Return the fractional index at which a running sum reaches each level."""
    index = np.searchsorted(running, levels, side="right").clip(1, len(running) - 1) - 1
    return index + ((levels - running[index]) / np.diff(running)[index].clip(1e-300)).clip(
        0, 1 - 1e-9
    )


class Births:
    """Draws the systems of one model.

    Args:
        model: Gives the origins and the birth rate.
        members: The number of white dwarfs in each system.
        is_field: False for the members of a cluster, which are flat in cooling age.
        total_age: The age of every system; None draws it.
    """

    def __init__(self, model: Model, members: int, is_field: bool, total_age: float | None) -> None:
        self.model = model
        self.members = members
        self.is_field = is_field
        self.total_age = total_age
        self.tables = model_arrays(model, "DA")
        self.rates = call(_rates, self.tables, progenitor_of(model, None), np.array(is_field))
        self.edges = life_edges(model.max_age)

        origins = origins_in(model)
        self.is_dated = np.array([origin.is_dated for origin in origins])
        # A star on its own takes an undated origin apart from the births, by its share.
        self.is_apart = ~self.is_dated & (members == 1 and total_age is None)
        self.shares_apart = np.array([np.mean(origin.share) for origin in origins]) * self.is_apart
        counts = self.rates.counts * ~self.is_apart[:, None]
        self.running = np.r_[0, counts.cumsum()]
        self.by_life = self.running[:: counts[0].size]
        if total_age is not None and not np.interp(total_age, self.edges, self.by_life) > 0:
            raise ValueError(
                f"No star of this model has died by {total_age:g} Gyr; give a later age."
            )

    def _total_ages(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, " system"]:
        if self.total_age is not None:
            return np.full(count, self.total_age)
        births = prior_arrays(self.model).births
        ages = births.ages(MODEL_NODES)
        rates = (
            np.exp(births.on_host(ages)) * np.interp(ages, self.edges, self.by_life) ** self.members
        )
        running = np.r_[0, np.cumsum((rates[1:] + rates[:-1]) * np.diff(ages))]
        return np.interp(rng.random(count) * running[-1], running, ages)

    def _remnants(
        self, ages: ByStar, rng: np.random.Generator
    ) -> tuple[np.ndarray, ByStar, ByStar]:
        """Return an origin, a fractional row of mass, and a life below each of these ages."""
        levels = rng.random(len(ages)) * np.interp(ages, self.edges, self.by_life)
        position = _inverse(self.by_life, levels)
        life = np.interp(position, np.arange(LIFE_BINS + 1), self.edges)
        below, above = (self.by_life[position.astype(int) + k] for k in (0, 1))
        cell = _inverse(self.running, below + rng.random(len(ages)) * (above - below))
        origin, row = np.divmod(cell % self.rates.counts[0].size, _ROWS)
        return origin.astype(int), row, life

    def draw(self, count: int, rng: np.random.Generator) -> Born:
        """Return so many candidate systems. Those whose members are all kept follow the prior."""
        ages = self._total_ages(count, rng).repeat(self.members)
        origin, row, life = self._remnants(ages, rng)
        lightest, heaviest = self.rates.masses[origin].T
        mass = lightest + (heaviest - lightest) * row / _ROWS
        cooling_age = ages - life
        fehs = np.full(len(ages), self.model.feh)
        columns = origin, mass, life, cooling_age, fehs, rng.random(len(ages))
        past, weight = elementwise(_pasts, self.tables, *columns, is_field=self.is_field)
        is_kept = rng.random(len(ages)) * self.rates.greatest_weights[origin] < weight

        apart = np.searchsorted(self.shares_apart.cumsum(), rng.random(len(ages)))
        for index in np.flatnonzero(self.is_apart):
            stars = np.flatnonzero(apart == index)
            running = np.r_[0, self.rates.counts[-1, index].cumsum()]
            rows = _inverse(running, rng.random(len(stars)) * running[-1])
            origin[stars] = index
            mass[stars] = np.interp(rows, [0, _ROWS], self.rates.masses[index])
            cooling_age[stars] = rng.uniform(0, self.model.max_age, len(stars))
            ages[stars] = np.nan
        past = jax.tree.map(lambda values: np.where(self.is_dated[origin], values, np.nan), past)

        def by_member(values: np.ndarray) -> np.ndarray:
            return values.reshape(count, self.members)

        return jax.tree.map(by_member, Born(origin, mass, cooling_age, ages, past, is_kept))
