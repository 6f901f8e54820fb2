"""The stars that a user hands to a part of their model: a list, or a table."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from wdjax._catalog.star_list import Stars, read_stars, warn_of_left_out
from wdjax._inference.single.fit import screen_stars
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.model import Model, has_helium_core
from wdjax._inputs.options import FitOptions
from wdjax._inputs.star import bands_of, checked_star
from wdjax._results.provenance import provenance
from wdjax._schema.flags import UnfitError


def _that_can_be_fitted(stars: Stars, model: Model) -> Stars:
    by_row = dict(zip(stars.rows.tolist(), stars, strict=True))
    corrected = {}
    faults = {}
    for row, star in by_row.items():
        try:
            (corrected[row],) = calibrated([star], model)
        except UnfitError as error:
            faults[row] = error
    faults |= screen_stars(corrected, model, bands_of(stars), is_one_of_many=True)[1]
    if len(faults) == len(stars):
        raise ValueError(f"No row of the table can be fitted. {next(iter(faults.values()))}")
    warn_of_left_out(faults)
    return Stars({row: star for row, star in by_row.items() if row not in faults})


def stars_from(given: Any, model: Model, reading: Mapping[str, Any]) -> Stars:
    """Return a list's stars as they are, or those rows of a table that can be fitted."""
    if has_helium_core(model):
        raise ValueError(f"cooling = {model.cooling} has no IFMR; use wdjax.fit for it.")
    if isinstance(given, str | os.PathLike | Mapping) or hasattr(given, "columns"):
        return _that_can_be_fitted(read_stars(given, model, **reading), model)
    if reading:
        raise TypeError(f"{next(iter(reading))!r} is for reading a table, and these are Stars.")
    listed = list(map(checked_star, given if isinstance(given, Iterable) else [given]))
    if not listed:
        raise ValueError("stars is empty; give at least one Star.")
    rows = given.rows.tolist() if isinstance(given, Stars) else range(len(listed))
    return Stars(dict(zip(rows, listed, strict=True)))


def record_of(stars: Stars, model: Model) -> dict[str, Any]:
    """Return what `citations` reads."""
    return provenance(FitOptions(model, "ppl", 0, bands=bands_of(stars))) | {"kind": "block"}
