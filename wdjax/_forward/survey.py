"""A made-up survey: where its stars lie, and what it measures of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtr, ndtri

from wdjax._catalog.reading.measuring import supplied_amount
from wdjax._forward.appearance import listed_magnitudes, placed_stars
from wdjax._forward.placing import ByStar, Placed, Status
from wdjax._inputs.calibration import parallax_inflation
from wdjax._inputs.dust import extinctions, no_dust_reason
from wdjax._inputs.model import Model
from wdjax._inputs.options import CLUSTER_DEPTH
from wdjax._model.photometry import DISTANCE_SCALE
from wdjax._physics.tracks import MIN_COOLING_AGE
from wdjax._schema.bands import COLOURS

Columns = dict[str, np.ndarray]
USUAL_ERRORS = {"teff": "2%", "logg": 0.05}
USUAL_ERRORS_WITH_BANDS = {"magnitude": 0.01, "parallax": 0.1}


class Survey(NamedTuple):
    model: Model
    errors: Mapping[str, Any]
    bands: tuple[str, ...]
    distance: float  # pc: the greatest, or that of a cluster
    limit: float  # the faintest magnitude in the first band

    def sightlines(self, count: int, is_cluster: bool, rng: np.random.Generator) -> Columns:
        """Return the position, distance and dust of so many systems."""
        ra = rng.uniform(0, 360, count)
        dec = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
        # This is the fits' own prior, d^2 exp(-d / scale), which nearby is even in volume.
        quantiles = rng.random(count) * gammainc(3, self.distance / DISTANCE_SCALE)
        distance = DISTANCE_SCALE * gammaincinv(3, quantiles)
        if is_cluster:
            distance = np.full(count, self.distance)
        dust = np.zeros(count)
        if self.model.dust:
            dust, error = extinctions(self.model.dust, np.c_[ra, dec], distance).T
            if np.isnan(dust).all():
                raise ValueError(no_dust_reason(self.model.dust, True))
            below_zero = ndtr(-dust / np.maximum(error, 1e-12))
            dust = dust + error * ndtri(below_zero + (1 - below_zero) * rng.random(count))
        return {"ra": ra, "dec": dec, "true_distance": distance, "true_extinction": dust}

    def with_depth(self, sightline: Columns, rng: np.random.Generator) -> Columns:
        """Return the sightlines of a cluster's members. One that falls behind us has NaN."""
        distance = rng.normal(sightline["true_distance"], CLUSTER_DEPTH)
        return sightline | {"true_distance": np.where(distance > 0, distance, np.nan)}

    def _noisy(
        self, role: str, true: ByStar, rng: np.random.Generator, floor: float = 0, factor: Any = 1
    ) -> Columns:
        """The real scatter is what the model makes of the listed error."""
        error = supplied_amount("errors", self.errors, role, true)
        scatter = np.hypot(error * factor, floor)
        return {role: true + scatter * rng.standard_normal(len(true)), f"{role}_err": error}

    def measure(self, placed: Placed, sightline: Columns, rng: np.random.Generator) -> Columns:
        """Return the measurements and their errors."""
        if not self.bands:
            teff = self._noisy("teff", placed.seen.teff, rng)
            return teff | self._noisy("logg", placed.seen.logg, rng)
        distance = sightline["true_distance"]
        dust = sightline["true_extinction"]
        magnitudes = listed_magnitudes(self.model, self.bands, placed, distance, dust)
        columns: Columns = {}
        for band, true in zip(self.bands, magnitudes.T, strict=True):
            floor = self.model.magnitude_floor * np.sqrt(1 + (band in COLOURS))
            columns |= self._noisy(band, true, rng, floor)
        is_inflated = self.model.inflate_parallax and "G" in self.bands
        factor = parallax_inflation(columns["G"]) if is_inflated else 1
        parallax = 1e3 / distance + self.model.parallax_zero_point
        return columns | self._noisy("parallax", parallax, rng, factor=factor)

    def finds(self, measured: Columns, atmospheres: np.ndarray) -> np.ndarray:
        """Return whether each star is bright enough, or has a Teff and log g that can be fitted.

        A choice that is made by the data alone leaves a fit's intervals right.
        """
        if self.bands:
            return measured[self.bands[0]] < self.limit
        columns = measured["logg"], measured["teff"], np.full(len(atmospheres), self.model.feh)
        as_measured = replace(self.model, correct_cool=False)
        placed = placed_stars(as_measured, (), atmospheres, columns, scale="logg", clock="teff")
        return (placed.status >= Status.NO_PROGENITOR) & (placed.state.age > MIN_COOLING_AGE)
