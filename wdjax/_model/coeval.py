"""Stars that share one total age."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import Comparison, band_sums, pulls_of
from wdjax._model.member import Member
from wdjax._model.priors.nuisance import Point, count_nuisances, point_at
from wdjax._model.sightline import OwnDistance, Place, Sightline
from wdjax._model.weights.table import AgeTable
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import pick
from wdjax._numerics.sampler import WALL_DEPTH
from wdjax._physics.tracks import State, state_at
from wdjax._runtime.trees import rows_in

# The tables of each group in turn, with one entry for each of the group's atmospheres.
Models = tuple[ModelArrays, ...]


class Setting(NamedTuple):
    """What every member of a system needs to know of it."""

    is_field: Numeric
    ln_births: Numeric  # the integral of the birth rate
    sightline: Sightline | None  # None leaves each member a distance and extinction of its own


class MemberData(NamedTuple):
    star: Observation
    own_parallax: Float[Numeric, "... 2"]  # a value and a weight, which is zero without depth


class Group(NamedTuple):
    """Members that have the same kinds of measurement and the same atmospheres to try."""

    members: tuple[MemberData, ...]  # under each atmosphere, with a first axis of members
    ln_priors: Float[Numeric, "member atmosphere"]
    is_real: Float[Numeric, " member"]  # 0 for a copy that only pads the group to a usual size


class System(NamedTuple):
    groups: tuple[Group, ...]
    age_weight: AgeTable  # the birth rate, times all that is known of the age
    setting: Setting
    # The inverse correlation matrix of (Teff, log g) by member, less each member's own part.
    cross_precision: Float[Numeric, "pull pull"] | None


class Shared(NamedTuple):
    """The parameters that a system's members share."""

    total_age: Numeric
    normals: Float[Numeric, "... shared"]  # for any nuisances, and then for any sightline

    def nuisances(self, model: ModelArrays, star: Observation) -> Array:
        return self.normals[..., : count_nuisances(model, star)]

    def place(self, sightline: Sightline) -> Place:
        return sightline.place(self.normals[..., -sightline.dimensions :])


def models_by_group(models: Models, system: System) -> Iterator[Models]:
    start = 0
    for group in system.groups:
        yield models[start : start + len(group.members)]
        start += len(group.members)


def own_distance(model: ModelArrays, data: MemberData, state: State, place: Place) -> OwnDistance:
    sums = band_sums(model, data.star, state)
    return OwnDistance.of(sums, data.own_parallax, place.dust_shift)


def ln_member_likelihood(
    comparison: Comparison, data: MemberData, setting: Setting, shared: Shared
) -> Array:
    """Return the likelihood of a member's own data, at the system's distance and extinction."""
    if comparison.sums is None or setting.sightline is None:
        return comparison.ln_likelihood()
    place = shared.place(setting.sightline)
    own = OwnDistance.of(comparison.sums, data.own_parallax, place.dust_shift)
    return comparison.ln_likelihood(own.ln_likelihood(place.distance, setting.sightline.depth))


def member_at(model: ModelArrays, star: Observation, setting: Setting, shared: Shared) -> Member:
    ln_per_birth = star.ln_volume - setting.ln_births
    return Member(model, star, shared.total_age, setting.is_field, ln_per_birth)


def _ln_priors(
    model: ModelArrays, data: MemberData, setting: Setting, shared: Shared, point: Point
) -> Float[Array, "origin ..."]:
    """Return the prior with its walls, where `point` has a first axis of origins."""
    member = member_at(model, data.star, setting, shared)
    ln_priors = []
    for index in range(len(model.origins)):
        ln_prior, violation = member.ln_prior(
            index, point._replace(state=rows_in(point.state, index))
        )
        ln_priors.append(ln_prior - WALL_DEPTH * (violation > 0))
    return jnp.stack(ln_priors)


class Components(NamedTuple):
    """A group's members under each atmosphere and origin in turn."""

    ln_densities: Float[Array, "component member"]
    pulls: Float[Array, "component member 2"]  # of Teff and log g

    def chosen(self, quantiles: Float[Array, " member"]) -> Array:
        """Return the component of each member, drawn by their odds."""
        shares = jax.nn.softmax(jax.lax.stop_gradient(self.ln_densities.T))
        return pick(shares, quantiles)[0]


