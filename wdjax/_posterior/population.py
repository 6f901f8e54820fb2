"""Many systems with shared hyperparameters, each star's own unknowns integrated out.

That leaves NUTS a dozen dimensions however many systems there are. To keep the integrals cheap,
each star's likelihood is taken as normal in (mass, ln cooling age), and delta_m is not cut.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from wdjax.physics._ifmr import polyline
from wdjax.physics._surface import Numeric

FINAL_MASS_BOUNDS = (0.35, 1.45)
LEAST_SCATTER = 0.005
_LIFETIME_NODES = 10
_REACH = 4.0  # sigma


class Population(NamedTuple):
    """Arrays by star unless marked."""

    knots: Numeric  # the initial masses of the IFMR's knots
    track_masses: Numeric  # the lightest and heaviest track
    system: Numeric  # the star's system
    mean: Numeric  # of (mass, ln cooling age)
    covariance: Numeric
    sensitivity: Numeric  # d (mass, ln cooling age) / d (ln Teff, log g)
    # Tables at the star's [Fe/H], even in ln lifetime between `ln_lifetimes`.
    ln_lifetimes: Numeric
    initial_mass: Numeric
    ln_rate: Numeric  # the selection's prior per unit ln lifetime
    ln_alone: Numeric  # the same times the SFH, for a star on its own
    ages: Numeric  # by system: quadrature nodes of the total age
    ln_age_weights: Numeric  # by system
    # For the field selection's normalisation; None for clusters, where it is constant.
    born_before: Numeric | None  # the SFH's weight in each step of the lifetime table
    sizes: Numeric  # by system


class Fixed(NamedTuple):
    """Hyperparameters that are not learned; None for those that are."""

    final_masses: tuple[float | None, ...]
    ifmr_scatter: float | None
    outlier_fraction: float | None
    extra_teff_error: float | None
    extra_logg_error: float | None


def _ln_normal(offset: Array, variance: Array) -> Array:
    return -0.5 * (offset**2 * (1 / variance) + jnp.log(2 * jnp.pi * variance))


def _look_up(table: Array, position: Array) -> Array:
    """Row k of the table at position[k, ...], in fractional columns."""
    width = table.shape[1]
    column = jnp.clip(position, 0, width - 1.001)
    index = (
        column.astype(jnp.int32) + width * jnp.arange(len(table), dtype=jnp.int32)[:, None, None]
    )
    left, right = (jnp.take(table.ravel(), index + k, mode="clip") for k in (0, 1))
    return left + (column - jnp.floor(column)) * (right - left)


def ln_evidences(
    data: Population, final_masses: Array, scatter: Array, extra_errors: Array
) -> tuple[Array, Array]:
    """Each system's ln likelihood if its members are coeval, and if they are unrelated."""
    count = len(data.sizes)
    widened = data.sensitivity * extra_errors
    covariance = data.covariance + (widened[:, :, None] * widened[:, None]).sum(axis=-1)
    mass_variance = covariance[:, 0, 0] + scatter**2
    gain = covariance[:, 0, 1] / mass_variance
    age_variance = covariance[:, 1, 1] - gain * covariance[:, 0, 1]

    def by_system(values: Array) -> Array:
        return jax.ops.segment_sum(values, data.system.astype(int), count, indices_are_sorted=True)

    # A star on its own: the integral over cooling age is that of a log-normal.
    tabulated = polyline(data.initial_mass, data.knots, final_masses)
    offset = tabulated - data.mean[:, :1]
    ln_age = data.mean[:, 1:] + gain[:, None] * offset + age_variance[:, None] / 2
    alone = data.ln_alone + _ln_normal(offset, mass_variance[:, None]) + ln_age
    unrelated = by_system(jax.nn.logsumexp(alone, axis=1))

    # At a given total age: nodes in ln lifetime over just what the cooling age allows. The
    # integral does not depend on where its nodes are, so no gradient goes through them.
    shortest, longest = data.ln_lifetimes[:, :1], data.ln_lifetimes[:, 1:]
    ages = data.ages[data.system.astype(int)]
    reach = _REACH * jnp.sqrt(jax.lax.stop_gradient(covariance[:, 1, 1:]))
    start, stop = (
        jnp.clip(
            jnp.log(jnp.maximum(ages - jnp.exp(data.mean[:, 1:] + side), 1e-9)), shortest, longest
        )
        for side in (reach, -reach)
    )
    step = (stop - start) / _LIFETIME_NODES
    ln_lifetime = start[:, None] + step[:, None] * (np.arange(_LIFETIME_NODES)[:, None] + 0.5)
    scale = (data.initial_mass.shape[1] - 1) / (longest - shortest)
    position = (ln_lifetime - shortest[..., None]) * scale[..., None]
    ln_cooling = jnp.log(jnp.maximum(ages[:, None] - jnp.exp(ln_lifetime), 1e-9))
    each = (slice(None), None, None)
    offset = polyline(_look_up(data.initial_mass, position), data.knots, final_masses)
    offset -= data.mean[:, 0][each]
    late = ln_cooling - data.mean[:, 1][each] - gain[each] * offset
    ln_nodes = _look_up(data.ln_rate, position) + _ln_normal(offset, mass_variance[each])
    ln_nodes += _ln_normal(late, age_variance[each])
    at_age = jnp.log(jnp.exp(ln_nodes).sum(axis=1) * step + 1e-100)
    coeval = jax.nn.logsumexp(by_system(at_age) + data.ln_age_weights, axis=1)

    if data.born_before is not None:
        # The prior covers the stars that have died and left a white dwarf on the tracks.
        edges = ndtr((data.track_masses[:, None, None] - tabulated) / scatter)
        deaths = jnp.exp(data.ln_rate) * (edges[1] - edges[0]) / scale
        ln_dead = jnp.log(jnp.cumsum(deaths, axis=1) - deaths / 2 + 1e-100)
        ln_born, members = jnp.log(data.born_before + 1e-300), data.sizes[data.system.astype(int)]
        unrelated -= by_system(jax.nn.logsumexp(ln_born + ln_dead, axis=1))
        together = jax.nn.logsumexp(ln_born + members[:, None] * ln_dead, axis=1)
        coeval -= by_system(together / members)
    return coeval, unrelated


