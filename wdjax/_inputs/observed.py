"""A star's measurements, as a result records them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wdjax._inputs.measurement import Measurement
from wdjax._inputs.star import Star
from wdjax._schema.measurements import MEASUREMENTS


def observed_values(star: Star, bands: Sequence[str]) -> dict[str, Any]:
    """Return each number by name, with the magnitudes as arrays over these bands."""
    values: dict[str, Any] = {"corr": star.corr}
    measured = {name: getattr(star, name) for name in MEASUREMENTS}
    measured |= dict(zip(("pmra", "pmdec"), star.proper_motion or (), strict=False))
    for name, given in measured.items():
        if given is not None:
            parts = given if isinstance(given, Measurement) else (given, 0.0, 0.0)
            values |= dict(zip((name, f"{name}_err_low", f"{name}_err_high"), parts, strict=True))
    values |= dict(zip(("ra", "dec"), star.position or (), strict=False))
    if star.prior_da is not None:
        values["prior_da"] = star.prior_da
    if star.cool_corrected:
        values["cool_corrected"] = 1.0
    if bands:
        rows = [(star.photometry or {}).get(band, (np.nan,) * 3) for band in bands]
        names = ("magnitude", "magnitude_err_low", "magnitude_err_high")
        values |= dict(zip(names, np.transpose(rows), strict=True))
    return values
