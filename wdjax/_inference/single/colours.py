"""What a star's colours and brightness say before it is fitted."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wdjax import physics
from wdjax._inputs.spectral_type import FEATURELESS_BELOW
from wdjax._inputs.star import Star, mass_indicators
from wdjax._model.arrays import split
from wdjax._schema.bands import COLOURS, wavelength
from wdjax._schema.flags import UnfitError

_ROUGHNESS = 0.05  # mag; how far real stars stray from the models at log g 8
_TOO_RED = 0.5  # mag beyond the reddest model


class _Models(NamedTuple):
    """Helium atmospheres and then hydrogen ones, at log g 8 and one solar radius."""

    teffs: np.ndarray
    magnitudes: np.ndarray  # (model, band)
    reddening: np.ndarray
    is_helium: np.ndarray


class _Match(NamedTuple):
    models: _Models
    chi2: np.ndarray
    modulus: np.ndarray  # at which each model would be as bright as the star
    is_too_red: bool


@lru_cache(maxsize=256)
def _models(bands: tuple[str, ...]) -> _Models:
    parts = []
    for kind in ("non-DA", "DA"):
        surface, reddening, _ = physics.atmospheres(bands, kind)
        teffs = np.exp(np.linspace(surface.span[0], surface.span[1], len(reddening)))[:-1]
        magnitudes = surface.cells[list(surface.rows).index(8), :, :, 0, 0]
        parts.append((teffs, magnitudes, reddening[:-1], np.full(len(teffs), kind != "DA")))
    return _Models(*map(np.concatenate, zip(*parts, strict=True)))


def _telling_bands(star: Star) -> tuple[str, ...]:
    """The optical bands if they suffice, since a disc or a companion may add to the others."""
    bands = tuple(band for band in star.photometry or () if 0.3 < wavelength(band) < 1)
    if len(bands) < 2 - bool(star.teff) or set(bands) <= COLOURS.keys():
        return tuple(star.photometry or ())
    return bands


def _match(star: Star, bands: tuple[str, ...]) -> _Match:
    photometry = star.photometry or {}
    models, is_magnitude = _models(bands), np.array([band not in COLOURS for band in bands])
    seen, errors = np.array([(photometry[b].value, photometry[b].error) for b in bands]).T
    weights = 1 / (errors**2 + _ROUGHNESS**2)
    misses = seen - models.magnitudes - models.reddening * split(star.extinction or 0.0)[0]
    modulus = misses @ (weights * is_magnitude) / (weights @ is_magnitude)
    misses -= modulus[:, None] * is_magnitude
    chi2 = misses**2 @ weights
    if star.teff:
        chi2 += (models.teffs - star.teff.value) ** 2 / (
            star.teff.error**2 + (0.03 * star.teff.value) ** 2
        )

    # Metals can take much of a white dwarf's near ultraviolet, so that is no sign.
    visible = [k for k, band in enumerate(bands) if 0.42 < wavelength(band.partition("-")[0]) < 1]
    order = sorted((k for k in visible if is_magnitude[k]), key=lambda k: wavelength(bands[k]))
    redness = [misses[:, k].min() - 3 * errors[k] for k in visible if not is_magnitude[k]]
    if len(order) > 1:
        blue, red = order[0], order[-1]
        redness.append(
            (misses[:, blue] - misses[:, red]).min() - 3 * np.hypot(*errors[[blue, red]])
        )
    return _Match(models, chi2, modulus, bool(max(redness, default=0) > _TOO_RED))


def _largest_radius(teffs: np.ndarray) -> np.ndarray:
    """Rsun: about twice the lightest track's, which leaves room for an unresolved pair."""
    rising = np.clip(0.045 * (teffs / 5000) ** 0.45, 0.045, 0.1)
    return rising * np.minimum(50_000 / teffs, 1) ** 0.5


def _fault(star: Star, bands: tuple[str, ...]) -> str:
    models, chi2, modulus, is_too_red = _match(star, bands)
    if (nearest := star.parallax.value + 3 * star.parallax.error) > 0:
        allowed = chi2 < 2 * chi2.min() + 9
        radii = 100 / nearest * 10 ** (-modulus[allowed] / 5)
        if (radii > _largest_radius(models.teffs[allowed])).all():
            return f"too bright for a white dwarf, with a radius over {radii.min():.2g} Rsun"
    return "redder than any white dwarf" * is_too_red


def check_white_dwarf(star: Star) -> None:
    """Refuse a star that only its photometry vouches for, if that is no white dwarf's."""
    if not star.photometry or mass_indicators(star):
        return
    fault = _fault(star, bands := _telling_bands(star))
    magnitudes = [band for band in bands if band not in COLOURS]
    # Where there are bands to spare, no single one may decide.
    spare = magnitudes if len(magnitudes) > 3 else []
    if fault and all(_fault(star, tuple(b for b in bands if b != left)) for left in spare):
        raise UnfitError(
            f"The star is {fault}. If it is one, check its parallax, its extinction and their "
            "units, and whether a companion outshines it.",
            "not_white_dwarf",
        )


def atmosphere_of(star: Star) -> str:
    """Its own, except that a DC too cool to show hydrogen is taken to have it, as most do."""
    assert star.atmosphere is not None  # once it is calibrated
    if star.atmosphere != "DC":
        return star.atmosphere
    if star.teff:
        teff = star.teff.value
    else:  # the colours of hydrogen turn back, and would give two temperatures
        models, chi2, _, _ = _match(star, _telling_bands(star))
        teff = models.teffs[np.where(models.is_helium, chi2, np.inf).argmin()]
    return "DA" if teff < FEATURELESS_BELOW else "non-DA"
