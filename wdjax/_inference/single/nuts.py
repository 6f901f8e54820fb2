"""NUTS for single stars: chains for each atmosphere and component that has weight.

Their odds come from the NumPyro model too, by importance sampling through the warp.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from wdjax._inference.single.pools import BLOCK_DRAWS, Blocks, Pool
from wdjax._inference.single.screening import Screened
from wdjax._inference.single.warp import StarWarp, count_coordinates, star_density, star_warps
from wdjax._model.arrays import with_any_age
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.derived import assess, derive
from wdjax._model.origins.choice import Choice
from wdjax._model.prior import part_numbers
from wdjax._numerics.density import Density
from wdjax._numerics.metric import Metric
from wdjax._numerics.proposal import Proposal, ln_normal, ln_sum, normal_lattice, shares_of
from wdjax._numerics.quadrature import PackedGrid, is_empty
from wdjax._numerics.sampler import Chain, Tuning, advance, run_chains
from wdjax._runtime.accelerator import sequential
from wdjax._runtime.batches import at_once, each, each_held
from wdjax._runtime.fusing import fused
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import repeated, rows_in
from wdjax._schema.variables import OF_PROGENITOR, Draws

_COST = 30  # of a gradient, allowing for the rows that share a call
_FEW_DRAWS = 100  # so few come from one chain, since each needs a warm-up
_MOST_ROUNDS = 8  # of importance sampling
_ENOUGH = 0.5  # the effective share of its points at which it will do
_NEGLIGIBLE = 9.0  # e-folds below a star's best component
_NOWHERE = -1e4  # stands for the ln weight of a point that the model does not allow


class Target(NamedTuple):
    """What one chain samples: a star under one origin."""

    star: Observation
    origin: Int[np.ndarray | Array, "..."]
    warp: StarWarp


@sequential
@fused
def run_nuts(model: ModelArrays, target: Target, chain: Chain) -> tuple:
    def ln_density(z: Array) -> Density:
        origin = Choice(model.origins, jnp.asarray(target.origin))
        return star_density(model, target.star, origin, target.warp, z)[0]

    return advance(ln_density, chain, _COST)


@fused
def draws_at(
    model: ModelArrays, target: Target, z: Float[Array, "draw coordinate"], seed: Seed
) -> tuple[Float[Array, " draw"], Draws]:
    """Return the model's ln density at these coordinates, and all that is reported of them."""
    origin = Choice(model.origins, jnp.asarray(target.origin))
    density, dwarf = star_density(model, target.star, origin, target.warp, z)
    draws = derive(model, target.star, dwarf.point, dwarf.past, origin)
    draws = draws._replace(total_age=dwarf.total_age)
    is_dated = origin.attribute(lambda chosen: chosen.is_dated, dwarf.total_age)
    past = {name: getattr(draws, name) for name in OF_PROGENITOR}
    draws = draws._replace(
        **jax.tree.map(lambda values: jnp.where(is_dated, values, jnp.nan), past)
    )
    state = dwarf.point.state
    draws = assess(model, target.star, state, draws, seed.key(), dwarf.comparison.partner)
    return density.ln_exact, draws


