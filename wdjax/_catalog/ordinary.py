"""The ordinary rows of a table, checked and stacked as arrays with no `Star` for each.

A row that is in any way odd becomes a `Star` first, which is where its fault is named.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from wdjax._catalog.reading.entries import Entries, is_magnitude_given
from wdjax._inference.single.fit import missing_age
from wdjax._inference.single.stack import Hints
from wdjax._inputs.calibration import calibrated_magnitude, parallax_inflation
from wdjax._inputs.measurement import are_measurements
from wdjax._inputs.model import Model
from wdjax._inputs.star import CORRELATION, Star
from wdjax._inputs.user_tables import ATMOSPHERES
from wdjax._model.arrays import ABSENT, observations, photometry_of
from wdjax._model.data import Observation, Photometry
from wdjax._model.weights.registry import measured_weights
from wdjax._schema.bands import COLOURS
from wdjax._schema.measurements import KINDS

_SPECTRAL = ("teff", "logg")


class Ordinary(NamedTuple):
    """Rows of one kind."""

    rows: np.ndarray
    atmosphere: str
    data: Observation
    hints: Hints


def _photometry(entries: Entries, model: Model) -> tuple[np.ndarray, ...]:
    """Which rows have enough, and the calibrated magnitudes, parallax and extinction."""
    measured, bands = entries.measured, entries.bands
    is_given = np.column_stack([is_magnitude_given(band, *measured[band].T) for band in bands])
    magnitudes, parallax = np.stack([measured[band] for band in bands], 1), measured["parallax"]
    is_fit = (~is_given | are_measurements("magnitude", magnitudes)).all(axis=1)
    is_fit &= is_given.sum(axis=1) > 1
    is_fit &= (is_given & [band not in COLOURS for band in bands]).any(axis=1)

    extinction = measured.get("extinction", np.full_like(parallax, np.nan))
    is_exact = np.isnan(extinction[:, :1]) | ~(extinction[:, 1:] > 0).all(axis=1, keepdims=True)
    extinction = np.where(is_exact, np.nan_to_num(extinction) * [1, 0, 0], extinction)
    is_dust = (extinction[:, 0] >= 0) & (extinction[:, 0] <= KINDS["extinction"].high)
    is_fit &= np.where(is_exact[:, 0], is_dust, are_measurements("extinction", extinction))
    is_fit &= are_measurements("parallax", parallax)

    if model.inflate_parallax and "G" in bands:
        factor = np.where(is_given[:, bands.index("G")], parallax_inflation(measured["G"][:, 0]), 1)
        parallax = np.c_[parallax[:, 0], parallax[:, 1:] * factor[:, None]]
    for place, band in enumerate(bands):
        magnitudes[:, place, 0] = calibrated_magnitude(band, magnitudes[:, place, 0], model)
    return is_fit, np.where(is_given[..., None], magnitudes, ABSENT), parallax, extinction


def _weighs_every_star(model: Model) -> bool:
    """Return whether even a plain star has a weight on its age, or needs one."""
    weights = measured_weights(model, [Star((1e4, 1e2), (8.0, 0.1))])
    return bool(weights or missing_age(model, weights))


def _hints(entries: Entries, rows: np.ndarray, has_photometry: bool) -> Hints:
    unknown = np.full((len(entries.corr), 3), np.nan)
    prior_da = entries.others.get("prior_da", unknown[:, 0])[rows]
    if not has_photometry:
        return Hints(prior_da, np.zeros(len(rows)))
    lacks_dust = np.isnan(entries.measured.get("extinction", unknown)[rows, 0])
    positions = entries.others.get("position", unknown[:, :2])[rows]
    return Hints.of(prior_da, lacks_dust, positions, entries.measured["parallax"][rows])


def _have_only(entries: Entries, spectral: tuple[str, ...]) -> np.ndarray:
    """Return the rows that have these measurements, and beside them photometry at most."""
    is_fit = np.abs(entries.corr) <= CORRELATION.high
    is_fit[list(entries.faults)] = False
    is_fit &= ~(np.abs(entries.others.get("prior_da", 0.5) - 0.5) > 0.5)
    is_fit &= np.isnan(entries.others.get("cool_corrected", np.nan))
    if "proper_motion" in entries.others:
        is_fit &= np.isnan(entries.others["proper_motion"][:, 0, 0])
    for role in entries.measured.keys() - {*entries.bands, "parallax", "extinction"}:
        values = entries.measured[role]
        is_fit &= are_measurements(role, values) if role in spectral else np.isnan(values[:, 0])
    return is_fit


def _ordinary(
    entries: Entries,
    model: Model,
    rows: np.ndarray,
    atmosphere: str,
    spectral: tuple[str, ...],
    photometry: Photometry | None,
) -> Ordinary:
    measured = {role: entries.measured[role][rows] for role in spectral}
    data = observations(model, measured, entries.corr[rows] * bool(spectral), photometry)
    return Ordinary(rows, atmosphere, data, _hints(entries, rows, photometry is not None))


def _without_photometry(entries: Entries, model: Model) -> Iterator[Ordinary]:
    is_fit = _have_only(entries, _SPECTRAL)
    for band in entries.bands:
        is_fit &= ~is_magnitude_given(band, *entries.measured[band].T)
    for atmosphere in ATMOSPHERES:
        if len(rows := np.flatnonzero(is_fit & (entries.atmospheres == atmosphere))):
            yield _ordinary(entries, model, rows, atmosphere, _SPECTRAL, None)


def _with_photometry(
    entries: Entries, model: Model, spectral: tuple[str, ...]
) -> Iterator[Ordinary]:
    has_enough, magnitudes, parallax, extinction = _photometry(entries, model)
    is_fit = has_enough & _have_only(entries, spectral)
    has_error = extinction[:, 1] > 0
    for atmosphere, is_uncertain in product((*ATMOSPHERES, "unknown"), (False, True)):
        is_of_kind = (entries.atmospheres == atmosphere) & (has_error == is_uncertain)
        if len(rows := np.flatnonzero(is_fit & is_of_kind)):
            dust = extinction[rows, : 3 if is_uncertain else 1]
            photometry = photometry_of(model, entries.bands, magnitudes[rows], parallax[rows], dust)
            yield _ordinary(entries, model, rows, atmosphere, spectral, photometry)


def ordinary_stars(entries: Entries, model: Model) -> Iterator[Ordinary]:
    """Yield the rows that can be stacked, by kind."""
    if _weighs_every_star(model):
        return
    has_spectra = entries.measured.keys() >= set(_SPECTRAL)
    if has_spectra:
        yield from _without_photometry(entries, model)
    if entries.bands:
        yield from _with_photometry(entries, model, ())
    if entries.bands and has_spectra:
        yield from _with_photometry(entries, model, _SPECTRAL)
