"""A member of a system that is no white dwarf."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdjax._inputs.brief import brief
from wdjax._inputs.measurement import measurement, number, number_or_measurement
from wdjax._inputs.options import LARGEST_FIELD_SYSTEM
from wdjax._inputs.star import checked_bands, refuse_repeated_colours
from wdjax._io.units import convert
from wdjax._schema.bands import COMPANION_BANDS, is_companion_band
from wdjax._schema.measurements import OF_COMPANIONS, Kind

AGE_LIMITS = ("min_age", "max_age")
FOR_ISOCHRONES = ("teff", "logg", "luminosity", "photometry")
FOR_CLOCKS = (*FOR_ISOCHRONES, "rotation_period")
_LIMIT = Kind("Gyr", 0.0, 100.0)


@dataclass(frozen=True)
class Companion:
    """A star that was born with the white dwarfs. With nothing known, it just receives their age.

    Any of `teff`, `logg`, `luminosity` and `photometry` date it by the model's isochrones, and a
    `rotation_period` by gyrochronology. Measurements are given as for a `Star`.

    Args:
        name: A label for results.
        feh: Its [Fe/H], a number or a measurement, which the white dwarfs' progenitors share.
        total_age: Its age in Gyr as a measurement, from asteroseismology or lithium, say.
        age_samples: Its age in Gyr as posterior samples, made with a flat prior on age.
        min_age: The least age that it can have, Gyr, from its activity or lithium, say.
        max_age: The greatest. Either limit may be given alone.
        parallax: Its parallax in mas, for its own photometry and for that of the white dwarfs.
        teff: Its effective temperature, K.
        logg: Its surface gravity, log10 of cm/s².
        luminosity: Its luminosity, Lsun.
        photometry: Its apparent magnitudes in Gaia's bands and 2MASS's, and colours of those.
            With no `parallax` of its own, it takes the white dwarfs'.
        extinction: The A_V of that photometry. None takes the white dwarfs', or else the model's.
        rotation_period: In days. It needs `teff` or `photometry`, and the package `gyrointerp`.
    """

    name: str | None = None
    feh: Any = None
    total_age: Any = None
    age_samples: Any = None
    min_age: Any = None
    max_age: Any = None
    parallax: Any = None
    teff: Any = None
    logg: Any = None
    luminosity: Any = None
    photometry: Mapping[str, Any] | None = None
    extinction: Any = None
    rotation_period: Any = None

    __repr__ = brief

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["name"] = None if self.name is None else str(self.name)
        for name in ("feh", "extinction"):
            if fields[name] is not None:
                fields[name] = number_or_measurement(name, fields[name])
        for name in ("total_age", "parallax", *OF_COMPANIONS):
            if fields[name] is not None:
                fields[name] = measurement(name, fields[name], OF_COMPANIONS.get(name))
        for name in AGE_LIMITS:
            if fields[name] is not None:
                fields[name] = number(name, fields[name], _LIMIT)
        if self.max_age is not None and (self.min_age or 0) >= self.max_age:
            raise ValueError(f"max_age = {self.max_age:g} must be above {self.min_age or 0:g} Gyr.")
        if self.age_samples is not None:
            if self.total_age is not None:
                raise ValueError("total_age and age_samples would count one age twice; give one.")
            fields["age_samples"] = _samples(self.age_samples)
        if self.photometry is not None:
            fields["photometry"] = _bands(self.photometry) or None
        if self.extinction is not None and not self.photometry:
            raise ValueError("extinction is used only with photometry; give it.")
        if self.rotation_period and not (self.teff or has_colour(self.photometry or ())):
            raise ValueError("rotation_period needs the star's teff, or photometry in two bands.")


def has_colour(bands: Collection[str]) -> bool:
    return len(bands) > 1 or any("-" in band for band in bands)


def clock_data(members: Sequence[object]) -> list[str]:
    """Return the kinds of measurement that the companions among these have for their clocks."""
    companions = [member for member in members if isinstance(member, Companion)]
    return [name for name in FOR_CLOCKS if any(getattr(own, name) for own in companions)]


def are_a_cluster(members: Sequence[object], selection: str | None) -> bool:
    """Return whether they are said to be one, or have too many companions with clocks not to be."""
    with_clocks = sum(bool(clock_data([member])) for member in members)
    return selection == "cluster" or with_clocks > LARGEST_FIELD_SYSTEM


def _bands(given: object) -> Mapping[str, Any]:
    bands = checked_bands(given)
    for band in bands:
        if not is_companion_band(band):
            raise ValueError(
                f"The isochrones lack {band}; a Companion's photometry may have "
                f"{', '.join(COMPANION_BANDS)}, and colours of those."
            )
    refuse_repeated_colours(bands)
    return bands


def _samples(given: Any) -> tuple[float, ...]:
    if getattr(given, "unit", None) is not None:
        given = convert(given.quantity if hasattr(given, "quantity") else given, "Gyr")
    ages: np.ndarray = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan).ravel()
    for bad in ages[~((ages > 0) & (ages < 100))][:1]:
        raise ValueError(f"age_samples holds {bad:g}, outside the allowed range 0 to 100 Gyr.")
    if len(np.unique(ages)) < 20:
        raise ValueError("age_samples needs at least 20 different values; or give total_age.")
    return tuple(ages.tolist())
