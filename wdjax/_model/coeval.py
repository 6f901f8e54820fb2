"""Stars that share one total age."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float, Int

from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import Comparison, pulls_of
from wdjax._model.origins.choice import Choice
from wdjax._model.origins.origin import Past, Sites
from wdjax._model.priors.nuisance import count_nuisances, nuisances_at
from wdjax._model.sightline import Place, Sightline, ln_likelihood_at
from wdjax._model.single import Coeval, white_dwarf
from wdjax._model.weights.table import AgeTable
from wdjax._numerics.density import Density, density_of, product
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import pick
from wdjax._runtime.trees import rows_in

Value = TypeVar("Value")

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


def _ln_member_likelihood(
    data: MemberData, setting: Setting, shared: Shared, comparison: Comparison
) -> Array:
    """Return the likelihood of a member's own data, at the system's distance and extinction."""
    if comparison.sums is None or setting.sightline is None:
        return comparison.ln_marginal()
    place = shared.place(setting.sightline)
    sight = data.own_parallax, place, setting.sightline.depth
    return comparison.ln_likelihood(ln_likelihood_at(comparison.sums, *sight, comparison.partner))


def coeval_with(model: ModelArrays, data: MemberData, setting: Setting, shared: Shared) -> Coeval:
    """Return what a stack of members take from their system."""
    first = rows_in(data.star, 0)  # the members share one [Fe/H]
    feh, cooling_scale = nuisances_at(model, first, shared.nuisances(model, first))
    ln_likelihood = partial(_ln_member_likelihood, data, setting, shared)
    return Coeval(
        shared.total_age, feh, cooling_scale, setting.is_field, setting.ln_births, ln_likelihood
    )


class Components(NamedTuple):
    """A group's members under each atmosphere and origin in turn: (component, member) arrays."""

    density: Density
    on_tracks: Float[Array, "component member 2"]  # mass and ln Teff
    past: Past
    total_age: Float[Array, "component member"]
    pulls: Float[Array, "component member 2"]  # of Teff and log g

    def chosen(self, quantiles: Float[Array, " member"]) -> Int[Array, " member"]:
        """Return the component of each member, drawn by their odds."""
        return pick(self.density.shares(), quantiles)[0]


def by_component(function: Callable[..., Value], *by_atmosphere: Sequence) -> Value:
    """Apply a function under each atmosphere, and join its results along their axis of origins."""
    arguments = list(zip(*by_atmosphere, strict=True))
    layouts = [jax.tree.map(jnp.shape, one) for one in arguments]
    if len(arguments) == 1 or layouts[0] != layouts[1]:
        results = [function(*one) for one in arguments]
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *results)
    # Tables of the same shapes are vectorised, so that the function is compiled once.
    together = jax.vmap(function)(*jax.tree.map(lambda *arrays: jnp.stack(arrays), *arguments))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), together)


def _components(
    setting: Setting,
    shared: Shared,
    cool_normals: Float[Array, " member"],
    model: ModelArrays,
    data: MemberData,
    sites: Float[Array, "origin member 3"],
    ln_factors: Float[Array, "origin member"],
) -> Components:
    """Run the model of one white dwarf for a stack of members, under every origin at once."""
    # XLA takes long to compile nested loops, so origins and members share one axis here.
    data, cool_normals = rows_in(
        (data, cool_normals), np.tile(np.arange(sites.shape[1]), len(sites))
    )
    values = Sites(*sites.reshape(-1, len(Sites._fields)).T)._asdict()
    system = coeval_with(model, data, setting, shared)
    each_origin = Choice(model.origins, None)
    density, dwarf = density_of(white_dwarf, values, model, data.star, each_origin, system)
    state = dwarf.point.state
    pulls = pulls_of(data.star, dwarf.comparison.drawn(cool_normals))
    components = Components(
        product([density, Density.of(ln_factors.ravel())]),
        jnp.stack([state.mass, state.ln_teff], axis=-1),
        dwarf.past,
        dwarf.total_age,
        jnp.stack([pulls["teff"], pulls["logg"]], axis=-1),
    )
    return jax.tree.map(
        lambda array: array.reshape(*ln_factors.shape, *array.shape[1:]), components
    )


def _components_of(
    models: Models,
    group: Group,
    setting: Setting,
    shared: Shared,
    sites: Float[Array, "component member 3"],
    ln_jacobians: Float[Array, "component member"],
    cool_normals: Float[Array, " member"],
) -> Components:
    ln_priors = jnp.repeat(group.ln_priors.T, np.array([len(m.origins) for m in models]), axis=0)
    by_atmosphere = (split_components(models, part) for part in (sites, ln_jacobians + ln_priors))
    of_one = partial(_components, setting, shared, cool_normals)
    return by_component(of_one, models, group.members, *by_atmosphere)


def split_components(models: Models, values: Array | np.ndarray, axis: int = 0) -> list[Array]:
    """Split an axis of components into that of each atmosphere's origins."""
    return jnp.split(
        values, np.cumsum([len(model.origins) for model in models[:-1]], dtype=int), axis
    )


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


def coeval_stars(
    models: Models, system: System, ln_jacobians: Sequence[Float[Array, "component member"]]
) -> list[Components]:
    """State the NumPyro model of a system: what is shared, and `white_dwarf` for each member.

    A member has sites for each atmosphere and origin, and their densities are summed. The
    posterior of one may be a thin ridge within that of another, so a sampler maps the same
    coordinates to them all, and no chain has to cross between them. `ln_jacobians` are of those
    maps, by group.
    """
    from numpyro import distributions, factor, sample

    def flat(name: str, *shape: int) -> Array:
        anywhere = distributions.ImproperUniform(distributions.constraints.real, (), shape)
        return jnp.asarray(sample(name, anywhere))

    def normal(name: str, count: int) -> Array:
        return jnp.asarray(sample(name, distributions.Normal().expand([count]).to_event(1)))

    age = flat("age")
    normals = normal("nuisance", count_nuisances(models[0], system.groups[0].members[0].star))
    if (sightline := system.setting.sightline) is not None:
        sight = flat("sightline", sightline.dimensions)
        factor("distance_and_dust", sightline.ln_prior(sight))
        normals = jnp.concatenate([normals, sight])
    shared = Shared(age, normals)

    groups = []
    pulls = []
    for k, tables in enumerate(models_by_group(models, system)):
        group = system.groups[k]
        count = len(group.is_real)
        sites = flat(f"members_{k}", *ln_jacobians[k].shape, len(Sites._fields))
        cool = normal(f"cool_{k}", count) if has_cool_sites(models, system) else jnp.zeros(count)
        members = _components_of(
            tables, group, system.setting, shared, sites, ln_jacobians[k], cool
        )
        factor(stars_site(k), jnp.where(group.is_real, members.density.summed().ln_exact, 0))
        groups.append(members)
        if system.cross_precision is not None:
            chosen = members.chosen(ndtr(normal(f"choices_{k}", count)))
            pulls.append(members.pulls[chosen, jnp.arange(count)])

    factor("age_weight", system.age_weight.ln_inside(groups[0].total_age[0, 0]))
    if system.cross_precision is not None:
        factor("shared_errors", ln_cross_terms(system.cross_precision, jnp.concatenate(pulls)))
    return groups
