"""What a column's name or description says was done to its values."""

import re
from typing import Any

from wdjax._catalog.reading.columns import Columns
from wdjax._catalog.reading.matching import matches_of, meanings
from wdjax._io import cells, units

_IN_A_NAME = re.compile(r"corr|(?:^|_)cor(?:$|_)|(?:teff|logg|mass)_?cor", re.IGNORECASE)
_IN_A_DESCRIPTION = re.compile(r"\bcorrect(?:ed|ion)", re.IGNORECASE)
_DENIAL = re.compile(
    r"uncor|no[nt]?[\W_]?(been )?(cor|de-?red|extinction|redd)|without|before|prior to",
    re.IGNORECASE,
)
_FOR_COOL_STARS = re.compile(r"low.mass|opacit|O.?Brien|cool\b|6,?000", re.IGNORECASE)
_FOR_DUST = re.compile(r"redden|extinct|dust", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")


def _description(column: Any) -> str:
    return getattr(column, "description", None) or ""


def said_of(columns: Columns, name: str) -> set[str]:
    """Return what is said of it: surveys, "dereddened", "absolute", "corrected", "AB" or "Vega"."""
    column = columns.table[name]
    in_name = [affix for match in matches_of(name) for affix in match.affixes]
    in_name += [word for word in _WORD.findall(name) if word != "0" or name.endswith("0")]
    if name.replace("0", "1") in set(columns.names) - {name}:  # then the zero marks a member
        in_name = [word for word in in_name if word != "0"]
    text = f"{cells.bracketed(name)} {_description(column)}".replace("e-redd", "eredd")
    described = meanings(word for word in re.findall(r"[\w-]+", text) if len(word) > 1)
    if _FOR_DUST.search(text) and re.search(r"correct|free", text, re.IGNORECASE):
        described.add("dereddened")
    if _DENIAL.search(text):
        described -= {"dereddened", "corrected"}
    if "calibrat" in text.lower():  # an absolute calibration
        described.discard("absolute")
    return meanings(in_name) | described


def is_absolute(columns: Columns, name: str) -> bool:
    by_row = {match.spelling.unit for match in matches_of(name)}
    is_viziers = re.fullmatch("[A-Z]+MAG", name) and "Plx" in columns.names  # beside its Gmag
    return bool(is_viziers) or "absolute" in said_of(columns, name) | by_row


def stated_system(columns: Columns, name: str) -> str | None:
    """Return the system of magnitudes that its unit, or else its name or description, states."""
    systems = said_of(columns, name) & {"AB", "Vega"}
    by_unit = units.stated_system(cells.stated_unit(columns.table[name]))
    return by_unit or (systems.pop() if len(systems) == 1 else None)


def says_3d(column: Any) -> bool:
    """Return whether it is said to be from, or corrected to, 3D models."""
    in_name = re.search(r"(?<!\d)3-?d(?![a-z])|3dcor", column.name, re.IGNORECASE)
    description = _description(column)
    is_denied = "1D" in description or _DENIAL.search(description)
    return bool(in_name or (re.search(r"\b3-?D\b", description) and not is_denied))


def says_corrected(column: Any) -> bool:
    """Return whether it is said to be corrected, other than for 3D effects or for dust."""
    description = _description(column)
    both = f"{column.name} {description}"
    if _DENIAL.search(both):
        return False
    if not (_IN_A_NAME.search(column.name) or _IN_A_DESCRIPTION.search(description)):
        return False
    is_for_another_cause = says_3d(column) or _FOR_DUST.search(both)
    return bool(_FOR_COOL_STARS.search(both) or not is_for_another_cause)
