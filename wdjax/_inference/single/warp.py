"""The smooth map from a unit normal to the sites of one star's NumPyro model, under one origin.

The coordinates give in turn the final mass, the Teff, the life, any split of that life between the
progenitor and a delay, and the nuisances. The quadrature shapes the map, and supplies nothing else.

An IFMR that rises and falls gives the initial mass several modes. So each of its monotone stretches
has a map of its own, which reaches only its progenitors. A *component* is an origin on a stretch.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from wdjax._model.arrays import ifmr_stretches
from wdjax._model.bounds import bounds_of
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.origins.choice import Choice, has_delay_site
from wdjax._model.origins.origin import Origin, Remnant, Sites
from wdjax._model.prior import age_weight_of, masses_of, origins_by_part, part_numbers
from wdjax._model.priors.nuisance import Point, count_nuisances, point_at
from wdjax._model.single import WhiteDwarf, white_dwarf
from wdjax._numerics.density import WALL_DEPTH, Density, density_of
from wdjax._numerics.quadrature import PackedGrid
from wdjax._numerics.warp import KNOTS, Conditional, Warp, knot_quantiles, ln_normal, quantile_of
from wdjax._physics.tracks import held_back, state_at, track_masses
from wdjax._runtime.batches import each
from wdjax._runtime.fusing import fused
from wdjax._runtime.trees import repeated, rows_in

_WAYS = 32  # bins across the lives that a remnant may have had


class StarWarp(NamedTuple):
    masses: Float[Array, "2"]  # the least and the greatest that it reaches
    initial_masses: Float[Array, "2"]  # the same
    tracks: Warp  # to the mass and ln Teff
    life: Conditional  # to the normal score of the way across the allowed lives


def count_coordinates(model: ModelArrays, star: Observation) -> int:
    return 3 + has_delay_site(model.origins) + count_nuisances(model, star)


def _on_stretch(model: ModelArrays, origin: Origin, initial_masses: Array) -> ModelArrays:
    """Return the model from which an origin's lives are mapped, on one stretch of the IFMR."""
    return model._replace(initial_masses=initial_masses) if origin.has_progenitor else model


def _life_at(
    model: ModelArrays,
    star: Observation,
    origin: Origin,
    remnant: Remnant,
    cooling_age: Array,
    way: Array,
) -> tuple[Array, Array]:
    weight = age_weight_of(model, star, origin.is_dated)
    limits = weight.low - cooling_age, weight.high - cooling_age
    return origin.life_at(model, remnant, limits, way)


def _life_warp(model: ModelArrays, star: Observation, origin: Origin, point: Point) -> Conditional:
    """Fit the map of the life at these points, which lie along the posterior's ridge in mass."""
    remnant = Remnant(point.state.mass[:, None], point.feh)
    cooling_age = point.cooling_age[:, None]
    ways = jnp.asarray((np.arange(_WAYS) + 0.5) / _WAYS)
    life, ln_jacobian = _life_at(model, star, origin, remnant, cooling_age, ways)
    rate = origin.ln_rate(model, remnant, life)
    ln_weight = age_weight_of(model, star, origin.is_dated).ln_at(cooling_age + life)
    ln_bins = rate.ln + ln_weight + ln_jacobian - WALL_DEPTH * (rate.violation > 0)
    return Conditional.of_quantiles(ndtri(knot_quantiles(jax.nn.softmax(ln_bins)) / _WAYS))


@fused
def _warps_on_stretch(
    model: ModelArrays,
    star: Observation,
    grids: PackedGrid,
    initial_masses: Float[Array, "2"],
    *,
    has_free_ifmr: bool,
) -> StarWarp:
    """Return the warp of each origin, from the grid of its part of the prior."""
    parts = origins_by_part(model.origins)
    masses = jnp.array([masses_of(model, origins) for origins in parts])
    for number, (origin, *_) in enumerate(parts):
        if has_free_ifmr and origin.is_dated:
            everywhere = jnp.maximum(jnp.array(track_masses(model.tracks)), origin.least_mass)
            masses = masses.at[number].set(everywhere)
    along_ridge = np.column_stack([KNOTS, 0 * KNOTS])

    def of_part(part: tuple[PackedGrid, Array]) -> tuple[Warp, Point]:
        grid, (lightest, heaviest) = part
        bounds = bounds_of(model, (lightest, heaviest))
        warp = Warp.around(grid.unpacked(), bounds)
        state = state_at(model.tracks, *warp(bounds, jnp.asarray(along_ridge))[:2])
        return warp, point_at(model, star, state, jnp.zeros(count_nuisances(model, star)))

    by_part = masses, jax.lax.map(of_part, (grids, masses))
    warps = []
    for origin, number in zip(model.origins, part_numbers(model.origins), strict=True):
        limits, (warp, ridge) = rows_in(by_part, number)
        ridge = ridge._replace(state=held_back(ridge.state, origin.lost_time))
        life = _life_warp(_on_stretch(model, origin, initial_masses), star, origin, ridge)
        warps.append(StarWarp(limits, initial_masses, warp, life))
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *warps)


