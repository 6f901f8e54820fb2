"""The light of an unresolved partner, which brightens every band alike by an unknown amount.

That amount is flat between two limits. The likelihood is nearly normal in it, as it is in the
distance modulus, so it is integrated out in closed form.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, ndtri

from wdjax._numerics.interpolation import Numeric, clamp

_LEAST_CURVATURE = 0.01  # per square magnitude; a star with no distance has none
_FARTHEST = 25.0  # sigma; past this a normal's tail keeps only its leading term


def _tail(sigmas: Array) -> Array:
    return erfc(sigmas * math.sqrt(0.5)) / 2


class Partner(NamedTuple):
    """The magnitudes that a partner may add. A star without one has zero for both."""

    least: Numeric
    most: Numeric

    def nearest(self, added: Array) -> Array:
        return clamp(added, self.least, self.most)

    def given(self, start: Array, precision: Array, miss: Array, variance: Array) -> "AddedLight":
        """Return what the data say of the light, from a solution that held it fixed.

        Args:
            start: The magnitudes at which it was held.
            precision: That of the distance modulus, by the magnitudes alone.
            miss: The solution's distance modulus, less that by the magnitudes alone.
            variance: That of the solution's distance modulus.
        """
        curvature = jnp.maximum(precision * (1 - precision * variance), _LEAST_CURVATURE)
        return AddedLight(self, start, start + precision * miss / curvature, curvature**-0.5)


NO_PARTNER = Partner(0.0, 0.0)


class AddedLight(NamedTuple):
    """The posterior of the magnitudes that a partner adds: a normal that is cut to their range."""

    partner: Partner
    start: Array
    mean: Array
    sigma: Array

    @property
    def _width(self) -> Array:
        """Return the width of the range, or 1 where it has none."""
        width = self.partner.most - self.partner.least
        return jnp.where(width > 0, width, 1.0)

    def _ends(self) -> tuple[Array, Array, Array]:
        """Return the side of the mean on which the range lies, and its two ends in sigma."""
        middle = self.partner.least + self._width / 2
        side = jnp.where(middle > self.mean, 1.0, -1.0)
        near = (side * (middle - self.mean) - self._width / 2) / self.sigma
        return side, near, near + self._width / self.sigma

    @property
    def ln_gain(self) -> Array:
        """Return ln of the likelihood's average over the range, less its value at `start`."""
        _, near, far = self._ends()
        inside = jnp.minimum(near, _FARTHEST)
        to_peak = ((self.mean - self.start) / self.sigma) ** 2 / 2
        area = _tail(inside) - _tail(far - near + inside)
        ln_average = jnp.log(area * self.sigma * math.sqrt(2 * math.pi) / self._width)
        ln_gain = to_peak + ln_average - (near**2 - inside**2) / 2
        return jnp.where(self.partner.most > self.partner.least, ln_gain, 0)

    @property
    def variance(self) -> Array:
        """Return about that of the cut normal."""
        flat = (self.partner.most - self.partner.least) ** 2 / 12
        return flat * self.sigma**2 / (flat + self.sigma**2)

    def at(self, quantile: Numeric) -> Array:
        """Return a draw, from a number that is flat between 0 and 1."""
        side, near, far = self._ends()
        inside = jnp.minimum(near, _FARTHEST)
        tail = (1 - quantile) * _tail(inside) + quantile * _tail(far - near + inside)
        sigmas = near - inside - ndtri(jnp.clip(tail, 1e-300, 1 - 1e-15))
        return self.partner.nearest(self.mean + side * self.sigma * sigmas)
