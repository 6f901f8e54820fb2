"""NUTS over a population's hyperparameters."""

from collections import OrderedDict
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from wdjax._inference.single.grid import as_one_chain
from wdjax._inputs.hyperparameters import Fixed
from wdjax._model.population import KNOT_UNIT, SITES, free_runs, learns_completeness, population
from wdjax._model.population_evidence import Population
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.sampler import Metric, SamplerStats, Tuning, run_chains
from wdjax._runtime.fusing import fused
from wdjax._runtime.keys import Seed
from wdjax._schema.variables import Draws

PER_ROUND = 75
# Of the scatter, the outlier fraction and the extra errors, in the sampler's coordinates.
_FIRST_GUESSES = dict(zip(SITES, (5.0, -2.0, 0.3, 0.3), strict=True))


def first_guess(data: Population, fixed: Fixed, knots: np.ndarray) -> OrderedDict:
    """Each learned site, with the knots on a usual line within what the fixed ones allow."""
    sites: OrderedDict = OrderedDict()
    usual = (0.45 + 0.1 * knots)[[m is None for m in fixed.final_masses]]
    for k, (free, low, high) in enumerate(free_runs(fixed)):
        room = np.arange(1, free + 1) * (high - low) / 200
        own, usual = usual[:free].clip(low + room, high - room[::-1]), usual[free:]
        sites |= {f"knots_{k}": own / KNOT_UNIT} if free else {}
    sites |= {"rate_steps": np.zeros(steps)} if (steps := len(data.all_births) - 1) else {}
    sites |= {"fading": np.zeros(2)} if learns_completeness(data) else {}
    return sites | {SITES[n]: x for n, x in _FIRST_GUESSES.items() if getattr(fixed, n) is None}


def _sites(data: Population, fixed: Fixed, position: Array) -> dict[str, Any]:
    layout = first_guess(data, fixed, np.zeros(len(data.knots)))
    return ravel_pytree(layout)[1](position)


def _potential(data: Population, fixed: Fixed, position: Array) -> Array:
    from numpyro.infer.util import potential_energy

    return potential_energy(population, (data, fixed), {}, _sites(data, fixed, position))


@fused
def slope(data: Population, position: Numeric, *, fixed: Fixed) -> tuple[Any, Any]:
    return jax.value_and_grad(_potential, argnums=2)(data, fixed, position)


def run_chain(
    data: Population, metric: Metric, start: Numeric, seed: Seed, tuning: Tuning, *, fixed: Fixed
) -> tuple[Draws, SamplerStats, Array]:
    """One round of one chain: they are long, so the caller runs them side by side."""
    from numpyro.infer.util import constrain_fn

    def potential(z: Array) -> Array:
        return _potential(data, fixed, metric(z))

    def constrained(position: Array) -> Draws:
        sites = constrain_fn(population, (data, fixed), {}, _sites(data, fixed, position), True)
        return Draws(**{name: sites[name] for name in sites.keys() & Draws._fields})

    z, stats = run_chains(potential, start[None], seed.key(), tuning, PER_ROUND, depth=7)
    return as_one_chain(jax.lax.map(constrained, metric(z)[0])), stats, metric(z)
