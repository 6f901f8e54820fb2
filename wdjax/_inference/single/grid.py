"""The grid engine: quadrature of one star's posterior, and evenly spread draws from it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wdjax._inference.grids import first_guess, grid_around, with_partner
from wdjax._inference.single.pools import BLOCK_DRAWS, Blocks, Pool
from wdjax._model.bounds import ln_teff_range
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.derived import assess, derive
from wdjax._model.likelihood import Comparison
from wdjax._model.origins.choice import Choice, selected
from wdjax._model.origins.origin import Past
from wdjax._model.prior import Part, of_part, parts_of
from wdjax._model.priors.nuisance import Point, count_nuisances, point_at
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import (
    Block,
    Grid,
    PackedGrid,
    Range,
    is_empty,
    lattice,
    pick,
    walled,
)
from wdjax._numerics.sampler import SamplerStats
from wdjax._physics.tracks import State, held_back, state_at
from wdjax._runtime.batches import each_held
from wdjax._runtime.fusing import computed, fused, only_if
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import rows_in
from wdjax._schema.variables import OF_PROGENITOR, Draws

Value = TypeVar("Value")

# The first part explains a star well if its evidence is within so many e-folds of the
# likelihood's integral. Then no origin matters whose masses lie outside the likelihood's grid.
_WELL_EXPLAINED = 9.0
_NEGLIGIBLE = 8.0  # e-folds below the first part; so little would win no draw
_NUISANCE_REACH = 4.0  # sigma
LATTICES = {0: (1, 0), 1: (16, 0), 2: (55, 34)}  # by dimensions: the nodes, and their stride
_NODES_IF_SMOOTH = 8
_SEARCH_COARSENESS = 6
_NUISANCE_COARSENESS = 2


class Sample(NamedTuple):
    """What each of a star's engines returns."""

    draws: Draws  # of the shape (chain, draw)
    sampler: SamplerStats | None = None
    undated: dict[str, Numeric] | None = None  # each such origin's probability, by `reported_as`
    survivors: Numeric = None  # how many of the fast method's candidates had an allowed age


class Nodes(NamedTuple):
    """A lattice for the nuisances, which are standard normals."""

    normals: Float[Array, "... node nuisance"]
    ln_weights: Float[Array, "... node"]


def as_one_chain(draws: Draws) -> Draws:
    return rows_in(draws, None)


def only_chain(samples: Sample) -> Draws:
    """Return the draws of a stack of samples that have one chain each."""
    return rows_in(samples.draws, (slice(None), 0))


def nuisance_nodes(part: Part, star: Observation, shift: Numeric = 0.5) -> Nodes:
    dimensions = count_nuisances(part.model, star)
    count, stride = LATTICES[dimensions]
    if dimensions == 1 and part.is_smooth:  # then the prior varies slowly with the nuisance
        count = _NODES_IF_SMOOTH
    steps = np.array([1, stride])[:dimensions]
    unit = (np.arange(count)[:, None] * steps + shift) * (1 / count)
    normals = _NUISANCE_REACH * (2 * (unit - jnp.floor(unit)) - 1)
    return Nodes(normals, jax.nn.log_softmax(-0.5 * (normals**2).sum(axis=-1)))


def ln_prior_at_nodes(
    part: Part, star: Observation, state: State, nodes: Nodes, coarseness: int
) -> Float[Array, "... node"]:
    state = State(*(values[..., None] for values in held_back(state, part.lost_time)))
    ln_prior = walled(*part.ln_prior(point_at(part.model, star, state, nodes.normals), coarseness))
    return ln_prior + nodes.ln_weights


def _ln_prior(part: Part, star: Observation, state: State, coarseness: int) -> Array:
    """Return the prior per unit mass and ln Teff, averaged over the nuisances."""
    if part.table is not None and part.table.over_scales is not None:
        return walled(*part.ln_prior_over_scales(held_back(state, part.lost_time)))
    ln_each = ln_prior_at_nodes(part, star, state, nuisance_nodes(part, star), coarseness)
    return jax.nn.logsumexp(ln_each, axis=-1) if ln_each.shape[-1] > 1 else ln_each[..., 0]


