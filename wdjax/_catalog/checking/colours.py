"""How far each star's magnitude in one band lies from what its other bands predict."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from wdjax._schema.bands import COLOURS, wavelength

ByStar = Float[np.ndarray, " star"]
ByModel = Float[np.ndarray, "star model"]

TYPICAL_RADIUS = 0.0115  # Rsun
_RADIUS_SPREAD = 1.0  # mag; how much brighter or fainter its radius may make a white dwarf
_MANY_STARS = 30
_COOLEST = 3500.0  # K; the colours of cooler hydrogen turn back, and would fit hot stars
_STEPS = np.array([0, 1, 2]) / 3  # of the way from each of a table's temperatures to the next
# How far real stars stray from the models in mag, up to each wavelength in microns.
_ROUGHNESS = {0.2: 0.3, 0.3: 0.2, 0.4: 0.05, 1.0: 0.015, 2.5: 0.04, 6.0: 0.08, np.inf: 0.2}


class Magnitudes(NamedTuple):
    """One band's absolute magnitudes, or one colour, without dust. A blank is NaN."""

    values: ByStar
    errors: ByStar


class ColourFit(NamedTuple):
    """Each model atmosphere at the radius that suits it best."""

    weights: ByModel  # each star's sum to 1
    offsets: ByModel  # mag, from a star of the typical radius
    offset_variance: ByStar
    chi2: ByStar  # of the best model, without the part that its radius adds
    radius: ByStar  # Rsun
    band_count: ByStar

    @property
    def has_colours(self) -> Bool[np.ndarray, " star"]:
        """Return whether its colours are a white dwarf's."""
        return (self.band_count > 1) & (self.chi2 < 2 * self.band_count + 2)

    @property
    def is_white_dwarf(self) -> Bool[np.ndarray, " star"]:
        return self.has_colours & (np.abs(5 * np.log10(self.radius / TYPICAL_RADIUS)) < 3)


class Misses(NamedTuple):
    """Measured less predicted magnitudes, with their errors."""

    values: ByStar
    own_errors: ByStar  # which differ from star to star
    shared_errors: ByStar  # of the models and of the prediction

    @property
    def typical(self) -> float:
        return float(np.median(self.values))

    @property
    def discord(self) -> float:
        """Return how badly the stars miss. At 1, half miss by 2σ, or their median does by 3σ."""
        scatter = 1.5 * np.median(np.abs(self.values - self.typical))
        noise = 1.25 * max(scatter, np.median(self.own_errors)) / np.sqrt(len(self.values))
        together = abs(self.typical) / np.hypot(noise, np.median(self.shared_errors))
        apart = np.median(np.abs(self.values) / np.hypot(self.own_errors, self.shared_errors))
        return float(max(together / 3, apart / 2))

    @property
    def is_one_amount(self) -> bool:
        """Return whether the stars miss by about the same: each by 3σ, unless they are many."""
        errors = np.hypot(self.own_errors, self.shared_errors)
        is_clear = len(errors) >= _MANY_STARS or np.median(np.abs(self.values) / errors) > 3
        deviations = np.abs(self.values - self.typical) / np.hypot(errors, self.typical / 8)
        return bool(is_clear and np.median(deviations) < 1.2)


def roughness(band: str) -> float:
    ends = COLOURS.get(band, [band])
    each = [next(r for end, r in _ROUGHNESS.items() if wavelength(own) < end) for own in ends]
    return float(np.linalg.norm(each))


@cache
def _models(band: str) -> Float[np.ndarray, " model"]:
    """Return the band for hydrogen and helium at log g 7.5 to 8.5, at the typical radius."""
    from wdjax import physics  # which loads JAX

    parts = []
    for atmosphere in ("DA", "non-DA"):
        surface = physics.atmospheres([band], atmosphere).surface
        coldest, hottest = surface.span
        teffs = np.exp(np.linspace(coldest, hottest, surface.cells.shape[1], endpoint=False))
        cubics = surface.cells[surface.rows[:-1] >= 7.5][:, teffs > _COOLEST, 0, :, 0]
        parts.append((cubics @ _STEPS ** np.arange(4)[:, None]).ravel())
    return np.concatenate(parts) - 5 * np.log10(TYPICAL_RADIUS) * (band not in COLOURS)


@cache
def reddening(band: str) -> float:
    """Return the band's extinction over A_V, for a star of middling temperature."""
    from wdjax import physics

    return float(np.median(physics.atmospheres([band]).reddening))


def fit_colours(bands: dict[str, Magnitudes], spread: float = _RADIUS_SPREAD) -> ColourFit:
    """Fit every model to every star, with a normal prior of this spread on its radius."""
    values, errors = np.transpose(list(bands.values()), (1, 2, 0))
    models = np.array([_models(band) for band in bands])
    weights = np.nan_to_num(1 / (errors**2 + np.square([roughness(band) for band in bands])))
    weights = np.where(np.isnan(values), 0, weights)
    values = np.nan_to_num(values)
    grey = weights * [band not in COLOURS for band in bands]  # a radius moves no colour

    squares = (weights * values**2).sum(axis=1, keepdims=True) - 2 * (weights * values) @ models
    squares += weights @ models**2
    total = (grey * values).sum(axis=1, keepdims=True) - grey @ models
    variance = 1 / (grey.sum(axis=1) + spread**-2)
    offsets = total * variance[:, None]
    chi2 = squares - total * offsets

    best = np.arange(len(chi2)), chi2.argmin(axis=1)
    likelihood = np.exp(-0.5 * (chi2 - chi2[best][:, None]))
    return ColourFit(
        weights=likelihood / likelihood.sum(axis=1, keepdims=True),
        offsets=offsets,
        offset_variance=variance,
        chi2=chi2[best] - (offsets[best] / spread) ** 2,
        radius=TYPICAL_RADIUS * 10 ** (-offsets[best] / 5),
        band_count=np.count_nonzero(weights, axis=1) * grey.any(axis=1),
    )


def misses_of(fit: ColourFit, band: str, measured: Magnitudes) -> Misses:
    """Return those of the fit's white dwarfs that have this band, which the fit has not seen."""
    stars = fit.is_white_dwarf & np.isfinite(measured.values + measured.errors)
    is_magnitude = band not in COLOURS
    predicted = _models(band) + fit.offsets[stars] * is_magnitude
    mean = (fit.weights[stars] * predicted).sum(axis=1)
    variance = (fit.weights[stars] * (predicted - mean[:, None]) ** 2).sum(axis=1)
    variance += fit.offset_variance[stars] * is_magnitude + roughness(band) ** 2
    return Misses(measured.values[stars] - mean, measured.errors[stars], np.sqrt(variance))
