"""What is wrong with a star's photometry, found by fitting it again with other weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from wdjax._inference.single import screen
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import count_measured, degrees_of_freedom, ln_norm, three_sigma_chi2
from wdjax._runtime.batches import each
from wdjax._runtime.trees import rows_in, stacked
from wdjax._schema.bands import COLOURS, wavelength
from wdjax._schema.measurements import MASS_INDICATORS

INFRARED = 2.0  # microns
_LEAST_EXCESS = 0.1  # mag
_AS_GOOD = 4.0  # in chi-squared
_FEWEST_LEFT = 3  # bands, once one is left out for spoiling the fit
_MOST_GROWTHS = 12
_CLOSE_ENOUGH = 1.02  # chi-squared over its degrees of freedom

Stars = Bool[np.ndarray, " star"]
Bands = Bool[np.ndarray, "star band"]
Weights = Float[np.ndarray, "star band"]  # inverse variances, zero for a band that is not used


class Misfit(NamedTuple):
    """What was found, and what `robust_photometry` does about it."""

    is_suspect: Bands  # the fit is poor, and is good without this band
    has_excess: Stars  # in the infrared
    is_left_out: Bands
    error_scale: Float[np.ndarray, " star"]
    is_too_bright: Stars  # for its measured mass or gravity, by the errors that it had at first

    @property
    def factors(self) -> Float[np.ndarray, "star band"]:
        """Return what multiplies each band's weight."""
        return ~self.is_left_out / self.error_scale[:, None] ** 2

    @property
    def flags(self) -> dict[str, Stars]:
        return {
            "poor_fit": self.error_scale > 1,
            "overluminous": self.is_too_bright,
            "infrared_excess": self.has_excess,
            "band_left_out": self.is_left_out.sum(axis=1) > 0,
        }


def reweighted(data: Observation, weights: Weights) -> Observation:
    assert data.photometry is not None
    data = data._replace(photometry=data.photometry._replace(weights=weights))
    return data._replace(ln_norm=ln_norm(data))


class Refits(NamedTuple):
    """Some stars with photometry, under each of their atmospheres."""

    tables: Sequence[ModelArrays]
    data: Sequence[Observation]
    bands: tuple[str, ...]

    @property
    def weights(self) -> Weights:
        assert self.data[0].photometry is not None
        return self.data[0].photometry.weights

    def degrees(self, weights: Weights) -> np.ndarray:
        """Return the degrees of freedom. A known age has no part in these fits."""
        return degrees_of_freedom(reweighted(self.data[0]._replace(total_age=None), weights))

    def can_spare(self, weights: Weights, dropped: Bands) -> Stars:
        """Return whether each star can still be fitted without those bands."""
        is_magnitude = np.array([band not in COLOURS for band in self.bands])
        keeps_magnitude = ((weights > 0) & ~dropped & is_magnitude).any(axis=1)
        count = dropped.sum(axis=1)
        return (count > 0) & (count <= self.degrees(weights)) & keeps_magnitude

    def fit(self, rows: np.ndarray, weights: Float[np.ndarray, "row band"]) -> screen.BestFit:
        """Fit these rows with these weights. The result has a first axis of atmospheres."""
        fits = [
            each(
                screen.best_fit,
                tables.without_prior(),
                reweighted(rows_in(data.without_prior(), rows), weights),
            )
            for tables, data in zip(self.tables, self.data, strict=True)
        ]
        return stacked(fit._replace(grid=None) for fit in fits)


def _suspects(refits: Refits, weights: Weights, is_poor: Stars) -> Bands:
    """Return, for each poor fit, the band or bands without which it would be good."""
    count = len(refits.bands)
    if not is_poor.any():
        return np.zeros(weights.shape, bool)
    # A trial for each band that a star can spare, and in the last column one with every band.
    trials = np.eye(count + 1, count, dtype=bool)
    is_tried = np.column_stack([refits.can_spare(weights, (weights > 0) & own) for own in trials])
    is_tried[:, -1] = is_tried.any(axis=1)
    rows, columns = np.nonzero(is_tried & is_poor[:, None])
    chi2 = np.full(is_tried.shape, np.inf)
    if len(rows):
        fits = refits.fit(rows, weights[rows] * ~trials[columns])
        chi2[rows, columns] = fits.chi2.min(axis=0)

    limit = np.minimum(three_sigma_chi2(refits.degrees(weights) - 1), chi2[:, -1] - _AS_GOOD)
    cures = np.where(chi2[:, :-1] < limit[:, None], chi2[:, :-1], np.inf)
    return cures < cures.min(axis=1, keepdims=True) + _AS_GOOD