def posterior_grid(
    model: ModelArrays,
    star: Observation,
    parts: Sequence[Part],
    index: Numeric = 0,
    guess: PackedGrid | None = None,
) -> Grid:
    """Fit a grid to one part of the posterior of (final mass, ln Teff)."""

    def density(coarseness: int, mass: Array, ln_teff: Array) -> Array:
        state = state_at(model.tracks, mass, ln_teff)
        comparison = Comparison.at(model, star, state)

        def of_one(part: Part) -> Array:
            ln_likelihood = comparison._replace(partner=part.partner).ln_marginal()
            return ln_likelihood + _ln_prior(part, star, state, coarseness)

        return of_part(parts, index, of_one)

    def start_of(part: Part) -> tuple[Range, PackedGrid | None]:
        if guess is None or star.photometry is None:
            return part.masses, guess
        return part.masses, with_partner(model, guess, part.partner)

    masses, start = of_part(parts, index, start_of)
    rough = partial(density, _SEARCH_COARSENESS)
    return grid_around(model, star, masses, partial(density, 1), rough, guess=start)


def over_parts(
    count: int, function: Callable[[Numeric], Value], is_needed: Callable[[Value, Array], Array]
) -> tuple[Value, Array]:
    """Map a function over the parts' indices, with one copy of its code.

    A later part repeats the first one's result, unless `is_needed` says from that result and the
    part's index that it is.
    Also return whether each was worked out.
    """
    if count == 1:
        return rows_in(function(0), None), jnp.ones(1, bool)
    function = jax.jit(function)  # so that asking for its shapes does not trace it twice

    def step(first: Value, index: Array) -> tuple[Value, tuple[Value, Array]]:
        is_done = (index == 0) | is_needed(first, index)
        result = only_if(is_done, partial(function, index), first)
        return jax.tree.map(partial(jnp.where, index == 0), result, first), (result, is_done)

    indices = jnp.arange(count)
    blank = jax.tree.map(
        lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function, indices[0])
    )
    return jax.lax.scan(step, blank, indices)[1]


def _is_in_reach(star: Observation, first: PackedGrid, part: Part) -> Array:
    """Return whether a part could compete with the first, for a star with no likelihood's grid."""
    model = part.model
    grid = first.unpacked()
    row, column = jnp.unravel_index(grid.ln_cells.argmax(), grid.ys.shape)
    peak = Comparison.at(model, star, state_at(model.tracks, grid.xs[row], grid.ys[row, column]))
    is_explained = (peak.chi2 < _WELL_EXPLAINED) & ~is_empty(first.ln_total)
    least, most = first_guess(model, star).x
    lightest, heaviest = part.masses
    return ~is_explained | ((least < heaviest) & (most > lightest))


def _could_compete(star: Observation, first: PackedGrid, guess: PackedGrid, part: Part) -> Array:
    """Return the same from the part's rough evidence, on the coarse grid of the likelihood."""
    if part.partner and star.photometry is not None:  # that grid is not of its likelihood
        return jnp.array(True)
    cells = guess.unpacked()
    lightest, heaviest = part.masses
    half_step = (cells.xs[1] - cells.xs[0]) / 2
    low, high = (jnp.clip(cells.xs + side * half_step, lightest, heaviest) for side in (-1, 1))
    state = state_at(part.model.tracks, (low + high)[:, None] / 2, cells.ys)
    ln_prior = _ln_prior(part, star, state, _SEARCH_COARSENESS) - state.ln_timescale
    ln_within = jnp.log((high - low) / (2 * half_step))[:, None]
    ln_rough = guess.ln_total + jax.nn.logsumexp(cells.ln_cells + ln_prior + ln_within)
    is_explained = first.ln_total - star.ln_volume > guess.ln_total - _WELL_EXPLAINED
    return ~(is_explained & (ln_rough < first.ln_total - _NEGLIGIBLE))


@fused
def integrate(model: ModelArrays, star: Observation, guess: PackedGrid | None) -> PackedGrid:
    """Integrate each part of the posterior, with all but the mass and Teff summed out.

    The result has a first axis of the parts. `guess` is any grid that was fitted to the likelihood.
    """
    parts = parts_of(model, star)

    def may_matter(first: PackedGrid, index: Array) -> Array:
        if guess is None:
            return of_part(parts[1:], index - 1, partial(_is_in_reach, star, first))
        return of_part(parts[1:], index - 1, partial(_could_compete, star, first, guess))

    def packed(index: Numeric) -> PackedGrid:
        return PackedGrid.of(posterior_grid(model, star, parts, index, guess))

    grids, is_done = over_parts(len(parts), packed, may_matter)
    return grids._replace(ln_total=jnp.where(is_done, grids.ln_total, -jnp.inf))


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
