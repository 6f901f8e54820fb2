"""Each system's likelihood under a population's hyperparameters, its stars integrated out.

To keep the integrals cheap, each star's likelihood is taken as normal in (mass, ln cooling age),
and delta_m is not cut.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from wdjax._model.origins.origin import SHARE_MASSES
from wdjax._model.origins.undated import ages_left
from wdjax._model.origins.unresolved import MASS_SPREAD, MEAN_MASS, ln_pair_masses
from wdjax._model.population_sums import (
    LIFETIME_NODES,
    Shape,
    lifetime_nodes,
    sum_on_its_own,
    sum_over_lifetimes,
)
from wdjax._model.priors.completeness import Completeness
from wdjax._numerics.grouping import columns_of, group_sums, rows_of
from wdjax._numerics.interpolation import Numeric, even_interp, polyline
from wdjax._runtime.fusing import computed

_REACH = 3.8  # sigma
_NEARLY_ALL = 1.27  # Msun
_COLD_EDGE = 32  # the IFMR's scatter blurs the tracks' end to about this power of the age


class Mergers(NamedTuple):
    """By star: its apparent ages, and the chance of a delay from each to each of its system's."""

    fraction: Numeric
    ages: Numeric
    kernel: Numeric


class Merged(NamedTuple):
    """What mergers change in a `Field`."""

    shares: Numeric  # at `SHARE_MASSES`
    is_dead: Numeric


class Field(NamedTuple):
    """What counts the white dwarfs that births have left: by table, epoch and lifetime."""

    epochs: Numeric
    born: Numeric  # by epoch and age knot
    is_dead: Numeric  # the share that are white dwarfs, if they evolved alone
    merged: Merged | None
    cooling_ages: Numeric
    ln_cooling_ages: Numeric
    coldest: Numeric  # by table: the age at which the tracks end, at evenly spaced masses
    members: Numeric  # by make-up of a system: how many of its stars use each table
    make_up: Numeric  # by system: its row of `members`


class Cluster(NamedTuple):
    """By age knot: the births that allow the cooling ages seen, which are taken as given."""

    systems: Numeric
    stars: Numeric  # each on its own
    undated: Numeric


class Mixture(NamedTuple):
    """The rows of the stars that have several, for another atmosphere or a stall."""

    share: Numeric  # by row: its weight in its star's likelihood
    star: Numeric  # by row
    rows: Numeric  # by star, padded with the number of rows


class Pairs(NamedTuple):
    """Each row's likelihood as that of an unresolved pair."""

    fraction: Numeric
    gain: Numeric  # its integral, over that of the row's own
    mean: Numeric
    covariance: Numeric


class Population(NamedTuple):
    """Arrays by star unless marked. Those of births have a last axis for the age knots."""

    knots: Numeric  # the initial masses of the IFMR's knots
    track_masses: Numeric  # the lightest and heaviest track
    system: Numeric  # the star's system
    mean: Numeric  # of (mass, ln cooling age)
    covariance: Numeric
    sensitivity: Numeric  # d (mass, ln cooling age) / d (ln Teff, log g)
    births_alone: Numeric  # by age knot, lifetime and star on its own, with the selection's prior
    table: Numeric  # the star's row in the next three, which go by [Fe/H] and atmosphere
    ln_lifetimes: Numeric  # the tables are even in ln lifetime between these two
    initial_mass: Numeric
    ln_rate: Numeric  # the selection's prior per unit ln lifetime
    fine_tables: Numeric  # the last two, with many more columns
    members: Numeric  # by system: its stars, padded with the number of stars
    ages: Numeric  # by system: quadrature nodes of the total age
    births: Numeric  # by system: around each node, times the likelihood of any known ages
    known_ages: Numeric  # by system and known age: all births, times its likelihood
    all_births: Numeric
    max_age: Numeric
    low_mass_fraction: Numeric | None
    pairs: Pairs | None
    mergers: Mergers | None
    field: Field | None
    cluster: Cluster | None
    mixture: Mixture | None = None

    @property
    def stars(self) -> int:
        return len(self.mean if self.mixture is None else self.mixture.rows)


