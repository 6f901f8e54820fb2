"""The grid engine: quadrature of one star's posterior, and evenly spread draws from it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wdjax._inference.grids import grid_around
from wdjax._inference.single.pools import BLOCK_DRAWS, Blocks, Pool
from wdjax._model.bounds import ln_teff_range
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.derived import assess, derive
from wdjax._model.likelihood import ln_likelihood
from wdjax._model.origins.origin import Past
from wdjax._model.prior import Part, of_part, parts_of, selected
from wdjax._model.prior_table import look_up_over_scales
from wdjax._model.priors.nuisance import Point, count_nuisances, point_at
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import Block, Grid, PackedGrid, lattice, pick, walled
from wdjax._numerics.sampler import SamplerStats
from wdjax._physics.tracks import State, state_at
from wdjax._runtime.batches import each
from wdjax._runtime.fusing import computed, fused
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import rows_in
from wdjax._schema.variables import OF_PROGENITOR, Draws

Value = TypeVar("Value")

# The dated origins explain a star well if their evidence is within so many e-folds of the
# likelihood's integral. Then no origin matters whose masses lie outside the likelihood's grid.
_WELL_EXPLAINED = 9.0
# Nor does one whose masses hold so little of that integral that it is this far below the evidence.
_NEGLIGIBLE = 9.0  # e-folds
_NUISANCE_REACH = 4.0  # sigma
_LATTICES = {0: (1, 0), 1: (16, 0), 2: (55, 34)}  # by dimensions: the nodes, and their stride
_NODES_IF_SMOOTH = 8
_SEARCH_COARSENESS = 6
_NUISANCE_COARSENESS = 2


class Sample(NamedTuple):
    """What each of a star's engines returns."""

    draws: Draws  # of the shape (chain, draw)
    sampler: SamplerStats | None = None
    p_undated: Numeric = None  # if the model has undated origins
    survivors: Numeric = None  # how many of the fast method's candidates had an allowed age


class _Nodes(NamedTuple):
    """A lattice for the nuisances, which are standard normals."""

    normals: Float[Array, "... node nuisance"]
    ln_weights: Float[Array, "... node"]


def as_one_chain(draws: Draws) -> Draws:
    return rows_in(draws, None)


def _nuisance_nodes(part: Part, star: Observation, shift: Numeric = 0.5) -> _Nodes:
    dimensions = count_nuisances(part.model, star)
    count, stride = _LATTICES[dimensions]
    if dimensions == 1 and part.is_smooth:  # then the prior varies slowly with the nuisance
        count = _NODES_IF_SMOOTH
    steps = np.array([1, stride])[:dimensions]
    unit = (np.arange(count)[:, None] * steps + shift) * (1 / count)
    normals = _NUISANCE_REACH * (2 * (unit - jnp.floor(unit)) - 1)
    return _Nodes(normals, jax.nn.log_softmax(-0.5 * (normals**2).sum(axis=-1)))


def _ln_prior_at_nodes(
    part: Part, star: Observation, state: State, nodes: _Nodes, coarseness: int
) -> Float[Array, "... node"]:
    state = State(*(values[..., None] for values in state))
    ln_prior = walled(*part.ln_prior(point_at(part.model, star, state, nodes.normals), coarseness))
    return ln_prior + nodes.ln_weights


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

        def ln_prior(part: Part) -> Array:
            if part.table is not None and part.table.over_scales is not None:
                per_age = look_up_over_scales(model, part.table, state.mass, state.age)
                return walled(per_age.ln + state.ln_timescale, per_age.violation)
            nodes = _nuisance_nodes(part, star)
            ln_each = _ln_prior_at_nodes(part, star, state, nodes, coarseness)
            return jax.nn.logsumexp(ln_each, axis=-1) if ln_each.shape[-1] > 1 else ln_each[..., 0]

        return ln_likelihood(model, star, state) + of_part(parts, index, ln_prior)

    masses = of_part(parts, index, lambda part: part.masses)
    rough = partial(density, _SEARCH_COARSENESS)
    return grid_around(model, star, masses, partial(density, 1), rough, guess=guess)


def _over_parts(
    count: int, function: Callable[[Numeric], Value], is_needed: Callable[[Value], Array]
) -> tuple[Value, Array]:
    """Map a function over the parts' indices, with one copy of its code.

    A later part repeats the first one's result unless `is_needed` says of that result that it is.
    Also return whether each was worked out.
    """
    if count == 1:
        return rows_in(function(0), None), jnp.ones(1, bool)
    function = jax.jit(function)  # so that asking for its shapes does not trace it twice

    def step(earlier: Value, index: Array) -> tuple[Value, tuple[Value, Array]]:
        is_done = (index == 0) | is_needed(earlier)
        result = jax.lax.cond(is_done, lambda: function(index), lambda: earlier)
        return result, (result, is_done)

    indices = jnp.arange(count)
    blank = jax.tree.map(
        lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function, indices[0])
    )
    return jax.lax.scan(step, blank, indices)[1]


