"""What can be measured of a star. Options, table roles and `observed_data` follow from this."""

import math
from typing import NamedTuple


class Kind(NamedTuple):
    unit: str
    low: float
    high: float
    largest_error: float = math.inf  # no measurement has one so large
    meaning: str = ""
    gives_mass: bool = False  # with a Teff
    is_only_if_named: bool = False  # in a table, where it may well come from the same fit
    may_be_exact: bool = False


MEASUREMENTS = {
    "teff": Kind("K", 1e3, 4e5, meaning="effective temperature"),
    "logg": Kind("dex(cm/s2)", 4.0, 10.0, 3.0, "surface gravity", gives_mass=True),
    "mass": Kind("solMass", 0.1, 1.45, 1.0, "an independent mass", True, is_only_if_named=True),
    "v_grav": Kind("km/s", -100, 500, 300, "gravitational redshift", True, is_only_if_named=True),
    "total_age": Kind("Gyr", 1e-3, 30.0, meaning="a known total age", is_only_if_named=True),
    "feh": Kind("dex", -5.0, 1.0, meaning="[Fe/H]", is_only_if_named=True, may_be_exact=True),
    "parallax": Kind("mas", -1e3, 1e3, meaning="parallax"),
    "extinction": Kind("mag", 0.0, 20.0, meaning="A_V", may_be_exact=True),
}
OF_COMPANIONS = {
    "teff": MEASUREMENTS["teff"],
    "logg": MEASUREMENTS["logg"]._replace(low=-1.0),
    "luminosity": Kind("solLum", 1e-7, 1e7, meaning="luminosity"),
    "rotation_period": Kind("d", 1e-3, 1e3, meaning="rotation period"),
}
KINDS = OF_COMPANIONS | MEASUREMENTS | {"magnitude": Kind("mag", -5.0, 40.0, 5.0)}
MASS_INDICATORS = tuple(name for name, kind in MEASUREMENTS.items() if kind.gives_mass)
SUPPLIED_ERRORS = ("teff", *MASS_INDICATORS, "parallax", "magnitude")  # for tables that lack them
