"""Whether a run of NUTS may be trusted, and the one rule by which it is tried again if not."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from wdjax._inputs.options import NutsOptions
from wdjax._numerics.diagnostics import diagnose
from wdjax._numerics.metric import Metric
from wdjax._numerics.sampler import Chain, Moves, SamplerStats, Tuning, run_chains
from wdjax._runtime import notices
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import repeated, rows_in
from wdjax._schema.variables import Draws, Fit

Value = TypeVar("Value")
ByFit = Float[np.ndarray, " fit"]

MOST_R_HAT = 1.01
LEAST_ESS = 400
MOST_RETRIES = 5
# These are leapfrog steps to each draw, over all of a fit's attempts. A cheap density gets more.
MOST_STEPS = 360
_USUAL_TERMS = 12  # which two stars have, with two atmospheres and three origins


def has_mixed(r_hat: ByFit, ess: ByFit, least_ess: float, draws: int) -> Bool[np.ndarray, " fit"]:
    """Return whether the diagnostics pass. Of few draws, half are asked to be effective."""
    return (r_hat <= MOST_R_HAT) & (ess >= min(least_ess, draws / 2))


def judged(draws: Draws, stats: SamplerStats, watched: list, most_divergent: float = 0.0) -> Fit:
    """Return a fit with the diagnostics of the watched arrays, flagged if they fall short."""
    variables = np.concatenate([np.atleast_3d(values).transpose(2, 0, 1) for values in watched])
    r_hat, ess = diagnose(variables)
    fit = Fit(draws, "nuts", [], float(r_hat.max()), float(ess.min()), int(stats.diverging.sum()))
    is_mixed = has_mixed(r_hat, ess, LEAST_ESS, stats.diverging.size).all()
    if not is_mixed or stats.diverging.mean() > most_divergent:
        fit.flags.append("not_converged")
    fit.sampler = stats
    return fit


class Attempt(NamedTuple):
    number: int
    rows: Int[np.ndarray, " fit"]  # the fits that have yet to converge
    tunings: Tuning  # with a first axis of those fits


class Retries:
    """The attempts at some fits. Loop over it, and `record` the outcome of each attempt.

    Each retry does about twice the work of the last. If that diverged, its steps are half as long.
    Otherwise it makes twice as many moves to each draw. A fit is given up after `MOST_RETRIES`, or
    when the next attempt would take it past `MOST_STEPS`. `terms` is how many times a gradient
    evaluates the model of one white dwarf.
    """

    def __init__(self, options: NutsOptions, fits: int = 1, terms: int = _USUAL_TERMS) -> None:
        self.most_steps = MOST_STEPS * max(_USUAL_TERMS / terms, 1)
        first = Tuning(*map(np.array, (options.num_warmup, 1, options.target_accept_prob)))
        self.tunings = Tuning(*map(np.array, repeated(first, fits)))
        self.pending = np.arange(fits)
        self.steps = np.zeros(fits)

    def __iter__(self) -> Iterator[Attempt]:
        for number in range(MOST_RETRIES + 1):
            if not len(self.pending):
                return
            yield Attempt(number, self.pending, rows_in(self.tunings, self.pending))

    def record(
        self,
        has_converged: Bool[np.ndarray, " fit"],
        has_diverged: Bool[np.ndarray, " fit"],
        steps_per_move: ByFit,
    ) -> None:
        """Note how each fit of the latest attempt went."""
        rows = self.pending
        num_warmup, thinning, target = map(np.asarray, self.tunings)
        steps = steps_per_move * thinning[rows]
        self.steps[rows] += steps
        self.pending = rows[~has_converged & (self.steps[rows] + 2 * steps <= self.most_steps)]

        num_warmup[rows] *= 2
        thinning[rows] *= np.where(has_diverged, 1, 2)
        # The share of moves that are refused goes as the square of the step.
        target[rows] += np.where(has_diverged, 0.75 * (1 - target[rows]), 0)


def learned_metric(metric: Metric, moves: Moves) -> Metric:
    """Return the metric that suits these draws, which were made under the given one."""
    dimensions = len(metric.centre)
    positions = np.reshape(moves.positions[..., :dimensions], (-1, dimensions))
    gradients = np.reshape(moves.gradients, (-1, dimensions))
    return Metric.balanced(positions, gradients).followed_by(metric)


def behind(
    metric: Metric, positions: Float[np.ndarray, "... coordinate"]
) -> Float[np.ndarray, "... coordinate"]:
    """Return the coordinates that a chain's positions stand for. Any blocks have no metric."""
    z, blocks = np.split(positions, [len(metric.centre)], axis=-1)
    return np.concatenate([metric(z), blocks], axis=-1)


def sample_until_converged(
    advance: Callable[[Chain], tuple],
    judge: Callable[[Float[np.ndarray, "chain draw coordinate"], SamplerStats], tuple[Fit, Value]],
    metric: Metric,
    coordinates: int,
    options: NutsOptions,
    seed: tuple[int, int],
    terms: int = _USUAL_TERMS,
) -> tuple[Fit, Value]:
    """Sample one density. A retry goes on from the last draws, with a metric learned from them.

    Args:
        advance: Maps `sampler.advance` over a stack of chains.
        judge: Turns draws into a fit that has been `judged`, and whatever else the caller wants.
        metric: That of the first attempt.
        coordinates: How many there are, with those of any blocks.
        options: The user's.
        seed: The user's seed and the row.
        terms: As for `Retries`.
    """
    count = options.num_chains
    positions = np.random.default_rng([*seed, 4]).uniform(-1, 1, (count, coordinates))
    retries = Retries(options, terms=terms)
    for attempt in retries:
        notices.stage(f"sampling, attempt {attempt.number + 1}")
        seeds = Seed(np.array([Seed.of(*seed, 2, attempt.number, k).words for k in range(count)]))
        metrics, tunings = repeated((metric, rows_in(attempt.tunings, 0)), count)
        lengths = np.full(count, options.num_samples)
        chains = Chain.starting(positions, metrics, seeds, tunings, lengths)
        moves = run_chains(lambda _, unfinished: advance(unfinished), chains)
        draws = behind(metric, np.asarray(moves.positions))
        fit, result = judge(draws, moves.stats)
        fit.retries = attempt.number

        outcome = not fit.flags, fit.divergences > 0, moves.stats.n_steps.mean()
        retries.record(*map(np.atleast_1d, outcome))
        if len(retries.pending):
            metric = learned_metric(metric, moves)
            z, blocks = np.split(draws[:, -1], [len(metric.centre)], axis=1)
            positions = np.hstack([metric.inverse(z), blocks])
    return fit, result
