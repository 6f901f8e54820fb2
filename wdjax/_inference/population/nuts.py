"""NUTS over a population's hyperparameters."""

from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from wdjax._inputs.hyperparameters import Fixed
from wdjax._model.population import KNOT_UNIT, SITES, free_runs, learns_completeness, population
from wdjax._model.population_evidence import Population
from wdjax._numerics.density import Density
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.sampler import Chain, advance
from wdjax._runtime.batches import each
from wdjax._runtime.fusing import fused
from wdjax._schema.variables import Draws

_COST_PER_STAR = 3  # microseconds, of a gradient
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


@fused
def run_chain(data: Population, chain: Chain, *, fixed: Fixed) -> tuple:
    cost = _COST_PER_STAR * len(data.mean)
    return advance(lambda z: Density(-_potential(data, fixed, z), jnp.array(True)), chain, cost)


@fused
def _draw_at(data: Population, position: Array, *, fixed: Fixed) -> Draws:
    from numpyro.infer.util import constrain_fn

    sites = constrain_fn(population, (data, fixed), {}, _sites(data, fixed, position), True)
    return Draws(**{name: sites[name] for name in sites.keys() & Draws._fields})


def draws_of(
    data: Population, fixed: Fixed, positions: Float[np.ndarray, "chain draw coordinate"]
) -> Draws:
    shape = positions.shape[:2]
    draws = each(_draw_at, data, positions.reshape(-1, positions.shape[2]), fixed=fixed)
    return jax.tree.map(lambda values: values.reshape(*shape, *values.shape[1:]), draws)
