"""A star's tangential velocity, which is the greater the older its population.

The velocities are a sum of normals in (U, V, W): the disc, whose dispersions grow with age as in
Aumer & Binney (2009), a few fast stars of any age, and the halo. The disc's numbers are from
public code, whose copies differ by up to 3%. Those of the other two are round numbers of our own.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wdjax._inputs.model import Model
from wdjax._inputs.sky import galactic_axes
from wdjax._inputs.star import Star
from wdjax._model.weights.weight import Ages, Flat, Members, Weight

KM_PER_S = 4.74047  # of one au a year
_LEAST_SIGNIFICANCE = 3.0  # of a parallax that gives a velocity
_SUN = np.array([11.1, 12.24, 7.25])  # km/s

_DISC_AT_10_GYR = np.array([41.899, 28.823, 23.381])
_DISC_HEAD_STARTS = np.array([0.001, 0.715, 0.001])  # Gyr
_DISC_POWERS = np.array([0.307, 0.430, 0.445])
_DISC_AT_BIRTH = np.array([8.0, 6.0, 4.0])
_ASYMMETRIC_DRIFT = 74.0  # km/s; the lag is the square of the dispersion in U over this


class _Population(NamedTuple):
    share: Ages | float
    dispersions: Float[np.ndarray, "... 3"]  # km/s
    lag: Ages | float  # behind the local standard of rest, km/s


def _populations(ages: Ages) -> list[_Population]:
    fast = _Population(0.01, np.array([65.0, 45.0, 40.0]), 40.0)
    halo_share = 0.03 / (1 + np.exp((9.5 - ages) / 0.5))
    halo = _Population(halo_share, np.array([150.0, 100.0, 90.0]), 200.0)
    heating = ((ages[:, None] + _DISC_HEAD_STARTS) / (10 + _DISC_HEAD_STARTS)) ** _DISC_POWERS
    dispersions = np.maximum(_DISC_AT_10_GYR * heating, _DISC_AT_BIRTH)
    lag = dispersions[:, 0] ** 2 / _ASYMMETRIC_DRIFT
    return [_Population(1 - fast.share - halo_share, dispersions, lag), fast, halo]


def _errors(star: Star) -> Float[np.ndarray, "2"]:
    return np.array([getattr(part, "error", 0.0) for part in star.proper_motion])


class Kinematics(Weight):
    """The likelihood of a proper motion. A system's counts once, by its best-measured member."""

    is_broad = True

    def __init__(self, star: Star, zero_point: float) -> None:
        parallax = star.parallax.value - zero_point
        self.speed_per_motion = KM_PER_S / parallax
        motion = np.array([getattr(part, "value", part) for part in star.proper_motion])
        self.velocity = self.speed_per_motion * motion
        shared_error = self.velocity * star.parallax.error / parallax
        self.covariance = np.diag((self.speed_per_motion * _errors(star)) ** 2)
        self.covariance += np.outer(shared_error, shared_error)
        self.axes = galactic_axes(*star.position)[:2]  # east and north

    @classmethod
    def of(cls, model: Model, members: Members) -> list[Weight]:
        if not model.kinematics:
            return []
        zero_point = model.parallax_zero_point
        weights = [
            cls(star, zero_point)
            for star in members
            if isinstance(star, Star)
            and star.proper_motion
            and star.parallax.value - zero_point > _LEAST_SIGNIFICANCE * star.parallax.error
        ]
        if not weights:
            return [Flat("no_velocity")]
        return [min(weights, key=lambda weight: weight.covariance.trace())]

    def _ln_density(self, population: _Population) -> Ages:
        """Return the density of the velocity in one population, projected on the sky."""
        lag = np.multiply.outer(population.lag, [0, 1, 0])
        east_miss, north_miss = (self.velocity + (_SUN + lag) @ self.axes.T).T
        east, north = self.axes
        variances = population.dispersions**2
        east_variance = variances @ east**2 + self.covariance[0, 0]
        north_variance = variances @ north**2 + self.covariance[1, 1]
        covariance = variances @ (east * north) + self.covariance[0, 1]

        determinant = east_variance * north_variance - covariance**2
        chi2 = east_miss**2 * north_variance + north_miss**2 * east_variance
        chi2 = (chi2 - 2 * east_miss * north_miss * covariance) / determinant
        return np.log(population.share / (2 * np.pi * np.sqrt(determinant))) - chi2 / 2

    def ln_at(self, ages: Ages) -> Ages:
        disc, fast, halo = map(self._ln_density, _populations(ages))
        ln_velocity = np.logaddexp(np.logaddexp(disc, fast), halo)
        # Beyond 1,000 km/s or so all that is left is rounding, and every age counts alike.
        return np.maximum(ln_velocity, -200) + 2 * np.log(self.speed_per_motion)
