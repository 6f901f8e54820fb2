"""The NUTS engine for one star."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from wdjax._inference.single.grid import (
    Sample,
    sample_of,
    sample_where_wanted,
    spread,
    undated_share,
)
from wdjax._model.bounds import bounds_of
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import ln_likelihood
from wdjax._model.prior import FOR_SAMPLER, MOST_UNDATED, Part, of_part, parts_of
from wdjax._model.priors.nuisance import Point, count_nuisances, point_at
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import Bounds, PackedGrid, lattice
from wdjax._numerics.sampler import CHAINS, WALL_DEPTH, Tuning, run_chains
from wdjax._numerics.warp import Warp
from wdjax._physics.tracks import state_at
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import rows_in


def unwarp(
    model: ModelArrays, star: Observation, warp: Warp, bounds: Bounds, z: Float[Array, "... z"]
) -> tuple[Point, Array]:
    """Return the point at the sampler's (mass, Teff, any nuisances), and the ln Jacobian."""
    mass, ln_teff, ln_jacobian = warp(bounds, z)
    return point_at(model, star, state_at(model.tracks, mass, ln_teff), z[..., 2:]), ln_jacobian


def bounds_of_part(parts: Sequence[Part], index: Numeric) -> Bounds:
    return bounds_of(parts[0].model, of_part(parts, index, lambda part: part.masses))


def potential(
    star: Observation, parts: Sequence[Part], index: Numeric, bounds: Bounds, warp: Warp, z: Array
) -> Array:
    """Return minus ln of one part's posterior, in the sampler's coordinates."""
    model = parts[0].model
    point, ln_jacobian = unwarp(model, star, warp, bounds, z)
    ln_prior, violation = of_part(parts, index, lambda part: part.ln_prior(point, FOR_SAMPLER))
    ln_prior -= WALL_DEPTH * (violation > 0)
    return 0.5 * (z[2:] ** 2).sum() - (
        ln_likelihood(model, star, point.state) + ln_prior + ln_jacobian
    )


def run_nuts(
    model: ModelArrays,
    star: Observation,
    grids: PackedGrid,
    seed: Seed,
    tuning: Tuning,
    is_wanted: Bool[Array, "chain draw"],
    *,
    is_sparing: bool,
) -> Sample:
    """Return chains of the shape of `is_wanted`. Only the wanted draws are new ones.

    NUTS samples the dated part, unless the star is all but surely undated. The other part's
    draws, and the odds between the two, come from the grids. `is_sparing` gives the draws as
    `sample_where_wanted` does, which is quicker where an atmosphere has only a share of them.
    """
    start_key, chain_key, progenitor_key, sightline_key, other_key = jax.random.split(seed.key(), 5)
    parts = parts_of(model, star)
    index = 0 if len(parts) == 1 else jnp.int32(undated_share(grids) > MOST_UNDATED)
    bounds = bounds_of_part(parts, index)
    warp = Warp.around(rows_in(grids, index).unpacked(), bounds)

    dimensions = 2 + count_nuisances(model, star)
    starts = jax.random.uniform(start_key, (CHAINS, dimensions), minval=-1.5, maxval=1.5)
    energy = partial(potential, star, parts, index, bounds, warp)
    places = jnp.maximum(is_wanted.cumsum(axis=1, dtype=jnp.int32) - 1, 0)
    chains = run_chains(energy, starts, chain_key, tuning, places.shape[1], needed=places.max() + 1)
    z, stats = rows_in(chains, (jnp.arange(CHAINS)[:, None], places))

    def sample_at(
        keys: Sequence[Array], z: Float[Array, "draw z"], unit: Float[Array, "draw 6"]
    ) -> Sample:
        point = unwarp(model, star, warp, bounds, z)[0]
        points = [point]
        if len(parts) > 1:
            other_grid = rows_in(grids, 1 - index).unpacked()
            other = spread(star, parts, 1 - index, other_grid, unit.T[1:4], keys[0])
            points = [jax.tree.map(partial(jnp.where, index == k), point, other) for k in (0, 1)]
        sample = sample_of(star, parts, points, grids, (unit[:, 0], *unit.T[4:]), keys[1])
        violation = of_part(parts, index, lambda part: part.ln_prior(point).violation)
        return sample._replace(draws=sample.draws._replace(violation=violation))

    # The lattice's first row rises steadily, which would look like a drift of the chains.
    unit = lattice(other_key, places.size, 6)
    unit = unit.at[0].set(jax.random.uniform(progenitor_key, (places.size,)))
    by_draw = z.reshape(-1, dimensions), unit.T
    if is_sparing:
        sample = sample_where_wanted(
            model, sample_at, grids, is_wanted.ravel(), sightline_key, *by_draw
        )
    else:
        sample = sample_at([other_key, sightline_key], *by_draw)
    draws = jax.tree.map(
        lambda values: values.reshape(*places.shape, *values.shape[1:]), sample.draws
    )

    # A chain that is found beyond a wall has failed as surely as one that diverged.
    has_failed = stats.diverging | (draws.violation > 0)
    stats = stats._replace(diverging=has_failed & is_wanted)
    return sample._replace(draws=draws._replace(violation=None), sampler=stats)
