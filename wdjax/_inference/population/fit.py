"""Sampling a population's hyperparameters."""

from functools import partial

import numpy as np

from wdjax._inference.convergence import judged, sample_until_converged
from wdjax._inference.population import nuts as engine
from wdjax._inputs.hyperparameters import Fixed
from wdjax._inputs.options import FitOptions
from wdjax._model.population_evidence import Population
from wdjax._numerics.laplace import laplace, settled
from wdjax._numerics.metric import Metric
from wdjax._numerics.sampler import SamplerStats
from wdjax._runtime import notices
from wdjax._runtime.batches import call, each
from wdjax._schema.variables import HYPERPARAMETERS, Fit

MOST_STARS = 20_000
_MOST_DIVERGENT = 0.001


def _first_metric(data: Population, fixed: Fixed, rng: np.random.Generator) -> Metric:
    sites = engine.first_guess(data, fixed, np.asarray(data.knots))
    start = np.hstack(list(sites.values()))
    at_mode = laplace(lambda at: call(engine.slope, data, at, fixed=fixed), start)
    return settled(lambda points: each(engine.slope, data, points, fixed=fixed)[1], at_mode, rng)


def sample_population(data: Population, fixed: Fixed, options: FitOptions) -> Fit:
    """Run NUTS from a normal that is fitted to the posterior, until the diagnostics pass."""
    is_learned = np.array([value is None for value in (*fixed.final_masses, *fixed[1:])])
    notices.stage("finding the peak")
    metric = _first_metric(data, fixed, np.random.default_rng(options.seed))

    def judge(positions: np.ndarray, stats: SamplerStats) -> tuple[Fit, None]:
        draws = engine.draws_of(data, fixed, positions)
        watched = np.dstack([getattr(draws, name) for name in HYPERPARAMETERS])[..., is_learned]
        return judged(draws, stats, [watched], _MOST_DIVERGENT), None

    run = partial(each, engine.run_chain, data, fixed=fixed)
    seed = options.seed, 0
    return sample_until_converged(run, judge, metric, len(metric.centre), options.nuts, seed)[0]
