"""The options of a model that had no part in a result."""

import json
from collections.abc import Mapping
from typing import Any

from wdjax._inputs.model_options import MODEL_OPTIONS
from wdjax._schema.registry import COOLING

OTHER_ORIGINS = ("merger_fraction", "stalled_fraction", "low_mass_fraction", "unresolved_fraction")
_PRIORS = (*OTHER_ORIGINS, "imf_slope", "sfh", "ifmr_scatter")
_OF_A_FIT = ("force_total_age", "robust_photometry")
_OF_THE_SIGHTLINE = ("dust", "parallax_zero_point", "inflate_parallax")
_OF_NOISE = (
    "cooling_error",
    "cool_error",
    "helium_fraction",
    "magnitude_floor",
    "inflate_parallax",
)


def idle_options(fields: Mapping[str, Any], attrs: Mapping[str, Any]) -> dict[str, str]:
    """Return each such option with the reason, from a model's fields and a result's attributes."""
    kind = attrs.get("kind")
    bands = attrs.get("bands", "G,sdss_u")  # the earliest results do not list them
    columns = json.loads(attrs["columns_used"]) if "columns_used" in attrs else ["logg"]
    for_photometry = [name for name, option in MODEL_OPTIONS.items() if option.needs_photometry]
    if fields.get("kinematics"):
        for_photometry.remove("parallax_zero_point")
    clock_data = set(filter(None, attrs.get("clock_data", "").split(",")))
    if "photometry" in clock_data:
        for_photometry = [name for name in for_photometry if name not in _OF_THE_SIGHTLINE]
    cooling = fields["cooling"]
    has_neon_core = isinstance(cooling, str) and "O/Ne" in COOLING[cooling].core
    has_g = "G" in bands.split(",") or "photometry" in clock_data
    rules = [
        (has_neon_core and "pooled" not in attrs, ["stalled_fraction"], "O/Ne cores do not stall"),
        ("logg" not in columns, ["correct_3d"], "no log g is used"),
        (not fields["correct_cool"], ["cool_error"], "correct_cool is off"),
        (not clock_data - {"rotation_period"}, ["isochrones"], "no companion is measured"),
        ("rotation_period" not in clock_data, ["gyrochronology"], "no rotation period is used"),
        (not has_g, ["inflate_parallax"], "no Gaia DR3 G is used"),
        ("sdss_u" not in bands and "sdss_z" not in bands, ["sdss_offsets"], "no u or z is used"),
        (not {"FUV", "NUV"} & set(bands.split(",")), ["galex_linearity"], "no FUV or NUV is used"),
        (not int(attrs.get("uses_photometry", 1)), for_photometry, "no photometry is used"),
        (attrs.get("method") == "fast", _PRIORS, "the fast method has no priors"),
        (kind in ("prediction", "simulation"), _OF_A_FIT, "nothing is fitted"),
        (kind == "prediction", (*_PRIORS, *_OF_NOISE), "a prediction has no priors or noise"),
        (kind == "population", ["ifmr", "ifmr_scatter"], "this fit learns the IFMR"),
    ]
    return {name: reason for applies, names, reason in rules if applies for name in names}
