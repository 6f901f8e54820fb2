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

from wdjax._inference.block.groups import AgeGuide, FreeGuide, Group, sampled_bounds
from wdjax._inference.coeval.member_warp import unwarp_member
from wdjax._inference.single.nuts import unwarp
from wdjax._model import photometry
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.derived import derive
from wdjax._model.likelihood import band_sums, ln_likelihood
from wdjax._model.member import Member
from wdjax._model.origins.origin import Past, Walled
from wdjax._model.prior import FOR_SAMPLER, parts_of, selected
from wdjax._model.priors.nuisance import Point, point_at
from wdjax._model.volume import Remnants, ln_all_births, ln_volume, remnants_of
from wdjax._numerics.interpolation import interpolate
from wdjax._numerics.quadrature import pick
from wdjax._numerics.sampler import WALL_DEPTH
from wdjax._physics.ifmr import IFMR
from wdjax._physics.tracks import State, state_at
from wdjax._runtime.trees import rows_in
from wdjax._schema.variables import OF_PROGENITOR, Draws


class Sites(NamedTuple):
    """Standard normals by star. Those that no star needs are zero."""

    tracks: Float[Array, "star 2"]  # mass and Teff
    progenitor: Float[Array, " star"]
    nuisances: Float[Array, "star 2"]  # [Fe/H] and the cooling systematic
    sightline: Float[Array, "star 2"]  # distance and extinction
    atmosphere: Float[Array, " star"]
    origin: Float[Array, "star 2"]  # the delay, and whether the origin is dated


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


class _Option(NamedTuple):
    """One star under one origin, or under the sum of several."""

    ln_density: Array
    is_beyond: Array  # a wall of the prior
    point: Point


class _Row(NamedTuple):
    ln_density: Array
    is_beyond: Array
    state: State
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


def _quantile(normal: Array) -> Array:
    return jnp.clip(ndtr(normal), 1e-12, 1 - 1e-12)


def _option(
    model: ModelArrays, star: Observation, point: Point, prior: Walled, ln_jacobian: Array
) -> _Option:
    is_beyond = prior.violation > 0
    ln_density = ln_likelihood(model, star, point.state) + prior.ln + ln_jacobian
    return _Option(ln_density - WALL_DEPTH * is_beyond, is_beyond, point)


def _one_of(options: Sequence[_Option], normal: Array) -> tuple[_Option, Array]:
    """Return the options' sum at the point of one that is drawn by their odds, and which one."""
    if len(options) == 1:
        return options[0], jnp.array(0)
    ln_densities = jnp.stack([option.ln_density for option in options])
    index = pick(jax.nn.softmax(jax.lax.stop_gradient(ln_densities)), _quantile(normal))[0]
    return selected(index, options)._replace(ln_density=jax.nn.logsumexp(ln_densities)), index


def _with_free_age(
    model: ModelArrays, star: Observation, guide: FreeGuide, z: Sites
) -> tuple[list[_Option], Past]:
    """Return each part of the prior, and the past under the dated one."""
    position = jnp.concatenate([z.tracks, _normals(model, star, z)])
    options = []
    integrals = []
    for k, part in enumerate(parts_of(model, star)):
        if guide.weights is not None:  # which saves preparing them again at every step
            part.weights = guide.weights[k]
        point, ln_jacobian = unwarp(model, star, guide.warps[k], sampled_bounds(part), position)
        integrals.append(part.at(point, FOR_SAMPLER))
        prior = Walled(integrals[-1].ln, integrals[-1].violation)
        options.append(_option(model, star, point, prior, ln_jacobian))
    return options, integrals[0].draw(_quantile(z.progenitor), _quantile(z.origin[0]))


def _at_age(
    model: ModelArrays, star: Observation, guide: AgeGuide, z: Sites, age: Array
) -> tuple[list[_Option], Past]:
    """Return the same at a given total age."""
    age = jnp.maximum(age, 1e-9)
    member = Member(model, star, age, True, star.ln_volume - ln_all_births(model))
    flat_controls = guide.controls.reshape(len(guide.ln_ages), -1)
    controls = jax.vmap(interpolate, (None, None, 1))(jnp.log(age), guide.ln_ages, flat_controls)
    on_tracks, ln_jacobians = unwarp_member(model, controls.reshape(-1, 5), z.tracks)

    dated: list[_Option] = []
    undated: list[_Option] = []
    for k, origin in enumerate(model.origins):
        point = point_at(
            model, star, state_at(model.tracks, *on_tracks[k]), _normals(model, star, z)
        )
        prior = member.ln_prior(k, point)
        if star.age_weight is not None:
            prior = prior._replace(ln=prior.ln + star.age_weight.ln_walled(age))
        option = _option(model, star, point, prior, ln_jacobians[k])
        (dated if origin.is_dated else undated).append(option)
    chosen, origin_index = _one_of(dated, z.progenitor)
    quantile = _quantile(z.origin[0])
    past = member.past(origin_index, chosen.point, quantile, quantile)
    return [chosen, *undated], past


