"""The grid engine: quadrature of one star's posterior."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._inference.grids import first_guess, grid_around, with_partner
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import Comparison
from wdjax._model.prior import Part, of_part, parts_of
from wdjax._model.priors.nuisance import count_nuisances, point_at
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import (
    Grid,
    PackedGrid,
    Range,
    is_empty,
    walled,
)
from wdjax._physics.tracks import State, held_back, state_at
from wdjax._runtime.fusing import fused, only_if
from wdjax._runtime.trees import rows_in

Value = TypeVar("Value")

# The first part explains a star well if its evidence is within so many e-folds of the
# likelihood's integral. Then no origin matters whose masses lie outside the likelihood's grid.
_WELL_EXPLAINED = 9.0
_NEGLIGIBLE = 8.0  # e-folds below the first part; so little would win no draw
_NUISANCE_REACH = 4.0  # sigma
LATTICES = {0: (1, 0), 1: (16, 0), 2: (55, 34)}  # by dimensions: the nodes, and their stride
_NODES_IF_SMOOTH = 8
_SEARCH_COARSENESS = 6


class Nodes(NamedTuple):
    """A lattice for the nuisances, which are standard normals."""

    normals: Float[Array, "... node nuisance"]
    ln_weights: Float[Array, "... node"]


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
