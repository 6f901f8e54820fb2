"""Sampling a population's hyperparameters."""

from functools import partial

import jax
import numpy as np

from wdjax._inference.convergence import Retries, judged
from wdjax._inference.population import nuts as engine
from wdjax._inputs.hyperparameters import Fixed
from wdjax._model.population_evidence import Population
from wdjax._numerics.laplace import laplace, settled
from wdjax._numerics.sampler import CHAINS, Metric, SamplerStats, Tuning
from wdjax._runtime import notices
from wdjax._runtime.batches import call, each
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import joined
from wdjax._schema.variables import HYPERPARAMETERS, Draws, Fit

MOST_STARS = 20_000
_ROUNDS = (24, 60)  # the fewest and most allowed: rounds are cheap where there are few stars
_STAR_ROUNDS = 6000
_USUAL_STEPS = 10  # to a draw
_MOST_DIVERGENT = 0.001
_MOST_GRADIENTS = 200  # to learn a metric from
_STRONGEST_FORCE = 5.0


def _gradients(data: Population, fixed: Fixed, positions: np.ndarray) -> np.ndarray:
    return each(engine.slope, data, positions, fixed=fixed)[1]


def _first_metric(data: Population, fixed: Fixed, rng: np.random.Generator) -> Metric:
    sites = engine.first_guess(data, fixed, np.asarray(data.knots))
    start = np.hstack(list(sites.values()))
    at_mode = laplace(lambda at: call(engine.slope, data, at, fixed=fixed), start)
    return settled(partial(_gradients, data, fixed), at_mode, rng)


def _settings(attempt: int, divergent_runs: int) -> Tuning:
    caution = 2.0**divergent_runs
    return Tuning(10, 1, 1 - 0.28 / caution, 0.55 / caution**0.5, strongest_force=_STRONGEST_FORCE)


def _carried_on(tuning: Tuning, latest: SamplerStats) -> Tuning:
    """Return the tuning with no warm-up, and a step that the latest round's acceptance sets."""
    miss = latest.acceptance_rate.mean() - tuning.acceptance
    step = np.median(latest.step_size) * np.exp(1.5 * miss)
    step = np.clip(step, tuning.smallest_step, tuning.largest_step)
    return tuning._replace(warmup=np.array(1), largest_step=step, smallest_step=step)


def _learned_metric(data: Population, fixed: Fixed, z: np.ndarray) -> Metric:
    positions = z.reshape(-1, z.shape[-1])
    positions = positions[:: -(-len(positions) // _MOST_GRADIENTS)]
    return Metric.balanced(positions, _gradients(data, fixed, positions))


def sample_population(data: Population, fixed: Fixed, seed: int) -> Fit:
    """Run NUTS in rounds, until the diagnostics pass.

    Draws are dear here, so each round continues the chains, with a metric learned from them. If
    too many have diverged, all so far count as warm-up and the steps get shorter.
    """
    is_learned = np.array([value is None for value in (*fixed.final_masses, *fixed[1:])])
    notices.stage("finding the peak")
    rng = np.random.default_rng(seed)
    metric = _first_metric(data, fixed, rng)
    starts = rng.uniform(-1, 1, (CHAINS, len(metric.centre)))
    allowed = int(np.clip(_STAR_ROUNDS / len(data.mean), *_ROUNDS))
    rounds: list[tuple[Draws, SamplerStats, jax.Array]] = []
    spent = 0.0
    retries = Retries(_settings, allowed)
    for attempt in retries:
        notices.stage(f"sampling, round {attempt.number + 1} of at most {allowed}")
        tuning = _carried_on(attempt.tuning, rounds[-1][1]) if rounds else attempt.tuning
        seeds = [Seed.of(seed, chain, attempt.number) for chain in range(CHAINS)]
        chains = [
            call(engine.run_chain, data, metric, start, own, tuning, fixed=fixed)
            for start, own in zip(starts, seeds, strict=True)
        ]
        rounds.append(joined(chains))
        draws, stats, z = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *rounds)
        watched = np.dstack([getattr(draws, name) for name in HYPERPARAMETERS])[..., is_learned]
        fit = judged(draws, stats, [watched], 400, _MOST_DIVERGENT)

        # Chains that straddle two modes take ever longer trajectories, and gain little by them.
        spent += rounds[-1][1].n_steps.mean() / _USUAL_STEPS
        has_diverged = stats.diverging.mean() > _MOST_DIVERGENT
        retries.record(not fit.flags or spent > allowed, has_diverged)
        if len(retries.pending):
            metric = _learned_metric(data, fixed, z)
            starts = metric.inverse(z[:, -1])
        if has_diverged:
            rounds = []
    return fit
