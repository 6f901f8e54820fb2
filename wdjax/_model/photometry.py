"""The likelihood of magnitudes and a parallax, with distance and extinction integrated out.

Magnitudes are linear in the distance modulus and in A_V, so six weighted sums hold all that they
say of either. Stars at one distance add their sums.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, ndtr, ndtri
from jaxtyping import Float

from wdjax._model.apparent import apparent
from wdjax._model.data import ModelArrays, Photometry
from wdjax._model.partner import AddedLight, Partner
from wdjax._numerics.interpolation import Numeric
from wdjax._physics.atmospheres import magnitudes_at, reddening_at
from wdjax._physics.tracks import State
from wdjax._runtime.fusing import computed

DISTANCE_SCALE = 1000.0  # pc; the prior is d^2 exp(-d / scale)
PER_MAGNITUDE = math.log(10) / 5
_LN_PRIOR_AT_10_PC = math.log(PER_MAGNITUDE * (10 / DISTANCE_SCALE) ** 3 / 2)  # per magnitude


class BandSums(NamedTuple):
    """Sums over bands of weight times: 1, the reddening ratio r, the apparent modulus d, ...

    A colour has no part in the three that multiply the distance modulus.
    """

    one: Array
    r: Array
    rr: Array
    d: Array
    dr: Array
    dd: Array

    def dimmed(self, added: Array) -> "BandSums":
        """Return the sums once a partner's light, of so many magnitudes, is taken from the data."""
        return self._replace(
            d=self.d + added * self.one,
            dr=self.dr + added * self.r,
            dd=self.dd + added * (2 * self.d + added * self.one),
        )


class Solution(NamedTuple):
    """The normal that distance modulus and extinction follow, before the cut at A_V = 0."""

    ln_marginal: Array
    chi2: Array
    modulus: Array
    modulus_variance: Array
    extinction: Array
    extinction_variance: Array
    covariance: Array
    light: AddedLight | None = None  # of any partner; the rest then has it at its start


def distance(modulus: Array) -> Array:
    return 10 * jnp.exp(PER_MAGNITUDE * modulus)


def _ln_share_above_zero(sigmas: Array) -> Array:
    """Return `log_ndtr` at a third of its cost. Past 30 sigma it keeps only the leading term."""
    inside = jnp.maximum(sigmas, -30)
    return jnp.log(erfc(-inside * math.sqrt(0.5)) / 2) - (sigmas**2 - inside**2) / 2


class InBands(NamedTuple):
    absolute: Float[Array, "... band"]  # magnitudes
    reddening: Float[Array, "... band"]  # A_band / A_V


def seen_in_bands(model: ModelArrays, seen: State) -> InBands:
    """Return the model photometry of a state that is already as `apparent` gives it."""
    assert model.atmospheres is not None
    absolute = magnitudes_at(model.atmospheres, seen.ln_teff, seen.logg, seen.mass)
    return computed(InBands(absolute, reddening_at(model.atmospheres, seen.ln_teff)))


def in_bands(model: ModelArrays, state: State) -> InBands:
    return seen_in_bands(model, apparent(model, state))


def _over_bands(values: Float[Array, "... band"]) -> Array:
    """Sum over the last axis. XLA vectorises a written-out sum, and not so short a reduction."""
    first, *rest = jnp.moveaxis(values, -1, 0)
    return sum(rest, first)


def _apparent_moduli(data: Photometry, bands: InBands) -> Float[Array, "... band"]:
    dimming = bands.reddening * jnp.asarray(data.extinction)[..., None]
    return data.magnitudes - bands.absolute - dimming


def sums_of(data: Photometry, bands: InBands, is_magnitude: Array) -> BandSums:
    d = _apparent_moduli(data, bands)
    r = bands.reddening
    one = jnp.ones_like(d) * is_magnitude
    terms = (one, one * r, r * r, one * d, d * r, d * d)
    return computed(BandSums(*(_over_bands(data.weights * term) for term in terms)))


def with_common_error(
    sums: BandSums,
    data: Photometry,
    bands: InBands,
    is_magnitude: Array,
    shift: Float[Array, "... band"],
) -> tuple[BandSums, Array]:
    """Integrate out a standard normal, of which one unit moves the magnitudes by `shift`.

    Return the sums that are left, and that normal's variance at a known distance and extinction.
    """
    weighted = data.weights * shift
    variance = 1 / (1 + _over_bands(weighted * shift))
    one = _over_bands(weighted * is_magnitude)
    r = _over_bands(weighted * bands.reddening)
    d = _over_bands(weighted * _apparent_moduli(data, bands))
    absorbed = (one * one, one * r, r * r, one * d, d * r, d * d)
    left = (whole - variance * part for whole, part in zip(sums, absorbed, strict=True))
    return computed((BandSums(*left), variance))


