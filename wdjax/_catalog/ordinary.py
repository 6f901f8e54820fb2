"""The ordinary rows of a table, checked and stacked as arrays with no `Star` for each.

A row that is in any way odd becomes a `Star` first, which is where its fault is named.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from wdjax._catalog.reading.entries import Entries, is_magnitude_given
from wdjax._inference.single.fit import missing_age
from wdjax._inference.single.stack import Hints
from wdjax._inputs.calibration import band_shift, parallax_inflation
from wdjax._inputs.measurement import are_measurements
from wdjax._inputs.model import Model
from wdjax._inputs.star import CORRELATION, Star
from wdjax._inputs.user_tables import ATMOSPHERES
from wdjax._model.arrays import ABSENT, observations, photometry_of
from wdjax._model.data import Observation
from wdjax._model.weights.registry import measured_weights
from wdjax._schema.bands import COLOURS
from wdjax._schema.measurements import KINDS

_SPECTRAL = ("teff", "logg")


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
    magnitudes[..., 0] += [band_shift(band, model) for band in bands]
    return is_fit, np.where(is_given[..., None], magnitudes, ABSENT), parallax, extinction


def _weighs_every_star(model: Model) -> bool:
    """Return whether even a plain star has a weight on its age, or needs one."""
    weights = measured_weights(model, [Star((1e4, 1e2), (8.0, 0.1))])
    return bool(weights or missing_age(model, weights))


def _hints(entries: Entries, rows: np.ndarray) -> Hints:
    unknown = np.full((len(entries.corr), 3), np.nan)
    prior_da = entries.others.get("prior_da", unknown[:, 0])[rows]
    if not entries.bands:
        return Hints(prior_da, np.zeros(len(rows)))
    lacks_dust = np.isnan(entries.measured.get("extinction", unknown)[rows, 0])
    positions = entries.others.get("position", unknown[:, :2])[rows]
    return Hints.of(prior_da, lacks_dust, positions, entries.measured["parallax"][rows])


def ordinary_stars(
    entries: Entries, model: Model
) -> Iterator[tuple[np.ndarray, str, Observation, Hints]]:
    """Rows that can be stacked, their atmosphere, and their data."""
    measured, bands = entries.measured, entries.bands
    spectral = _SPECTRAL if "teff" in measured or not bands else ()
    if not measured.keys() >= set(spectral) or _weighs_every_star(model):
        return
    is_fit, has_error = np.abs(entries.corr) <= CORRELATION.high, np.zeros(len(entries.corr), bool)
    is_fit[list(entries.faults)] = False
    is_fit &= ~(np.abs(entries.others.get("prior_da", 0.5) - 0.5) > 0.5)
    is_fit &= np.isnan(entries.others.get("cool_corrected", np.nan))
    for role in measured.keys() - {*bands, "parallax", "extinction"}:
        is_fit &= (
            are_measurements(role, measured[role])
            if role in spectral
            else np.isnan(measured[role][:, 0])
        )
    if bands:
        has_enough, magnitudes, parallax, extinction = _photometry(entries, model)
        is_fit, has_error = is_fit & has_enough, extinction[:, 1] > 0
    for atmosphere, is_uncertain in product(
        (*ATMOSPHERES, *["unknown"] * bool(bands)), (False, True)
    ):
        rows = np.flatnonzero(
            is_fit & (entries.atmospheres == atmosphere) & (has_error == is_uncertain)
        )
        if len(rows):
            photometry = None
            if bands:
                dust = extinction[rows, : 3 if is_uncertain else 1]
                photometry = photometry_of(model, bands, magnitudes[rows], parallax[rows], dust)
            own, corr = (
                {role: measured[role][rows] for role in spectral},
                entries.corr[rows] * bool(spectral),
            )
            yield (
                rows,
                atmosphere,
                observations(model, own, corr, photometry),
                _hints(entries, rows),
            )
