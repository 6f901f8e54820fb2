"""The likelihood of a companion's own measurements, summed over the stars of the isochrones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wdjax._inputs.calibration import with_system_values
from wdjax._inputs.companion import Companion
from wdjax._inputs.measurement import MAGNITUDES_PER_E_FOLD, Measurement
from wdjax._inputs.model import Model
from wdjax._inputs.star import Star
from wdjax._numerics.interpolation import multilinear
from wdjax._physics.isochrones import (
    FEHS,
    LN_TEFFS,
    LOG_AGES,
    Isochrones,
    curve_at,
    isochrones,
    magnitudes_at,
)
from wdjax._schema.bands import COMPANION_BANDS

QUANTITIES = ("feh", "ln_teff", "logg", "log_luminosity", *COMPANION_BANDS)
FEH, LN_TEFF, LOGG, LOG_LUMINOSITY = range(4)
_BANDS = slice(4, None)

# The isochrones' own errors. One in Teff or in luminosity moves every band with it.
LN_TEFF_ERROR = 0.015
LOG_LUMINOSITY_ERROR = 0.03
_LOGG_ERROR = 0.03
_FEH_ERROR = 0.05
_BAND_ERROR = 0.02  # mag

_PARTNER_CHANCE = 0.25
_PARTNER_LIGHT = 2.5 * np.log10(2) * (np.arange(8) + 0.5) / 8  # mag, evenly up to a twin's
_LEAST_SIGNIFICANCE = 3.0  # of a parallax that gives a distance
_UNKNOWN_MODULUS = 5.0  # mag, the error of any other

_ROUGH_STEP = 4  # a rough sum takes one age and one point in so many
_ROUGH_WIDENING = 3.0  # of the errors, so that it misses no peak
_NEAR = 8.0  # in a rough chi-squared above the least, of the stars that bound the fine sum
_LEAST_LN = -80  # short of where exp underflows in single precision
_SUN = np.array([0.0, np.log(5772), 4.44, 0.0])

Quantities = Float[np.ndarray, " quantity"]


class Stars(NamedTuple):
    """The stars of a set of isochrones, at nodes of [Fe/H], age and phase."""

    log_ages: Float[np.ndarray, " age"]
    age_of: Int[np.ndarray, " star"]  # its place among those
    values: Float[np.ndarray, "quantity star"]
    births: Float[np.ndarray, " star"]  # the IMF's share of its step in mass

    def only(self, places: Int[np.ndarray, " chosen"]) -> "Stars":
        return Stars(self.log_ages, *(part.take(places, axis=-1) for part in self[1:]))


def _stars(table: Isochrones, imf_slope: float, step: int) -> Stars:
    fehs = np.linspace(FEHS[0], FEHS[-1], 26 if step == 1 else len(FEHS))
    log_ages = np.linspace(LOG_AGES[0], LOG_AGES[-1], 2 * len(LOG_AGES) - 1)[::step]
    parts = []
    for feh in fehs:
        curves = curve_at(table, np.array(feh), log_ages)[:, ::step]
        ln_mass, ln_teff, logg, log_luminosity = np.moveaxis(curves, -1, 0)
        births = np.exp((1 + imf_slope) * ln_mass) * np.gradient(ln_mass, axis=1)
        magnitudes = magnitudes_at(table, np.array(feh), ln_teff, logg, log_luminosity)
        values = [feh + 0 * logg, ln_teff, logg, log_luminosity, *np.moveaxis(magnitudes, -1, 0)]
        parts.append(np.array([*values, births], np.float32).reshape(len(values) + 1, -1))
    whole = np.concatenate(parts, axis=1)
    age_of = np.tile(np.arange(len(log_ages)).repeat(curves.shape[1]), len(fehs))
    return Stars(log_ages, age_of, whole[:-1], whole[-1])


@cache
def _rough_stars(name: str, imf_slope: float) -> Stars:
    return _stars(isochrones(name), imf_slope, _ROUGH_STEP)


@lru_cache(maxsize=2)
def _fine_stars(name: str, imf_slope: float) -> Stars:
    """Return them in order of Teff."""
    stars = _stars(isochrones(name), imf_slope, 1)
    return stars.only(np.argsort(stars.values[LN_TEFF]))


def _unit(quantity: str) -> Quantities:
    return 1.0 * (np.array(QUANTITIES) == quantity)


def _in_bands(change: Float[np.ndarray, " band"] | float) -> Quantities:
    return np.r_[np.zeros(_BANDS.start), change + np.zeros(len(COMPANION_BANDS))]


_BRIGHTER = _in_bands(-1.0) + 0.4 * _unit("log_luminosity")  # by one magnitude


def _own_measurements(host: Companion) -> list[tuple[Quantities, float, float]]:
    """Return each as a sum of the quantities, with its value and its error."""
    feh = host.feh if isinstance(host.feh, Measurement) else Measurement(host.feh, 0, 0)
    rows = [(_unit("feh"), feh.value, np.hypot(feh.error, _FEH_ERROR))]
    if teff := host.teff:
        rows.append((_unit("ln_teff"), np.log(teff.value), teff.error / teff.value))
    if logg := host.logg:
        rows.append((_unit("logg"), logg.value, logg.error))
    if luminosity := host.luminosity:
        error = luminosity.error / luminosity.value / np.log(10)
        rows.append((_unit("log_luminosity"), np.log10(luminosity.value), error))
    for band, magnitude in (host.photometry or {}).items():
        blue, _, red = band.partition("-")
        rows.append((_unit(blue) - _unit(red), magnitude.value, magnitude.error))
    return rows


def _sightline(host: Companion, reddening: np.ndarray) -> tuple[Quantities, list[Quantities]]:
    """Return what distance and dust add to the quantities, and the errors of that."""
    if not host.photometry:
        return _in_bands(0.0), []
    parallax = host.parallax
    modulus = 5 * np.log10(100 / max(parallax.value, parallax.error))
    modulus_error = _UNKNOWN_MODULUS
    if parallax.value > _LEAST_SIGNIFICANCE * parallax.error:
        modulus_error = 2 * MAGNITUDES_PER_E_FOLD * parallax.error / parallax.value
    dust = host.extinction
    dust = dust if isinstance(dust, Measurement) else Measurement(dust, 0, 0)
    errors = [_in_bands(modulus_error), _in_bands(dust.error * reddening)]
    return _in_bands(modulus + dust.value * reddening), errors


def _model_errors(table: Isochrones, near: Quantities) -> list[Quantities]:
    """Return each independent error of the isochrones, as its effect on every quantity."""
    hotter = near[:4] + LN_TEFF_ERROR * _unit("ln_teff")[:4]
    recolouring = magnitudes_at(table, *hotter) - magnitudes_at(table, *near[:4])
    return [
        LN_TEFF_ERROR * _unit("ln_teff") + _in_bands(recolouring),
        2.5 * LOG_LUMINOSITY_ERROR * _BRIGHTER,
        _LOGG_ERROR * _unit("logg"),
        *(_BAND_ERROR * _unit(band) for band in COMPANION_BANDS),
    ]


class Likelihood(NamedTuple):
    """A normal likelihood, in coordinates in which its errors are independent and of size one."""

    projection: Float[np.ndarray, "measurement quantity"]
    measured: Float[np.ndarray, " measurement"]

    @classmethod
    def of(cls, host: Companion, table: Isochrones, near: Quantities) -> "Likelihood":
        """Return it with the errors and the reddening of a star `near` this one."""
        sums, values, errors = map(np.array, zip(*_own_measurements(host), strict=True))
        reddening = multilinear(table.reddening, [LN_TEFFS], [near[LN_TEFF]])
        offset, shared_errors = _sightline(host, reddening)
        effects = sums @ np.transpose(shared_errors + _model_errors(table, near))
        whitening = np.linalg.inv(np.linalg.cholesky(np.diag(errors**2) + effects @ effects.T))
        return cls(whitening @ sums, whitening @ (values - sums @ offset))

    def widened(self, factor: float) -> "Likelihood":
        return Likelihood(self.projection / factor, self.measured / factor)

    def misses(self, stars: Stars) -> Float[np.ndarray, "measurement star"]:
        projection, measured = (part.astype(stars.values.dtype) for part in self)
        return measured[:, None] - projection @ stars.values

    def chi2(self, stars: Stars) -> Float[np.ndarray, "partner star"]:
        """Return it with no partner, and then with each amount of a partner's light."""
        misses = self.misses(stars)
        per_magnitude = (self.projection @ _BRIGHTER).astype(misses.dtype)
        light = np.r_[0, _PARTNER_LIGHT].astype(misses.dtype)[:, None]
        change = light**2 * (per_magnitude @ per_magnitude) - 2 * light * (per_magnitude @ misses)
        return (misses**2).sum(axis=0) + change


