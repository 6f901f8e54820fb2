"""NUTS for coeval stars, on the NumPyro model of their system.

The coordinates are the age, the other shared parameters, and then each member's.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from wdjax._inference.coeval.member_warp import MemberWarp, count_coordinates, member_sites
from wdjax._inference.coeval.members import Placement
from wdjax._inference.coeval.warp import SystemWarp
from wdjax._model.coeval import (
    Components,
    MemberData,
    Models,
    Shared,
    System,
    by_component,
    coeval_stars,
    coeval_with,
    has_cool_sites,
    models_by_group,
    split_components,
    stars_site,
)
from wdjax._model.data import ModelArrays
from wdjax._numerics import gibbs
from wdjax._numerics.density import Density, product, terms_of
from wdjax._numerics.metric import Coordinates
from wdjax._numerics.sampler import Chain, advance
from wdjax._numerics.warp import along, ln_normal, spline, to_bounded
from wdjax._runtime.fusing import fused
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import rows_in

_COST = 6  # of a gradient, for each member under each atmosphere and origin


class _Evaluated(NamedTuple):
    common: Density  # the terms that no one member has to itself
    members: Density  # by member
    shared: Shared
    groups: list[Components]
    choices: list[Float[Array, " member"]]  # each group's last coordinates

    @property
    def density(self) -> Density:
        is_allowed = self.common.is_allowed & self.members.is_allowed.all()
        return Density(self.common.ln + self.members.ln.sum(), is_allowed)


def member_width(models: Models, system: System) -> int:
    """Return how many coordinates each member has. A covariance needs sites of its own."""
    for_covariance = (system.cross_precision is not None) + has_cool_sites(models, system)
    return max(map(count_coordinates, models)) + for_covariance


def _group_sites(
    system: System,
    shared: Shared,
    z: Float[Array, "member coordinate"],
    model: ModelArrays,
    data: MemberData,
    warp: MemberWarp,
    drifts: Float[Array, "origin member 7"],
) -> tuple[Float[Array, "origin member 3"], Float[Array, "origin member"]]:
    coeval = coeval_with(model, data, system.setting, shared)
    moments = warp.at(coeval.age / coeval.cooling_scale) + drifts
    sites, ln_jacobians = member_sites(model, coeval, moments, z)
    shape = drifts.shape[:2]
    return jnp.stack(sites, axis=-1).reshape(*shape, -1), ln_jacobians.reshape(shape)


def _evaluate(models: Models, system: System, warp: SystemWarp, z: Array) -> _Evaluated:
    """Map the coordinates to the sites, and run the model there."""
    count = len(warp.shared.centre)
    shared_z = z[1 : 1 + count]
    offset, slope = along(jnp.asarray(warp.age.offsets), z[0])
    ln_stretch = (warp.age.ln_stretches * shared_z).sum()
    free_age = warp.age.centre + (warp.age.shifts * shared_z).sum() + jnp.exp(ln_stretch) * offset
    age, ln_age_slope = to_bounded(free_age, system.age_weight.low, system.age_weight.high)
    shared = Shared(age, warp.shared(shared_z))

    sightline = system.setting.sightline
    nuisances = count - (0 if sightline is None else sightline.dimensions)
    sites = {"age": age}
    sites["nuisance"], sites["sightline"] = jnp.split(shared.normals, [nuisances])
    rest = z[1 + count :].reshape(-1, member_width(models, system))
    ln_jacobians = []
    ln_paddings = []
    for k, tables in enumerate(models_by_group(models, system)):
        group = system.groups[k]
        members, drifts, is_used = warp.groups[k]
        own, rest = jnp.split(rest, [len(group.is_real)])
        moments = split_components(tables, members.moments, axis=1)
        warps = [MemberWarp(members.ages, one) for one in moments]
        shifts = split_components(tables, (drifts * shared_z).sum(axis=-1))
        of_one = partial(_group_sites, system, shared, own)
        sites[f"members_{k}"], ln_own = by_component(of_one, tables, group.members, warps, shifts)
        sites[f"choices_{k}"] = own[:, -1]
        sites[f"cool_{k}"] = own[:, -2]
        ln_jacobians.append(jnp.where(is_used, ln_own, -jnp.inf))
        # A copy that pads its group moves in a unit normal.
        mapped = own[:, : count_coordinates(tables[0])]
        ln_paddings.append((1 - group.is_real) * ln_normal(mapped).sum(axis=1))

    terms, groups = terms_of(coeval_stars, sites, models, system, ln_jacobians)
    by_group = [terms.pop(stars_site(k)).times(ln) for k, ln in enumerate(ln_paddings)]
    return _Evaluated(
        product(terms.values()).times(ln_age_slope + ln_stretch + jnp.log(slope)),
        jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *by_group),
        shared._replace(total_age=groups[0].total_age[0, 0]),
        groups,
        [sites[f"choices_{k}"] for k in range(len(groups))],
    )


def system_density(models: Models, system: System, warp: SystemWarp, z: Array) -> Density:
    """Return the NumPyro model's density in these coordinates. The warp has its spline."""
    return _evaluate(models, system, warp, z).density


