"""What is known of one star."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from wdjax._inputs.brief import brief
from wdjax._inputs.measurement import Measurement, measurement, number, number_or_measurement
from wdjax._inputs.notation import tracked_correlation
from wdjax._inputs.sky import checked_motion, checked_position
from wdjax._inputs.spectral_type import FEATURELESS_BELOW, read_type
from wdjax._io import units
from wdjax._schema.bands import COLOURS, band_names, bands_among, to_own_system
from wdjax._schema.measurements import KINDS, MASS_INDICATORS, MEASUREMENTS, Kind

CORRELATION = Kind("", -0.9999, 0.9999)


class _Bands(dict):
    """A dict that cannot be changed, and so can be hashed."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("A Star cannot be changed; make another with dataclasses.replace.")

    __setitem__ = __delitem__ = clear = pop = popitem = setdefault = update = __ior__ = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))

    def __reduce__(self) -> tuple:
        return _Bands, (dict(self),)


@dataclass(frozen=True)
class Star:
    """What is known of one white dwarf.

    A measurement is `(value, error)` or `(value, error_low, error_high)`, as numbers in the units
    below or as astropy Quantities. An error may be relative: `"2%"`, or in dex. Text such as
    `"19250 ± 500"` and numbers of the `uncertainties` package are taken too. Give `teff` with
    `logg`, `mass` or `v_grav`, or `photometry` with `parallax`, or both kinds.

    Args:
        teff: Effective temperature, K.
        logg: Surface gravity, log10 of cm/s².
        corr: Correlation between the errors of `teff` and `logg`.
        atmosphere: "DA" or "non-DA", a spectral type, or (with photometry) "unknown" to fit both.
            If none is given, a star with a `teff` is a DA, and for any other the model decides.
        name: A label for results and plots.
        mass: The white dwarf's mass in Msun, measured independently of `logg`.
        total_age: A known total age, Gyr.
        feh: The progenitor's [Fe/H], a number or a measurement. It replaces the model's.
        photometry: Apparent magnitudes by band, such as `{"G": (14.1, 0.003), ...}`, and any
            colours, such as `"BP-RP"`. One that states its system, as `"18.4 ± 0.03 AB"` or by
            astropy's `ABmag` or `STmag`, is converted to the band's own.
        parallax: Parallax, mas.
        extinction: A_V in magnitudes, a number or a measurement. None leaves it to the
            model's `dust`.
        v_grav: Gravitational redshift, km/s, with the star's own motion taken out.
        position: `(ra, dec)` in ICRS degrees or as sexagesimal text, or a SkyCoord.
        proper_motion: `(pmra, pmdec)` in mas/yr, each a number or a measurement, for a model with
            `kinematics`. `pmra` includes the cosine of the declination, as Gaia's does.
        prior_da: The prior chance of a hydrogen atmosphere, in place of the model's. It makes the
            atmosphere unknown.
        cool_corrected: Whether `teff` and `logg`, or a `mass` in its place, already have the
            correction for cool atmospheres. They then get only its error.
    """

    teff: Any = None
    logg: Any = None
    corr: float = 0.0
    atmosphere: str | None = None
    name: str | None = None
    mass: Any = None
    total_age: Any = None
    feh: Any = None
    photometry: Mapping[str, Any] | None = None
    parallax: Any = None
    extinction: Any = None
    v_grav: Any = None
    position: Any = None
    proper_motion: Any = None
    prior_da: float | None = None
    cool_corrected: bool = False

    def __repr__(self) -> str:
        return brief(self, {"atmosphere": "DA"} if self.teff else None)

    def __post_init__(self) -> None:
        fields, tracked = vars(self), tracked_correlation(self.teff, self.logg)
        for name, kind in MEASUREMENTS.items():
            if fields[name] is not None:
                read = number_or_measurement if kind.may_be_exact else measurement
                fields[name] = read(name, fields[name])
        given = number("corr", self.corr, CORRELATION)
        fields["corr"] = given or number("corr", tracked, CORRELATION)
        fields["name"] = None if self.name is None else str(self.name)
        if self.atmosphere is not None:
            fields["atmosphere"] = _atmosphere(self.atmosphere, self.teff)
        if self.prior_da is not None:
            fields["prior_da"] = number("prior_da", self.prior_da, Kind("", 0.0, 1.0))
            if self.atmosphere not in (None, "unknown"):
                raise ValueError("prior_da is for an unknown atmosphere; leave out one of the two.")
            fields["atmosphere"] = "unknown"
        if self.atmosphere is None and self.teff is not None:
            fields["atmosphere"] = "DA"
        if self.photometry is not None:
            fields["photometry"] = checked_bands(self.photometry)
        if self.position is not None:
            fields["position"] = checked_position(self.position)
        if self.proper_motion is not None:
            fields["proper_motion"] = checked_motion(self.proper_motion)
            if self.position is None or self.parallax is None:
                raise ValueError("proper_motion needs a position and a parallax; give them too.")
        if self.cool_corrected not in (True, False):
            raise ValueError(f"cool_corrected = {self.cool_corrected!r} must be True or False.")
        fields["cool_corrected"] = bool(self.cool_corrected)
        self._check_enough()

    def _check_enough(self) -> None:
        if self.corr and (self.teff is None or self.logg is None):
            raise ValueError(f"corr = {self.corr:g} is between teff and logg; give both.")
        if self.cool_corrected and not (self.teff or self.logg):
            raise ValueError("cool_corrected is for teff and logg; give them, or leave it out.")
        if self.photometry is None:
            if not (self.teff and mass_indicators(self)):
                either = " or ".join(MASS_INDICATORS)
                raise ValueError(f"A star needs teff with {either}, or photometry and parallax.")
            if (self.parallax and not self.proper_motion) or self.extinction is not None:
                raise ValueError("parallax and extinction are used only with photometry; give it.")
            if self.atmosphere == "unknown":
                raise ValueError(
                    "atmosphere = 'unknown' needs photometry, since teff and logg were fitted for "
                    "one atmosphere; choose from DA, non-DA."
                )
        elif self.parallax is None:
            raise ValueError("photometry needs a parallax, as (value, error) in mas.")
        elif len(self.photometry) < (needed := 2 if self.teff is None else 1):
            raise ValueError(
                f"photometry has {len(self.photometry)} band(s); it needs at least {needed}: "
                "two bands, or one and teff."
            )
        elif self.photometry.keys() <= COLOURS.keys():
            raise ValueError("photometry has only colours; add a magnitude, such as G.")
        else:
            refuse_repeated_colours(self.photometry)


