"""What the parallaxes of a system's members say of each other."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import ndtri

from wdjax._inputs.measurement import Measurement
from wdjax._inputs.star import Star
from wdjax._model.sightline import Sightline
from wdjax._schema.variables import Fit

_FALSE_ALARMS = 0.0027  # for the whole system: 3 sigma


def _arrays(parallaxes: Sequence[Measurement]) -> np.ndarray:
    return np.array([(parallax.value, parallax.error) for parallax in parallaxes]).reshape(-1, 2)


def _from_the_rest(parallaxes: Sequence[Measurement], depth: float) -> tuple[np.ndarray, ...]:
    """Each member's value and variance, and the mean and variance that the others predict."""
    values, errors = _arrays(parallaxes).T
    centre = max(float(np.median(values)), 0)
    # A difference in distance is one in parallax times both parallaxes, where those are known.
    scatter = depth * centre * np.where(values > 10 * errors, values, centre) / 1e3
    weights = (1 - np.eye(len(values))) / (errors**2 + scatter**2)
    total = weights.sum(axis=1)
    return values, errors**2, weights @ values / total, 1 / total + scatter**2


def disagree(parallaxes: Sequence[Measurement], depth: float) -> bool:
    """Whether one lies further from the rest than its error and the depth allow."""
    if len(parallaxes) < 2:
        return False
    values, variances, expected, spread = _from_the_rest(parallaxes, depth)
    limit = -ndtri(_FALSE_ALARMS / 2 / (len(parallaxes) - 1))
    return bool((np.abs(values - expected) > limit * np.sqrt(variances + spread)).any())


def sharpened(parallaxes: Sequence[Measurement], depth: float) -> list[tuple[float, float]]:
    """Each member's parallax, combined with what the others predict for it.

    Members are first fitted apart with these, which leaves little for the exact joint term to do.
    """
    values, variances, expected, spread = _from_the_rest(parallaxes, depth)
    gain = variances / (variances + spread)
    return list(zip(values + gain * (expected - values), np.sqrt(gain * spread), strict=True))


def own_parallaxes(stars: Sequence[Star], depth: float, zero_point: float) -> np.ndarray:
    """Return each white dwarf's parallax and its weight, which is zero if they share a distance."""
    parallaxes = np.zeros((len(stars), 2))
    for row, star in zip(parallaxes, stars, strict=True):
        if depth and star.photometry:
            row[:] = star.parallax.value - zero_point, star.parallax.error**-2
    return parallaxes


def _distance_of(parallaxes: np.ndarray, depth: float) -> np.ndarray:
    """Return the system's distance by those parallaxes that are good to 20%, and its weight."""
    values, weights = parallaxes[parallaxes[:, 0] * np.sqrt(parallaxes[:, 1]) > 5].T
    weights = 1 / ((1e3 / values**2) ** 2 / weights + depth**2)
    distance = weights @ (1e3 / values) / weights.sum() if len(values) else 0.0
    return np.array([distance, weights.sum()])


def sightline_of(
    dated: Mapping[int, Fit], parallaxes: np.ndarray, depth: float
) -> Sightline | None:
    """Return what is known of the sightline, given the own fits of the members that are fitted.

    `parallaxes` are the `own_parallaxes` of all members. The others still say where the system is.
    """
    fits = [fit for fit in dated.values() if fit.observation.photometry is not None]
    if not fits:
        return None
    data = fits[0].observation.photometry
    parallax = np.zeros(2) if depth else np.array([data.parallax[0], data.parallax[1] ** -2])
    elsewhere = _distance_of(np.delete(parallaxes, list(dated), axis=0), depth)
    extinction = None
    if data.extinction_error is not None:
        extinction = np.array([data.extinction, data.extinction_error])

    ln_distances = np.log([fit.draws.distance.ravel() for fit in fits])
    centre = np.median(ln_distances.mean(axis=1))
    spread = np.hypot(
        np.median(ln_distances.std(axis=1)), depth / np.exp(centre) / len(fits) ** 0.5
    )
    return Sightline(np.array(depth), parallax, elsewhere, np.array([centre, spread]), extinction)