class Assumed(NamedTuple):
    """The hyperparameters that the stars' likelihoods depend on."""

    final_masses: Array
    scatter: Array
    extra_errors: Array  # of ln Teff and log g
    birth_rates: Array  # at the age knots
    completeness: Completeness | None = None


def _turned(tree: Any) -> Any:
    """Return arrays by star as the inner sums take them."""
    return computed(jax.tree.map(lambda part: jnp.float32(part.T), tree))


def _at_ages(
    data: Population, ages: Array, shape: Shape, offset: Array, ln_age_error: Array
) -> Array:
    """Each star's likelihood at these ages, if it evolved alone.

    The nodes in ln lifetime cover just what the cooling age and the mass allow. The integral does
    not depend on where they are, so no gradient goes through them.
    """
    table = data.table.astype(int)

    centre, reach = data.mean[:, 1:], _REACH * ln_age_error
    cooling_ages = jnp.exp(centre + reach), jnp.exp(centre - reach)
    limits = data.ln_lifetimes[table, :1], data.ln_lifetimes[table, 1:]
    ages, cooling_ages, (shortest, longest) = _turned(
        jax.lax.stop_gradient((ages, cooling_ages, limits))
    )
    pulls = computed(jax.lax.stop_gradient(offset * jnp.sqrt(_turned(shape.mass_precision))))
    width = (longest - shortest) * (1 / (len(pulls) - 1))
    too_heavy, heavy_enough = (
        shortest + jnp.clip(4 * (pulls - side), 0, 1).sum(axis=0, keepdims=True) * width
        for side in (_REACH, -_REACH - 0.25)
    )
    ends = computed((jnp.maximum(too_heavy - width, shortest), jnp.minimum(heavy_enough, longest)))
    start, stop = computed(
        [jnp.clip(jnp.log(jnp.maximum(ages - own, 1e-9)), *ends) for own in cooling_ages]
    )
    step = computed(jnp.maximum(stop - start, 0) * (1 / LIFETIME_NODES))
    scale = (data.fine_tables.shape[-1] - 1) / (longest - shortest)
    by_age = computed((ages, start, step, (start - shortest) * scale, step * scale))
    nodes = lifetime_nodes(table, by_age, jnp.float32(data.fine_tables))
    summed = (sum_over_lifetimes(nodes, *_turned((data.mean, data.knots, shape))) * step).T
    peak = jnp.sqrt(shape.mass_precision * shape.age_precision) / (2 * jnp.pi)
    return (summed.astype(float) + 1e-30) * peak


def _remnants(data: Population, field: Field, tabulated: Array, assumed: Assumed) -> Array:
    """By table and epoch: the prior's count of stars that have left a white dwarf to be listed.

    Beyond tracks that hold all but the rarest stars, remnants count too. Otherwise an IFMR could
    hide any share of them there, and such false modes would trap the chains.
    """
    lightest, heaviest = data.track_masses
    listed = jnp.stack([lightest, jnp.where(heaviest > _NEARLY_ALL, 2.0, heaviest)])
    edges = ndtr((listed[:, None, None] - tabulated) / assumed.scatter)
    steps = jnp.diff(data.ln_lifetimes) / (tabulated.shape[1] - 1)
    deaths = jnp.exp(data.ln_rate) * (edges[1] - edges[0]) * steps
    coldest = jax.vmap(even_interp, (0, None, None, 0))(
        tabulated, lightest, heaviest, field.coldest
    )
    is_seen = 1 / (1 + (field.cooling_ages * (1 / coldest[:, None])) ** _COLD_EDGE)
    if assumed.completeness is not None:
        is_seen *= assumed.completeness(field.ln_cooling_ages)
    is_dead = field.is_dead
    if (merged := field.merged) is not None:
        shares = even_interp(tabulated, SHARE_MASSES[0], SHARE_MASSES[-1], merged.shares)
        is_dead += shares[:, None] * (merged.is_dead - is_dead)
    return (is_dead * is_seen * deaths[:, None]).sum(axis=-1) + 1e-100


