"""What is settled once before any fit: a survey's corrections, the dust and the atmosphere."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from wdjax._inputs.companion import Companion
from wdjax._inputs.dust import distance_of, extinctions, no_dust_reason
from wdjax._inputs.measurement import Measurement
from wdjax._inputs.model import Model, untyped_atmosphere
from wdjax._inputs.repeated import pooled
from wdjax._inputs.star import Star
from wdjax._schema.flags import UnfitError

Given = TypeVar("Given")
Magnitudes = TypeVar("Magnitudes", float, np.ndarray)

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
# Brighter than the first number, a listed GALEX magnitude m is truly c0 + sqrt(c1 m + c2), by
# the other three (Wall et al. 2019, equation 5, as one public implementation has it).
_GALEX = {"FUV": (15.95, 6.412, 17.63, -192.135), "NUV": (16.95, 3.778, 24.337, -241.018)}
_FIELD_FEH = -0.05  # the mean and the spread of nearby stars
_FIELD_FEH_SPREAD = 0.2
_GALEX_SATURATES = 11.5  # mag; the root soon fails, so a brighter star gets this one's correction
_GALEX_FADING = 0.1  # mag beyond the limit, where the published correction would step to zero


def _galex_curve(band: str) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Return listed magnitudes, and what each needs to have added."""
    limit, c0, c1, c2 = _GALEX[band]
    listed = np.linspace(_GALEX_SATURATES, limit, 500)
    correction = c0 + np.sqrt(c1 * listed + c2) - listed
    return np.append(listed, limit + _GALEX_FADING), np.append(correction, 0)


def calibrated_magnitude(band: str, listed: Magnitudes, model: Model) -> Magnitudes:
    """Return a magnitude or a colour, as a survey lists it, on the scale of the models."""
    if model.galex_linearity and band in _GALEX:
        return listed + np.interp(listed, *_galex_curve(band))
    return listed + _band_shift(band, model)


def listed_magnitude(band: str, calibrated: Magnitudes, model: Model) -> Magnitudes:
    """Return the inverse of `calibrated_magnitude`."""
    if model.galex_linearity and band in _GALEX:
        listed, correction = _galex_curve(band)
        return calibrated - np.interp(calibrated, listed + correction, correction)
    return calibrated - _band_shift(band, model)


def _band_shift(band: str, model: Model) -> float:
    blue, _, red = band.partition("-")
    if red:
        return _band_shift(blue, model) - _band_shift(red, model)
    to_ab = _SDSS_TO_AB.get(band, 0.0) if model.sdss_offsets or model.band_offsets else 0.0
    return to_ab - (BAND_RESIDUALS.get(band, 0.0) if model.band_offsets else 0.0)


def parallax_inflation(g: Any) -> Any:
    """Return the true over the listed error in Gaia DR3 (El-Badry et al. 2021)."""
    g = np.minimum(g, 21.0)  # the faintest that they fitted
    return 0.21 * np.exp(-(((g - 12.65) / 0.9) ** 2)) + 1.141 + 0.0040 * g - 0.00062 * g**2


def _inflated(stars: Sequence[Star | Companion]) -> dict[Measurement, tuple]:
    """Return each parallax with its true errors. One that several members repeat stays one."""
    inflated: dict[Measurement, tuple] = {}
    for star in stars:
        if star.parallax and (g := (star.photometry or {}).get("G")):
            value, *errors = star.parallax
            factor = parallax_inflation(g.value)
            inflated.setdefault(star.parallax, (value, *(factor * error for error in errors)))
    return inflated


def _dust_of(stars: Sequence[Star | Companion], members: Sequence[Any], model: Model) -> Any:
    """Return the one extinction of stars that lie together, at their joint distance."""
    weights = np.array([star.parallax.error**-2 for star in stars])
    parallax = np.average([star.parallax.value for star in stars], weights=weights)
    distance = distance_of(parallax - model.parallax_zero_point, weights.sum() ** -0.5)
    positions = (member.position for member in members if isinstance(member, Star))
    position = next(filter(None, positions), None)
    ((value, error),) = extinctions(
        model.dust, np.array([position or (np.nan,) * 2]), np.array([distance])
    )
    if np.isnan(value):
        raise UnfitError(no_dust_reason(model.dust, position is not None))
    return (float(value), float(error)) if error else float(value)


def calibrated(members: Sequence[Given], model: Model) -> list[Given]:
    """Return one star, or the members of one system, with all that the model settles."""
    stars = [star for star in members if isinstance(star, Star) and star.photometry]
    hosts = [host for host in members if isinstance(host, Companion) and host.photometry]
    inflated = _inflated([*stars, *hosts]) if model.inflate_parallax else {}
    dust = None
    if stars and all(star.extinction is None for star in stars):
        dust = pooled(host.extinction for host in hosts)[0]
        if dust is None and model.dust:
            dust = _dust_of(stars, stars, model)

    def corrected(star: Any) -> Any:
        if not star.photometry:
            return star
        if isinstance(star, Companion):
            return replace(star, parallax=inflated.get(star.parallax, star.parallax))
        bands = {
            band: magnitude._replace(
                value=float(calibrated_magnitude(band, magnitude.value, model))
            )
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


def with_system_values(host: Companion, members: Sequence[Any], model: Model) -> Companion:
    """Return a calibrated companion with the system's [Fe/H], and any sightline that it lacks."""
    feh = pooled(member.feh for member in members)[0]
    host = replace(host, feh=(model.feh or _FIELD_FEH, _FIELD_FEH_SPREAD) if feh is None else feh)
    if not host.photometry:
        return host
    if host.parallax is None:
        parallaxes = [member.parallax for member in members if member.parallax]
        if not parallaxes:
            raise UnfitError("A Companion's photometry needs a parallax, as (value, error) in mas.")
        host = replace(host, parallax=min(parallaxes, key=lambda parallax: parallax.error))
    extinction = host.extinction
    if extinction is None:
        extinction = pooled(member.extinction for member in members)[0]
    if extinction is None:
        extinction = _dust_of([host], members, model) if model.dust else 0.0
    return replace(host, extinction=extinction)
