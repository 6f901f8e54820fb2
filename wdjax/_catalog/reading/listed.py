"""A list of `Star`s as a table."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from wdjax._inputs.model import Model, untyped_atmosphere
from wdjax._inputs.star import Star, bands_of, checked_star
from wdjax._schema.measurements import KINDS, MEASUREMENTS

# The fields of a `Star` that are no single measurement, with their columns and their shape.
OTHER_FIELDS = {
    "position": (("ra", "dec"), (2,)),
    "proper_motion": (("pmra", "pmra_err", "pmdec", "pmdec_err"), (2, 2)),
    "prior_da": (("prior_da",), ()),
    "cool_corrected": (("cool_corrected",), ()),
}


def _is_set(star: Star, field: str) -> bool:
    return getattr(star, field) is not getattr(Star, field)


def _numbers(star: Star, field: str) -> list:
    if field == "proper_motion":
        parts = [own if isinstance(own, tuple) else (own, 0, 0) for own in star.proper_motion]
        return [(value, (below + above) / 2) for value, below, above in parts]
    return getattr(star, field)


def other_fields(table: Table) -> dict[str, np.ndarray]:
    """Return those fields from a table that `table_of` made."""
    return {
        field: np.column_stack([table[name].filled(np.nan) for name in names]).reshape(-1, *shape)
        for field, (names, shape) in OTHER_FIELDS.items()
        if names[0] in table.colnames
    }


def listed_stars(given: Any) -> list[Star] | None:
    """None for what is not a collection of Stars."""
    is_objects = getattr(given, "dtype", None) == np.dtype(object)
    if isinstance(given, Star):
        return [given]
    if not (isinstance(given, list | tuple | Iterator) or is_objects):
        return None
    items: Iterable = list(given)
    return list(map(checked_star, items)) if any(isinstance(s, Star) for s in items) else None


def table_of(stars: list[Star], model: Model) -> Table:
    table = Table({"name": [star.name or "" for star in stars]})
    table["atmosphere"] = [star.atmosphere or untyped_atmosphere(model) for star in stars]
    for role in (*MEASUREMENTS, *bands_of(stars)):
        given = [
            getattr(s, role, None) if role in KINDS else (s.photometry or {}).get(role)
            for s in stars
        ]
        if any(own is not None for own in given):
            rows = [own if isinstance(own, tuple) else (own, None, None) for own in given]
            unit = KINDS.get(role, KINDS["magnitude"]).unit.partition("(")[0]
            for side, values in zip(
                ("", "_err_low", "_err_high"), np.array(rows, float).T, strict=True
            ):
                table[role + side] = MaskedColumn(values, mask=np.isnan(values), unit=unit)
    for field, (names, shape) in OTHER_FIELDS.items():
        if any(_is_set(star, field) for star in stars):
            blank = np.full(shape, np.nan)
            numbers = [_numbers(star, field) if _is_set(star, field) else blank for star in stars]
            for name, values in zip(names, np.reshape(numbers, (len(stars), -1)).T, strict=True):
                table[name] = MaskedColumn(values, mask=np.isnan(values))
    if any(star.corr for star in stars):
        table["corr"] = [star.corr for star in stars]
    return table
