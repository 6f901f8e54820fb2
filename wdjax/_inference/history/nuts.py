"""NUTS over the shares of births."""

from typing import Any

import jax
import numpy as np
from jax import Array

from wdjax._inference.convergence import Ladder, judged
from wdjax._model.history import Census, history
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.laplace import laplace
from wdjax._numerics.sampler import CHAINS, Metric, Tuning, run_chains
from wdjax._runtime.batches import call
from wdjax._runtime.keys import Seed
from wdjax._runtime.programs import on_cpu
from wdjax._schema.variables import Draws, Fit

_DRAWS = 500  # of each chain
_LEAST_ESS = 400
_RETRIES = [Tuning(100, 3, 0.95, 0.25), Tuning(150, 6, 0.98, 0.12), Tuning(200, 12, 0.99, 0.06)]
_LADDER = Ladder(first=[Tuning(100, 1, 0.9, 0.4)], longer=_RETRIES, finer=_RETRIES)


def _potential(census: Census, position: Array) -> Array:
    from numpyro.infer.util import potential_energy

    return potential_energy(history, (census,), {}, {"birth_share": position})


def _slope(census: Census, position: Numeric) -> tuple[Any, Any]:
    return jax.value_and_grad(_potential, argnums=1)(census, position)


def _chains(census: Census, metric: Metric, seed: Seed, tuning: Tuning) -> tuple[Draws, Any, Any]:
    from numpyro.infer.util import constrain_fn

    def constrained(position: Array) -> Draws:
        return Draws(**constrain_fn(history, (census,), {}, {"birth_share": position}, True))

    start_key, chain_key = jax.random.split(seed.key())
    starts = jax.random.uniform(start_key, (CHAINS, len(metric.centre)), minval=-1, maxval=1)
    z, stats = run_chains(
        lambda z: _potential(census, metric(z)), starts, chain_key, tuning, _DRAWS, 8
    )
    return jax.lax.map(lambda chain: jax.lax.map(constrained, chain), metric(z)), stats, metric(z)


def sample_history(census: Census, seed: int) -> Fit:
    """Run NUTS, with growing effort until the diagnostics pass."""
    census = on_cpu(census)
    start = np.zeros(census.likelihoods.shape[1] - 1)
    metric = laplace(lambda at: call(_slope, census, at), start)
    retries = _LADDER.retries()
    for attempt in retries:
        chains = call(_chains, census, metric, Seed.of(seed, 0, attempt.number), attempt.tuning)
        draws, stats, z = chains
        fit = judged(draws, stats, [draws.birth_share], _LEAST_ESS)
        retries.record(not fit.flags, fit.divergences > 0)
        metric = Metric.of(z)
    return fit