class Weighed(NamedTuple):
    """A stack's stars under one atmosphere, ready to sample. Arrays are by star and component."""

    stars: Screened
    warp_rows: Int[np.ndarray, " star"]  # each star's place among the warps
    warps: StarWarp
    metrics: Metric
    ln_evidences: Float[np.ndarray, "star component"]  # before the prior is normalised

    @property
    def origins(self) -> Int[np.ndarray, " component"]:
        count = len(self.stars.tables.origins)
        return np.arange(count).repeat(self.ln_evidences.shape[1] // count)

    @property
    def are_dated(self) -> Bool[np.ndarray, " component"]:
        return np.array([origin.is_dated for origin in self.stars.tables.origins])[self.origins]

    def targets(self, rows: np.ndarray, components: np.ndarray) -> Target:
        warps = rows_in(self.warps, (self.warp_rows[rows], components))
        return Target(rows_in(self.stars.data, rows), self.origins[components], warps)


@cache
def _normals(dimensions: int) -> Float[np.ndarray, "point coordinate"]:
    return normal_lattice(BLOCK_DRAWS, dimensions, np.random.default_rng(0))


def _behind_metrics(
    _: None, metrics: Metric, *, dimensions: int
) -> Float[np.ndarray | Array, "target point coordinate"]:
    return metrics.centre[:, None] + _normals(dimensions) @ metrics.scale.swapaxes(1, 2)


def _ln_weights(
    weighed: Weighed, rows: np.ndarray, components: np.ndarray
) -> Float[np.ndarray, "target point"]:
    metrics = rows_in(weighed.metrics, (rows, components))
    dimensions = metrics.centre.shape[1]
    z = at_once(_behind_metrics, None, metrics, dimensions=dimensions)
    arguments = weighed.targets(rows, components), z, Seed.of(0, 0 * rows)
    ln_density = each(draws_at, weighed.stars.tables, *arguments, reduce=_density_alone)
    ln_proposal = ln_normal(_normals(dimensions)) - np.linalg.slogdet(metrics.scale)[1][:, None]
    return np.where(np.isfinite(ln_density), ln_density - ln_proposal, -np.inf)


def _density_alone(results: tuple[Array, Draws]) -> Array:
    return results[0]


def weigh_components(stars: Screened, rows: Int[np.ndarray, " row"], grids: PackedGrid) -> Weighed:
    """Warp these rows from their grids, and find each component's evidence.

    Where the warp leaves the weights uneven, a normal is fitted to them for another round. That
    normal is the chains' metric too.
    """
    # These forms let stars with and without a known age share their programs.
    tables = stars.tables._replace(prior_tables=None)
    stars = stars._replace(tables=tables, data=with_any_age(stars.data, float(tables.max_age)))
    warps = star_warps(tables, rows_in(stars.data, rows), grids)
    shape = len(stars.mass), warps.masses.shape[1]
    dimensions = count_coordinates(tables, stars.data)
    metrics = Metric(
        *map(np.array, repeated(repeated(Metric.unit(dimensions), shape[1]), shape[0]))
    )
    warp_rows = np.searchsorted(rows, np.arange(shape[0]))
    weighed = Weighed(stars, warp_rows, warps, metrics, np.full(shape, -np.inf))

    parts = np.array(part_numbers(tables.origins))[weighed.origins]
    places, components = np.nonzero(~is_empty(grids.ln_total[:, parts]))
    rows = rows[places]
    for _ in range(_MOST_ROUNDS):
        if not len(rows):
            break
        ln_weights = _ln_weights(weighed, rows, components)
        is_found = np.isfinite(ln_weights).any(axis=1)
        ln_weights[~is_found] = _NOWHERE
        ln_evidences = ln_sum(ln_weights) - np.log(BLOCK_DRAWS)
        weighed.ln_evidences[rows, components] = ln_evidences

        is_uneven = 1 / (shares_of(ln_weights) ** 2).sum(axis=1) < _ENOUGH * BLOCK_DRAWS
        matters = ln_evidences > weighed.ln_evidences[rows].max(axis=1) - _NEGLIGIBLE
        rows, components, ln_weights = rows_in((rows, components, ln_weights), is_uneven & matters)
        for place, weights in zip(zip(rows, components, strict=True), ln_weights, strict=True):
            proposal = Proposal._make(rows_in(metrics, place))
            refitted = proposal.refitted(_normals(dimensions), weights)
            metrics.centre[place], metrics.scale[place] = refitted
    return weighed


def nuts_pool(
    weighed: Weighed,
    rows: Int[np.ndarray, " target"],
    components: Int[np.ndarray, " target"],
    counts: Int[np.ndarray, "target chain"],
    seeds: Seed,
    tunings: Tuning,
) -> Pool:
    """Make so many draws in each chain of each target. The seeds and tunings are by target."""
    totals = counts.sum(axis=1, keepdims=True)
    counts = np.where(totals < _FEW_DRAWS, totals * (np.arange(counts.shape[1]) == 0), counts)
    owners, numbers = np.nonzero(counts)
    lengths = counts[owners, numbers]
    targets = weighed.targets(rows, components)
    metrics = rows_in(weighed.metrics, (rows[owners], components[owners]))
    chain_seeds = rows_in(seeds, owners).streams(1 + numbers)
    starts = 2 * chain_seeds.uniforms(metrics.centre.shape[1]) - 1
    tables = weighed.stars.tables

    def advance_rows(unfinished: np.ndarray, chains: Chain) -> tuple:
        return each(run_nuts, tables, rows_in(targets, owners[unfinished]), chains)

    chains = Chain.starting(starts, metrics, chain_seeds, rows_in(tunings, owners), lengths)
    moves = run_chains(advance_rows, chains)
    z = metrics.centre[:, None] + moves.positions @ metrics.scale.swapaxes(1, 2)
    # Each component's density is normalised, so that the draws of several can stand in one chain.
    ln_evidences = weighed.ln_evidences[rows, components][owners]
    ln_norms = (ln_evidences - np.linalg.slogdet(metrics.scale)[1])[:, None]
    stats = moves.stats._replace(lp=moves.stats.lp - ln_norms, energy=moves.stats.energy + ln_norms)

    blocks = Blocks.for_counts(counts.sum(axis=1))
    places = np.flatnonzero(np.arange(z.shape[1]) < lengths[:, None])[blocks.numbers]
    z, stats = jax.tree.map(
        lambda values: values.reshape(-1, *values.shape[2:]).take(places, axis=0), (z, stats)
    )
    block_seeds = rows_in(seeds, blocks.stars).streams(-blocks.block.place)
    _, draws = each_held(draws_at, tables, rows_in(targets, blocks.stars), z, block_seeds)
    return Pool(draws, stats)
