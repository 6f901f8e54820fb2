"""Which cooling tracks a spectral type or a composition calls for."""

import re
from functools import lru_cache
from typing import NamedTuple

_HYDROGEN = {"h", "da", "thick", "hydrogen", "h-rich", "hrich", "pure-h", "pureh", "h-atm"}
_HELIUM = {"he", "non-da", "nonda", "non_da", "thin", "helium", "he-rich", "herich", "pure-he"}
_HELIUM |= {"purehe", "he-atm", "c", "c/he", "he/c", "c/o"}
_MIXED = {"mixed", "mix", "h/he", "he/h", "he+h", "h+he"}
_WHITE_DWARF = re.compile(r"(?:(?:hot|warm|cool|He)[ _-]?)?D([ABCOQZXH])", re.IGNORECASE)
_HELIUM_RICH = re.compile(r"PG ?1159|He[ _-]?(rich[ _-]?)?DA|DA[ _-]?He(-?rich)?$", re.IGNORECASE)
_BINARY = re.compile(r"\+|\bCV|WDMS|[ _/]MS|\bDD\b|AM ?CVn|^D[AB]M\b|nova|binary", re.IGNORECASE)
_UNCLASSIFIED = re.compile(r"WD|D$|unkn|unclass|unreli|none|n/?a$|nan|\W*$", re.IGNORECASE)


class Reading(NamedTuple):
    atmosphere: str | None  # None where the text does not say
    flag: str | None = None


@lru_cache(maxsize=4096)
def read_type(text: str) -> Reading:
    text = text.strip().lstrip("(")
    word = text.lower().replace(" ", "-").rstrip(":?")
    if word in _HYDROGEN:
        return Reading("DA")
    if word in _HELIUM | _MIXED:
        return Reading("non-DA")
    flag = "unresolved_binary" if _BINARY.search(text) else None
    if _HELIUM_RICH.match(text):
        return Reading("non-DA", flag)
    if match := _WHITE_DWARF.match(text):
        letter = match[1].upper()
        return Reading(None if letter in "XH" else "DA" if letter == "A" else "non-DA", flag)
    if flag or _UNCLASSIFIED.match(text):
        return Reading(None, flag)
    return Reading(None, "not_white_dwarf")
