"""A table's columns of Teff and log g, of which there may be a pair for each atmosphere."""

import re

from wdjax._catalog.reading.columns import Columns, only_one
from wdjax._catalog.reading.errors import error_columns, remarked_alike
from wdjax._catalog.reading.matching import plain_spellings
from wdjax._catalog.reading.measuring import typical
from wdjax._catalog.reading.remarks import says_3d
from wdjax._io.cells import plain_name

Pair = dict[str, str]  # columns by role
Solutions = dict[str | None, Pair]  # for each atmosphere, or under None for any
_Variants = dict[str, dict[str, list[str]]]  # columns by role, and by what follows the quantity

_LOG_TEFF = re.compile(r"(log|log10|lg)(teff|te|t|temperature)k?")
_TAILS = {"DA": ("h", "da"), "non-DA": ("he", "db")}
_SYMBOLS = {"teff": "t", "logg": "g"}
_MIXED = ("mixed", "mix", "hhe", "heh")
_DIMENSIONS = re.compile(r"(corr(ected)?)?[13]d(corr(ected)?)?")


def _split(name: str) -> tuple[str, str]:
    """Return a name's quantity and what follows it, as ("teff", "h") for teff_H."""
    plain = plain_name(name)
    words = (*plain_spellings("teff"), *plain_spellings("logg"))
    stem = next((word for word in words if plain.startswith(word)), plain)
    return stem, plain[len(stem) :]


def in_3d(columns: Columns, role: str, name: str) -> str | None:
    """Return the column that holds the same as this one, but for 3D models."""
    if says_3d(columns.table[name]) or role in columns.named or role not in _SYMBOLS:
        return None
    tail = _DIMENSIONS.sub("", _split(name)[1])
    alike = re.compile(f"({'|'.join((*plain_spellings(role), _SYMBOLS[role]))}){tail}(c|corr?)?")
    for other, plain in columns.plain.items():
        if alike.fullmatch(_DIMENSIONS.sub("", plain)) and says_3d(columns.table[other]):
            ratio = typical(columns.sample(other)) / typical(columns.sample(name))
            if 0.5 < ratio < 2:  # or else it is the correction itself
                return other
    return None


def _variants(columns: Columns) -> _Variants:
    found: _Variants = {"teff": {}, "logg": {}}
    of_other_stars = columns.usual("main_sequence_fit")
    for role, by_tail in found.items():
        own = [name for name in columns.plain if _split(name)[0] in plain_spellings(role)]
        passed = {e for n in own for side in error_columns(columns, role, n).values() for e in side}
        passed |= {in_3d(columns, role, name) or "" for name in own}
        for name in (name for name in own if name not in {*passed, *of_other_stars}):
            stem, tail = _split(name)
            if (not tail or stem == role) and not re.search(r"(logg|teff)(corr|cov)", tail):
                by_tail.setdefault(_DIMENSIONS.sub("", tail), []).append(name)
    return found


def _pair(columns: Columns, variants: _Variants, tail: str) -> Pair:
    pair: Pair = {}
    for role, found in variants.items():
        candidates = found.get(tail) or found.get("") or [n for ns in found.values() for n in ns]
        if "teff" in pair:
            candidates = remarked_alike(pair["teff"], candidates)
        if name := columns.named.get(role) or only_one(role, candidates):
            pair[role], tail = name, _split(name)[1]
    return pair


def solutions_in(columns: Columns) -> Solutions:
    variants = _variants(columns)
    if not variants["teff"]:
        logarithms = [name for name, plain in columns.plain.items() if _LOG_TEFF.fullmatch(plain)]
        bare = columns.matching(["t"]) or columns.matching(["t1d"]) or columns.matching(["t3d"])
        variants["teff"] = {"": logarithms or bare * bool(variants["logg"])}
    teffs = variants["teff"]
    tails = {kind: tail for kind, own in _TAILS.items() for tail in own if tail in teffs}
    named = [columns.named[role] for role in variants if role in columns.named]
    if named or not tails:
        return {None: _pair(columns, variants, _split(named[0])[1] if named else "")}
    if "" in teffs and "DA" in tails:
        only_one("teff", [name for tail in ("", *tails.values()) for name in teffs[tail]])
    if "" in teffs:  # beside helium's solution, the plain one is hydrogen's
        tails = {"DA": ""} | tails
    return {kind: _pair(columns, variants, tail) for kind, tail in tails.items()}


def mixed_solution(columns: Columns) -> Pair:
    """Return the columns of a helium atmosphere with a trace of hydrogen, if there are any."""
    variants = _variants(columns)
    tails = [tail for tail in _MIXED if all(tail in found for found in variants.values())]
    return {role: found[tails[0]][0] for role, found in variants.items()} if tails else {}


def beside(columns: Columns, teff: str, role: str) -> list[str]:
    """Return the columns of this role that go with this column of Teff."""
    words = plain_spellings(role)
    return columns.matching([word + _split(teff)[1] for word in words]) or columns.matching(words)
