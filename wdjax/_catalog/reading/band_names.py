"""The names under which tables list magnitudes, and the survey that a bare letter belongs to."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np

from wdjax._catalog.reading.measuring import Measurer, typical
from wdjax._catalog.reading.telescopes import has_general_name
from wdjax._io import cells
from wdjax._schema.bands import BANDS, SURVEY_OF

_SLOAN_LETTERS = "ugrizy"
_MAGNITUDES = (5.0, 30.0)  # between which a column's median must lie, where its name is in doubt
_SURVEY_WORDS = {
    "SDSS": ("sdss",),
    "Pan-STARRS": ("ps1", "ps", "p1", "panstarrs", "panstarrs1"),
    "2MASS": ("2mass", "tmass", "twomass"),
    "WISE": ("wise", "allwise"),
    "GALEX": ("galex",),
    "LSST": ("lsst", "rubin"),
    "DECam": ("decam", "des", "delve", "decals"),
    "Euclid": ("euclid",),
    "Roman": ("roman", "wfi"),
    "JWST NIRCam": ("jwst", "nircam"),
    "JWST MIRI": ("jwst", "miri"),
    "HST WFC3/UVIS": ("wfc3", "wfc3uvis", "uvis", "w3"),
    "HST WFC3/IR": ("wfc3", "wfc3ir", "w3"),
    "HST ACS": ("acs", "acswfc"),
    "VISTA": ("vista", "vhs", "vvv", "viking"),
    "UKIRT": ("ukirt", "ukidss", "uhs"),
    "Spitzer IRAC": ("irac", "iracch", "spitzer"),
}
_WITH_SURVEY = ("{s}{b}", "{b}{s}", "{b}mag{s}", "{s}{b}mag", "{b}{s}mag", "mag{b}{s}", "{s}mag{b}")
_NATIVE = {
    "SDSS": ("psfmag{b}",),
    "Pan-STARRS": ("{b}meanpsfmag", "{b}psfmag"),
    "2MASS": ("{b}m", "{b}m2mass", "tmass{b}m"),
    "WISE": ("{b}", "{b}mag", "mag{b}", "{b}mpro"),
    "GALEX": ("{b}", "{b}mag", "mag{b}"),
    "DECam": ("wavgmagpsf{b}",),
    "Euclid": ("{b}emag", "mag{b}e"),
    "HST ACS": ("a{b}",),  # the Hubble Source Catalog's, as is w3 above
    "Spitzer IRAC": ("ch{b}mag", "i{b}mag"),
}
_ALIASES = {
    "euclid_vis": ("vismag", "magvis", "iemag", "magie"),
    **{
        f"irac_{channel}": (f"mag{microns}", f"{microns}mag")
        for channel, microns in enumerate(("36", "45", "58", "80"), 1)
    },
}
_SURVEY_NAMES = {
    "sdss": re.compile(r"sdss|sloan", re.IGNORECASE),
    "ps1": re.compile(r"\bps1?\b|pan.?starrs", re.IGNORECASE),
    "lsst": re.compile(r"\b(lsst|rubin)\b", re.IGNORECASE),
    "decam": re.compile(r"\b(DES|(?i:decam|decals|delve))\b"),
    "vista": re.compile(r"\b(vista|vhs|vvv|viking)\b", re.IGNORECASE),
    "ukirt": re.compile(r"\b(ukirt|ukidss|uhs)\b", re.IGNORECASE),
    "wfc3": re.compile(r"\bwfc3\b", re.IGNORECASE),
    "acs": re.compile(r"\bacs\b", re.IGNORECASE),
}
_OPTICAL = ("sdss", "ps1", "lsst", "decam")
_INFRARED = ("vista", "ukirt")
_OTHER_SURVEYS = re.compile(r"\b(SkyMapper|SMSS|HSC|KiDS|VPHAS|IPHAS|ATLAS|ZTF)\b", re.IGNORECASE)
# Columns that only one survey's tables have, and the ranges of their object numbers.
_WITNESSES = {
    "sdss": r"sdss.*|specobjid|plate|fiber(id)?|camcol",
    "ps1": r"fobjid|objinfoflag|[grizy]kmag|[grizy]flags|(ps1|panstarrs1?).*",
}
_OBJECT_NUMBERS = {"sdss": (1.2376e18, 1.2377e18), "ps1": (5e16, 2.2e17)}


class Survey(NamedTuple):
    prefix: str  # of the bands' names
    notice: str = ""


@cache
def spellings(band: str) -> tuple[str, ...]:
    """Return the plain names that tell this band in any letter case."""
    survey = SURVEY_OF[band]
    if survey.startswith("Gaia"):
        letter, _, release = band.lower().partition("_")
        stems = [f"phot{letter}meanmag", f"gaia{letter}", f"gaia{letter}mag"]
        short = [letter, f"{letter}mag"]
        if letter != "g":
            stems += [*short, f"g{letter}", f"g{letter}mag", f"mag{letter}"]
        endings = ["dr2"] if release else ["dr3", "edr3"]
        dated = [stem + ending for stem in stems + short for ending in endings]
        return tuple(dated if release else dated + stems)
    letter = band.lower().rpartition("_")[2]
    letters = ["ks", "k"] if letter == "ks" else [letter]
    words = _SURVEY_WORDS.get(survey, ())
    forms = [form.replace("{s}", word) for word in words for form in _WITH_SURVEY]
    forms += _NATIVE.get(survey, ())
    return (*(form.format(b=b) for form in forms for b in letters), *_ALIASES.get(band, ()))


@cache
def bands_by_spelling() -> dict[str, str]:
    return {spelling: band for band in BANDS for spelling in spellings(band)}


def letter_of(name: str) -> str:
    """Return J for J, Jmag, J_mag or mag_J, in the case that it has there; else nothing."""
    squeezed = re.sub(r"[\s_.]", "", cells.without_unit(name))
    found = re.fullmatch(r"(?:mag(?=.s?$))?(ks|[a-z])(?:mag)?", squeezed, re.IGNORECASE)
    return found[1][0] if found else ""


def looks_like_band(name: str) -> bool:
    """Return whether the name alone marks a magnitude. A bare R or K may well be none."""
    letter = letter_of(name)
    is_worded = len(cells.plain_name(name)) > 2 and letter.lower() in "ubvrijhkgzy"
    is_spelled = cells.plain_name(name) in bands_by_spelling() or has_general_name(name)
    return is_spelled or letter == "G" or bool(letter and is_worded)


def needs_a_survey(name: str) -> bool:
    """Return whether columns of this name come from more than one survey."""
    return bool(letter_of(name)) or has_general_name(name)


def _holds_magnitudes(reader: Measurer, name: str) -> bool:
    return _MAGNITUDES[0] < typical(reader.bare(name)) < _MAGNITUDES[1]


def lettered_columns(reader: Measurer) -> dict[str, str]:
    """Return the column of each letter. Case tells Gaia's G and Johnson's R from SDSS's g and r."""
    letters = {name: letter_of(name) for name in reader.columns.like(r".+") if letter_of(name)}
    in_capitals = {letter for name, letter in letters.items() if "MAG" in name}
    is_sloan = bool(in_capitals & set("ZY")) or _asked_among(reader, _OPTICAL) is not None
    has_gaia = bool(reader.columns.like(r"g?[br]p(mag)?|bprp"))
    bare = {letter for name, letter in letters.items() if cells.without_unit(name) == letter}
    bare &= set(_SLOAN_LETTERS)
    found: dict[str, str] = {}
    for name, letter in letters.items():
        name_is_bare = letter in bare and "mag" not in name.lower()
        if "mag" in name.lower() and letter in "jhk":
            letter = letter.upper()
        elif "MAG" in name and letter in "UGRIZY" and not in_capitals & set("BV"):
            if not is_sloan or (letter == "G" and has_gaia):
                continue
            letter = letter.lower()
        elif name_is_bare and not (len(bare) > 2 and _holds_magnitudes(reader, name)):
            continue  # alone, r may be a radius and z a redshift
        if not _OTHER_SURVEYS.search(_said_of(reader, name)):
            found.setdefault(letter, name)
    return found


