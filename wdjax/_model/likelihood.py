"""The likelihood. A measurement of the white dwarf itself is one entry in `PREDICTIONS`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._model import photometry
from wdjax._model.apparent import apparent, if_any_is_cool
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.partner import Partner
from wdjax._numerics.interpolation import Numeric
from wdjax._physics.tracks import State
from wdjax._runtime.fusing import computed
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


class Expected(NamedTuple):
    """What would be measured of a star at some states."""

    values: dict[str, Array]  # by the measurement's name
    bands: photometry.InBands | None

    @classmethod
    def at(cls, model: ModelArrays, star: Observation, state: State, factor: Numeric) -> "Expected":
        """Return it for a star that needs the cool correction times this factor."""
        seen = apparent(model, state, factor)
        has_bands = star.photometry is not None and model.atmospheres is not None
        bands = photometry.seen_in_bands(model, seen) if has_bands else None
        if star.cool_corrected is not None:
            seen = apparent(model, state, factor - star.cool_corrected)
        return cls(_predictions(star, state, seen), bands)

    def moved(self, step: "Expected", count: Array) -> "Expected":
        """Return it after so many steps. The reddening of a band hardly moves, and is kept."""
        values = {name: value + count * step.values[name] for name, value in self.values.items()}
        if self.bands is None or step.bands is None:
            return Expected(values, None)
        absolute = self.bands.absolute + count[..., None] * step.bands.absolute
        return Expected(values, self.bands._replace(absolute=absolute))


def _product(star: Observation, first: dict[str, Array], second: dict[str, Array]) -> Array:
    """Return the product of two sets of pulls, under the correlation of Teff with log g."""
    first_logg = first["logg"] - star.corr * first["teff"]
    second_logg = second["logg"] - star.corr * second["teff"]
    total = first["teff"] * second["teff"] + first_logg * second_logg * (1 / (1 - star.corr**2))
    return sum(
        (first[name] * second[name] for name in first if name not in ("teff", "logg")), total
    )


class CoolFactor(NamedTuple):
    """The factor on the cool correction, as a standard normal that is integrated out.

    The measurements are taken to be linear in it, along the chord from a factor of 1 to one that
    is 1 sigma less. The integral is then that of a normal.
    """

    step: Expected  # what 1 sigma more adds to each measurement
    mean: Array  # given all but the photometry, as is the variance
    variance: Array

    @classmethod
    def at(
        cls, model: ModelArrays, star: Observation, state: State, usual: Expected
    ) -> "CoolFactor":
        with_less = partial(Expected.at, model, star, state, 1 - model.cool_error)
        step = jax.tree.map(jnp.subtract, usual, if_any_is_cool(state, with_less, usual))
        slopes = {}
        misses = {}
        for name, measured in star.measured.items():
            per_error = 2 / (measured[..., 1] + measured[..., 2])
            slopes[name] = step.values[name] * per_error
            misses[name] = (measured[..., 0] - usual.values[name]) * per_error
        variance = 1 / (1 + _product(star, slopes, slopes))
        return computed(cls(step, variance * _product(star, slopes, misses), variance))


class Comparison(NamedTuple):
    """A star's data beside the model at some states, with each part worked out once."""

    star: Observation
    expected: Expected
    sums: photometry.BandSums | None
    cool_factor: CoolFactor | None = None  # if it has an error; `expected` is then at its mean
    ln_width: Numeric = 0.0  # of the factor's posterior, over that of its prior
    partner: Partner | None = None  # whose light is integrated out too

    @classmethod
    def at(
        cls, model: ModelArrays, star: Observation, state: State, partner: Partner | None = None
    ) -> "Comparison":
        expected = Expected.at(model, star, state, 1.0)
        factor = None
        ln_width: Numeric = 0.0
        if model.cool_error is not None:
            factor = CoolFactor.at(model, star, state, expected)
            expected = computed(expected.moved(factor.step, factor.mean))
            ln_width = jnp.log(factor.variance) / 2
        if star.photometry is None or model.atmospheres is None or expected.bands is None:
            return cls(star, expected, None, factor, ln_width)

        in_bands = star.photometry, expected.bands, model.atmospheres.is_magnitude
        sums = photometry.sums_of(*in_bands)
        if factor is not None and factor.step.bands is not None:
            shift = factor.step.bands.absolute * jnp.sqrt(factor.variance)[..., None]
            sums, share_left = photometry.with_common_error(sums, *in_bands, shift)
            ln_width = jnp.log(factor.variance * share_left) / 2
        return cls(star, expected, sums, factor, ln_width, partner)

    def with_light(self, model: ModelArrays, added: Array) -> "Comparison":
        """Return it for a partner that is known to add so many magnitudes."""
        bands = self.expected.bands
        assert bands is not None and self.sums is not None and model.atmospheres is not None
        absolute = bands.absolute - added[..., None] * model.atmospheres.is_magnitude
        expected = self.expected._replace(bands=bands._replace(absolute=absolute))
        return self._replace(expected=expected, sums=self.sums.dimmed(added), partner=None)

    def drawn(self, normal: Numeric, residuals: Array | None = None) -> Expected:
        """Return what is expected at a draw of the cool factor. A normal of 0 gives its best value.

        `residuals` are those that `expected` leaves in the bands, at some distance and extinction.
        """
        if self.cool_factor is None:
            return self.expected
        step, _, variance = self.cool_factor
        change: Numeric = 0.0
        if residuals is not None and step.bands is not None and self.star.photometry is not None:
            weighted = self.star.photometry.weights * step.bands.absolute
            variance /= 1 + variance * (weighted * step.bands.absolute).sum(axis=-1)
            change = variance * (weighted * residuals).sum(axis=-1)
        return self.expected.moved(step, change + jnp.sqrt(variance) * normal)

    def residuals(self, model: ModelArrays, best: photometry.Solution) -> Float[Array, "... band"]:
        """Return measured minus model magnitudes, at the best distance, dust and cool factor."""

        def left_by(expected: Expected) -> Array:
            data = self.star.photometry
            assert data is not None and expected.bands is not None
            return photometry.residuals(model, data, expected.bands, best.modulus, best.extinction)

        return left_by(self.drawn(0.0, left_by(self.expected)))

    @property
    def chi2(self) -> Array:
        """Return that of all but the photometry."""
        pulls = pulls_of(self.star, self.expected)
        chi2 = _product(self.star, pulls, pulls)
        return chi2 if self.cool_factor is None else chi2 + self.cool_factor.mean**2

    def solved(self) -> photometry.Solution | None:
        """Return the photometry's solution, at the star's own distance and extinction."""
        if self.sums is None or self.star.photometry is None:
            return None
        return photometry.solve(self.sums, self.star.photometry, self.partner)

    def ln_likelihood(self, ln_photometry: Numeric = 0.0) -> Array:
        return self.star.ln_norm - 0.5 * self.chi2 + self.ln_width + ln_photometry

    def ln_marginal(self) -> Array:
        """Return the likelihood, with the star's own distance and extinction integrated out."""
        best = self.solved()
        return self.ln_likelihood(0.0 if best is None else best.ln_marginal)


def pulls_of(star: Observation, expected: Expected) -> dict[str, Array]:
    return {name: pull(value, star.measured[name]) for name, value in expected.values.items()}


def band_sums(model: ModelArrays, star: Observation, state: State) -> photometry.BandSums:
    """Return the sums of a star that has photometry."""
    sums = Comparison.at(model, star, state).sums
    assert sums is not None
    return sums


def age_chi2(star: Observation, total_age: Array) -> Numeric:
    return 0.0 if star.total_age is None else pull(total_age, star.total_age) ** 2


def of_mass_indicator(star: Observation, value_of: Callable[[str], Numeric]) -> Array:
    """A value that belongs to the first of them that was measured, or else to log g."""
    value = value_of("logg")
    for name in (name for name in reversed(MASS_INDICATORS) if name in star.measured):
        value = jnp.where(jnp.isfinite(star.measured[name][1]), value_of(name), value)
    return value


def ln_likelihood(
    model: ModelArrays, star: Observation, state: State, partner: Partner | None = None
) -> Array:
    """Return the likelihood of everything that was measured of the white dwarf itself."""
    return Comparison.at(model, star, state, partner).ln_marginal()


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
