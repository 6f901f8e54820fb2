"""The NumPyro model of a population's hyperparameters.

The stars are integrated out, which leaves NUTS two dozen dimensions however many systems there are.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
from jax import Array

from wdjax._inputs.hyperparameters import FINAL_MASS_BOUNDS, LEAST_SCATTER, Fixed
from wdjax._model.population_evidence import Assumed, Population, ln_evidences
from wdjax._model.priors.completeness import sample_completeness
from wdjax._model.priors.learned_sfh import sample_birth_rates
from wdjax._numerics.interpolation import Numeric

KNOT_UNIT = 0.1  # Msun; about the most that a knot is uncertain by
_SCATTER_UNIT = 0.004  # Msun
_SOFTNESS = 0.02  # Msun


SITES = {name: f"free_{name}" for name in Fixed._fields[1:]}


def free_runs(fixed: Fixed) -> list[tuple[int, float, float]]:
    """For each stretch between fixed knots: its count of free knots, and the masses around it."""
    bounded = (FINAL_MASS_BOUNDS[0], *fixed.final_masses, FINAL_MASS_BOUNDS[1])
    pinned = [(k, mass) for k, mass in enumerate(bounded) if mass is not None]
    return [(j - i - 1, low, high) for (i, low), (j, high) in pairwise(pinned)]


def rising(free: Array, low: Numeric, high: float) -> tuple[Array, Array]:
    """Rising masses in (low, high) and the ln Jacobian; clear of their bounds they equal `free`.

    The likelihood is near normal in the masses, and would have long flat tails in their logits.
    """
    masses, ln_jacobian = [], jnp.zeros(())
    for value in free:
        above, beyond = (value - low) / _SOFTNESS, (value - high) / _SOFTNESS
        room = jnp.maximum(high - low, 1e-12) / _SOFTNESS
        ln_jacobian += (
            jnp.log(-jnp.expm1(-room)) - jax.nn.softplus(-above) - jax.nn.softplus(beyond)
        )
        low = low + _SOFTNESS * (jax.nn.softplus(above) - jax.nn.softplus(beyond))
        masses.append(low)
    return jnp.stack(masses), ln_jacobian


def learns_completeness(data: Population) -> bool:
    """A cluster's cooling ages are taken as given, and a given SFH is that of the sample."""
    return data.field is not None and len(data.all_births) > 1


def population(data: Population, fixed: Fixed) -> None:
    """The NumPyro model of the hyperparameters."""
    import numpyro
    import numpyro.distributions as dist

    def flat(name: str, *shape: int) -> Array:
        return jnp.asarray(
            numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))
        )

    def scatter_prior(site: str) -> Array:
        """Half-normal above the least scatter. As with the knots, the bound is soft."""
        free = flat(site)
        value = LEAST_SCATTER + _SCATTER_UNIT * jax.nn.softplus(free)
        numpyro.factor("scatter_prior", jax.nn.log_sigmoid(free) - 0.5 * (value / 0.05) ** 2)
        return value

    def share_prior(site: str) -> Array:
        return jnp.asarray(numpyro.sample(site, dist.Uniform(0.0, 1.0)))

    def error_prior(scale: float, site: str) -> Array:
        """Half-normal, sampled with a sign: only its square matters, and zero is then no edge."""
        return scale * jnp.minimum(jnp.abs(numpyro.sample(site, dist.Normal())), 10)

    def parameter(name: str, prior: Callable[[str], Array]) -> Array:
        value = getattr(fixed, name)
        value = prior(SITES[name]) if value is None else jnp.asarray(value)
        return jnp.asarray(numpyro.deterministic(name, value))

    pieces = []
    for k, (free, low, high) in enumerate(free_runs(fixed)):
        if free:
            masses, ln_jacobian = rising(KNOT_UNIT * flat(f"knots_{k}", free), low, high)
            numpyro.factor(f"flat_{k}", ln_jacobian)
            pieces.append(masses)
        pieces.append(jnp.array([high]))
    final_masses = numpyro.deterministic("ifmr_knots", jnp.concatenate(pieces)[:-1])
    scatter = parameter("ifmr_scatter", scatter_prior)
    outliers = parameter("outlier_fraction", share_prior)
    extra_teff = parameter("extra_teff_error", partial(error_prior, 0.02))
    extra_errors = jnp.stack(
        [extra_teff, parameter("extra_logg_error", partial(error_prior, 0.04))]
    )
    rates = sample_birth_rates(len(data.all_births))
    if len(rates) > 1:
        numpyro.deterministic("birth_rate", rates / (rates @ data.all_births))
    listed = sample_completeness() if learns_completeness(data) else None
    if listed is not None:
        numpyro.deterministic("half_complete_age", jnp.exp(listed.ln_half_age))
    assumed = Assumed(jnp.asarray(final_masses), scatter, extra_errors, rates, listed)
    coeval, unrelated = ln_evidences(data, assumed)
    ln_unrelated = jnp.log(jnp.maximum(outliers, 1e-300)) + unrelated
    each = jnp.logaddexp(jnp.log1p(-outliers) + coeval, ln_unrelated)
    numpyro.deterministic("log_likelihood", each)
    numpyro.deterministic("outlier_probability", jnp.exp(ln_unrelated - each))
    numpyro.factor("systems", each.sum())