class Match(NamedTuple):
    """The stars of the isochrones, weighted by how likely each is to be the companion."""

    stars: Stars
    chi2: Float[np.ndarray, " star"]  # the least over a partner's light
    shares: Float[np.ndarray, " star"]  # if every age of the stars had the same prior
    measurements: int

    @classmethod
    def of(cls, likelihood: Likelihood, stars: Stars) -> "Match":
        chi2 = likelihood.chi2(stars)
        alone, *with_partner = np.exp(np.maximum((chi2.min() - chi2) / 2, _LEAST_LN))
        mixed = (1 - _PARTNER_CHANCE) * alone + _PARTNER_CHANCE * np.mean(with_partner, axis=0)
        shares = stars.births * mixed.astype(float) + 1e-300
        return cls(stars, chi2.min(axis=0), shares, len(likelihood.measured))

    def by_age(self) -> Float[np.ndarray, " age"]:
        """Return the likelihood of each age, up to a factor."""
        return np.bincount(self.stars.age_of, self.shares, len(self.stars.log_ages))

    def mean_and_spread(self) -> tuple[Quantities, Quantities]:
        """Return those of each quantity, under a prior that is flat in age."""
        shares = self.shares * (10**self.stars.log_ages)[self.stars.age_of]
        shares /= shares.sum()
        mean = self.stars.values @ shares
        return mean, np.sqrt((self.stars.values - mean[:, None]) ** 2 @ shares)


