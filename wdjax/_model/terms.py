"""The terms of the NumPyro model's prior, sorted by what they depend on.

The engines need the prior as a product: the births by initial mass, the final mass given that,
and the births by total age. To find a factor, we run the model with arrays for the sites that it
may read and with plain numbers for the rest. The terms that come out as arrays are that factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._model.data import ModelArrays, Observation
from wdjax._model.single import white_dwarf
from wdjax._numerics.interpolation import Numeric, polyline
from wdjax._physics.lifetimes import lifetime_at

_SITES = ("initial_mass", "ms_age", "delta_m", "final_mass", "cooling_age", "total_age")
_NO_STAR = Observation({}, None, np.zeros(()), None, None, None)
_PROBES = 16


class ProgenitorTerms(NamedTuple):
    ln_births: Array  # per unit ln initial mass
    ln_final_mass: Array  # the density of the final mass, given the initial mass


def _ln_terms(model: ModelArrays, **sites: Array) -> list[Array]:
    from wdjax._numerics.distribution import ln_terms

    values = dict.fromkeys(_SITES, jnp.ones((), model.scatter.dtype)) | sites
    prior = model._replace(origins=(), cooling_error=None)
    return list(ln_terms(white_dwarf, values, prior, _NO_STAR).values())


def progenitor_terms(
    model: ModelArrays, ln_initial: Array, final_mass: Array, feh: Numeric
) -> ProgenitorTerms:
    """Return the terms that read only the progenitor, and those that read its remnant too."""
    initial_mass = jnp.exp(ln_initial)
    delta_m = final_mass - polyline(initial_mass, *model.ifmr.knots)
    ms_age = lifetime_at(model.lifetimes, ln_initial, feh)

    # One spare axis marks the sites of the progenitor, and two mark those of its remnant.
    rank = max(delta_m.ndim, ms_age.ndim)
    terms = _ln_terms(
        model,
        initial_mass=jnp.array(initial_mass, ndmin=rank + 1),
        ms_age=jnp.array(ms_age, ndmin=rank + 1),
        delta_m=jnp.array(delta_m, ndmin=rank + 2),
        final_mass=jnp.array(final_mass, ndmin=rank + 2),
    )
    ln_births = sum((term[0] for term in terms if jnp.ndim(term) == rank + 1), ln_initial)
    ln_final_mass = sum(term[0, 0] for term in terms if jnp.ndim(term) == rank + 2)
    return ProgenitorTerms(ln_births, jnp.asarray(ln_final_mass))


def ln_births_at(model: ModelArrays, total_age: Array) -> Array:
    """Return the sum of the terms that read the total age."""
    terms = _ln_terms(model, total_age=total_age[None])
    return sum((term[0] for term in terms if jnp.ndim(term)), jnp.zeros_like(total_age))


def unsorted_part(model: ModelArrays) -> Array:
    """Return how far the prior is from the product of those factors, in e-folds.

    It is not zero if a term reads the cooling age, or both the progenitor and the total age.
    """
    rng = np.random.default_rng(0)
    shares = rng.uniform(0.1, 0.9, (4, _PROBES))
    lightest, heaviest = model.initial_masses
    initial_mass = lightest + shares[0] * (heaviest - lightest)
    delta_m = (shares[1] - 0.5) * model.scatter
    final_mass = polyline(initial_mass, *model.ifmr.knots) + delta_m
    total_age = model.sfh.low + shares[2] * (model.sfh.high - model.sfh.low)
    whole = _ln_terms(
        model,
        initial_mass=initial_mass,
        ms_age=lifetime_at(model.lifetimes, jnp.log(initial_mass), 0.0),
        delta_m=delta_m,
        final_mass=final_mass,
        cooling_age=shares[3] * total_age,
        total_age=total_age,
    )
    progenitor = progenitor_terms(model, jnp.log(initial_mass), final_mass, 0.0)
    parts = sum(progenitor) - jnp.log(initial_mass) + ln_births_at(model, total_age)
    return jnp.ptp(sum(whole) - parts)