def _row(model: ModelArrays, star: Observation, guide: Any, z: Sites, age: Array | None) -> _Row:
    if age is None:
        options, past = _with_free_age(model, star, guide, z)
    else:
        options, past = _at_age(model, star, guide, z, age)
    chosen, index = _one_of(options, z.origin[1])
    point = chosen.point
    draws = derive(model, star, point, past)
    if len(options) > 1:  # the progenitor stays that of a dated star
        dated = derive(model, star, options[0].point, past)
        draws = draws._replace(**{name: getattr(dated, name) for name in OF_PROGENITOR})
        draws = draws._replace(low_mass=1.0 * (index > 0))
    if age is not None:
        draws = draws._replace(total_age=age)

    distance = extinction = jnp.array(jnp.nan)
    if star.photometry is not None:
        best = photometry.solve(band_sums(model, star, point.state), star.photometry)
        distance, extinction = photometry.sightline_at(best, star.photometry, z.sightline)
    draws = draws._replace(feh=point.feh, distance=distance, extinction=extinction)
    return _Row(chosen.ln_density, chosen.is_beyond, point.state, draws)


def _ln_volumes(model: ModelArrays, remnants: Remnants) -> Float[Array, " progenitor"]:
    return jax.vmap(lambda own: own.ln_volume(model))(remnants)


def _rows(model: ModelArrays, group: Group, remnants: Remnants, traced: Traced, z: Sites) -> _Row:
    """Evaluate a group, with what its stars hold of the prior brought up to date."""
    change = _ln_volumes(model, remnants) - _ln_volumes(group.model, group.remnants)
    data = group.data._replace(ln_volume=group.data.ln_volume + change[group.progenitor])
    guide = group.guide
    if traced.ln_sfh is not None and isinstance(guide, FreeGuide):
        guide = guide._replace(weights=None)  # type: ignore[arg-type]
    ages = traced.total_age
    if ages is not None:
        ages = jnp.broadcast_to(ages, len(z.tracks))[group.star]
    return jax.vmap(partial(_row, model))(data, guide, rows_in(z, group.star), ages)


def _at_one_distance(
    models: Sequence[ModelArrays], groups: Sequence[Group], rows: Sequence[_Row], normals: Array
) -> tuple[Array, Array, Array] | None:
    """Return the joint likelihood over the product of the members' own, the distance and A_V."""
    ln_apart = jnp.zeros(())
    each_sums = []
    for model, group, row in zip(models, groups, rows, strict=True):
        if (data := group.data.photometry) is not None:
            sums = band_sums(model, group.data, row.state)
            ln_apart += photometry.solve(sums, data).ln_marginal.sum()
            each_sums.append(jax.tree.map(jnp.sum, sums))
            common = rows_in(data, 0)
    if not each_sums:
        return None
    joint = photometry.solve(jax.tree.map(lambda *parts: sum(parts), *each_sums), common)
    return joint.ln_marginal - ln_apart, *photometry.sightline_at(joint, common, normals)


@jax.jit
def evaluate(groups: list[Group], traced: Traced, z: Sites) -> tuple[Array, Array, Draws]:
    """Return ln of prior times likelihood over `z.tracks`, and by star the walls and the variables.

    The other sites are quantiles, so their standard normal is already their density.
    """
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
    each_group = [_rows(*parts, traced, z) for parts in by_group]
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
        ln_total += models[0].births.ln_walled(age).sum()
        is_beyond |= models[0].births.beyond(age) > 0
    if age is None or age.ndim:
        volumes = [_ln_volumes(model, own)[group.progenitor] for model, group, own in by_group]
        return ln_total - over_atmospheres(jnp.concatenate(volumes)).sum(), is_beyond, draws

    # One system has one [Fe/H] and one sightline, and is normalised as a whole.
    if (shared := _at_one_distance(models, groups, each_group, z.sightline[0])) is not None:
        ln_total += shared[0]
        draws = draws._replace(
            distance=jnp.full(count, shared[1]), extinction=jnp.full(count, shared[2])
        )
    ln_count = sum(
        len(group.star) * rows_in(own, 0).ln_members(model, True) for model, group, own in by_group
    )
    return ln_total - ln_volume(models[0], ln_count), is_beyond, draws
