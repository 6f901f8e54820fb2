"""Which cooling tracks a spectral type or a composition calls for."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

_HYDROGEN = {"h", "da", "thick", "hydrogen", "h-rich", "hrich", "pure-h", "pureh", "h-atm"}
_HELIUM = {"he", "non-da", "nonda", "non_da", "thin", "helium", "he-rich", "herich", "pure-he"}
_HELIUM |= {"purehe", "he-atm", "c", "c/he", "he/c", "c/o"}
_MIXED = {"mixed", "mix", "h/he", "he/h", "he+h", "h+he"}
_WHITE_DWARF = re.compile(
    r"(?:(?:hot|warm|cool|He|ELM|mag(?:netic)?|WD)[ _-]?)?D([ABCOQZXH])", re.IGNORECASE
)
_HELIUM_RICH = re.compile(
    # DAHe, all in one word, is a magnetic DA with emission.
    r"PG ?1159|He[ _-]?(rich[ _-]?)?DA|DA([ _(-]+He\b|[ _(-]*He[ _-]?rich)",
    re.IGNORECASE,
)
_SIMBADS_CLASS = re.compile(r"^(WD[*?]?|White ?Dwarf)[\W_]+(?=D[ABCOQZX]|PG)", re.IGNORECASE)
_FEATURELESS = re.compile(r"(?:cool[ _-]?)?DC(?![ABOQZ])", re.IGNORECASE)
FEATURELESS_BELOW = 5000.0  # K; hydrogen shows no lines in a cooler star
_BINARY = re.compile(r"\+|\bCV|WDMS|[ _/]MS|\bDD\b|AM ?CVn|^D[AB]M\b|nova|binary", re.IGNORECASE)
_UNCLASSIFIED = re.compile(
    r"D(?![a-z])|.*(WD|white.?dwarf)|CND|cand|TBD|unkn|unclass|unreli|star$|none|n/?a$|nan|\W*$",
    re.IGNORECASE,
)
_ANOTHER_STAR = re.compile(
    # A class of the main sequence, with any prefix for dwarfs and subdwarfs, and no word after it.
    r"(?:[eu]?sd|d)?[OBAFGKMLTY](?:$|[\s_.]?\d|[IVem]+\b|[:?/+(-])|[obafgkmlt]\d|\[W[CON]"
    r"|(?i:(?:He[\W_]?)?sd(?!ss)|(?:hot.?)?subdwarf|(?:not?|non|n)[\W_]?WD|B?HB$|MS$|main.?seq"
    r"|QSO|quasar|AGN|gal(?:axy)?$|BL.?Lac|PNe?$|carbon$|RR.?Lyr|BD$|planet$"
    r"|(?:brown|red|[FGKML]).?dwarf|(?:red.?|sub)?giant)"
)


class Reading(NamedTuple):
    atmosphere: str | None  # None where the text does not say
    flag: str | None = None
    is_dc: bool = False  # then `atmosphere` holds only above FEATURELESS_BELOW
    is_understood: bool = True


@lru_cache(maxsize=4096)
def read_type(text: str) -> Reading:
    text = unicodedata.normalize("NFKC", text).strip()
    text = _SIMBADS_CLASS.sub("", text).lstrip("(")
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
        atmosphere = None if letter in "XH" else "DA" if letter == "A" else "non-DA"
        return Reading(atmosphere, flag, bool(_FEATURELESS.match(text)))
    if _ANOTHER_STAR.match(text) and not flag:
        return Reading(None, "not_white_dwarf")
    return Reading(None, flag, is_understood=bool(flag or _UNCLASSIFIED.match(text)))
