"""A block's density and variables, at its standard-normal sites."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from wdjax._inference.block.groups import Group
from wdjax._inference.coeval.member_warp import MemberWarp, member_sites
from wdjax._inference.single.warp import StarWarp, star_density
from wdjax._model import photometry
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.derived import derive
from wdjax._model.origins.choice import Choice, has_delay_site
from wdjax._model.priors.nuisance import nuisances_at
from wdjax._model.single import Coeval, WhiteDwarf, white_dwarf
from wdjax._model.volume import Remnants, ln_all_births, ln_volume, remnants_of
from wdjax._numerics.density import WALL_DEPTH, Density, density_of
from wdjax._numerics.quadrature import pick
from wdjax._numerics.warp import ln_normal, quantile_of
from wdjax._physics.ifmr import IFMR
from wdjax._runtime.trees import rows_in
from wdjax._schema.variables import OF_PROGENITOR, Draws


class Sites(NamedTuple):
    """Standard normals by star. Those that no star needs are zero."""

    tracks: Float[Array, "star 2"]  # mass and Teff
    progenitor: Float[Array, " star"]
    nuisances: Float[Array, "star 2"]  # [Fe/H] and the cooling systematic
    sightline: Float[Array, "star 2"]  # distance and extinction
    atmosphere: Float[Array, " star"]
    origin: Float[Array, "star 2"]  # the delay, and which origin and stretch of the IFMR it is


class Traced(NamedTuple):
    """The quantities that the caller sets. The model's own value applies where one is None."""

    imf_slope: Any
    scatter: Any
    knots: Float[Array, "2 knot"] | None  # initial and final masses
    ln_sfh: Float[Array, " node"] | None  # at the nodes of the table of births
    total_age: Any

    @property
    def changes_remnants(self) -> bool:
        return any(value is not None for value in (self.imf_slope, self.scatter, self.knots))


class _Row(NamedTuple):
    ln_density: Array
    is_beyond: Array  # a limit of the prior
    draws: Draws


def _assumed(model: ModelArrays, traced: Traced) -> ModelArrays:
    changes = {"imf_slope": traced.imf_slope, "scatter": traced.scatter}
    if (knots := traced.knots) is not None:  # any segment may now rise or fall
        changes["ifmr"] = IFMR(knots, jnp.stack([knots[:, :-1], knots[:, 1:]], axis=-1))
    if traced.ln_sfh is not None:
        ln_values = traced.ln_sfh + (0 if model.births.is_plain else model.births.ln_values)  # type: ignore[operator]
        changes["births"] = model.births._replace(ln_values=ln_values)
    return model._replace(**{name: value for name, value in changes.items() if value is not None})


def _normals(model: ModelArrays, star: Observation, z: Sites) -> Array:
    is_needed = [star.feh_errors is not None, model.cooling_error is not None]
    return z.nuisances[np.flatnonzero(is_needed)]


def _with_free_age(
    model: ModelArrays, star: Observation, warp: StarWarp, z: Sites
) -> tuple[Density, WhiteDwarf]:
    split = z.origin[: int(has_delay_site(model.origins))]
    position = jnp.concatenate([z.tracks, z.progenitor[None], split, _normals(model, star, z)])
    density, dwarf = star_density(model, star, Choice(model.origins, None), warp, position)
    return density.times(-ln_normal(position).sum()), dwarf


def _at_age(
    model: ModelArrays, star: Observation, warp: MemberWarp, z: Sites, age: Array
) -> tuple[Density, WhiteDwarf]:
    feh, scale = nuisances_at(model, star, _normals(model, star, z))
    system = Coeval(jnp.maximum(age, 1e-9), feh, scale, True, ln_all_births(model))
    position = jnp.concatenate([z.tracks, z.origin[: int(has_delay_site(model.origins))]])
    sites, ln_jacobian = member_sites(model, system, warp.at(system.age / scale), position[None])
    each_origin = Choice(model.origins, None)
    density, dwarf = density_of(white_dwarf, sites._asdict(), model, star, each_origin, system)
    if star.age_weight is not None:
        density = density.times(star.age_weight.ln_walled(dwarf.total_age))
    return density.times(ln_jacobian - ln_normal(position).sum()), dwarf


def _row(
    model: ModelArrays, star: Observation, warp: StarWarp | MemberWarp, z: Sites, age: Array | None
) -> tuple[_Row, photometry.BandSums | None]:
    """Return the NumPyro model's density over the sites' own, summed over the origins.

    Plain NUTS would stop at minus infinity, so a limit that is broken costs `WALL_DEPTH` instead.
    """
    if isinstance(warp, StarWarp):
        density, dwarf = _with_free_age(model, star, warp, z)
    else:
        assert age is not None
        density, dwarf = _at_age(model, star, warp, z, age)
    ln_each = density.ln - WALL_DEPTH * ~density.is_allowed
    each_draw = derive(model, star, dwarf.point, dwarf.past, Choice(model.origins, None))
    each_draw = each_draw._replace(total_age=dwarf.total_age, feh=dwarf.point.feh)
    each_draw = jax.tree.map(lambda values: jnp.broadcast_to(values, ln_each.shape), each_draw)

    ln_odds = jax.lax.stop_gradient(ln_each)
    index, left_over = pick(jax.nn.softmax(ln_odds), quantile_of(z.origin[1]))
    draws, sums, partner = rows_in(
        (each_draw, dwarf.comparison.sums, dwarf.comparison.partner), index
    )
    if not all(origin.is_dated for origin in model.origins):  # the progenitor is a dated star's
        is_dated = Choice(model.origins, None).attribute(lambda origin: origin.is_dated, ln_each)
        other = pick(jax.nn.softmax(ln_odds, where=is_dated), left_over)[0]
        past = {name: getattr(each_draw, name) for name in OF_PROGENITOR}
        draws = draws._replace(**rows_in(past, jnp.where(is_dated[index], index, other)))

    distance = extinction = jnp.array(jnp.nan)
    if star.photometry is not None and sums is not None:
        if (light := photometry.solve(sums, star.photometry, partner).light) is not None:
            sums = sums.dimmed(light.at(quantile_of(z.origin[0])))  # such a star has no delay
        best = photometry.solve(sums, star.photometry)
        distance, extinction = photometry.sightline_at(best, star.photometry, z.sightline)
    draws = draws._replace(distance=distance, extinction=extinction)
    return _Row(jax.nn.logsumexp(ln_each), ~density.is_allowed[index], draws), sums


