"""The likelihood. A measurement of the white dwarf itself is one entry in `PREDICTIONS`."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._model import photometry
from wdjax._model.apparent import apparent
from wdjax._model.data import ModelArrays, Observation
from wdjax._numerics.interpolation import Numeric
from wdjax._physics.tracks import State
from wdjax._schema.measurements import MASS_INDICATORS

_SOLAR_REDSHIFT = 0.63631  # km/s; GM / Rc with the IAU 2015 nominal values

PREDICTIONS: dict[str, Callable[[State], Array]] = {
    "teff": lambda state: state.teff,
    "logg": lambda state: state.logg,
    "mass": lambda state: state.mass,
    "v_grav": lambda state: _SOLAR_REDSHIFT * state.mass / state.radius,
}


def pull(prediction: Numeric, measurement: Numeric) -> Numeric:
    """Prediction minus measurement, in units of the error on the prediction's side."""
    miss, below, above = prediction - measurement[..., 0], measurement[..., 1], measurement[..., 2]
    where = np.where if isinstance(miss, np.ndarray) else jnp.where
    return miss * where(miss < 0, 1 / below, 1 / above)


def is_from_atmosphere(star: Observation, name: str) -> Numeric:
    """Whether model atmospheres gave it. A mass is theirs if it stands in for log g."""
    if name == "mass" and star.photometry is None:
        return jnp.isinf(star.measured["logg"][..., 1])
    return name in ("teff", "logg")


def _predictions(star: Observation, state: State, seen: State) -> dict[str, Array]:
    true = {name: PREDICTIONS[name](state) for name in star.measured}
    if seen is state:
        return true
    return {
        name: jnp.where(is_from_atmosphere(star, name), PREDICTIONS[name](seen), value)
        for name, value in true.items()
    }


def predictions(model: ModelArrays, star: Observation, state: State) -> dict[str, Array]:
    return _predictions(star, state, apparent(model, state))


class Comparison(NamedTuple):
    """A star's data beside the model at some states, with each part worked out once."""

    star: Observation
    predictions: dict[str, Array]
    bands: photometry.InBands | None
    sums: photometry.BandSums | None

    @classmethod
    def at(cls, model: ModelArrays, star: Observation, state: State) -> "Comparison":
        seen = apparent(model, state)
        bands = sums = None
        if star.photometry is not None and model.atmospheres is not None:
            bands = photometry.seen_in_bands(model, seen)
            sums = photometry.sums_of(star.photometry, *bands, model.atmospheres.is_magnitude)
        return cls(star, _predictions(star, state, seen), bands, sums)

    @property
    def pulls(self) -> dict[str, Array]:
        return {
            name: pull(value, self.star.measured[name]) for name, value in self.predictions.items()
        }

    @property
    def chi2(self) -> Array:
        """Return that of all but the photometry."""
        pulls = self.pulls
        teff = pulls.pop("teff")
        logg = pulls.pop("logg")
        spectral = teff**2 + (logg - self.star.corr * teff) ** 2 * (1 / (1 - self.star.corr**2))
        return sum((other**2 for other in pulls.values()), spectral)

    def solved(self) -> photometry.Solution | None:
        """Return the photometry's solution, at the star's own distance and extinction."""
        if self.sums is None or self.star.photometry is None:
            return None
        return photometry.solve(self.sums, self.star.photometry)

    def ln_likelihood(self, ln_photometry: Numeric = 0.0) -> Array:
        return self.star.ln_norm - 0.5 * self.chi2 + ln_photometry


def age_chi2(star: Observation, total_age: Array) -> Numeric:
    return 0.0 if star.total_age is None else pull(total_age, star.total_age) ** 2


def of_mass_indicator(star: Observation, value_of: Callable[[str], Numeric]) -> Array:
    """A value that belongs to the first of them that was measured, or else to log g."""
    value = value_of("logg")
    for name in (name for name in reversed(MASS_INDICATORS) if name in star.measured):
        value = jnp.where(jnp.isfinite(star.measured[name][1]), value_of(name), value)
    return value


def ln_likelihood(model: ModelArrays, star: Observation, state: State) -> Array:
    """Return the likelihood of everything that was measured of the white dwarf itself."""
    comparison = Comparison.at(model, star, state)
    best = comparison.solved()
    return comparison.ln_likelihood(0.0 if best is None else best.ln_marginal)


def ln_peak(error: Numeric) -> Numeric:
    """Of a normal density, or of a split normal with this mean error."""
    return -np.log(math.sqrt(2 * math.pi) * error)


def ln_norm(star: Observation) -> Numeric:
    """On the host, for one star or along a first axis of them."""
    inverses = [2 / (m[..., 1:2] + m[..., 2:]) for m in star.measured.values()]
    if star.photometry is not None:
        inverses += [star.photometry.weights**0.5, 1 / star.photometry.parallax[..., 1:]]
    is_measured = (inverse := np.concatenate(inverses, axis=-1)) > 0
    peaks = ln_peak(1 / np.where(is_measured, inverse, 1)) * is_measured
    return peaks.sum(axis=-1) - np.log1p(-(star.corr**2)) / 2


def three_sigma_chi2(degrees: Numeric) -> Numeric:
    """Return the chi-squared that is as unlikely as 3 sigma, on the host."""
    if np.all(degrees <= 1):
        return 9.0
    from scipy.special import chdtri

    return np.where(degrees <= 1, 9.0, chdtri(np.maximum(degrees, 1), 0.0027))


def count_measured(star: Observation, names: Sequence[str]) -> Numeric:
    """Return how many of these measurements each star has, on the host."""
    given = (values for name, values in star.measured.items() if name in names)
    return sum(1 * np.isfinite(values[..., 1]) for values in given)


def degrees_of_freedom(star: Observation) -> Numeric:
    """Count the measurements, less the mass, temperature and distance that they determine."""
    bands = 0 if star.photometry is None else (star.photometry.weights > 0).sum(axis=-1)
    ages = star.total_age is not None
    return count_measured(star, ("teff", *MASS_INDICATORS)) + ages + bands - 2
