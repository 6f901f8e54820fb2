"""What is assumed."""

import json
import math
import re
from dataclasses import dataclass, replace
from typing import Any

from wdjax._inputs import user_tables
from wdjax._inputs.brief import arguments, brief
from wdjax._inputs.dust import checked_dust, recorded_dust
from wdjax._inputs.measurement import number
from wdjax._inputs.model_options import MODEL_OPTIONS
from wdjax._inputs.user_tables import UserTable
from wdjax._schema.measurements import KINDS, Kind
from wdjax._schema.registry import (
    COOLING,
    IFMRS,
    ISOCHRONES,
    LIFETIMES,
    PAPER,
    PRESETS,
    Knots,
    look_up,
)

SHORTEST_DELAY = 0.1  # Gyr, of a merger
FREE_IFMR = "free"
BY_MASS = "by_mass"
_NUMBERS = {
    "vvcrit": Kind("", 0.0, 1.0),
    "imf_slope": Kind("", -6.0, 0.0),
    "max_age": Kind("Gyr", 0.05, 100.0),
    "ifmr_scatter": Kind("solMass", 0.001, 0.3),
    "cooling_error": Kind("", 0.0, 0.5),
    "parallax_zero_point": Kind("mas", -1.0, 1.0),
    "magnitude_floor": Kind("mag", 0.0, 1.0),
    "low_mass_fraction": Kind("", 0.0, 1.0),
    "cool_error": Kind("", 0.0, 1.0),
    "stalled_fraction": Kind("", 0.0, 1.0),
    "unresolved_fraction": Kind("", 0.0, 1.0),
}
_SWITCHES = [name for name, option in MODEL_OPTIONS.items() if option.kind is bool]
_SFH_PARAMETERS = {"disc": 0, "constant": 0, "exponential": 1, "gaussian": 2}


