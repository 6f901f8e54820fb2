"""A star's measurements, as a result records them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wdjax._inputs.measurement import Measurement
from wdjax._inputs.star import Star
from wdjax._schema.measurements import MEASUREMENTS


def observed_values(star: Star, bands: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {"corr": star.corr}
    for name in MEASUREMENTS:
        if (given := getattr(star, name)) is not None:
            parts = given if isinstance(given, Measurement) else (given, 0.0, 0.0)
            found |= dict(zip((name, f"{name}_err_low", f"{name}_err_high"), parts, strict=True))
    if bands:
        rows = [(star.photometry or {}).get(band, (np.nan,) * 3) for band in bands]
        names = ("magnitude", "magnitude_err_low", "magnitude_err_high")
        found |= dict(zip(names, np.transpose(rows), strict=True))
    return found
