"""NUTS for coeval stars: the shared parameters, and each member's mass and Teff."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from wdjax._inference.coeval.member_warp import unwarp_member
from wdjax._inference.coeval.members import Placement
from wdjax._model.coeval import (
    Models,
    Shared,
    System,
    coeval_stars,
    components_of,
    models_by_group,
    stars_site,
)
from wdjax._numerics.gibbs import sweep
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.sampler import CHAINS, Gibbs, Metric, SamplerStats, Tuning, run_chains
from wdjax._numerics.warp import along, spline, to_bounded
from wdjax._runtime.keys import Seed

HALVES = 2  # calls that share the chains, and can run side by side
_DRAWS_AT_ONCE = 50  # when the members are placed, which bounds the memory of a large cluster


class GroupWarp(NamedTuple):
    controls: Float[Numeric, "knot component member 5"]
    drifts: Float[Numeric, "shared component member 5"]


class SystemWarp(NamedTuple):
    """The map from the sampler's coordinates. Its knots stand for quantiles of the shared age.

    The coordinates are the age, the other shared parameters, and then each member's.
    """

    free_ages: Float[Numeric, " knot"]
    age_drifts: Float[Numeric, " shared"]
    shared: Metric  # gives the shared normals
    groups: tuple[GroupWarp, ...]
    metric: Metric  # is applied first

    def with_splines(self) -> "SystemWarp":
        """Return it with the spline's coefficients in place of the values at the knots."""
        groups = []
        for group in self.groups:
            knots, *layout = group.controls.shape
            pieces = jax.vmap(spline, in_axes=1, out_axes=2)(group.controls.reshape(knots, -1))
            groups.append(group._replace(controls=pieces.reshape(-1, 4, *layout)))
        return self._replace(free_ages=spline(self.free_ages), groups=tuple(groups))


class _Unwarped(NamedTuple):
    shared: Shared
    ln_jacobian: Array  # of the shared parameters
    own: list[Float[Array, "member z"]]  # by group, as are the next two
    points: list[Float[Array, "component member 2"]]
    ln_areas: list[Float[Array, "component member"]]


class Chains(NamedTuple):
    shared: Shared
    placements: list[Placement]  # by group, with chain and draw as the first axes
    stats: SamplerStats
    z: Array  # the draws before the warp, from which a retry learns its metric


def _unwarp(models: Models, system: System, warp: SystemWarp, z: Array) -> _Unwarped:
    count = len(warp.age_drifts)
    shared_z = z[1 : 1 + count]
    free_age, slope = along(warp.free_ages, z[0])
    free_age += (warp.age_drifts * shared_z).sum()
    total_age, ln_jacobian = to_bounded(free_age, system.age_weight.low, system.age_weight.high)
    unwarped = _Unwarped(
        Shared(total_age, warp.shared(shared_z)), ln_jacobian + jnp.log(slope), [], [], []
    )

    members = sum(len(group.is_real) for group in system.groups)
    rest = z[1 + count :].reshape(members, -1)
    for tables, group in zip(models_by_group(models, system), warp.groups, strict=True):
        own, rest = jnp.split(rest, [group.controls.shape[-2]])
        controls = along(group.controls, z[0])[0]
        controls += (shared_z[:, None, None, None] * group.drifts).sum(axis=0)
        by_atmosphere = []
        for model in tables:
            own_controls, controls = jnp.split(controls, [len(model.origins)])
            by_atmosphere.append(unwarp_member(model, own_controls, own))
        points, ln_areas = jax.tree.map(lambda *parts: jnp.concatenate(parts), *by_atmosphere)
        unwarped.own.append(own)
        unwarped.points.append(points)
        unwarped.ln_areas.append(ln_areas)
    return unwarped


def _potentials(
    models: Models, system: System, warp: SystemWarp, z: Array
) -> tuple[Array, Float[Array, " member"]]:
    """Return the terms of the potential that the members have in common, and each one's own."""
    from wdjax._numerics.distribution import ln_terms

    at = _unwarp(models, system, warp, z)
    sightline = system.setting.sightline
    count = len(at.shared.normals) - (0 if sightline is None else sightline.dimensions)
    sites = {"total_age": at.shared.total_age}
    sites["nuisance"], sites["sightline"] = jnp.split(at.shared.normals, [count])
    for k in range(len(system.groups)):
        sites[f"members_{k}"] = at.points[k]
        sites[f"choices_{k}"] = at.own[k][:, -1]
        sites[f"cool_{k}"] = at.own[k][:, -2]
    terms = ln_terms(coeval_stars, sites, models, system, at.ln_areas)
    by_group = []
    for k, group in enumerate(system.groups):
        # A copy that pads its group moves in a unit normal.
        padding = 0.5 * (1 - group.is_real) * (at.own[k][:, :2] ** 2).sum(axis=1)
        by_group.append(padding - terms.pop(stars_site(k)))
    return -sum((term.sum() for term in terms.values()), at.ln_jacobian), jnp.concatenate(by_group)


