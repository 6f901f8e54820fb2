"""Where a system's age lies, and how that moves with the other shared parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit, ndtr

from wdjax._inference.coeval.curves import NOTHING
from wdjax._model.coeval import Shared
from wdjax._model.weights.table import AgeTable
from wdjax._numerics.proposal import Proposal

SCORES = np.linspace(-4.5, 4.5, 181)  # the normal scores at which the age's quantiles are kept
AXIS_STEP = 1.5  # how far each parameter is moved to find its effect, in the proposal's sigma
_FIRST_DEATH = 0.004  # Gyr
_EVEN_AGES = 16
_ADDED_AGES = 24  # in each round
_MOST_ROUNDS = 6
_LARGEST_SHARE = 0.12  # of the posterior between two neighbouring ages, once they resolve it

LnLikelihood = Callable[[Shared], Float[np.ndarray, " point"]]
BySlice = Float[np.ndarray, "slice age"]


class AgeMap(NamedTuple):
    """The age's quantiles, in a coordinate that maps the allowed ages onto the whole line."""

    weight: AgeTable
    free_ages: Float[np.ndarray, " score"]
    drifts: Float[np.ndarray, "dimension score"]  # with each of the proposal's standard normals

    def at(self, scores: np.ndarray, normals: Float[np.ndarray, "point dimension"]) -> tuple:
        """Return the age at each normal score, and the ln density of ages that are so drawn."""
        curves = np.sort(self.free_ages + normals @ self.drifts, axis=1)
        position = np.interp(scores, SCORES, np.arange(len(SCORES)))
        index = np.minimum(position.astype(int), len(SCORES) - 2)
        below = curves[np.arange(len(scores)), index]
        rise = curves[np.arange(len(scores)), index + 1] - below
        share = expit(below + (position - index) * rise)
        span = self.weight.high - self.weight.low
        age_per_score = span * share * (1 - share) * rise / (SCORES[1] - SCORES[0])
        ln_density = -0.5 * (scores**2 + np.log(2 * np.pi)) - np.log(age_per_score + 1e-300)
        return self.weight.low + span * share, ln_density


def _running_shares(ages: np.ndarray, ln_values: np.ndarray, weight: AgeTable) -> tuple:
    """Return fine ages, and the share of likelihood times weight that lies below each.

    The likelihood is taken as straight between its ages, which errs on the side of its tails.
    """
    fine = np.sort(np.r_[ages, (ages[1:] + ages[:-1]) / 2, weight.ages(512)])
    likelihood = np.interp(fine, ages, np.exp(ln_values - ln_values.max()))
    ln_density = np.log(likelihood + 1e-300) + weight.on_host(fine)
    density = np.exp(ln_density - ln_density.max())
    running = np.r_[0, np.cumsum((density[1:] + density[:-1]) * np.diff(fine))]
    return fine, running / running[-1]


def _added_ages(ages: np.ndarray, ln_values: np.ndarray, weight: AgeTable) -> np.ndarray:
    """Return new ages, which split the intervals that may hold most of the posterior."""
    ln_posterior = ln_values + np.log(ages) + weight.on_host(ages)
    best = np.maximum(ln_posterior[1:], ln_posterior[:-1])
    worth = np.diff(np.log(ages)) * np.exp(0.35 * (best - best.max())) + 1e-300
    levels = (np.arange(_ADDED_AGES) + 0.5) / _ADDED_AGES * worth.sum()
    return np.exp(np.interp(levels, np.r_[0, worth.cumsum()], np.log(ages)))


def _scan(
    ln_likelihood: LnLikelihood, weight: AgeTable, normals: np.ndarray, first_ages: BySlice
) -> list[np.ndarray | None]:
    """Return the age's quantiles at each row of normals, or None where no age is possible."""
    youngest = min(max(weight.low, _FIRST_DEATH), (weight.low + weight.high) / 2)
    even = np.tile(np.geomspace(youngest, weight.high, _EVEN_AGES), (len(normals), 1))
    added = np.hstack([even, first_ages.clip(youngest, weight.high)])
    ages = ln_values = np.zeros((len(normals), 0))
    for _ in range(_MOST_ROUNDS):
        shared = Shared(added.ravel(), normals.repeat(added.shape[1], axis=0))
        ln_added = ln_likelihood(shared).reshape(added.shape)
        order = np.hstack([ages, added]).argsort(axis=1)
        ages = np.take_along_axis(np.hstack([ages, added]), order, axis=1)
        ln_values = np.take_along_axis(np.hstack([ln_values, ln_added]), order, axis=1)

        slices = list(zip(ages, ln_values, strict=True))
        running = [_running_shares(*own, weight) for own in slices]
        largest = [
            np.diff(np.interp(own, *both)).max() for own, both in zip(ages, running, strict=True)
        ]
        is_possible = ln_values.max(axis=1) > NOTHING / 2
        if is_possible[0] and max(np.compress(is_possible, largest)) < _LARGEST_SHARE:
            break
        added = np.array([_added_ages(*own, weight) for own in slices])
    quantiles = [np.interp(ndtr(SCORES), shares, fine) for fine, shares in running]
    return [own if possible else None for own, possible in zip(quantiles, is_possible, strict=True)]


def map_ages(
    ln_likelihood: LnLikelihood,
    weight: AgeTable,
    proposal: Proposal,
    likely_ages: Callable[[np.ndarray], BySlice],
) -> AgeMap | None:
    """Scan the age at the proposal's centre, and to either side of it along each of its axes.

    `likely_ages` gives ages to begin with, for each row of the shared normals. The result is None
    if no age is possible.
    """
    dimensions = len(proposal.centre)
    steps = AXIS_STEP * np.vstack([np.zeros(dimensions), np.eye(dimensions), -np.eye(dimensions)])
    normals = proposal.at(steps)
    quantiles = _scan(ln_likelihood, weight, normals, likely_ages(normals))
    possible = [own for own in quantiles if own is not None]
    if not possible:
        return None
    ages = np.array([possible[0] if own is None else own for own in quantiles])
    free = logit(np.clip((ages - weight.low) / (weight.high - weight.low), 1e-12, 1 - 1e-12))
    drifts = (free[1 : 1 + dimensions] - free[1 + dimensions :]) / (2 * AXIS_STEP)
    return AgeMap(weight, free[0], drifts)