class _Undated(NamedTuple):
    """An undated origin, by row."""

    fraction: Numeric
    per_mass: Array  # the likelihood, averaged over the origin's masses
    ln_age: Array  # the mean of the cooling age
    variance: Array  # of the same

    @property
    def whole(self) -> Array:
        """Return the likelihood, for one such star to each Gyr of cooling age."""
        return self.per_mass * jnp.exp(self.ln_age + self.variance / 2)

    def has_cooled(self, ages: Array) -> Array:
        """Return the chance that the cooling age is below each of these ages."""
        return ndtr((jnp.log(ages) - self.ln_age[:, None]) / jnp.sqrt(self.variance[:, None]))


def _stripped(data: Population, assumed: Assumed, covariance: Array) -> _Undated:
    (mass, ln_age), lightest = data.mean.T, data.track_masses[0]
    heaviest = jnp.maximum(assumed.final_masses[0], lightest + 0.01)
    per_mass = ndtr((heaviest - mass) / jnp.sqrt(covariance[:, 0, 0])) / (heaviest - lightest)
    return _Undated(data.low_mass_fraction, per_mass, ln_age, covariance[:, 1, 1])


def _unresolved(pairs: Pairs, covariance: Array, track_masses: Array) -> _Undated:
    mass, ln_age = pairs.mean.T
    mass_variance = covariance[:, 0, 0] + MASS_SPREAD**2
    per_mass = pairs.gain * jnp.exp(ln_pair_masses(mass, mass_variance, track_masses))
    slope = covariance[:, 0, 1] / mass_variance
    variance = covariance[:, 1, 1] - slope * covariance[:, 0, 1]
    return _Undated(pairs.fraction, per_mass, ln_age + slope * (MEAN_MASS - mass), variance)


def _undated_seen(data: Population, field: Field, assumed: Assumed) -> tuple[Array, Array]:
    """The Gyr of cooling age in which undated stars are listed, and their count by epoch."""
    by_epoch = jnp.log(data.max_age / ages_left(data.max_age, field.epochs))
    if assumed.completeness is None:
        return data.max_age, by_epoch
    edges = jnp.hstack([0, field.epochs, data.max_age])
    listed = assumed.completeness(jnp.log((edges[1:] + edges[:-1]) / 2))
    return listed @ jnp.diff(edges), jnp.cumsum(listed[:-1] * jnp.diff(by_epoch, prepend=0))


def _ln_sums(ln_terms: Array, weights: Array) -> Array:
    """Return ln of each row's weighted sum."""
    peak = jax.lax.stop_gradient(ln_terms.max(axis=1))
    return peak + jnp.log((jnp.exp(ln_terms - peak[:, None]) * weights).sum(axis=1))