@dataclass(frozen=True)
class Model:
    """What is assumed. The defaults are the best that we have for real stars.

    `Model.preset("Kiman_2022")` is the model of Kiman et al. (2022).

    A table is a path, an astropy Table, a DataFrame or a dict of columns.

    Args:
        ifmr: A name, a table of `initial_mass` and `final_mass`, a pair of such lists, or the
            result of `fit_population`. With a known total age, "free" assumes none.
        feh: The progenitor's [Fe/H], for stars that have none of their own.
        vvcrit: The progenitor's rotation: 0 or, with MIST, 0.4.
        cooling: A name, or a table of `mass`, `teff`, `cooling_age`, `logg` and optionally
            `atmosphere`.
        lifetimes: A name, or a table of `initial_mass`, `lifetime` and optionally `feh`.
        imf_slope: The power of the initial mass function.
        sfh: "disc", which is even for the last 10.5 Gyr and a tenth of that before; "constant";
            ("exponential", tau); ("gaussian", age, sigma); a table of `age` and `rate`; or the
            result of `fit_sfh`. Ages are Gyr before now; a positive tau is a declining rate.
        max_age: The greatest total age, Gyr.
        ifmr_scatter: The standard deviation of final masses about the IFMR, Msun.
        cooling_error: A fractional systematic error on cooling ages.
        force_total_age: Fit a total age even to a star outside the IFMR. It is still flagged.
        correct_3d: Apply the 3D correction to the Teff and log g of DA stars.
        parallax_zero_point: Subtracted from every parallax, mas.
        magnitude_floor: Added in quadrature to every magnitude's error.
        correct_cool: Correct masses and temperatures below 6,000 K (O'Brien et al. 2024).
        sdss_offsets: Put SDSS's u and z on the AB scale.
        inflate_parallax: Widen the parallax error of a star with a Gaia DR3 G (El-Badry et al.
            2021).
        merger_fraction: The prior chance that a star is a merger, older than it looks: a number,
            or "by_mass", which rises from 0.1 at 0.6 Msun to 0.4 at 0.9.
        low_mass_fraction: The prior chance that a star was stripped by a companion, and is lighter
            than any remnant of the IFMR.
        kinematics: Weigh the total age by the star's tangential velocity.
        helium: "pure", or "mixed" for helium atmospheres with a trace of hydrogen.
        helium_fraction: The prior chance that an unknown atmosphere is helium: a number, or
            "observed" for the share that is seen at the star's temperature.
        dust: What gives an A_V to a star with photometry and no extinction of its own: "typical";
            None; "bayestar" or "edenhofer2023", which are maps of the `dustmaps` package; or a
            function from a SkyCoord with distances to A_V, or to a tuple of A_V and its error.
        band_offsets: Subtract from each Gaia DR3, SDSS and Pan-STARRS band the median residual of
            real DA stars.
        cool_error: The fractional error of the correction that `correct_cool` makes.
        robust_photometry: Leave out a band that alone causes a poor fit, and the bands of an
            infrared excess. Widen the errors of a fit that is still poor, and those of a table's
            row whose `ruwe` or flux excess is high.
        galex_linearity: Correct bright GALEX magnitudes for the counts that its detectors lost
            (Wall et al. 2019).
        stalled_fraction: The prior chance that a C/O star above 1 Msun stalls for up to 8 Gyr.
        unresolved_fraction: The prior chance that a star is the brighter of an unresolved pair.
        isochrones: What dates a `Companion` by its own measurements: "MIST", "PARSEC" or None.
        gyrochronology: Date a `Companion` by its `rotation_period` (Bouma et al. 2023).
    """

    ifmr: Any = "Cummings_2018_MIST"
    feh: float = 0.0
    vvcrit: float = 0.0
    cooling: Any = "Bedard_2020"
    lifetimes: Any = "MIST"
    imf_slope: float = -2.3
    sfh: Any = "disc"
    max_age: float = 13.8
    ifmr_scatter: float = 0.03
    cooling_error: float = 0.07
    force_total_age: bool = False
    correct_3d: bool = False
    parallax_zero_point: float = 0.0
    magnitude_floor: float = 0.011
    correct_cool: bool = True
    sdss_offsets: bool = True
    inflate_parallax: bool = True
    merger_fraction: Any = BY_MASS
    low_mass_fraction: float = 0.02
    kinematics: bool = False
    helium: str = "mixed"
    helium_fraction: Any = "observed"
    dust: Any = "typical"
    band_offsets: bool = True
    cool_error: float = 0.4
    robust_photometry: bool = True
    galex_linearity: bool = True
    stalled_fraction: float = 0.07
    unresolved_fraction: float = 0.06
    isochrones: str | None = "MIST"
    gyrochronology: bool = True

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Model":
        """The set of options of this `name`, such as "Kiman_2022", with any `changes`."""
        return cls(**(look_up("preset", name, PRESETS) | changes))

    def __repr__(self) -> str:
        presets = ([repr(name), *arguments(self, own)] for name, own in PRESETS.items())
        if len(shortest := min(presets, key=len)) < len(arguments(self)):
            return f"Model.preset({', '.join(shortest)})"
        return brief(self)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(PRESETS[PAPER] | fields)  # as in `recorded_fields`

    def __post_init__(self) -> None:
        fields = vars(self)
        for name, kind in _NUMBERS.items():
            fields[name] = number(name, fields[name], kind)
        for name in _SWITCHES:
            if fields[name] not in (True, False):
                raise ValueError(f"{name} = {fields[name]!r} must be True or False.")
            fields[name] = bool(fields[name])
        fields["ifmr"] = user_tables.name_or_table("ifmr", self.ifmr, IFMRS | {FREE_IFMR: None})
        if self.ifmr == FREE_IFMR and self.ifmr_scatter != Model.ifmr_scatter:
            raise ValueError(
                'ifmr="free" has no relation to scatter about; leave out ifmr_scatter.'
            )
        fields["cooling"] = user_tables.name_or_table("cooling", self.cooling, COOLING)
        fields["lifetimes"] = user_tables.name_or_table("lifetimes", self.lifetimes, LIFETIMES)
        fields["sfh"] = _sfh(self.sfh)
        fields["helium"] = look_up("helium", self.helium, {"pure": "pure", "mixed": "mixed"})
        fields["helium_fraction"] = _fraction("helium_fraction", self.helium_fraction, "observed")
        fields["merger_fraction"] = _fraction("merger_fraction", self.merger_fraction, BY_MASS)
        if self.isochrones is not None:
            choices = {name: name for name in ISOCHRONES} | {"none": None}
            fields["isochrones"] = look_up("set of isochrones", self.isochrones, choices)
        fields["dust"] = checked_dust(self.dust)
        fields["feh"] = number("feh", self.feh, Kind("dex", *feh_range(self)))

        rotations = (
            list(LIFETIMES[self.lifetimes].tables) if isinstance(self.lifetimes, str) else [0]
        )
        if self.vvcrit not in rotations:
            raise ValueError(f"vvcrit = {self.vvcrit:g} is not tabulated; choose from {rotations}.")
        lightest, heaviest = initial_mass_range(self)
        if lightest >= heaviest:
            raise ValueError("The IFMR and the lifetimes share no initial masses; extend either.")
        if self.low_mass_fraction + self.unresolved_fraction > 1:
            raise ValueError("low_mass_fraction and unresolved_fraction sum to over 1; lower one.")
        youngest, oldest = sfh_range(self)
        if youngest >= oldest:
            raise ValueError(f"sfh forms no stars between 0 and max_age = {self.max_age:g} Gyr.")
        if self.merger_fraction and oldest < 2 * SHORTEST_DELAY:
            raise ValueError(
                f"merger_fraction needs ages up to {2 * SHORTEST_DELAY} Gyr at least; set it to 0, "
                "or raise max_age."
            )