def montreal_sdss(reader: Measurer) -> dict[str, str]:
    """Return SDSS's bands as the Montreal database names them. Elsewhere sg is G's error."""
    names = {f"sdss_{letter}": reader.columns.matching([f"s{letter}"]) for letter in "ugriz"}
    return {b: own[0] for b, own in names.items() if own and _holds_magnitudes(reader, own[0])}


def _said_of(reader: Measurer, name: str) -> str:
    return f"{cells.bracketed(name)} {getattr(reader.table[name], 'description', None) or ''}"


def checked_survey(given: object) -> str:
    for prefix, pattern in _SURVEY_NAMES.items():
        if pattern.match(str(given).upper()):
            return prefix
    choices = "SDSS, PS1, LSST, DECam, VISTA, UKIRT, WFC3, ACS"
    raise ValueError(f"Unknown survey {given!r}; choose from {choices}.")


def asked_survey(reader: Measurer) -> str | None:
    """Return the prefix of the bands of the survey that the user named."""
    return None if reader.options.survey is None else checked_survey(reader.options.survey)


def _asked_among(reader: Measurer, prefixes: tuple[str, ...]) -> str | None:
    return asked if (asked := asked_survey(reader)) in prefixes else None


def _stated_survey(reader: Measurer, name: str, prefixes: tuple[str, ...]) -> str | None:
    """Return the one of these surveys that the user names, or else the column's description."""
    named = [prefix for prefix in prefixes if _SURVEY_NAMES[prefix].search(_said_of(reader, name))]
    return _asked_among(reader, prefixes) or (named[0] if len(named) == 1 else None)