def ln_evidences(data: Population, assumed: Assumed) -> tuple[Array, Array]:
    """Each system's ln likelihood if its members are coeval, and if they are unrelated."""
    table, system = data.table.astype(int), data.system.astype(int)
    widened = data.sensitivity * assumed.extra_errors
    extra_covariance = (widened[:, :, None] * widened[:, None]).sum(axis=-1)
    covariance = data.covariance + extra_covariance
    mass_variance = covariance[:, :1, 0] + assumed.scatter**2
    gain = covariance[:, :1, 1] / mass_variance
    age_variance = covariance[:, 1:, 1] - gain * covariance[:, :1, 1]
    shape = Shape(assumed.final_masses, gain, 1 / mass_variance, 1 / age_variance)

    def born(by_knot: Array) -> Array:
        return by_knot @ assumed.birth_rates + 1e-100

    def by_system(values: Array) -> Array:
        return group_sums(values[: data.stars], system[: data.stars], data.members.astype(int))

    def by_star(values: Array) -> Array:
        if data.mixture is None:
            return values
        share, star, rows = data.mixture
        weighted = share.reshape(-1, *[1] * (values.ndim - 1)) * values
        return group_sums(weighted, star.astype(int), rows.astype(int))

    # A star on its own: the integral over cooling age is that of a log-normal.
    tabulated = polyline(data.initial_mass, data.knots, assumed.final_masses)
    offset = computed(columns_of(jnp.float32(tabulated), table) - _turned(data.mean[:, :1]))
    births = jnp.float32(assumed.birth_rates) @ data.births_alone.reshape(len(data.all_births), -1)
    alone = sum_on_its_own(offset, births.reshape(offset.shape), _turned(shape))
    alone *= jnp.exp(data.mean[:, 1] + age_variance[:, 0] / 2)
    alone = alone / jnp.sqrt(2 * jnp.pi * mass_variance[:, 0]) + 1e-200

    ages, error = data.ages[system], jnp.sqrt(covariance[:, 1, 1:])
    at_age = _at_ages(data, ages, shape, offset, error)
    if (mergers := data.mergers) is not None:
        apparent = _at_ages(data, mergers.ages, shape, offset, error)
        at_age += mergers.fraction * ((mergers.kernel * apparent[:, None]).sum(axis=-1) - at_age)
    undated = []
    if data.low_mass_fraction is not None:
        undated.append(_stripped(data, assumed, covariance))
    if (pairs := data.pairs) is not None:
        undated.append(_unresolved(pairs, pairs.covariance + extra_covariance, data.track_masses))
    fraction = sum(origin.fraction for origin in undated)

    if (field := data.field) is not None:
        remnants = _remnants(data, field, tabulated, assumed)
        singles = remnants @ born(field.born)
        if undated:  # as many to each birth as in the prior of one star
            span, by_epoch = _undated_seen(data, field, assumed)
            mean = singles / born(data.all_births) * (data.max_age / span)
            on_its_own = rows_of(singles, table) / span
            left = (ages_left(data.max_age, jnp.exp(origin.ln_age)) for origin in undated)
            in_a_system = [rows_of(mean, table) / width for width in left]
            remnants += fraction * (mean[:, None] * by_epoch - remnants)
        singles = rows_of(singles, table)
        ln_remnants = field.members @ jnp.log(remnants)
        ln_systems = rows_of(_ln_sums(ln_remnants, born(field.born)), field.make_up.astype(int))
    elif (cluster := data.cluster) is not None:
        singles, ln_systems = born(cluster.stars), jnp.log(born(cluster.systems))
        on_its_own = born(cluster.undated)
        if data.mixture is not None:
            on_its_own = on_its_own[data.mixture.star.astype(int)]
        in_a_system = [jnp.ones(())] * len(undated)
    alone *= 1 - fraction
    at_age *= 1 - fraction
    for k, origin in enumerate(undated):
        whole = origin.fraction * origin.whole
        alone += whole * on_its_own
        at_age += (whole * in_a_system[k])[:, None] * origin.has_cooled(ages)

    if data.field is not None and assumed.completeness is not None:
        listed = assumed.completeness(data.mean[:, 1])
        alone *= listed
        at_age *= listed[:, None]

    alone = by_star(alone)
    at_age = by_star(at_age)
    ln_terms = by_system(computed(jnp.log(jnp.float32(at_age) + 1e-36)).astype(float))
    # A known age that is not the system's belongs to an unrelated star.
    ln_known = jnp.log(born(data.known_ages) / born(data.all_births)).sum(axis=1)
    unrelated = by_system(jnp.log(alone / singles[: data.stars])) + ln_known
    return _ln_sums(ln_terms, born(data.births)) - ln_systems, unrelated