def star_warps(
    model: ModelArrays, stars: Observation, grids: PackedGrid, has_free_ifmr: bool = False
) -> StarWarp:
    """Return the warps of a stack by star and component, with each origin's stretches in turn.

    `has_free_ifmr` lets the dated origins reach all of the tracks, for an IFMR that is sampled too.
    """
    count = len(stars.feh)
    warps_of = partial(each, _warps_on_stretch, model, stars, grids, has_free_ifmr=has_free_ifmr)
    by_stretch = [warps_of(repeated(stretch, count)) for stretch in ifmr_stretches(model)]
    return jax.tree.map(
        lambda *arrays: np.stack(arrays, axis=2).reshape(count, -1, *arrays[0].shape[2:]),
        *by_stretch,
    )


def place_on_tracks(
    model: ModelArrays, star: Observation, warp: StarWarp, z: Float[Array, "... coordinate"]
) -> tuple[Point, Array, Array]:
    """Return the point, the way across its lives, and the ln Jacobian to ln Teff and that way."""
    lightest, heaviest = warp.masses
    mass, ln_teff, ln_jacobian = warp.tracks(bounds_of(model, (lightest, heaviest)), z)
    normals = z[..., z.shape[-1] - count_nuisances(model, star) :]
    point = point_at(model, star, state_at(model.tracks, mass, ln_teff), normals)
    score, ln_slope = warp.life(z[..., 0], z[..., 2])
    return point, quantile_of(score), ln_jacobian + ln_slope + ln_normal(score)


def star_density(
    model: ModelArrays,
    star: Observation,
    origin: Choice,
    warp: StarWarp,
    z: Float[Array, "... coordinate"],
) -> tuple[Density, WhiteDwarf]:
    """Return the NumPyro model's density in these coordinates, and the star that they give.

    For a choice of every origin in turn, the warp has a first axis of components, and z is a point.
    """
    if origin.which is None:
        point, way, ln_jacobian = jax.vmap(lambda one: place_on_tracks(model, star, one, z))(warp)
    else:
        point, way, ln_jacobian = place_on_tracks(model, star, warp, z)
    point = point._replace(state=held_back(point.state, origin.lost_time))
    ln_jacobian += point.ln_timescale
    split = jnp.array(0.5)
    if has_delay_site(model.origins):
        split = quantile_of(z[..., 3])
        ln_jacobian += ln_normal(z[..., 3])

    def sites_of(chosen: Origin, stretch: Array, *arrays: Array) -> tuple[Sites, Array]:
        mass, feh, cooling_age, way, split = arrays
        remnant = Remnant(mass, feh)
        life, ln_per_way = _life_at(
            _on_stretch(model, chosen, stretch), star, chosen, remnant, cooling_age, way
        )
        narrowed = model._replace(initial_masses=stretch)
        sites, ln_per_life = chosen.sites_at(narrowed, remnant, life, split)
        return sites, ln_per_way + ln_per_life

    def by_stretch(chosen: Origin, low: Array, high: Array, *arrays: Array) -> tuple[Sites, Array]:
        if origin.which is not None:
            return sites_of(chosen, warp.initial_masses, *arrays)
        return jax.vmap(partial(sites_of, chosen))(jnp.stack([low, high], axis=-1), *arrays)

    arrays = point.state.mass, point.feh, point.cooling_age, way, split
    sites, ln_past_jacobian = origin.apply(by_stretch, *warp.initial_masses.T, *arrays)
    values = sites._asdict() | {"cooling_age": point.cooling_age, "nuisance": point.normals}
    density, dwarf = density_of(white_dwarf, values, model, star, origin)
    return density.times(ln_jacobian + ln_past_jacobian), dwarf