def as_matched(
    hosts: Sequence[Companion], members: Sequence[Star | Companion], model: Model
) -> list[Companion]:
    """Return each different one, with its system's values and its parallax's zero point out."""
    matched = []
    for host in (with_system_values(host, members, model) for host in hosts):
        parallax = host.parallax
        if parallax:
            parallax = parallax._replace(value=parallax.value - model.parallax_zero_point)
        matched.append(replace(host, name=None, parallax=parallax))
    return list(dict.fromkeys(matched))


def rough_match(host: Companion, name: str, imf_slope: float) -> Match:
    """Return a quick match with wide errors, which tells what kind of star the companion is."""
    likelihood = Likelihood.of(host, isochrones(name), _SUN).widened(_ROUGH_WIDENING)
    stars = _rough_stars(name, imf_slope)
    alone = (likelihood.misses(stars) ** 2).sum(axis=0)
    return Match.of(likelihood, stars.only(np.flatnonzero(alone < alone.min() + 4 * _NEAR)))


def fine_match(host: Companion, name: str, imf_slope: float, rough: Match) -> Match:
    """Return the match over all the stars that lie among the best of a rough one."""
    near = rough.stars.values[:, rough.chi2 < rough.chi2.min() + _NEAR]
    low = near.min(axis=1)
    high = near.max(axis=1)
    stars = _fine_stars(name, imf_slope)
    first, last = np.searchsorted(stars.values[LN_TEFF], (low[LN_TEFF], high[LN_TEFF]))
    places = np.arange(max(first - 1, 0), min(last + 1, len(stars.births)))
    is_inside = np.ones(len(places), bool)
    for place, margin in ((FEH, 0.2), (LOGG, 0.05), (LOG_LUMINOSITY, 0.05)):
        values = stars.values[place, places[0] : places[-1] + 1]
        is_inside &= (values > low[place] - margin) & (values < high[place] + margin)
    stars = stars.only(places[is_inside] if is_inside.any() else places)
    return Match.of(Likelihood.of(host, isochrones(name), rough.mean_and_spread()[0]), stars)