def potential(models: Models, system: System, warp: SystemWarp, z: Array) -> Array:
    """Return minus ln of the NumPyro model's density, in the warp's coordinates."""
    common, by_member = _potentials(models, system, warp, z)
    return common + by_member.sum()


def _whole_chains(
    models: Models,
    system: System,
    warp: SystemWarp,
    starts: Array,
    key: Array,
    tuning: Tuning,
    count: int,
) -> tuple[Array, SamplerStats]:
    """Run NUTS on all the coordinates at once."""

    def behind_metric(z: Array) -> Array:
        return potential(models, system, warp, warp.metric(z))

    z, stats = run_chains(behind_metric, starts, key, tuning, count, depth=8)
    return warp.metric(z), stats


def _chains_by_member(
    models: Models,
    system: System,
    warp: SystemWarp,
    starts: Array,
    key: Array,
    tuning: Tuning,
    count: int,
) -> tuple[Array, SamplerStats]:
    """Run NUTS on the shared parameters, and move each member on its own in between.

    The warp's metric is left out, since it may mix the members' coordinates.
    """

    def position(shared: Array, members: Array) -> Array:
        return jnp.concatenate([shared, members.ravel()])

    def at_shared(shared: Array, members: Array) -> Array:
        return potential(models, system, warp, position(shared, members))

    def move(shared: Array, members: Array, key: Array) -> tuple[Array, Array]:
        def potentials(members: Array) -> tuple[Array, Array]:
            return _potentials(models, system, warp, position(shared, members))

        members, energy = sweep(potentials, members.reshape(-1, 2), key, tuning.sweeps)
        return members.ravel(), energy

    shared, members = jnp.split(starts, [1 + len(warp.age_drifts)], axis=1)
    return run_chains(at_shared, shared, key, tuning, count, depth=4, gibbs=Gibbs(members, move))


def _placed(
    models: Models, system: System, warp: SystemWarp, z: Array, key: Array
) -> tuple[Shared, list[Placement]]:
    """Return one draw's shared parameters, and an atmosphere and an origin for each member."""
    at = _unwarp(models, system, warp, z)
    placements = []
    for k, tables in enumerate(models_by_group(models, system)):
        group = system.groups[k]
        members = jnp.arange(len(group.is_real))
        components = components_of(
            tables, group, system.setting, at.shared, at.points[k], at.ln_areas[k]
        )
        if system.cross_precision is None:
            quantiles = jax.random.uniform(jax.random.fold_in(key, k), members.shape)
        else:  # then the sampler made the choice
            quantiles = ndtr(at.own[k][:, -1])
        chosen = components.chosen(quantiles)
        chances = jax.nn.softmax(components.ln_densities.T)
        placements.append(Placement(at.points[k][chosen, members], chosen, chances))
    return at.shared, placements


def run_coeval_nuts(
    models: Models, system: System, warp: SystemWarp, seed: Seed, tuning: Tuning, *, count: int
) -> Chains:
    """Run one half of the chains."""
    warp = warp.with_splines()
    start_key, chain_key, choice_key = jax.random.split(seed.key(), 3)
    shape = CHAINS // HALVES, count
    starts = jax.random.uniform(start_key, (shape[0], len(warp.metric.centre)), minval=-1, maxval=1)
    run = _whole_chains if tuning.sweeps is None else _chains_by_member
    z, stats = run(models, system, warp, starts, chain_key, tuning, count)
    blocks = shape[0] * count // _DRAWS_AT_ONCE, _DRAWS_AT_ONCE
    draws = z.reshape(*blocks, -1), jax.random.split(choice_key, blocks)
    placed = jax.lax.map(
        lambda block: jax.vmap(partial(_placed, models, system, warp))(*block), draws
    )
    shared, placements = jax.tree.map(lambda part: part.reshape(*shape, *part.shape[2:]), placed)
    return Chains(shared, placements, stats, z)
