"""NUTS over the shares of births."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._inference.convergence import judged, sample_until_converged
from wdjax._inputs.options import FitOptions
from wdjax._model.history import Census, history
from wdjax._numerics.density import Density
from wdjax._numerics.laplace import laplace
from wdjax._numerics.sampler import Chain, SamplerStats, advance
from wdjax._runtime.batches import call, each
from wdjax._runtime.fusing import fused
from wdjax._runtime.programs import on_cpu
from wdjax._schema.variables import Draws, Fit

Position = Float[Array, " coordinate"]

_ELEMENTS_PER_MICROSECOND = 100


def _potential(census: Census, position: Position) -> Array:
    from numpyro.infer.util import potential_energy

    return potential_energy(history, (census,), {}, {"birth_share": position})


def _slope(census: Census, position: Position) -> tuple[Array, Position]:
    return jax.value_and_grad(_potential, argnums=1)(census, position)


@fused
def _run_chain(census: Census, chain: Chain) -> tuple:
    cost = 1 + census.likelihoods.size // _ELEMENTS_PER_MICROSECOND
    return advance(lambda z: Density(-_potential(census, z), jnp.array(True)), chain, cost)


def _draws_at(census: Census, positions: Float[Array, "draw coordinate"]) -> Draws:
    from numpyro.infer.util import constrain_fn

    def constrained(position: Position) -> Draws:
        return Draws(**constrain_fn(history, (census,), {}, {"birth_share": position}, True))

    return jax.lax.map(constrained, positions)


def sample_history(census: Census, options: FitOptions) -> Fit:
    """Run NUTS from the normal that fits the peak, until the diagnostics pass."""
    census = on_cpu(census)
    start = np.zeros(census.likelihoods.shape[1] - 1)
    metric = laplace(lambda at: call(_slope, census, at), start)  # type: ignore[arg-type]

    def judge(positions: np.ndarray, stats: SamplerStats) -> tuple[Fit, None]:
        draws = each(_draws_at, census, positions)
        return judged(draws, stats, [draws.birth_share]), None

    run = partial(each, _run_chain, census)
    return sample_until_converged(run, judge, metric, len(start), options.nuts, (options.seed, 0))[
        0
    ]