def infrared_like(reader: Measurer, lettered: dict[str, str]) -> dict[str, str]:
    """Return the columns such as Jmag that are said to be VISTA's or UKIRT's, and not 2MASS's."""
    columns = {}
    for letter in lettered.keys() & set("ZYJHK"):
        if prefix := _stated_survey(reader, lettered[letter], _INFRARED):
            band = f"{prefix}_{letter.lower()}".replace("vista_k", "vista_ks")
            columns[band] = lettered[letter]
    return {band: name for band, name in columns.items() if band in BANDS}


def _signs(reader: Measurer, lettered: dict[str, str]) -> dict[str, str]:
    """Return a column that speaks for each survey."""
    columns = reader.columns
    signs = {prefix: name for prefix, own in _WITNESSES.items() for name in columns.like(own)}
    for name in columns.matching(["objid"]):
        numbers = np.array([float(t) for t in cells.texts(reader.table[name][:99]) if t.isdigit()])
        for prefix, (low, high) in _OBJECT_NUMBERS.items():
            if low < typical(numbers) < high:
                signs[prefix] = name
    for prefix, letter in (("sdss", "u"), ("ps1", "y")):
        if letter in lettered:
            signs[prefix] = lettered[letter]
        if columns.matching(spellings(f"{prefix}_r")):  # that survey's bands have their own names
            signs.pop(prefix, None)
    return signs


def survey_of(reader: Measurer, lettered: dict[str, str], letter: str) -> Survey:
    """Return the survey of the column with this lower-case letter, by the firmest sign there is."""
    if stated := _stated_survey(reader, lettered[letter], _OPTICAL):
        return Survey(stated)
    signs = _signs(reader, lettered)
    listed = ", ".join(name for own, name in lettered.items() if own in _SLOAN_LETTERS)
    if list(signs) == ["ps1"]:
        return Survey("ps1", f"Column {signs['ps1']!r} shows that {listed} are Pan-STARRS's.")
    if list(signs) == ["sdss"] and "v" not in lettered:  # SkyMapper has a u too, and a v
        return Survey("sdss")
    is_panstarrs = "y" in lettered and "u" not in lettered
    prefix, name = ("ps1", "Pan-STARRS") if is_panstarrs else ("sdss", "SDSS")
    return Survey(
        prefix,
        f"The table does not say which survey {listed} are from, so {name} is assumed; "
        "--survey SDSS or --survey PS1 (survey=) decides; it also takes LSST and DECam.",
    )


def sloan_like(reader: Measurer, lettered: dict[str, str]) -> dict[str, tuple[str, Survey]]:
    """Return the column and the survey of each band that is named by a lower-case letter."""
    found = {}
    for letter in (letter for letter in lettered if letter in _SLOAN_LETTERS):
        survey = survey_of(reader, lettered, letter)
        if (band := f"{survey.prefix}_{letter}") in BANDS:
            found[band] = lettered[letter], survey
    return found