def _fraction(name: str, given: Any, word: str) -> float | str:
    """Return a number from 0 to 1, or the one word that may stand in its place."""
    if isinstance(given, str):
        if given.lower().replace("-", "_") == word:
            return word
        try:
            given = float(given)
        except ValueError:
            raise ValueError(f'{name} = {given!r} must be from 0 to 1, or "{word}".') from None
    return number(name, given, Kind("", 0.0, 1.0))


def untyped_atmosphere(model: Model) -> str:
    """Return the atmosphere of a star that has photometry, and no Teff or type."""
    paper = PRESETS[PAPER]
    is_as_in_paper = all(getattr(model, n) == paper[n] for n in ("helium", "helium_fraction"))
    return "DA" if is_as_in_paper else "unknown"


def _sfh(given: Any) -> tuple | str | UserTable:
    parts = re.split(r"[:,\s]+", given.strip()) if isinstance(given, str) else given
    named = isinstance(parts, tuple | list) and len(parts) > 0 and isinstance(parts[0], str)
    if not named or (shape := parts[0].lower()) not in _SFH_PARAMETERS:
        return user_tables.name_or_table("sfh", given, _SFH_PARAMETERS)
    try:
        plain = [float(part) if isinstance(part, str) else part for part in parts[1:]]
        values = [number("sfh", part, Kind("Gyr", -1e3, 1e3)) for part in plain]
    except ValueError:
        values = [math.nan] * 3
    if len(values) == _SFH_PARAMETERS[shape]:
        if not values:
            return shape
        if (abs(values[0]) if shape == "exponential" else values[1]) >= 1e-3:
            return (shape, *values)
    raise ValueError(
        f"sfh = {given!r} cannot be used; give disc, constant, exponential:TAU or "
        "gaussian:AGE,SIGMA in Gyr, with |TAU| and SIGMA at least 0.001."
    )


def without_usual_sfh(model: Model) -> Model:
    """Return the model with even births in place of the disc's, for a fit that learns its own."""
    return replace(model, sfh="constant") if model.sfh == "disc" else model


def sfh_range(model: Model) -> tuple[float, float]:
    """The ages between which stars form."""
    low, high = 0.0, model.max_age
    if isinstance(model.sfh, UserTable):
        ages, forming = model.sfh["age"], model.sfh["rate"].nonzero()[0]
        low, high = ages[max(forming[0] - 1, 0)], ages[min(forming[-1] + 1, len(ages) - 1)]
    elif model.sfh[0] == "gaussian":
        low, high = (model.sfh[1] + side * 6 * model.sfh[2] for side in (-1, 1))
    return max(low, 0.0), min(high, model.max_age)


def feh_range(model: Model) -> tuple[float, float]:
    if isinstance(model.lifetimes, str):
        return LIFETIMES[model.lifetimes].feh
    fehs = model.lifetimes.groups("feh")
    return (min(fehs), max(fehs)) if len(fehs) > 1 else (-5.0, 1.0)


def ifmr_knots(model: Model) -> Knots:
    if model.ifmr == FREE_IFMR:  # these only give the ranges of the two masses
        lightest, heaviest = lifetime_mass_range(model)
        return (lightest, KINDS["mass"].low), (heaviest, KINDS["mass"].high)
    if isinstance(model.ifmr, str):
        return IFMRS[model.ifmr].knots
    return tuple(zip(model.ifmr["initial_mass"], model.ifmr["final_mass"], strict=True))


def lifetime_mass_range(model: Model) -> tuple[float, float]:
    if isinstance(model.lifetimes, str):
        return LIFETIMES[model.lifetimes].masses
    curves = model.lifetimes.groups("feh").values()
    return max(rows[0, 0] for rows in curves), min(rows[-1, 0] for rows in curves)


def initial_mass_range(model: Model) -> tuple[float, float]:
    knots, (lightest, heaviest) = ifmr_knots(model), lifetime_mass_range(model)
    return max(knots[0][0], lightest), min(knots[-1][0], heaviest)


def to_json(model: Model) -> str:
    """Every field, users' tables included; `from_json` gives the model back.

    Of a function for the dust, only the name is kept.
    """
    return json.dumps(vars(model) | {"dust": recorded_dust(model.dust)}, default=UserTable.columns)


def recorded_fields(text: str) -> dict[str, Any]:
    """Return the fields that a result records. Any that came after it have the paper's values."""
    return PRESETS[PAPER] | json.loads(text)


def from_json(text: str) -> Model:
    return Model(**recorded_fields(text))


def checked_model(model: object) -> Model:
    if model is None:
        return _DEFAULT
    if not isinstance(model, Model):
        raise ValueError(f"model = {model!r} is not a wdjax.Model; try Model(ifmr=...).")
    return model


def has_helium_core(model: Model) -> bool:
    return isinstance(model.cooling, str) and COOLING[model.cooling].core == "He"


def has_oxygen_neon_core(model: Model) -> bool:
    return isinstance(model.cooling, str) and "O/Ne" in COOLING[model.cooling].core


_DEFAULT = Model()