def refuse_repeated_colours(photometry: Mapping[str, Any]) -> None:
    if repeated := sorted(photometry.keys() - set(independent(photometry))):
        raise ValueError(f"photometry: {repeated[0]} follows from the rest; leave it out.")


def mass_indicators(star: Star) -> list[str]:
    return [name for name in MASS_INDICATORS if getattr(star, name)]


def independent(names: Iterable[str]) -> list[str]:
    """Without each colour that the bands and colours before it already determine."""
    kept, linked = [], {"": {""}}  # a magnitude links its band to the zero point
    for name in names:
        first, second = (linked.setdefault(b, {b}) for b in COLOURS.get(name, (name, "")))
        if first is not second:
            kept.append(name)
            linked |= dict.fromkeys(joined := first | second, joined)
    return kept


def bands_of(members: Iterable[object]) -> tuple[str, ...]:
    """Return the bands of the white dwarfs among these."""
    stars = (member for member in members if isinstance(member, Star))
    return bands_among(band for star in stars for band in star.photometry or ())


def _atmosphere(given: object, teff: Measurement | None) -> str:
    """A DC that is cool, or may be, stays "DC" for the fit to decide."""
    if isinstance(given, str):
        if given.lower() == "unknown":
            return "unknown"
        reading = read_type(given)
        if reading.atmosphere and not reading.flag:
            may_be_cool = teff is None or teff.value < FEATURELESS_BELOW
            return "DC" if reading.is_dc and may_be_cool else reading.atmosphere
    raise ValueError(
        f"Unknown atmosphere {given!r}; choose from DA, non-DA, unknown, or give the spectral "
        "type of a single white dwarf."
    )


def _magnitude(band: str, given: Any) -> Measurement:
    """Return it on the band's own system, from any that its unit or its text states."""
    value = given[0] if isinstance(given, tuple | list) and given else given
    system = units.stated_system(
        value if isinstance(value, str) else str(getattr(value, "unit", ""))
    )
    found = measurement(band, given, KINDS["magnitude"])
    return found._replace(value=found.value + to_own_system(band, system)) if system else found


def checked_bands(given: object) -> _Bands:
    if not isinstance(given, Mapping):
        raise ValueError("photometry must map bands to measurements, as {'G': (14.1, 0.003), ...}.")
    named = dict(zip(band_names(given), given.values(), strict=True))
    return _Bands({band: _magnitude(band, named[band]) for band in bands_among(named)})


def checked_star(star: Any) -> Star:
    if not isinstance(star, Star):
        raise ValueError(f"{star!r} is not a wdjax.Star; try Star(teff=(19250, 500), logg=...).")
    return star
