"""Sampling a population's hyperparameters."""

import jax
import numpy as np

from wdjax._inference.convergence import Retries, judged
from wdjax._inference.population import nuts as engine
from wdjax._inputs.hyperparameters import Fixed
from wdjax._model.population_evidence import Population
from wdjax._numerics.laplace import laplace
from wdjax._numerics.sampler import CHAINS, Metric, Tuning
from wdjax._runtime import notices
from wdjax._runtime.keys import Seed
from wdjax._runtime.programs import joined, request, run, together
from wdjax._schema.variables import HYPERPARAMETERS, Fit

MOST_STARS = 20_000
_ROUNDS = (12, 30)  # the fewest and most allowed: rounds are cheap where there are few stars
_STAR_ROUNDS = 3000
_USUAL_STEPS = 10  # to a draw
_MOST_DIVERGENT = 0.001


def _laplace(data: Population, fixed: Fixed) -> Metric:
    sites = engine.first_guess(data, fixed, np.asarray(data.knots))
    start = np.hstack(list(sites.values()))
    return laplace(lambda at: run(request(engine.slope, data, at, fixed=fixed)), start)


def _settings(attempt: int, divergent_runs: int) -> Tuning:
    caution = 2.0**divergent_runs
    return Tuning(20, 1, 1 - 0.2 / caution, 0.5 / caution**0.5)


def sample_population(data: Population, fixed: Fixed, seed: int) -> Fit:
    """Run NUTS in rounds, until the diagnostics pass.

    Draws are dear here, so each round continues the chains, with a metric learned from them. If
    too many have diverged, all so far count as warm-up and the steps get shorter.
    """
    is_learned = np.array([value is None for value in (*fixed.final_masses, *fixed[1:])])
    notices.stage("finding the peak")
    metric = _laplace(data, fixed)
    starts = np.random.default_rng(seed).uniform(-1, 1, (CHAINS, len(metric.centre)))
    allowed = int(np.clip(_STAR_ROUNDS / len(data.mean), *_ROUNDS))
    rounds = []
    spent = 0.0
    retries = Retries(_settings, allowed)
    for attempt in retries:
        notices.stage(f"sampling, round {attempt.number + 1} of at most {allowed}")
        seeds = [Seed.of(seed, chain, attempt.number) for chain in range(CHAINS)]
        chains = [
            request(engine.run_chain, data, metric, start, own, attempt.tuning, fixed=fixed)
            for start, own in zip(starts, seeds, strict=True)
        ]
        rounds.append(joined(run(together(chains))))
        draws, stats, z = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *rounds)
        watched = np.dstack([getattr(draws, name) for name in HYPERPARAMETERS])[..., is_learned]
        fit = judged(draws, stats, [watched], 400, _MOST_DIVERGENT)

        # Chains that straddle two modes take ever longer trajectories, and gain little by them.
        spent += rounds[-1][1].n_steps.mean() / _USUAL_STEPS
        has_diverged = stats.diverging.mean() > _MOST_DIVERGENT
        retries.record(not fit.flags or spent > allowed, has_diverged)
        metric = Metric.of(z)
        starts = metric.inverse(z[:, -1])
        if has_diverged:
            rounds = []
    return fit