def _without_infrared(refits: Refits, is_infrared: Bands) -> tuple[Stars, Stars]:
    """Return whether those bands stand above what the others predict, and those fit poorly."""
    weights = refits.weights
    has_excess = np.zeros(len(weights), bool)
    is_poor = np.zeros(len(weights), bool)
    rows = np.flatnonzero(refits.can_spare(weights, is_infrared))
    if not len(rows):
        return has_excess, is_poor
    others = weights * ~is_infrared
    fits = refits.fit(rows, others[rows])
    signs = [1 if band in COLOURS else -1 for band in refits.bands]
    excess = np.where(is_infrared[rows], signs * fits.residual, 0)
    variance = fits.residual_variance + 1 / np.where(is_infrared, weights, 1)[rows]
    stands_out = (excess > np.maximum(3 * np.sqrt(variance), _LEAST_EXCESS)).any(axis=-1)
    stands_out &= (excess / variance).sum(axis=-1) > 0

    least_chi2 = fits.chi2.min(axis=0)
    is_ruled_out = fits.chi2 > least_chi2 + _AS_GOOD  # by atmosphere
    has_excess[rows] = (stands_out | is_ruled_out).all(axis=0)
    is_poor[rows] = least_chi2 > three_sigma_chi2(refits.degrees(others)[rows])
    return has_excess, is_poor


def _are_too_bright(fits: screen.BestFit, weights: Float[np.ndarray, "row band"]) -> Stars:
    """Return whether the magnitudes, on average, are 3 sigma above the best atmosphere's fit."""
    best = rows_in(fits, (fits.chi2.argmin(axis=0), np.arange(len(weights))))
    total = weights.sum(axis=1)
    excess = -(weights * best.residual).sum(axis=1) / total
    variance = ((weights * best.residual_variance).sum(axis=1) + 1) / total
    return excess > 3 * np.sqrt(variance)


def _grow_errors(refits: Refits, weights: Weights, is_poor: Stars) -> tuple[np.ndarray, Stars]:
    """Return the scale at which chi-squared is its degrees of freedom, and `is_too_bright`.

    Other measurements share in chi-squared, so the scale is found in steps. It stops where the best
    band has an error of 1 mag, since the fault then lies elsewhere.
    """
    degrees = np.maximum(refits.degrees(weights), 1)
    largest = np.sqrt(weights.max(axis=1)).clip(1)
    is_magnitude = np.array([band not in COLOURS for band in refits.bands])
    scale = np.ones(len(weights))
    is_too_bright = np.zeros(len(weights), bool)
    rows = np.flatnonzero(is_poor)
    for _ in range(_MOST_GROWTHS):
        if not len(rows):
            break
        fits = refits.fit(rows, weights[rows] / scale[rows, None] ** 2)
        is_too_bright[rows] = _are_too_bright(fits, weights[rows] * is_magnitude)
        reduced_chi2 = fits.chi2.min(axis=0) / degrees[rows]
        will_grow = (reduced_chi2 > _CLOSE_ENOUGH) & (scale[rows] < largest[rows])
        rows = rows[will_grow]
        scale[rows] = np.minimum(scale[rows] * np.sqrt(reduced_chi2[will_grow]), largest[rows])
    return scale, is_too_bright & (count_measured(refits.data[0], MASS_INDICATORS) > 0)


def find_misfit(refits: Refits, is_poor: Stars, is_robust: bool) -> Misfit:
    """Find what spoils each fit. If `is_robust`, also say what to leave out, and to widen."""
    weights = refits.weights
    is_infrared = (weights > 0) & [wavelength(band) > INFRARED for band in refits.bands]
    is_suspect = _suspects(refits, weights, is_poor)
    has_excess, is_rest_poor = _without_infrared(refits, is_infrared)
    # One bad band among the others spoils what they predict, and can pass for an excess.
    has_excess &= ~(is_rest_poor & (is_suspect.sum(axis=1) == 1))
    if not is_robust:
        nothing = np.zeros_like(is_suspect)
        return Misfit(is_suspect, has_excess, nothing, np.ones(len(weights)), nothing[:, 0])

    is_left_out = is_infrared & has_excess[:, None]
    is_poor = np.where(has_excess, is_rest_poor, is_poor)
    among_rest = _suspects(refits, weights * ~is_left_out, is_poor & has_excess)
    is_suspect = np.where(has_excess[:, None], among_rest, is_suspect)

    has_enough = ((weights > 0) & ~is_left_out).sum(axis=1) > _FEWEST_LEFT
    is_cured = (is_suspect.sum(axis=1) == 1) & has_enough
    is_left_out |= is_suspect & is_cured[:, None]
    grown = _grow_errors(refits, weights * ~is_left_out, is_poor & ~is_cured)
    return Misfit(is_suspect, has_excess, is_left_out, *grown)
