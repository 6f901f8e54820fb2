"""The distance and extinction that the members of a system share.

Members lie at the system's distance, or scatter normally about it. Given its mass, its Teff and
the extinction, a member's magnitudes fix its own distance so closely that the likelihood is normal
there. So its own distance is integrated out in closed form, and the system's is a parameter.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._model import photometry
from wdjax._model.partner import AddedLight, Partner
from wdjax._model.photometry import DISTANCE_SCALE, PER_MAGNITUDE, BandSums
from wdjax._numerics.interpolation import Numeric


class Place(NamedTuple):
    distance: Array  # of the system, pc
    dust_shift: Numeric  # A_V, less the value that the members' photometry holds


class Sightline(NamedTuple):
    """What is known of a system's distance and extinction before its white dwarfs are fitted.

    Its parameters are one or two numbers near a standard normal: for the distance, and for any
    uncertain extinction.
    """

    depth: Numeric  # pc
    parallax: Float[Numeric, "2"]  # of the system itself, and its weight
    elsewhere: Float[Numeric, "2"]  # the distance by members that are not fitted, and its weight
    guide: Float[Numeric, "2"]  # a rough ln distance and its spread, which only scale the parameter
    extinction: Float[Numeric, "2"] | None  # A_V and its error, if it has one

    @property
    def dimensions(self) -> int:
        return 1 + (self.extinction is not None)

    def distance(self, normals: Float[Numeric, "... sight"]) -> Numeric:
        xp: Any = np if isinstance(normals, np.ndarray) else jnp
        return xp.exp(self.guide[0] + self.guide[1] * normals[..., 0])

    def place(self, normals: Float[Array, "... sight"]) -> Place:
        if self.extinction is None:
            return Place(self.distance(normals), 0.0)
        shift = photometry.above(-self.extinction[0], self.extinction[1], normals[..., 1])
        return Place(self.distance(normals), shift)

    def ln_prior(self, normals: Float[Numeric, "... sight"]) -> Numeric:
        """Return the density of the parameters, on the host or in compiled code."""
        xp: Any = np if isinstance(normals, np.ndarray) else jnp
        distance = self.distance(normals)
        scaled = distance / DISTANCE_SCALE
        ln_density = 3 * xp.log(scaled) - scaled + xp.log(self.guide[1] / 2)
        ln_density -= 0.5 * self.parallax[1] * (1e3 / distance - self.parallax[0]) ** 2
        ln_density -= 0.5 * self.elsewhere[1] * (distance - self.elsewhere[0]) ** 2
        return ln_density - 0.5 * (normals[..., 1:] ** 2 + np.log(2 * np.pi)).sum(axis=-1)


class OwnDistance(NamedTuple):
    """A member's likelihood as a normal in its own distance."""

    chi2: Array  # the least
    mean: Array
    variance: Array

    @classmethod
    def of(cls, sums: BandSums, parallax: Float[Numeric, "... 2"], shift: Numeric) -> "OwnDistance":
        """Combine the magnitudes with the member's own parallax, given as a value and a weight."""
        modulus = (sums.d - shift * sums.r) / sums.one
        chi2 = sums.dd - shift * (2 * sums.dr - shift * sums.rr) - sums.one * modulus**2
        distance = photometry.distance(modulus)
        variance = (PER_MAGNITUDE * distance) ** 2 / sums.one

        predicted = 1e3 / distance
        slope = predicted / distance
        miss = predicted - parallax[..., 0]
        shrinkage = 1 / (1 + parallax[..., 1] * slope**2 * variance)
        pull = parallax[..., 1] * shrinkage * miss
        return cls(chi2 + pull * miss, distance + variance * slope * pull, variance * shrinkage)

    def ln_likelihood(self, system_distance: Array, depth: Numeric) -> Array:
        """Return the likelihood, averaged over own distances about the system's."""
        precision = 1 / (self.variance + depth**2)
        chi2 = self.chi2 + (self.mean - system_distance) ** 2 * precision
        return 0.5 * (jnp.log(self.variance * precision) - chi2)

    def at(self, system_distance: Array, depth: Numeric, normal: Array) -> Array:
        """Return the member's own distance, from a standard normal."""
        gain = self.variance / (self.variance + depth**2)
        return self.mean + gain * (system_distance - self.mean) + jnp.sqrt(gain) * depth * normal


def light_at(
    sums: BandSums,
    parallax: Float[Numeric, "... 2"],
    place: Place,
    depth: Numeric,
    partner: Partner,
) -> AddedLight:
    """Return the light that a member's partner adds, if their system lies at this place."""
    value, weight = jnp.maximum(parallax[..., 0], 0), parallax[..., 1]
    odds = weight * (depth * value**2 / 1e3) ** 2  # of its own parallax against the system's
    target = (place.distance + odds * 1e3 / jnp.maximum(value, 1e-9)) / (1 + odds)
    modulus = (sums.d - place.dust_shift * sums.r) / sums.one
    start = partner.nearest(jnp.log(target / 10) / PER_MAGNITUDE - modulus)

    own = OwnDistance.of(sums.dimmed(start), parallax, place.dust_shift)
    by_magnitudes = photometry.distance(modulus + start)
    per_magnitude = PER_MAGNITUDE * by_magnitudes
    miss = (own.at(place.distance, depth, jnp.zeros(())) - by_magnitudes) / per_magnitude
    variance = own.variance * depth**2 / (own.variance + depth**2) / per_magnitude**2
    return partner.given(start, sums.one, miss, variance)


def ln_likelihood_at(
    sums: BandSums,
    parallax: Float[Numeric, "... 2"],
    place: Place,
    depth: Numeric,
    partner: Partner | None,
) -> Array:
    """Return the likelihood of a member's magnitudes and parallax, if its system lies there."""
    ln_gain: Numeric = 0.0
    if partner is not None:
        light = light_at(sums, parallax, place, depth, partner)
        sums = sums.dimmed(light.start)
        ln_gain = light.ln_gain
    own = OwnDistance.of(sums, parallax, place.dust_shift)
    return own.ln_likelihood(place.distance, depth) + ln_gain
