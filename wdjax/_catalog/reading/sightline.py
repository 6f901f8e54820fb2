"""A table's parallaxes and extinctions, which may be listed as distances and reddenings."""

import numpy as np

from wdjax._catalog.reading.measuring import Measurer, lacks_errors, no_errors
from wdjax._catalog.reading.quality import widen_parallax
from wdjax._catalog.reading.remarks import said_of
from wdjax._inputs.dust import distance_of, most_extinction
from wdjax._io import cells
from wdjax._schema.measurements import KINDS

R_V = 3.1


def distance_column(reader: Measurer) -> tuple[str, str] | None:
    """Return the distance's role and column. A parallax comes first, unless it is blank."""
    columns = reader.columns
    if "distance" in columns.named:
        if "parallax" in columns.named:
            raise ValueError("Name a column for parallax or for distance, not for both.")
        return "distance", columns.named["distance"]
    parallax = columns.value("parallax")
    if parallax and len(columns.sample(parallax)):
        return "parallax", parallax
    in_parsecs = [
        n for n in columns.matching(["d", "r"]) if "pc" in cells.stated_unit(reader.table[n])
    ]
    if name := columns.value("distance") or next(iter(in_parsecs), None):
        return "distance", name
    return ("parallax", parallax) if parallax else None


def _from_parallax(reader: Measurer, name: str) -> cells.Numbers:
    """Read it with the table's own correction of its zero point, unless the model has one."""
    columns, has_zero_point = reader.columns, reader.options.model.parallax_zero_point != 0
    if "corrected" in said_of(columns, name):
        if has_zero_point:
            raise ValueError(
                f"Column {name!r} is corrected already; leave out parallax_zero_point."
            )
        return reader.read("parallax", name)
    values, errors = reader.read("parallax", name)
    corrected, bias = reader.correction_of("parallax", name), columns.first("parallax_bias")
    if has_zero_point and (unused := corrected or bias):
        reader.explain([unused], f"parallax_zero_point is given, so {unused} is not used.")
        return cells.Numbers(values, errors)
    if bias:
        reader.explain([bias], f"{bias} is subtracted from {name}, as Gaia DR4 advises.")
        values = values - np.nan_to_num(reader.bare(bias))
    return reader.overlaid("parallax", (values, errors), corrected)


def _from_distance(reader: Measurer, name: str) -> cells.Numbers:
    distance, errors = reader.read("distance", name)
    parallax = 1e3 / np.where(distance > 0, distance, np.nan)
    return cells.Numbers(parallax, errors[:, ::-1] * (parallax**2 / 1e3)[:, None])


def read_parallax(reader: Measurer, needs_error: bool = True) -> np.ndarray | None:
    """Return the one that is given for every row, or else the table's own, if it has any."""
    if (given := reader.for_every_row("parallax")) is not None:
        for name in reader.columns.usual("parallax")[:1]:
            reader.notices.append(f"The parallax given for every row takes the place of {name}.")
        return given
    if (column := distance_column(reader)) is None:
        return None
    read = _from_parallax if column[0] == "parallax" else _from_distance
    rows = reader.completed("parallax", read(reader, column[1]))
    if needs_error and lacks_errors(rows):
        raise no_errors(*column)
    widen_parallax(reader, rows)
    return rows


def _dust_column(reader: Measurer) -> tuple[str, str] | None:
    columns = reader.columns
    if {"extinction", "reddening"} <= columns.named.keys():
        raise ValueError("Name a column for extinction or for reddening, not for both.")
    if name := columns.named.get("extinction"):
        return "reddening" if name in columns.usual("reddening") else "extinction", name
    for role in ["reddening"] if "reddening" in columns.named else ["extinction", "reddening"]:
        if name := columns.value(role):
            return role, name
    return None


def _none_for_dereddened(reader: Measurer, names: list[str]) -> np.ndarray:
    given = reader.for_every_row("extinction")
    is_named = reader.columns.named.keys() & {"extinction", "reddening"}
    if is_named or (given is not None and given[0, 0] > 0):
        raise ValueError(
            f"Column {names[0]!r} is dereddened already; give no extinction, or name the observed "
            "magnitudes with --column BAND=NAME."
        )
    reader.explain(
        reader.columns.usual("extinction", "reddening"),
        f"{', '.join(names)} are dereddened already, so no extinction is applied.",
    )
    return np.tile([0, np.nan, np.nan, 1], (len(reader.table), 1))


def read_extinction(
    reader: Measurer, bands: list[str], parallaxes: np.ndarray
) -> np.ndarray | None:
    """Return the A_V that the columns of these bands hold, if the table or the user tells."""
    names = [reader.chosen[band][0] for band in bands]
    dereddened = [name for name in names if "dereddened" in said_of(reader.columns, name)]
    if dereddened == names:
        return _none_for_dereddened(reader, names)
    if dereddened:
        raise ValueError(
            f"Column {dereddened[0]!r} is dereddened, and others are not; choose bands of one kind "
            "with --column BAND=NAME or --bands."
        )
    if (given := reader.for_every_row("extinction")) is not None:
        return given
    instead = "the model's dust" if reader.options.model.dust else "no extinction"
    if (column := _dust_column(reader)) is None:
        if unused := reader.columns.usual("other_dust")[:4]:
            reader.explain(
                unused,
                f"{instead.capitalize()} is applied, though the table has {', '.join(unused)}; "
                "name A_V with --column extinction=NAME, or E(B-V) with --column reddening=NAME.",
            )
        return None
    role, name = column
    rows = reader.measure(role, name, needs_error=False)
    if role == "reddening":
        rows[:, :3] *= R_V
        reader.notices.append(
            f"A_V is taken as {R_V} times {name}. If that is a map's total reddening, it "
            "overstates a nearby star's."
        )
    elif unused := reader.columns.usual("reddening"):
        reader.explain(unused[:1], f"The extinction is {name}, so {unused[0]} is not used.")
    is_blank = ~((rows[:, 0] >= 0) & (rows[:, 0] <= KINDS["extinction"].high))
    rows[is_blank] = np.nan
    if is_blank.any():
        reader.notices.append(f"{is_blank.sum()} row(s) have no usable {name}, and get {instead}.")
    distances = distance_of(parallaxes[:, 0], np.nan_to_num(parallaxes[:, 1]))
    is_implausible = rows[:, 0] > most_extinction(distances)
    if is_implausible.any() and name not in reader.columns.named.values():
        rows[is_implausible] = np.nan
        reader.notices.append(
            f"{is_implausible.sum()} row(s) are too near for their {name}, which may be a map's "
            f"total, and get {instead}; --column {role}={name} has it used."
        )
    return rows