def components_of(
    models: Models,
    group: Group,
    setting: Setting,
    shared: Shared,
    points: Float[Array, "component member 2"],
    ln_areas: Float[Array, "component member"],
    cool_normals: Float[Numeric, " member"] = 0.0,
) -> Components:
    """Evaluate a group at a (mass, ln Teff) for each component, with the Jacobians of those.

    The pulls are at the draws of the cool correction's factors that `cool_normals` give.
    """
    ln_densities = []
    misses = []
    start = 0
    for k, (model, data) in enumerate(zip(models, group.members, strict=True)):
        own = points[start : start + len(model.origins)]
        start += len(model.origins)
        state = state_at(model.tracks, own[..., 0], own[..., 1])
        first = rows_in(data.star, 0)  # the members share one [Fe/H]
        point = point_at(model, first, state, shared.nuisances(model, first))
        comparison = Comparison.at(model, data.star, state)
        ln_prior = _ln_priors(model, data, setting, shared, point) + group.ln_priors[:, k]
        ln_densities.append(ln_prior + ln_member_likelihood(comparison, data, setting, shared))
        by_name = pulls_of(data.star, comparison.drawn(cool_normals))
        misses.append(jnp.stack([by_name["teff"], by_name["logg"]], axis=-1))
    return Components(jnp.concatenate(ln_densities) + ln_areas, jnp.concatenate(misses))


def ln_cross_terms(cross_precision: Numeric, pulls: Float[Numeric, "... member 2"]) -> Numeric:
    """Return the members' joint likelihood over the product of their own, given a covariance."""
    flat = pulls.reshape(*pulls.shape[:-2], -1)
    return -0.5 * (flat[..., None] * cross_precision * flat[..., None, :]).sum(axis=(-2, -1))


def stars_site(group: int) -> str:
    """Return the name of the factor that has one term for each member of a group."""
    return f"stars_{group}"


def has_cool_sites(models: Models, system: System) -> bool:
    """Return whether the cool correction's factors are sampled, which a covariance needs."""
    return system.cross_precision is not None and models[0].cool_error is not None


def coeval_stars(models: Models, system: System, ln_areas: Sequence[Array]) -> None:
    """State the NumPyro model of a system, over its age and each member's (final mass, ln Teff).

    A member has a point for each atmosphere and origin, since the posterior of one may be a thin
    ridge within that of another. A sampler maps the same coordinates to them all, so that no chain
    has to cross between them. `ln_areas` has the Jacobians of those maps.
    """
    from numpyro import distributions, factor, sample

    from wdjax._numerics.distribution import Bounded

    def unbounded(name: str, *shape: int) -> Any:
        return sample(
            name, distributions.ImproperUniform(distributions.constraints.real, (), shape)
        )

    weight = system.age_weight
    total_age = sample("total_age", Bounded(weight.ln_at, weight.low, weight.high))
    count = count_nuisances(models[0], system.groups[0].members[0].star)
    normals: Any = sample("nuisance", distributions.Normal().expand([count]))
    if (sightline := system.setting.sightline) is not None:
        sight = unbounded("sightline", sightline.dimensions)
        factor("distance_and_dust", sightline.ln_prior(sight))
        normals = jnp.concatenate([normals, sight])
    shared = Shared(total_age, normals)

    misses = []
    each_group = zip(models_by_group(models, system), system.groups, ln_areas, strict=True)
    for k, (tables, group, areas) in enumerate(each_group):
        points = unbounded(f"members_{k}", *areas.shape, 2)
        by_member = distributions.Normal().expand(areas.shape[1:])
        cool: Any = sample(f"cool_{k}", by_member) if has_cool_sites(models, system) else 0.0
        components = components_of(tables, group, system.setting, shared, points, areas, cool)
        factor(stars_site(k), jax.nn.logsumexp(components.ln_densities, axis=0) * group.is_real)
        if system.cross_precision is not None:
            choices: Any = sample(f"choices_{k}", by_member)
            misses.append(
                components.pulls[components.chosen(ndtr(choices)), jnp.arange(len(choices))]
            )
    if system.cross_precision is not None:
        factor("shared_errors", ln_cross_terms(system.cross_precision, jnp.concatenate(misses)))