def residuals(
    model: ModelArrays, data: Photometry, bands: InBands, modulus: Array, extinction: Array
) -> Float[Array, "... band"]:
    """Return measured minus model magnitudes, at this distance modulus and A_V."""
    assert model.atmospheres is not None
    dimming = modulus[..., None] * model.atmospheres.is_magnitude
    return data.magnitudes - bands.absolute - dimming - bands.reddening * extinction[..., None]


def solve(s: BandSums, data: Photometry, partner: Partner | None = None) -> Solution:
    """Integrate over A_V exactly, and over the distance modulus by Laplace's method.

    The magnitudes confine the modulus to a few tenths at most, over which the parallax is nearly
    linear in it. That holds for poor and negative parallaxes too.
    """
    prior_variance = 0.0 if data.extinction_error is None else data.extinction_error**2
    k = prior_variance / (1 + prior_variance * s.rr)
    precision = s.one - k * s.r**2
    photometric = (s.d - k * s.dr * s.r) / precision
    colour_chi2 = s.dd - k * s.dr**2 - precision * photometric**2

    parallax, error = data.parallax[..., 0], data.parallax[..., 1]
    usable = jnp.maximum(parallax, error)
    weight = jnp.where(parallax > 3 * error, (PER_MAGNITUDE * usable / error) ** 2, 0)
    astrometric = jnp.log(100 / usable) / PER_MAGNITUDE
    added: Numeric = 0.0
    if partner is not None:
        added = partner.nearest(astrometric - photometric)
        photometric += added
    modulus = (precision * photometric + weight * astrometric) / (precision + weight)

    predicted = 1e3 / distance(modulus)
    slope, miss = -PER_MAGNITUDE * predicted / error, (predicted - parallax) / error
    variance = 1 / (precision + slope**2)
    prior_pull = PER_MAGNITUDE * (3 - 1e3 / (predicted * DISTANCE_SCALE))
    modulus += variance * (precision * (photometric - modulus) - slope * miss + prior_pull)

    parsecs = distance(modulus)
    chi2 = colour_chi2 + precision * (modulus - photometric) ** 2
    chi2 += ((1e3 / parsecs - parallax) / error) ** 2
    ln_prior = 3 * PER_MAGNITUDE * modulus - parsecs * (1 / DISTANCE_SCALE) + _LN_PRIOR_AT_10_PC
    ln_width = 0.5 * jnp.log(2 * jnp.pi * variance / (1 + prior_variance * s.rr))
    ln_marginal = ln_prior - 0.5 * chi2 + ln_width
    extinction = data.extinction + k * (s.dr - (modulus - added) * s.r)
    spread = k + (k * s.r) ** 2 * variance
    light = None
    if partner is not None:
        light = partner.given(added, precision, modulus - photometric, variance)
        ln_marginal += light.ln_gain
        spread += (k * s.r * (1 - precision * variance)) ** 2 * light.variance
    if data.extinction_error is not None:
        ln_marginal += _ln_share_above_zero(extinction / jnp.sqrt(spread))
        ln_marginal -= _ln_share_above_zero(data.extinction / data.extinction_error)
    covariance = -k * s.r * variance
    return Solution(ln_marginal, chi2, modulus, variance, extinction, spread, covariance, light)


def sightline_at(best: Solution, data: Photometry, normals: Array) -> tuple[Array, Array]:
    """Distance and A_V, from two standard normals (last axis) for each element of the solution."""
    modulus, variance, extinction = best.modulus, best.modulus_variance, best.extinction
    if data.extinction_error is not None:
        shift = above(-extinction, jnp.sqrt(best.extinction_variance), normals[..., 1])
        gain = best.covariance / best.extinction_variance
        modulus, variance = modulus + gain * shift, variance - gain * best.covariance
        extinction = jnp.maximum(extinction + shift, 0)
    return distance(modulus + jnp.sqrt(variance) * normals[..., 0]), extinction


def above(lowest: Array, sigma: Array, normal: Array) -> Array:
    """A standard normal's counterpart in a centred normal that is cut below."""
    tail = ndtr(-jnp.minimum(lowest / sigma, 5.0)) * ndtr(-normal)
    return -sigma * ndtri(jnp.clip(tail, 1e-300, 1 - 1e-15))