def free_runs(fixed: Fixed) -> list[tuple[int, float, float]]:
    """For each stretch between fixed knots: its count of free knots, and the masses around it."""
    bounded = (FINAL_MASS_BOUNDS[0], *fixed.final_masses, FINAL_MASS_BOUNDS[1])
    pinned = [(k, mass) for k, mass in enumerate(bounded) if mass is not None]
    return [(j - i - 1, low, high) for (i, low), (j, high) in pairwise(pinned)]


def population(data: Population, fixed: Fixed) -> None:
    """The NumPyro model of the hyperparameters."""
    import numpyro
    import numpyro.distributions as dist

    def learned(name: str, prior: dist.Distribution) -> Array:
        value = getattr(fixed, name)
        return (
            numpyro.sample(name, prior)
            if value is None
            else numpyro.deterministic(name, jnp.array(value))
        )

    pieces = []
    for k, (free, low, high) in enumerate(free_runs(fixed)):
        if free:  # flat over all rising sequences
            steps = numpyro.sample(f"steps_{k}", dist.Dirichlet(jnp.ones(free + 1)))
            pieces.append(low + (high - low) * jnp.cumsum(steps)[:-1])
        pieces.append(jnp.array([high]))
    final_masses = numpyro.deterministic("ifmr_knots", jnp.concatenate(pieces)[:-1])
    scatter = learned("ifmr_scatter", dist.TruncatedNormal(0.0, 0.05, low=LEAST_SCATTER))
    outliers = learned("outlier_fraction", dist.Uniform(0.0, 1.0))
    extra_teff = learned("extra_teff_error", dist.HalfNormal(0.02))
    extra_logg = learned("extra_logg_error", dist.HalfNormal(0.04))

    extra_errors = jnp.stack([extra_teff, extra_logg])
    coeval, unrelated = ln_evidences(data, jnp.asarray(final_masses), scatter, extra_errors)
    odd = jnp.log(jnp.maximum(outliers, 1e-300)) + unrelated
    each = numpyro.deterministic(
        "log_likelihood", jnp.logaddexp(jnp.log1p(-outliers) + coeval, odd)
    )
    numpyro.deterministic("outlier_probability", jnp.exp(odd - each))
    numpyro.factor("systems", each.sum())