@fused
def integrate(model: ModelArrays, star: Observation, guess: PackedGrid | None) -> PackedGrid:
    """Integrate each part of the posterior, with all but the mass and Teff summed out.

    The result has a first axis of the parts. `guess` is any grid that was fitted to the likelihood.
    """
    parts = parts_of(model, star)

    def may_be_undated(dated: PackedGrid) -> Array:
        if guess is None:
            return jnp.array(True)
        ln_gain = dated.ln_total - star.ln_volume - guess.ln_total
        lightest, heaviest = parts[-1].masses
        half_step = (guess.xs[1] - guess.xs[0]) / 2
        is_within = (guess.xs - half_step < heaviest) & (guess.xs + half_step > lightest)
        share_within = (jnp.exp(guess.ln_shares).sum(axis=1) * is_within).sum()
        return ~(ln_gain > jnp.maximum(jnp.log(share_within) + _NEGLIGIBLE, -_WELL_EXPLAINED))

    def packed(index: Numeric) -> PackedGrid:
        return PackedGrid.of(posterior_grid(model, star, parts, index, guess))

    grids, is_done = _over_parts(len(parts), packed, may_be_undated)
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
        shifts = _LATTICES[2][0] * jax.random.uniform(key, (count, 1, dimensions))
        state = state_at(model.tracks, *centre)

        def drawn(part: Part) -> Array:
            nodes = _nuisance_nodes(part, star, shifts)
            ln_weights = computed(
                _ln_prior_at_nodes(part, star, state, nodes, _NUISANCE_COARSENESS)
            )
            node = pick(jax.nn.softmax(ln_weights), quantiles[2])[0]
            return nodes.normals[jnp.arange(count), node]

        normals = of_part(parts, index, drawn)

    # A cell may straddle a wall. A draw that lands beyond it goes to the cell's centre.
    point = point_at(model, star, state_at(model.tracks, *inside), normals)
    violation = of_part(parts, index, lambda part: part.ln_prior(point).violation)
    cold, hot = ln_teff_range(model, inside[0])
    is_allowed = (violation == 0) & (inside[1] >= cold) & (inside[1] <= hot)
    kept = computed(jax.tree.map(partial(jnp.where, is_allowed), inside, centre))
    return point._replace(state=state_at(model.tracks, *kept))


def undated_share(grids: PackedGrid) -> Array:
    return jax.nn.sigmoid(grids.ln_total[1] - grids.ln_total[0])


def sample_of(
    star: Observation,
    parts: Sequence[Part],
    points: Sequence[Point],
    grids: PackedGrid,
    quantiles: Sequence[Array],
    key: Array,
) -> Sample:
    """Return the draws, from points of each part and three quantiles for each draw.

    The progenitor is the dated part's in every draw: it is given that the star has one.
    """
    model = parts[0].model
    integral = parts[0].at(points[0])
    past = computed(integral.draw(quantiles[0], quantiles[1]))
    is_beyond = (
        integral.violation > 0
        if parts[0].table is None
        else parts[0].ln_prior(points[0]).violation > 0
    )
    past = Past(*(jnp.where(is_beyond, jnp.nan, values) for values in past))
    dated = derive(model, star, points[0], past)
    if len(parts) == 1:
        return Sample(assess(model, star, points[0].state, dated, key))

    p_undated = undated_share(grids)
    is_undated = quantiles[2] < p_undated
    normals = jnp.where(is_undated[:, None], points[1].normals, points[0].normals)
    state = selected(is_undated, [point.state for point in points])
    draws = derive(model, star, point_at(model, star, state, normals), past)
    draws = draws._replace(**{name: getattr(dated, name) for name in OF_PROGENITOR})
    draws = assess(model, star, state, draws._replace(low_mass=1.0 * is_undated), key)
    return Sample(draws, p_undated=p_undated)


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
    unit = lattice(lattice_key, count, 6, block)
    block_key = block_key if block is None else jax.random.fold_in(block_key, block.place)
    shift_key, sightline_key = jax.random.split(block_key)
    parts = parts_of(model, star)

    def points_of(index: Numeric) -> Point:
        grid = rows_in(grids, index).unpacked()
        return spread(star, parts, index, grid, unit[np.array([0, 1, 3])], shift_key)

    both, _ = _over_parts(len(parts), points_of, lambda _: undated_share(grids) > unit[5].min())
    points = [rows_in(both, index) for index in range(len(parts))]
    sample = sample_of(star, parts, points, grids, (unit[2], unit[4], unit[5]), sightline_key)
    return sample._replace(draws=as_one_chain(sample.draws))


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
    sample = each(run_grid, model, *arguments, count=BLOCK_DRAWS)
    return blocks.pool(rows_in(sample.draws, (slice(None), 0)))
