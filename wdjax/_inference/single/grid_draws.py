"""Evenly spread draws from the grids of one star's posterior."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wdjax._inference.single.grid import LATTICES, ln_prior_at_nodes, nuisance_nodes, over_parts
from wdjax._inference.single.pools import BLOCK_DRAWS, Blocks, Pool
from wdjax._inference.single.sample import Sample, as_one_chain, only_chain
from wdjax._model.bounds import ln_teff_range
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.derived import assess, derive
from wdjax._model.origins.choice import Choice, selected
from wdjax._model.origins.origin import Past
from wdjax._model.prior import Part, of_part, parts_of
from wdjax._model.priors.nuisance import Point, count_nuisances, point_at
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import (
    Block,
    Grid,
    PackedGrid,
    lattice,
    pick,
)
from wdjax._physics.tracks import State, held_back, state_at
from wdjax._runtime.batches import each_held
from wdjax._runtime.fusing import computed, fused, only_if
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import rows_in
from wdjax._schema.variables import OF_PROGENITOR, Draws

_NUISANCE_COARSENESS = 2


def spread(
    star: Observation,
    parts: Sequence[Part],
    index: Numeric,
    grid: Grid,
    quantiles: Float[Array, "3 draw"],
    key: Array,
) -> Point:
    """Return points of one part's posterior, at quantiles of the mass, Teff and the nuisances."""
    model = parts[0].model
    inside, centre = computed(grid.points_at(quantiles[0], quantiles[1]))
    count = quantiles.shape[1]
    dimensions = count_nuisances(model, star)
    normals = jnp.zeros((count, 0))
    if dimensions:
        shifts = LATTICES[2][0] * jax.random.uniform(key, (count, 1, dimensions))
        state = state_at(model.tracks, *centre)

        def drawn(part: Part) -> Array:
            nodes = nuisance_nodes(part, star, shifts)
            ln_weights = computed(ln_prior_at_nodes(part, star, state, nodes, _NUISANCE_COARSENESS))
            node = pick(jax.nn.softmax(ln_weights), quantiles[2])[0]
            return nodes.normals[jnp.arange(count), node]

        normals = of_part(parts, index, drawn)

    # A cell may straddle a wall. A draw that lands beyond it goes to the cell's centre.
    point = point_at(model, star, state_at(model.tracks, *inside), normals)

    def on_clock(part: Part, state: State) -> Point:
        return point._replace(state=held_back(state, part.lost_time))

    violation = of_part(
        parts, index, lambda part: part.ln_prior(on_clock(part, point.state)).violation
    )
    cold, hot = ln_teff_range(model, inside[0])
    is_allowed = (violation == 0) & (inside[1] >= cold) & (inside[1] <= hot)
    kept = computed(jax.tree.map(partial(jnp.where, is_allowed), inside, centre))
    return of_part(parts, index, partial(on_clock, state=state_at(model.tracks, *kept)))


class _Chosen(NamedTuple):
    """The part from which each draw comes."""

    present: Int[Array, " draw"]
    dated: Int[Array, " draw"]  # its progenitor's, which is given that the star has one

    @classmethod
    def by(
        cls, parts: Sequence[Part], grids: PackedGrid, unit: Float[Array, "2 draw"]
    ) -> "_Chosen":
        count = sum(part.is_dated for part in parts)
        dated_ends = jnp.cumsum(jax.nn.softmax(grids.ln_total[:count]))[:-1]
        dated = (unit[1, :, None] >= dated_ends).sum(axis=1)
        undated_ends = jnp.cumsum(jax.nn.softmax(grids.ln_total)[count:])
        undated = count + (unit[0, :, None] >= undated_ends).sum(axis=1)
        return cls(jnp.where(undated < len(parts), undated, dated), dated)

    def has(self, index: Numeric) -> Array:
        return ((self.present == index) | (self.dated == index)).any()


def _past_of(part: Part, point: Point, quantiles: Float[Array, "2 draw"]) -> Past:
    integral = part.at(point)
    past = computed(integral.draw(*quantiles))
    violation = integral.violation if part.table is None else part.ln_prior(point).violation
    return Past(*(jnp.where(violation > 0, jnp.nan, values) for values in past))


def _point_of(
    model: ModelArrays, star: Observation, points: Point, index: Int[Array, " draw"]
) -> Point:
    """Return each draw's point, from those of every part."""
    if len(points.normals) == 1:
        return rows_in(points, 0)
    state, normals = rows_in((points.state, points.normals), (index, jnp.arange(len(index))))
    return point_at(model, star, *computed((state, normals)))


def _sample_of(
    star: Observation,
    parts: Sequence[Part],
    points: Point,
    chosen: _Chosen,
    quantiles: Float[Array, "2 draw"],
    key: Array,
) -> Draws:
    """Return the draws, from points that have a first axis of the parts."""
    model = parts[0].model
    dated_point = _point_of(model, star, points, chosen.dated)
    pasts = [_past_of(parts[0], dated_point, quantiles)]
    for index, part in enumerate(parts[1:], 1):
        if part.is_dated:
            drawn = partial(_past_of, part, dated_point, quantiles)
            pasts.append(only_if(chosen.has(index), drawn, pasts[0]))
    past = selected(chosen.dated, pasts)
    dated = derive(model, star, dated_point, past)

    origin = Choice(tuple(part.origins[0] for part in parts), chosen.present)
    point = _point_of(model, star, points, chosen.present)
    draws = derive(model, star, point, past, origin)
    draws = draws._replace(**{name: getattr(dated, name) for name in OF_PROGENITOR})
    return assess(model, star, point.state, draws, key, origin.partner(point.state.mass))


@fused
def run_grid(
    model: ModelArrays,
    star: Observation,
    grids: PackedGrid,
    seed: Seed,
    block: Block | None = None,
    *,
    count: int,
) -> Sample:
    """Return evenly spread draws, or one block of them, as a chain of `count`."""
    lattice_key, block_key = jax.random.split(seed.key())
    unit = lattice(lattice_key, count, 7, block)
    block_key = block_key if block is None else jax.random.fold_in(block_key, block.place)
    shift_key, sightline_key = jax.random.split(block_key)
    parts = parts_of(model, star)

    def points_of(index: Numeric) -> Point:
        grid = rows_in(grids, index).unpacked()
        return spread(star, parts, index, grid, unit[np.array([0, 1, 3])], shift_key)

    chosen = _Chosen.by(parts, grids, unit[5:])
    points, _ = over_parts(len(parts), points_of, lambda _, index: chosen.has(index))
    draws = _sample_of(star, parts, points, chosen, unit[np.array([2, 4])], sightline_key)
    shares = zip(parts, jax.nn.softmax(grids.ln_total), strict=True)
    undated = {part.origins[0].reported_as: share for part, share in shares if not part.is_dated}
    return Sample(as_one_chain(draws), undated=undated or None)


def grid_pool(
    model: ModelArrays,
    stars: Observation,
    grids: PackedGrid,
    seeds: Seed,
    counts: Int[np.ndarray, " star"],
) -> Pool:
    """Return so many evenly spread draws of each star."""
    blocks = Blocks.for_counts(counts)
    arguments = *rows_in((stars, grids, seeds), blocks.stars), blocks.block
    return Pool(each_held(run_grid, model, *arguments, reduce=only_chain, count=BLOCK_DRAWS))
