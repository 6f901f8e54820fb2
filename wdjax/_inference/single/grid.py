"""The grid engine: quadrature of one star's posterior, and evenly spread draws from it."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._inference.grids import grid_around
from wdjax._model.bounds import ln_teff_range
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.derived import assess, derive
from wdjax._model.likelihood import ln_likelihood
from wdjax._model.origins.origin import Effort, Past
from wdjax._model.origins.outlier import Outlier
from wdjax._model.prior import Part, of_part, parts_of, selected, undated_part
from wdjax._model.priors.nuisance import Point, count_nuisances, point_at
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import Grid, PackedGrid, lattice, pick, walled
from wdjax._numerics.sampler import SamplerStats
from wdjax._physics.tracks import State, state_at
from wdjax._runtime.fusing import computed, fused
from wdjax._runtime.keys import Seed
from wdjax._runtime.programs import rows_in
from wdjax._schema.variables import OF_PROGENITOR, Draws

_NUISANCE_REACH = 4.0  # sigma
_LATTICES = {0: (1, 0), 1: (16, 0), 2: (55, 34)}  # by dimensions: the nodes, and their stride
_NODES_IF_SMOOTH = 8
_FOR_SEARCH = Effort(coarseness=6)
_FOR_NUISANCES = Effort(coarseness=2)


class Sample(NamedTuple):
    """What each of a star's engines returns."""

    draws: Draws  # of the shape (chain, draw)
    sampler: SamplerStats | None = None
    p_undated: Numeric = None  # if the model has undated origins
    survivors: Numeric = None  # how many of the fast method's candidates had an allowed age


class Quadrature(NamedTuple):
    grids: PackedGrid  # with a first axis of the prior's parts
    ln_outlier: Numeric = None  # the integral if the star were an outlier, in the same units


class _Nodes(NamedTuple):
    """A lattice for the nuisances, which are standard normals."""

    normals: Float[Array, "... node nuisance"]
    ln_weights: Float[Array, "... node"]


def as_one_chain(draws: Draws) -> Draws:
    return rows_in(draws, None)


def _is_smooth(model: ModelArrays, star: Observation) -> bool:
    """Return whether nothing weighs the age, so that the prior varies slowly with a nuisance."""
    return model.prior_table is not None and model.births.is_plain and star.age_weight is None


def _nuisance_nodes(model: ModelArrays, star: Observation, shift: Numeric = 0.5) -> _Nodes:
    dimensions = count_nuisances(model, star)
    count, stride = _LATTICES[dimensions]
    if dimensions and _is_smooth(model, star):
        count = _NODES_IF_SMOOTH
    steps = np.array([1, stride])[:dimensions]
    unit = (np.arange(count)[:, None] * steps + shift) * (1 / count)
    normals = _NUISANCE_REACH * (2 * (unit - jnp.floor(unit)) - 1)
    return _Nodes(normals, jax.nn.log_softmax(-0.5 * (normals**2).sum(axis=-1)))


def _ln_prior_at_nodes(
    part: Part, star: Observation, state: State, nodes: _Nodes, effort: Effort
) -> Float[Array, "... node"]:
    state = State(*(values[..., None] for values in state))
    ln_prior = walled(*part.ln_prior(point_at(part.model, star, state, nodes.normals), effort))
    return ln_prior + nodes.ln_weights


def posterior_grid(
    model: ModelArrays, star: Observation, parts: Sequence[Part], index: Numeric = 0
) -> Grid:
    """Fit a grid to one part of the posterior of (final mass, ln Teff)."""
    nodes = _nuisance_nodes(model, star)
    search_nodes = rows_in(nodes, slice(None, None, 4)) if _is_smooth(model, star) else nodes

    def density(nodes: _Nodes, effort: Effort, mass: Array, ln_teff: Array) -> Array:
        state = state_at(model.tracks, mass, ln_teff)

        def ln_prior(part: Part) -> Array:
            ln_each = _ln_prior_at_nodes(part, star, state, nodes, effort)
            return jax.nn.logsumexp(ln_each, axis=-1) if ln_each.shape[-1] > 1 else ln_each[..., 0]

        return ln_likelihood(model, star, state) + of_part(parts, index, ln_prior)

    masses = of_part(parts, index, lambda part: part.masses)
    rough = partial(density, search_nodes, _FOR_SEARCH)
    return grid_around(model, star, masses, partial(density, nodes, Effort()), rough)


@fused
def integrate(model: ModelArrays, star: Observation, *, with_outlier: bool) -> Quadrature:
    """Integrate each part of the posterior, with all but the mass and Teff summed out."""
    parts = parts_of(model, star)
    count = len(parts)
    if with_outlier:
        parts.append(undated_part(model, star, [Outlier(1.0)]))

    def packed(index: Numeric) -> PackedGrid:
        return PackedGrid.of(posterior_grid(model, star, parts, index))

    grids = jax.lax.map(packed, jnp.arange(len(parts))) if parts[1:] else rows_in(packed(0), None)
    return Quadrature(rows_in(grids, slice(count)), grids.ln_total[-1] if with_outlier else None)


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
        nodes = _nuisance_nodes(model, star, shifts)
        state = state_at(model.tracks, *centre)
        at_nodes = partial(
            _ln_prior_at_nodes, star=star, state=state, nodes=nodes, effort=_FOR_NUISANCES
        )
        node = pick(jax.nn.softmax(of_part(parts, index, at_nodes)), quantiles[2])[0]
        normals = nodes.normals[jnp.arange(count), node]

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
    past = parts[0].at(points[0]).draw(quantiles[0], quantiles[1])
    is_beyond = parts[0].ln_prior(points[0]).violation > 0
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
    model: ModelArrays, star: Observation, grids: PackedGrid, seed: Seed, *, count: int
) -> Sample:
    """Return `count` evenly spread draws, as one chain."""
    lattice_key, shift_key, sightline_key = jax.random.split(seed.key(), 3)
    unit = lattice(lattice_key, count, 6)
    parts = parts_of(model, star)

    def points_of(index: Numeric) -> Point:
        grid = rows_in(grids, index).unpacked()
        return spread(star, parts, index, grid, unit[np.array([0, 1, 3])], shift_key)

    if len(parts) == 1:
        points = [points_of(0)]
    else:
        both = jax.lax.map(points_of, jnp.arange(len(parts)))
        points = [rows_in(both, index) for index in range(len(parts))]
    sample = sample_of(star, parts, points, grids, (unit[2], unit[4], unit[5]), sightline_key)
    return sample._replace(draws=as_one_chain(sample.draws))