def mirrored(z: Coordinates) -> Coordinates:
    """Return the points whose ages lie as far to the other side of the median."""
    return cast(Coordinates, z * np.where(np.arange(z.shape[-1]) == 0, -1, 1))


def with_spline(warp: SystemWarp) -> SystemWarp:
    return warp._replace(age=warp.age._replace(offsets=spline(jnp.asarray(warp.age.offsets))))


@fused
def run_coeval_nuts(
    models: Models, system: System, warp: SystemWarp, chain: Chain, *, is_folded: bool
) -> tuple:
    """Move a chain on. If its metric leaves the members out, they have moves of their own.

    An IFMR that rises and falls gives the age two modes, and trajectories seldom cross the valley
    between them. `is_folded` sums the density with that at the mirror image, which fills it in.
    """
    warp = with_spline(warp)
    shared = len(chain.metric.centre)

    def sweep(z: Array, key: Array) -> Array:
        def ln_densities(members: Array) -> Array:
            moved = jnp.concatenate([z[:shared], members.ravel()])
            return _evaluate(models, system, warp, moved).members.ln_exact

        members = z[shared:].reshape(-1, member_width(models, system))
        return gibbs.sweep(ln_densities, members, key).ravel()

    def ln_density(z: Array) -> Density:
        at = partial(system_density, models, system, warp)
        return jax.vmap(at)(jnp.stack([z, mirrored(z)])).summed() if is_folded else at(z)

    cost = _COST * (1 + is_folded) * sum(group.is_used.size for group in warp.groups)
    has_member_moves = shared < len(chain.position)
    return advance(ln_density, chain, cost, sweep if has_member_moves else None)


@fused
def place_members(
    models: Models, system: System, warp: SystemWarp, z: Float[Array, "draw coordinate"], seed: Seed
) -> tuple[Float[Array, " draw"], Shared, list[Placement]]:
    """Return each draw's ln density and shared parameters, and a component for each member."""
    warp = with_spline(warp)
    counts = [len(group.is_real) for group in system.groups]
    uniforms = jax.random.uniform(seed.key(), (len(z), max(counts)))

    def place(draw: tuple[Array, Array]) -> tuple[Array, Shared, list[Placement]]:
        at = _evaluate(models, system, warp, draw[0])
        placements = []
        for count, members, choices in zip(counts, at.groups, at.choices, strict=True):
            # With a covariance, the sampler made the choice.
            quantiles = draw[1][:count] if system.cross_precision is None else ndtr(choices)
            chosen = members.chosen(quantiles)
            on_tracks, past = rows_in(
                (members.on_tracks, members.past), (chosen, jnp.arange(count))
            )
            placements.append(Placement(on_tracks, chosen, members.density.shares(), past))
        return at.density.ln_exact, at.shared, placements

    return jax.lax.map(place, (z, uniforms))