def _ln_volumes(model: ModelArrays, remnants: Remnants) -> Float[Array, " progenitor"]:
    return jax.vmap(lambda own: own.ln_volume(model))(remnants)


def _rows(
    model: ModelArrays, group: Group, remnants: Remnants, traced: Traced, z: Sites
) -> tuple[_Row, photometry.BandSums | None]:
    """Evaluate a group, with what its stars hold of the prior brought up to date."""
    change = _ln_volumes(model, remnants) - _ln_volumes(group.model, group.remnants)
    data = group.data._replace(ln_volume=group.data.ln_volume + change[group.progenitor])
    ages = traced.total_age
    if ages is not None:
        ages = jnp.broadcast_to(ages, len(z.tracks))[group.star]
    return jax.vmap(partial(_row, model))(data, group.warp, rows_in(z, group.star), ages)


def _at_one_distance(
    groups: Sequence[Group], by_group: Sequence[photometry.BandSums | None], normals: Array
) -> tuple[Array, Array, Array] | None:
    """Return the joint likelihood over the product of the members' own, the distance and A_V."""
    ln_apart = jnp.zeros(())
    each_sums = []
    for group, sums in zip(groups, by_group, strict=True):
        if (data := group.data.photometry) is not None and sums is not None:
            ln_apart += photometry.solve(sums, data).ln_marginal.sum()
            each_sums.append(jax.tree.map(jnp.sum, sums))
            common = rows_in(data, 0)
    if not each_sums:
        return None
    joint = photometry.solve(jax.tree.map(lambda *parts: sum(parts), *each_sums), common)
    return joint.ln_marginal - ln_apart, *photometry.sightline_at(joint, common, normals)


@jax.jit
def evaluate(groups: list[Group], traced: Traced, z: Sites) -> tuple[Array, Array, Draws]:
    """Return ln of the factor on the sites' normals, and by star the walls and the variables."""
    count = len(z.tracks)
    age = traced.total_age
    models = [_assumed(group.model, traced) for group in groups]
    remnants = [
        jax.vmap(partial(remnants_of, model, are_seen=True))(group.progenitors)
        if traced.changes_remnants
        else group.remnants
        for model, group in zip(models, groups, strict=True)
    ]
    by_group = list(zip(models, groups, remnants, strict=True))
    each_group, sums = zip(*(_rows(*parts, traced, z) for parts in by_group), strict=True)
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), *each_group)

    # A star has one row, or one for each atmosphere. Those of a star with one are the same row.
    stars = jnp.concatenate([group.star for group in groups])
    ln_priors = jnp.concatenate([group.ln_prior for group in groups])
    first = jax.ops.segment_min(jnp.arange(len(stars)), stars, count)
    last = jax.ops.segment_max(jnp.arange(len(stars)), stars, count)

    def over_atmospheres(ln_values: Array) -> Array:
        ln_values += ln_priors
        return jnp.where(
            first == last, ln_values[first], jnp.logaddexp(ln_values[first], ln_values[last])
        )

    ln_rows = rows.ln_density + ln_priors
    is_first = ndtr(z.atmosphere) < jax.nn.sigmoid(ln_rows[first] - ln_rows[last])
    is_beyond, draws = rows_in((rows.is_beyond, rows.draws), jnp.where(is_first, first, last))
    draws = draws._replace(is_da=jnp.where(first == last, jnp.nan, is_first))
    ln_total = over_atmospheres(rows.ln_density).sum()
    if age is not None:
        total_ages = draws.total_age if age.ndim else draws.total_age[0]
        ln_total += models[0].births.ln_walled(total_ages).sum()
        is_beyond |= models[0].births.beyond(total_ages) > 0
    if age is None or age.ndim:
        volumes = [_ln_volumes(model, own)[group.progenitor] for model, group, own in by_group]
        return ln_total - over_atmospheres(jnp.concatenate(volumes)).sum(), is_beyond, draws

    # One system has one [Fe/H] and one sightline, and is normalised as a whole.
    if (shared := _at_one_distance(groups, sums, z.sightline[0])) is not None:
        ln_total += shared[0]
        draws = draws._replace(
            distance=jnp.full(count, shared[1]), extinction=jnp.full(count, shared[2])
        )
    ln_count = sum(
        len(group.star) * rows_in(own, 0).ln_members(model, True) for model, group, own in by_group
    )
    return ln_total - ln_volume(models[0], ln_count), is_beyond, draws
