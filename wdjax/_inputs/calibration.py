"""What is settled once before any fit: a survey's corrections, the dust and the atmosphere."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from wdjax._inputs.dust import distance_of, extinctions, no_dust_reason
from wdjax._inputs.measurement import Measurement
from wdjax._inputs.model import Model, untyped_atmosphere
from wdjax._inputs.star import Star
from wdjax._schema.flags import UnfitError

Given = TypeVar("Given")

_SDSS_TO_AB = {"sdss_u": -0.04, "sdss_z": 0.02}  # mag, as SDSS's calibration notes advise
# Measured less model magnitudes, once SDSS's are on the AB scale. docs/offsets.py measures them.
BAND_RESIDUALS = {
    "G": 0.002,
    "BP": 0.015,
    "RP": 0.007,
    "sdss_u": -0.015,
    "sdss_g": -0.016,
    "sdss_r": -0.002,
    "sdss_i": -0.018,
    "sdss_z": -0.006,
    "ps1_g": 0.002,
    "ps1_r": 0.0,
    "ps1_i": -0.002,
    "ps1_z": 0.003,
    "ps1_y": -0.011,
}


def band_shift(band: str, model: Model) -> float:
    """Return what the model adds to a magnitude or a colour."""
    blue, _, red = band.partition("-")
    if red:
        return band_shift(blue, model) - band_shift(red, model)
    to_ab = _SDSS_TO_AB.get(band, 0.0) if model.sdss_offsets or model.band_offsets else 0.0
    return to_ab - (BAND_RESIDUALS.get(band, 0.0) if model.band_offsets else 0.0)


def parallax_inflation(g: Any) -> Any:
    """Return the true over the listed error in Gaia DR3 (El-Badry et al. 2021)."""
    g = np.minimum(g, 21.0)  # the faintest that they fitted
    return 0.21 * np.exp(-(((g - 12.65) / 0.9) ** 2)) + 1.141 + 0.0040 * g - 0.00062 * g**2


def _inflated(stars: Sequence[Star]) -> dict[Measurement, tuple]:
    """Return each parallax with its true errors. One that several members repeat stays one."""
    inflated: dict[Measurement, tuple] = {}
    for star in stars:
        if g := (star.photometry or {}).get("G"):
            value, *errors = star.parallax
            factor = parallax_inflation(g.value)
            inflated.setdefault(star.parallax, (value, *(factor * error for error in errors)))
    return inflated


def _dust_of(stars: Sequence[Star], model: Model) -> Any:
    """Return the one extinction of stars that lie together, at their joint distance."""
    weights = np.array([star.parallax.error**-2 for star in stars])
    parallax = np.average([star.parallax.value for star in stars], weights=weights)
    distance = distance_of(parallax - model.parallax_zero_point, weights.sum() ** -0.5)
    position = next((star.position for star in stars if star.position), None)
    ((value, error),) = extinctions(
        model.dust, np.array([position or (np.nan,) * 2]), np.array([distance])
    )
    if np.isnan(value):
        raise UnfitError(no_dust_reason(model.dust, position is not None))
    return (float(value), float(error)) if error else float(value)


def calibrated(members: Sequence[Given], model: Model) -> list[Given]:
    """Return one star, or the members of one system, with all that the model settles."""
    stars = [star for star in members if isinstance(star, Star) and star.photometry]
    inflated = _inflated(stars) if model.inflate_parallax else {}
    dust = None
    if model.dust and stars and all(star.extinction is None for star in stars):
        dust = _dust_of(stars, model)

    def corrected(star: Any) -> Any:
        if not (isinstance(star, Star) and star.photometry):
            return star
        bands = {
            band: magnitude._replace(value=magnitude.value + band_shift(band, model))
            for band, magnitude in star.photometry.items()
        }
        return replace(
            star,
            photometry=bands,
            parallax=inflated.get(star.parallax, star.parallax),
            extinction=star.extinction if dust is None else dust,
            atmosphere=star.atmosphere or untyped_atmosphere(model),
        )

    return [corrected(member) for member in members]
