"""A star's place on the sky and its motion across it."""

import re
from typing import Any

import numpy as np

from wdjax._inputs.measurement import Measurement, measurement, number
from wdjax._schema.measurements import Kind

RIGHT_ASCENSION = Kind("deg", -360.0, 360.0)
DECLINATION = Kind("deg", -90.0, 90.0)
MOTION = Kind("mas/yr", -2e4, 2e4)

# From ICRS to Galactic axes, as the Hipparcos catalogue defines them (ESA 1997, section 1.5.3).
_TO_GALACTIC = np.array(
    [
        [-0.0548755604, -0.8734370902, -0.4838350155],
        [+0.4941094279, -0.4448296300, +0.7469822445],
        [-0.8676661490, -0.1980763734, +0.4559837762],
    ]
)
_SEXAGESIMAL = re.compile(
    r"\s*([-+−–]?)\s*(\d{1,3})[\s:hd°]+(\d{1,2}(?:\.\d*)?)(?:[\s:m'′]+(\d{1,2}(?:\.\d*)?))?[\sms\"″'′]*"
)


def _local_axes(longitude: Any, latitude: Any) -> np.ndarray:
    """Return the unit vectors to the east, to the north and outwards, as (..., 3, 3)."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    east = -np.sin(lon), np.cos(lon), 0 * lon
    north = -np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)
    outwards = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.moveaxis(np.array([east, north, outwards]), (0, 1), (-2, -1))


def galactic_axes(ra: Any, dec: Any) -> np.ndarray:
    """Return the directions east, north and outwards at this position, each as (U, V, W)."""
    return _local_axes(ra, dec) @ _TO_GALACTIC.T


def from_galactic(longitude: Any, latitude: Any) -> tuple[Any, Any]:
    """Return the ICRS right ascension and declination, in degrees."""
    x, y, z = np.moveaxis(_local_axes(longitude, latitude)[..., 2, :] @ _TO_GALACTIC, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arcsin(np.clip(z, -1, 1)))


def sexagesimal(text: str, is_right_ascension: bool) -> float:
    """Return text such as "06 45 08.8" or "-16:43:15" in degrees, or NaN for any other text.

    A right ascension is in hours, unless it is marked with d or °.
    """
    if not (parts := _SEXAGESIMAL.fullmatch(text)):
        return np.nan
    sign, whole, minutes, seconds = parts.groups("0")
    if max(float(minutes), float(seconds)) > 60:
        return np.nan
    angle = float(whole) + float(minutes) / 60 + float(seconds) / 3600
    is_in_hours = "h" in text or (is_right_ascension and not re.search("[d°]", text))
    return angle * (15 if is_in_hours else 1) * (1 if sign in ("", "+") else -1)


def _two_parts(name: str, given: Any, wanted: str) -> list:
    parts = [] if isinstance(given, str) or not np.iterable(given) else list(given)
    if len(parts) != 2:
        raise ValueError(f"{name} = {given!r} cannot be used; give {wanted}.")
    return parts


def _angle(name: str, given: Any, kind: Kind) -> float:
    if isinstance(given, str):
        degrees = sexagesimal(given, kind is RIGHT_ASCENSION)
        if not np.isnan(degrees):
            given = degrees
        elif re.fullmatch(r"\s*[-+]?\d*\.?\d+\s*", given):
            given = float(given)
    return number(name, given, kind)


def checked_position(given: Any) -> tuple[float, float]:
    """Return (ra, dec) in ICRS degrees, from those, from sexagesimal text, or from a SkyCoord."""
    if hasattr(given, "icrs"):
        given = given.icrs.spherical.lon, given.icrs.spherical.lat
    ra, dec = _two_parts("position", given, "(ra, dec) in degrees, or a SkyCoord")
    return _angle("ra", ra, RIGHT_ASCENSION) % 360, _angle("dec", dec, DECLINATION)


def _motion(name: str, given: Any) -> float | Measurement:
    is_measured = isinstance(given, tuple | list | str) or hasattr(given, "std_dev")
    return measurement(name, given, MOTION) if is_measured else number(name, given, MOTION)


def checked_motion(given: Any) -> tuple[float | Measurement, float | Measurement]:
    """Return (pmra, pmdec) in mas/yr, each a number or a measurement."""
    pmra, pmdec = _two_parts("proper_motion", given, "(pmra, pmdec) in mas/yr")
    return _motion("pmra", pmra), _motion("pmdec", pmdec)
