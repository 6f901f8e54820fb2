"""Which columns hold a value's errors: those whose names are its own, with a word for an error."""

import re
from functools import lru_cache
from typing import NamedTuple

from wdjax._catalog.reading.columns import SIDES, Columns, only_one
from wdjax._catalog.reading.matching import matches_of, plain_spellings, without_each
from wdjax._io.cells import bracketed, squeezed, without_unit

_WORDS = ("err", "error", "errors", "sig", "sigma", "unc", "uncertainty", "std", "sd")
_OTHER_WORDS = ("^e", "^d", "^s", "delta", "e(?=mag)", "sigcom", "(?<![a-z]h)e$")  # not teff_He
# These make a side by themselves. A column such as teff_lower may hold a bound and not an error.
_SIDES = dict.fromkeys(("minus", "low", "lo", "lower", "down", "16"), "low")
_SIDES |= dict.fromkeys(("plus", "high", "hi", "upper", "up", "84"), "high")
# These need a word for an error beside them. NASA's archives list the upper error first.
_SHORT_SIDES = dict.fromkeys("lm2", "low") | dict.fromkeys("up1", "high")


class _Sense(NamedTuple):
    """One way to read a name as that of an error."""

    of: str  # the value's name, without punctuation
    side: str = ""
    unsided: str = ""  # that name, if the side is only a part of it


@lru_cache(maxsize=8192)
def _senses(name: str) -> list[_Sense]:
    spelt_out = re.sub(r"(?<=[_.])e(?=_)", "err", name)  # after a cross-match's prefix
    rests = [rest for rest, _ in without_each(squeezed(spelt_out), _WORDS + _OTHER_WORDS)]
    found = [_Sense(rest) for rest in rests]
    found += [_Sense(of, _SIDES[word]) for of, word in without_each(squeezed(name), _SIDES)]
    sides = _SIDES | _SHORT_SIDES
    for rest in rests:
        found += [_Sense(of, sides[word], rest) for of, word in without_each(rest, sides)]
    return found


def may_be_bound(name: str) -> bool:
    return not re.search(r"err|sig|unc|plus|minus|^e_", name, re.IGNORECASE)


def _is_a_value(columns: Columns, name: str) -> bool:
    """Return whether it is a quantity of its own, as E(B-V) and MWDD's sg are."""
    return any(
        columns.could_hold(name, match.role) if match.is_band else "_err" not in match.role
        for match in matches_of(name)
    )


def _synonyms(columns: Columns, role: str, name: str) -> list[str]:
    """Return the other names that its error may be called after, unless they are columns too."""
    own = squeezed(name)
    words = plain_spellings(role)
    found = [re.sub("(?i)mag", "", own), f"{own}mag"]
    if role in ("teff", "logg", "mass", "parallax", "distance", "extinction"):
        stem = max((word for word in words if word in own.lower()), key=len, default=own.lower())
        others = [word for word in words if len(word) > 1] + ["t", "logteff"] * (role == "teff")
        found = [own.lower().replace(stem, other, 1) for other in others]
        found += [re.sub("^(log10|log|lg)", "", own.lower())] * (role == "teff")
        found += [re.sub("[13]d", "", own.lower())]
    return [other for other in found if not columns.matching([other.lower()])]


def error_columns(columns: Columns, role: str, name: str) -> dict[str, list[str]]:
    """Return the columns that could be its errors, by their side. That of both is blank."""
    own = squeezed(name)
    has_rival = len(set(map(squeezed, columns.matching([own.lower()])))) > 1  # as Gmag in gmag
    for names in ([own], _synonyms(columns, role, name)):
        lower = {other.lower() for other in names}
        fitting = [
            (other, sense)
            for other in columns.plain
            for sense in _senses(other)
            if sense.of.lower() in lower and other != name
            if not (columns.matching([sense.unsided.lower()]) or _is_a_value(columns, other))
        ]
        in_this_case = [pair for pair in fitting if pair[1].of in names]
        in_any_case = [pair for pair in fitting if len(pair[0]) > 2 and not has_rival]
        found: dict[str, list[str]] = {}
        for other, side in dict.fromkeys(
            (n, sense.side) for n, sense in in_this_case or in_any_case
        ):
            found.setdefault(side, []).append(other)
        if "" in found or found.keys() == {"low", "high"}:
            return found
    return {}


def remarked_alike(name: str, candidates: list[str]) -> list[str]:
    """Of several, return those with the same remark as the name, as e_Teff (spec)."""
    return [other for other in candidates if bracketed(other) == bracketed(name)] or candidates


def errors_of(columns: Columns, role: str, name: str) -> tuple[str, str] | None:
    """Return the columns of the errors, or of the bounds, below and above."""
    both, low, high = (columns.named.get(role + side) for side in SIDES)
    if both or low or high:
        if not ((low or both) and (high or both)):
            raise ValueError(f"Name both {role}_err_low and {role}_err_high, or {role}_err.")
        return str(low or both), str(high or both)
    bare = {without_unit(other): other for other in remarked_alike(name, columns.names)}
    for below, above in ("eE", "bB"):  # VizieR's, in which the letter case tells the side
        if low := bare.get(f"{below}_{without_unit(name)}"):
            high = bare.get(f"{above}_{without_unit(name)}", low * (below == "e"))
            if high:
                return low, high

    found = error_columns(columns, role, name)
    following = columns.names[columns.names.index(name) + 1 :][:1]
    found = found or {
        "": columns.usual(f"{role}_err") or [n for n in following if _Sense("") in _senses(n)],
        "low": columns.usual(f"{role}_err_low")[:1],
        "high": columns.usual(f"{role}_err_high")[:1],
    }
    sides = ("low", "high") if found.get("low") and found.get("high") else ("", "")
    low, high = (
        only_one(f"{role}_err_{side}".rstrip("_"), remarked_alike(name, found[side]))
        for side in sides
    )
    return (low, high) if low and high else None
