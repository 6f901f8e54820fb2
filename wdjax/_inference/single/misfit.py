"""Which bands a photometric fit misses, found by fitting without them."""

import numpy as np
from jaxtyping import Bool

from wdjax._inference.single import screen
from wdjax._inference.single.screening import Screened
from wdjax._model.likelihood import degrees_of_freedom, three_sigma_chi2
from wdjax._runtime.programs import Task, each, rows_in
from wdjax._schema.bands import COLOURS, wavelength

INFRARED = 2.0  # microns
_LEAST_EXCESS = 0.1  # mag
_AS_GOOD = 4.0  # in chi-squared

Bands = Bool[np.ndarray, "star band"]


def _weights(stars: Screened) -> np.ndarray:
    assert stars.data.photometry is not None
    return stars.data.photometry.weights


def _can_spare(stars: Screened, dropped: Bands) -> Bool[np.ndarray, " star"]:
    """Return whether each star can still be fitted without those bands."""
    is_magnitude = np.array([band not in COLOURS for band in stars.bands])
    keeps_magnitude = ((_weights(stars) > 0) & ~dropped & is_magnitude).any(axis=1)
    count = dropped.sum(axis=1)
    return (count > 0) & (count <= degrees_of_freedom(stars.data)) & keeps_magnitude


def _fit_without(stars: Screened, rows: np.ndarray, dropped: Bands) -> Task[screen.BestFit]:
    data = rows_in(stars.data._replace(ln_volume=None), rows)
    assert data.photometry is not None
    photometry = data.photometry._replace(weights=data.photometry.weights * ~dropped)
    tables = stars.tables._replace(prior_table=None)  # so that the screening's program serves
    return each(screen.best_fit, tables.without_prior(), data._replace(photometry=photometry))


def infrared_excess(stars: Screened) -> Task[Bool[np.ndarray, " star"]]:
    """Return whether the bands beyond 2 microns stand above what the others predict."""
    is_infrared = (_weights(stars) > 0) & [wavelength(band) > INFRARED for band in stars.bands]
    has_excess = np.zeros(len(is_infrared), bool)
    rows = np.flatnonzero(_can_spare(stars, is_infrared))
    if not len(rows):
        return has_excess
    rest = yield from _fit_without(stars, rows, is_infrared[rows])
    signs = [1 if band in COLOURS else -1 for band in stars.bands]
    excess = np.where(is_infrared[rows], signs * rest.residual, 0)
    variance = rest.residual_variance + 1 / np.where(is_infrared, _weights(stars), 1)[rows]
    stands_out = excess > np.maximum(3 * np.sqrt(variance), _LEAST_EXCESS)
    has_excess[rows] = stands_out.any(axis=1) & ((excess / variance).sum(axis=1) > 0)
    return has_excess


def poor_fit_bands(stars: Screened, is_poor: Bool[np.ndarray, " star"]) -> Task[np.ndarray]:
    """Return, for each poor fit, the band or bands without which it would be good."""
    names = np.full(len(is_poor), "", object)
    if not is_poor.any():
        return names.astype(str)
    # A trial for each band that a star can spare, and in the last column one with every band.
    trials = np.eye(len(stars.bands) + 1, len(stars.bands), dtype=bool)
    is_tried = np.column_stack([_can_spare(stars, (_weights(stars) > 0) & own) for own in trials])
    is_tried[:, -1] = is_tried.any(axis=1)
    rows, columns = np.nonzero(is_tried & is_poor[:, None])
    chi2 = np.full(is_tried.shape, np.inf)
    if len(rows):
        chi2[rows, columns] = (yield from _fit_without(stars, rows, trials[columns])).chi2

    limit = np.minimum(three_sigma_chi2(degrees_of_freedom(stars.data) - 1), chi2[:, -1] - _AS_GOOD)
    cures = np.where(chi2[:, :-1] < limit[:, None], chi2[:, :-1], np.inf)
    is_suspect = cures < cures.min(axis=1, keepdims=True) + _AS_GOOD
    for row in np.flatnonzero(is_suspect.any(axis=1)):
        names[row] = " or ".join(np.array(stars.bands)[is_suspect[row]])
    return names.astype(str)
