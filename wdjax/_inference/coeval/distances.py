"""What the parallaxes of a system's members, and its own, say of its distance."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from wdjax._inputs.measurement import Measurement
from wdjax._model.sightline import Sightline
from wdjax._schema.variables import Fit

_FALSE_ALARMS = 0.0027  # for the whole system: 3 sigma

ByMember = Float[np.ndarray, " member"]


class Parallaxes(NamedTuple):
    """Those of the members that have one, and what the rest of the system predicts for each."""

    values: ByMember
    variances: ByMember
    predicted: ByMember
    predicted_variances: ByMember

    @classmethod
    def of(
        cls, parallaxes: Sequence[Measurement], depth: float, known: Measurement | None = None
    ) -> "Parallaxes":
        """Compare two or more parallaxes, which may include a `known` one of the system itself."""
        values, errors = np.array([(own.value, own.error) for own in parallaxes]).T
        centre = max(known.value if known else float(np.median(values)), 0)
        # A difference in distance is one in parallax times both parallaxes, where those are known.
        scatter = depth * centre * np.where(values > 10 * errors, values, centre) / 1e3
        weights = 1 / (errors**2 + scatter**2)
        known_weight = known.error**-2 if known else 0.0
        others = _sum_of_others(weights) + known_weight
        predicted = (_sum_of_others(weights * values) + known_weight * centre) / others
        return cls(values, errors**2, predicted, 1 / others + scatter**2)

    def disagree(self, judged: Sequence[int]) -> bool:
        """Return whether one of these lies further from the rest than errors and depth allow."""
        limit = -ndtri(_FALSE_ALARMS / 2 / max(len(judged) - 1, 1))
        misses = np.abs(self.values - self.predicted) / np.sqrt(
            self.variances + self.predicted_variances
        )
        return bool((misses[list(judged)] > limit).any())

    def sharpened(self) -> list[tuple[float, float]]:
        """Return each parallax combined with its prediction, which places the member's grid."""
        gain = self.variances / (self.variances + self.predicted_variances)
        values = self.values + gain * (self.predicted - self.values)
        return list(zip(values, np.sqrt(gain * self.predicted_variances), strict=True))


def _sum_of_others(values: ByMember) -> ByMember:
    """Return the sum of all but each, with no subtraction that a dominant value would spoil."""
    before = np.r_[0, values.cumsum()[:-1]]
    after = np.r_[values[::-1].cumsum()[-2::-1], 0]
    return before + after


def as_weighted(
    parallaxes: Sequence[Measurement | None], zero_point: float
) -> Float[np.ndarray, "member 2"]:
    """Return each parallax and its weight, which is zero for None."""
    rows = [(own.value - zero_point, own.error**-2) if own else (0, 0) for own in parallaxes]
    return np.array(rows, float).reshape(-1, 2)


def _distance_of(parallaxes: Float[np.ndarray, "member 2"], depth: float) -> Float[np.ndarray, "2"]:
    """Return the system's distance by those parallaxes that are good to 20%, and its weight."""
    values, weights = parallaxes[parallaxes[:, 0] * np.sqrt(parallaxes[:, 1]) > 5].T
    weights = 1 / ((1e3 / values**2) ** 2 / weights + depth**2)
    distance = weights @ (1e3 / values) / weights.sum() if len(values) else 0.0
    return np.array([distance, weights.sum()])


def sightline_of(
    dated: Mapping[int, Fit],
    depth: float,
    others: Float[np.ndarray, "other 2"],
    known: Float[np.ndarray, "2"],
) -> Sightline | None:
    """Return what is known of the sightline, given the own fits of the members that are fitted.

    With depth, `others` has the parallaxes of all other members, and `known` that of the system
    itself. Without it, every member already has the one pooled parallax.
    """
    fits = [fit for fit in dated.values() if fit.observation.photometry is not None]
    if not fits:
        return None
    data = fits[0].observation.photometry
    parallax = known if depth else np.array([data.parallax[0], data.parallax[1] ** -2])
    elsewhere = _distance_of(others, depth)
    extinction = None
    if data.extinction_error is not None:
        extinction = np.array([data.extinction, data.extinction_error])

    ln_distances = np.log([fit.draws.distance.ravel() for fit in fits])
    centre = np.median(ln_distances.mean(axis=1))
    variance = np.median(ln_distances.var(axis=1)) + (depth / np.exp(centre)) ** 2 / len(fits)
    estimates = [(centre, 1 / variance)]
    for distance, weight in (elsewhere, _distance_of(known[None], 0.0)):
        estimates += [(np.log(distance), weight * distance**2)] if weight else []
    values, weights = np.transpose(estimates)
    guide = np.array([np.average(values, weights=weights), weights.sum() ** -0.5])
    return Sightline(np.array(depth), parallax, elsewhere, guide, extinction)
