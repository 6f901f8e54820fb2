"""Corrections to a survey's own numbers, made once before any fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from wdjax._inputs.measurement import Measurement
from wdjax._inputs.model import Model
from wdjax._inputs.star import Star

Given = TypeVar("Given")
_SDSS_TO_AB = {"sdss_u": -0.04, "sdss_z": 0.02}  # mag, as SDSS's calibration notes advise


def sdss_offset(band: str) -> float:
    blue, _, red = band.partition("-")
    return _SDSS_TO_AB.get(blue, 0.0) - _SDSS_TO_AB.get(red, 0.0)


def parallax_inflation(g: Any) -> Any:
    """True over listed error in Gaia DR3 (El-Badry et al. 2021), held past the faintest G."""
    g = np.minimum(g, 21.0)
    return 0.21 * np.exp(-(((g - 12.65) / 0.9) ** 2)) + 1.141 + 0.0040 * g - 0.00062 * g**2


def calibrated(members: Sequence[Given], model: Model) -> list[Given]:
    """A parallax that several members repeat is one measurement, and stays one."""
    found, inflated = list(members), dict[Measurement, tuple]()
    seen = {k: own for k, own in enumerate(members) if isinstance(own, Star) and own.photometry}
    for star in seen.values() if model.inflate_parallax else ():
        if g := (star.photometry or {}).get("G"):
            (value, *errors), factor = star.parallax, parallax_inflation(g.value)
            inflated.setdefault(star.parallax, (value, *(factor * error for error in errors)))
    for k, star in seen.items() if model.sdss_offsets or inflated else ():
        bands = {
            band: own._replace(value=own.value + model.sdss_offsets * sdss_offset(band))
            for band, own in (star.photometry or {}).items()
        }
        parallax = inflated.get(star.parallax, star.parallax)
        found[k] = replace(star, photometry=bands, parallax=parallax)
    return found
