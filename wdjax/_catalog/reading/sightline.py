"""A table's parallaxes and extinctions, which may be listed as distances and reddenings."""

import numpy as np

from wdjax._catalog.reading.measuring import Measurer, lacks_errors, no_errors
from wdjax._catalog.reading.quality import widen_parallax
from wdjax._inputs.dust import distance_of, most_extinction
from wdjax._io import cells

R_V = 3.1
_BOUNDS = {"rmed": ("rlo", "rhi"), "rest": ("rlo", "rhi")}  # as Bailer-Jones et al. name them
_LIKE_EXTINCTION = (
    r"(mean|total)?a(v|g|0|zero|bp|rp)(mean|val|sfd|mag|map|3d|med|median|50)?"
    r"|.*(ebv|ebmv|extinction|reddening).*|ebprp|ext[a-z]?|ebpminrpval"
)


def distance_column(reader: Measurer) -> tuple[str, str] | None:
    """The role and the column that tell the distance. A parallax comes first, unless blank."""
    columns = reader.columns
    if reader.options.parallax is not None:
        return None
    if "distance" in columns.named:
        if "parallax" in columns.named:
            raise ValueError("Name a column for parallax or for distance, not for both.")
        return "distance", columns.named["distance"]
    parallax = columns.value("parallax")
    if parallax and not np.isnan(reader.bare(parallax)).all():
        return "parallax", parallax
    in_parsecs = [
        n for n in columns.matching(["d", "r"]) if "pc" in cells.stated_unit(reader.table[n])
    ]
    if name := columns.value("distance") or next(iter(in_parsecs), None):
        return "distance", name
    return ("parallax", parallax) if parallax else None


def _bounds(reader: Measurer, name: str) -> list[str]:
    """Columns of a distance's 16th and 84th percentiles."""
    columns, plain = reader.columns, cells.plain_name(name)
    if {f"b_{name}", f"B_{name}"} <= set(columns.names):
        return [f"b_{name}", f"B_{name}"]
    sides = [[side + plain[4:]] for side in _BOUNDS.get(plain[:4], ())]
    return [found for side in sides for found in columns.matching(side)[:1]]


def read_parallax(reader: Measurer, role: str, name: str) -> np.ndarray:
    rows = reader.measure(role, name) if role == "parallax" else _from_distance(reader, name)
    widen_parallax(reader, rows)
    return rows


def _from_distance(reader: Measurer, name: str) -> np.ndarray:
    distance, errors = reader.read("distance", name)
    if np.isnan(errors).all() and len(bounds := _bounds(reader, name)) == 2:
        like = cells.stated_unit(reader.table[name])
        ends = [cells.numbers(reader.table[end], "pc", False, like).values for end in bounds]
        errors = np.column_stack([distance - ends[0], ends[1] - distance])
        reader.note("distance_err", *bounds)
    parallax = 1e3 / np.where(distance > 0, distance, np.nan)
    errors = errors[:, ::-1] * (parallax**2 / 1e3)[:, None]
    if lacks_errors(rows := reader.completed("parallax", cells.Numbers(parallax, errors))):
        raise no_errors("distance", name)
    return rows


def _dust_column(reader: Measurer) -> tuple[str, str] | None:
    columns = reader.columns
    if {"extinction", "reddening"} <= columns.named.keys():
        raise ValueError("Name a column for extinction or for reddening, not for both.")
    if columns.matching(["bv"]):  # then e_B-V is that colour's error
        columns.set_aside([n for n in columns.matching(["ebv"]) if n[0] == "e" and n != "ebv"])
    if name := columns.named.get("extinction"):
        return "reddening" if name in columns.usual("reddening") else "extinction", name
    for role in ["reddening"] if "reddening" in columns.named else ["extinction", "reddening"]:
        if name := columns.value(role):
            return role, name
    return None


def _without_column(reader: Measurer) -> str:
    return ("The model's dust" if reader.options.model.dust else "No extinction") + " is applied"


def read_extinction(reader: Measurer, parallaxes: np.ndarray) -> np.ndarray | None:
    if (given := reader.for_every_row("extinction")) is not None:
        return given
    if (column := _dust_column(reader)) is None:
        # VizieR's E(BP/RP) is Gaia's flux excess, and E(BP-RP) a reddening.
        if unused := [name for name in reader.columns.like(_LIKE_EXTINCTION) if "/" not in name]:
            reader.explain(
                unused[:4],
                f"{_without_column(reader)}, though the table has {', '.join(unused[:4])}; name "
                "A_V with --column extinction=NAME, or E(B-V) with --column reddening=NAME.",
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
    instead = "the model's dust" if reader.options.model.dust else "no extinction"
    if blanks := np.isnan(rows[:, 0]).sum():
        reader.notices.append(f"{blanks} row(s) have no {name}, and get {instead}.")
    distances = distance_of(parallaxes[:, 0], parallaxes[:, 1])
    is_implausible = rows[:, 0] > most_extinction(distances)
    if is_implausible.any() and name not in reader.columns.named.values():
        rows[is_implausible] = np.nan
        reader.notices.append(
            f"{is_implausible.sum()} row(s) are too near for their {name}, which may be a map's "
            f"total, and get {instead}; --column {role}={name} has it used."
        )
    return rows
