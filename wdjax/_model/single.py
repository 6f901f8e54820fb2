"""The NumPyro model of one white dwarf. NUTS samples it, for a star and for a system's members."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from wdjax._model.bounds import ln_teff_range
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import Comparison
from wdjax._model.origins.choice import Choice
from wdjax._model.origins.origin import Origin, Past, Remnant, Walled
from wdjax._model.priors.imf import imf
from wdjax._model.priors.nuisance import Point, sample_nuisances
from wdjax._model.volume import rate_factor
from wdjax._model.weights.table import flat
from wdjax._numerics.density import require
from wdjax._numerics.interpolation import clamp, polyline
from wdjax._physics.lifetimes import lifetime_at
from wdjax._physics.tracks import held_back, ln_teff_at, state_at, track_masses

Values = Float[Array, "..."]


class Coeval(NamedTuple):
    """What a member takes from its system, in place of sites of its own.

    Attributes:
        age: The system's. The caller applies the birth rate and any known age to it, once.
        feh: The metallicity.
        cooling_scale: The true cooling age over that of the tracks.
        is_field: False for a cluster, whose members were picked by brightness.
        ln_births: The integral of the birth rate.
        ln_likelihood: Gives the member's likelihood, at whatever distance the system has.
    """

    age: Values
    feh: Values
    cooling_scale: Values
    is_field: Bool[Array, ""] | bool
    ln_births: Values
    ln_likelihood: Callable[[Comparison], Values] = Comparison.ln_marginal


class WhiteDwarf(NamedTuple):
    """What the model makes of its sites."""

    point: Point
    past: Past
    total_age: Values
    comparison: Comparison


def white_dwarf(
    model: ModelArrays, star: Observation, origin: Choice, system: Coeval | None = None
) -> WhiteDwarf:
    """State the model over (m_i, t_cool, delta_m) of Kiman et al. (2022), section 2.3.

    It is for one atmosphere and one origin. In a system, the shared age takes the place of the
    cooling age as a site. A change here moves NUTS and not the grid, which is what checks it.
    """
    from numpyro import deterministic, factor, sample

    from wdjax._numerics.distribution import Bounded

    if system is None:
        feh, cooling_scale = sample_nuisances(model, star)
    else:
        feh, cooling_scale = system.feh, system.cooling_scale
    initial_mass = jnp.asarray(sample("initial_mass", imf(model)))
    ifmr_mass = polyline(initial_mass, *model.ifmr.knots)
    delta_m = jnp.asarray(sample("delta_m", origin.scatter(model, ifmr_mass)))
    ms_age = lifetime_at(model.lifetimes, jnp.log(initial_mass), feh)
    delay = origin.sample_delay(model, ms_age)
    if system is None:
        cooling_age = jnp.asarray(sample("cooling_age", Bounded(jnp.zeros_like, 0, model.max_age)))
    else:
        cooling_age = system.age - ms_age - delay

    final_mass = ifmr_mass + delta_m
    total_age = ms_age + delay + cooling_age
    deterministic("ms_age", ms_age)
    deterministic("delay", delay)
    deterministic("final_mass", final_mass)
    deterministic("total_age", total_age)

    past = Past(ms_age + delay, initial_mass, delta_m, delay)
    point, comparison = _observe(
        model, star, origin, system, final_mass, cooling_age, feh, cooling_scale
    )
    _weigh_origin(model, star, origin, system, point, past)
    if system is None:
        is_dated = origin.attribute(lambda chosen: chosen.is_dated, total_age)
        any_age = flat(model.max_age).ln_inside(total_age)
        factor("sfh", jnp.where(is_dated, model.births.ln_inside(total_age), any_age))
    if system is None and star.age_weight is not None:
        factor("known_age", star.age_weight.ln_inside(total_age))
    return WhiteDwarf(point, _as_reported(origin, past), total_age, comparison)


def _observe(
    model: ModelArrays,
    star: Observation,
    origin: Choice,
    system: Coeval | None,
    final_mass: Values,
    cooling_age: Values,
    feh: Values,
    cooling_scale: Values,
) -> tuple[Point, Comparison]:
    """Place the star on the cooling tracks, and add the likelihood of what was measured of it."""
    from numpyro import deterministic, factor

    mass = clamp(final_mass, *track_masses(model.tracks))
    lost_time = origin.lost_time
    ln_teff, is_found = ln_teff_at(model.tracks, mass, cooling_age / cooling_scale, lost_time)
    coldest, hottest = ln_teff_range(model, mass)
    require(
        "on_tracks", is_found & (mass == final_mass) & (coldest < ln_teff) & (ln_teff < hottest)
    )
    state = held_back(state_at(model.tracks, mass, ln_teff), lost_time)
    deterministic("teff", state.teff)
    deterministic("logg", state.logg)

    comparison = Comparison.at(model, star, state, origin.partner(mass))
    factor("data", comparison.ln_marginal() if system is None else system.ln_likelihood(comparison))
    return Point(state, feh, cooling_scale), comparison


def _weigh_origin(
    model: ModelArrays,
    star: Observation,
    origin: Choice,
    system: Coeval | None,
    point: Point,
    past: Past,
) -> None:
    """Add the origin's share of the stars, and whatever else it says of this one."""
    from numpyro import factor

    is_field = system is None or system.is_field
    ln_per_birth = star.ln_volume - (jnp.log(model.max_age) if system is None else system.ln_births)

    def weight_of(chosen: Origin, *arrays: Values) -> Walled:
        mass, feh, initial_mass, life, cooling_age, scale, ln_per_birth = arrays
        remnant = Remnant(mass, feh, is_field)
        weight = chosen.ln_weight(model, remnant, initial_mass, life)
        rate = rate_factor(chosen, model, remnant, cooling_age, scale, ln_per_birth)
        return weight._replace(ln=weight.ln + jnp.log(chosen.share_at(mass) * rate))

    weight = origin.apply(
        weight_of,
        point.state.mass,
        point.feh,
        past.initial_mass,
        past.life,
        point.cooling_age,
        point.cooling_scale,
        ln_per_birth,
    )
    factor("origin", weight.ln)
    require("origin_limits", weight.violation <= 0)


def _as_reported(origin: Choice, past: Past) -> Past:
    """Return the past without the sites that mean nothing for this origin."""
    has_progenitor = origin.attribute(lambda chosen: chosen.has_progenitor, past.life)
    has_ifmr = origin.attribute(lambda chosen: chosen.has_ifmr, past.life)
    return Past(
        past.life,
        jnp.where(has_progenitor, past.initial_mass, jnp.nan),
        jnp.where(has_progenitor, past.delta_m * has_ifmr, jnp.nan),
        jnp.where(has_progenitor, past.delay, 0),
    )
