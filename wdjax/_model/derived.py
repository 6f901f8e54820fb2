"""From points in (final mass, ln Teff) to every reported variable."""

import jax
import jax.numpy as jnp
from jax import Array

from wdjax._model import likelihood, photometry
from wdjax._model.bounds import ln_teff_range
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.origins.choice import Choice
from wdjax._model.origins.origin import Past
from wdjax._model.partner import Partner
from wdjax._model.priors.nuisance import Point
from wdjax._physics.tracks import State, state_at, track_masses
from wdjax._runtime.fusing import computed
from wdjax._schema.measurements import MASS_INDICATORS
from wdjax._schema.variables import Draws

_SOLAR_TEFF = 5772.0  # K; IAU 2015 nominal
_ROUNDING = 1e-6  # Gyr


def luminosity(state: State) -> Array:
    return state.radius**2 * (state.teff / _SOLAR_TEFF) ** 4


def _stall(model: ModelArrays, point: Point) -> Array | None:
    """Return the part of the cooling age that the tracks do not account for."""
    if model.reports_stall is None:
        return None
    state = point.state
    if not any(origin.lost_time for origin in model.origins):
        return jnp.zeros_like(state.age)
    lost = state.age - state_at(model.tracks, state.mass, state.ln_teff).age
    return jnp.where(lost > _ROUNDING, lost, 0) * point.cooling_scale


def derive(
    model: ModelArrays, star: Observation, point: Point, past: Past, origin: Choice | None = None
) -> Draws:
    """Return what follows from a place on the tracks and a past, which may be NaN.

    With no `origin`, the draws are of a dated one.
    """
    state = point.state
    has_delay = any(one.has_delay for one in model.origins)
    return Draws(
        ms_age=past.life - past.delay,
        cooling_age=point.cooling_age,
        total_age=past.life + point.cooling_age,
        initial_mass=past.initial_mass,
        final_mass=state.mass,
        delta_m=past.delta_m,
        teff=state.teff,
        logg=state.logg,
        radius=state.radius,
        luminosity=luminosity(state),
        delay=past.delay if has_delay else None,
        stall=_stall(model, point),
        feh=None if star.feh_errors is None else point.feh,
        cooling_scale=None if model.cooling_error is None else point.cooling_scale,
        **(origin or Choice(model.origins, 0)).marks(state.mass),
    )


def edge_margin(model: ModelArrays, mass: Array, ln_teff: Array) -> Array:
    """Return each draw's distance from the tracks' edge, in standard deviations of all of them."""
    lightest, heaviest = track_masses(model.tracks)
    cold, hot = ln_teff_range(model, mass)
    in_mass = jnp.minimum(mass - lightest, heaviest - mass) / mass.std()
    in_teff = jnp.minimum(ln_teff - cold, hot - ln_teff) / ln_teff.std()
    return jnp.minimum(in_mass, in_teff)


def _with_sightline(
    model: ModelArrays,
    comparison: likelihood.Comparison,
    best: photometry.Solution,
    draws: Draws,
    key: Array,
) -> tuple[Draws, Array]:
    """Add what the photometry says. Also return its residuals at each draw's distance and dust."""
    data = comparison.star.photometry
    bands = comparison.expected.bands
    assert data is not None and bands is not None
    normals = computed(jax.random.normal(key, (*best.chi2.shape, 2), jnp.float32).astype(float))
    distance, extinction = photometry.sightline_at(best, data, normals)
    residual = comparison.residuals(model, best)
    pulls = likelihood.pulls_of(comparison.star, comparison.expected)
    draws = draws._replace(
        chi2=draws.chi2 + best.chi2,
        dust_pull=(data.weights * residual * bands.reddening).sum(axis=-1),
        mass_pull=sum(pull for name, pull in pulls.items() if name in MASS_INDICATORS),
        distance=distance,
        extinction=extinction,
        residual=residual,
    )
    modulus = jnp.log(distance / 10) / photometry.PER_MAGNITUDE
    return draws, photometry.residuals(model, data, bands, modulus, extinction)


def assess(
    model: ModelArrays,
    star: Observation,
    state: State,
    draws: Draws,
    key: Array,
    partner: Partner | None = None,
) -> Draws:
    """Add how well each draw fits, and its distance and extinction if there is photometry."""
    comparison = likelihood.Comparison.at(model, star, state, partner)
    if (rough := comparison.solved()) is not None and rough.light is not None:
        quantiles = jax.random.uniform(jax.random.fold_in(key, 2), state.mass.shape, jnp.float32)
        comparison = comparison.with_light(model, computed(rough.light.at(quantiles)))
    best = computed(comparison.solved())
    ln_fit = comparison.ln_likelihood(0.0 if best is None else best.ln_marginal)
    if star.age_weight is not None:
        ln_fit += jnp.nan_to_num(star.age_weight.ln_at(draws.total_age))
    draws = draws._replace(
        chi2=comparison.chi2 + jnp.nan_to_num(likelihood.age_chi2(star, draws.total_age)),
        log_likelihood=ln_fit,
        edge_margin=edge_margin(model, state.mass, state.ln_teff),
    )
    residuals = None
    if star.photometry is not None and best is not None:
        draws, residuals = _with_sightline(model, comparison, best, draws, key)
    normal = jax.random.normal(jax.random.fold_in(key, 1), state.mass.shape, jnp.float32)
    values, bands = comparison.drawn(normal, residuals)
    if model.correct_cool is not None:
        draws = draws._replace(predicted=jnp.stack([values[name] for name in sorted(values)], -1))
    if bands is None:
        return draws
    return draws._replace(absolute_magnitude=bands.absolute, reddening=bands.reddening)
